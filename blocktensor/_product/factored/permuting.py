"""Rename the indices of a fully symmetric tensor, in C (permuting.c) or NumPy."""

from __future__ import annotations

import numpy as np

from blocktensor import _native as native
from blocktensor._product.kernels.calling import INTEGERS
from blocktensor._storage import tuples
from blocktensor._storage.batches import index_chunks
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.gathering import in_order
from blocktensor._storage.layout import Layout
from blocktensor._storage.packed import fill_by_index
from blocktensor._storage.symmetry import mirror

_PERMUTE = native.Function(
    "permute",
    data=native.Array(),
    itemsize=int,
    n=int,
    order=int,
    term=INTEGERS,
    extent=INTEGERS,
    renamed=INTEGERS,
    count=int,
    corner=INTEGERS,
    box=INTEGERS,
    offset=INTEGERS,
    out=native.Array(written=True),
)


# out[i, j, ...] = A[renamed[i], renamed[j], ...], and 0 where one of those is past A's dimension
def permute(layout: Layout, data: np.ndarray, renamed: np.ndarray, out: Blocks) -> None:
    """A has this `layout` and `data`, and order 2 or more. `out` may have another block size and a wider type."""
    n, b = layout.shape[0], layout.block_size
    compiled = _PERMUTE.compiled()
    if compiled is None or data.dtype != out.dtype:

        def entries(index: list[np.ndarray]) -> np.ndarray:
            own = in_order(layout, [renamed[i] for i in index])
            return np.where(own[-1] < n, data[layout.address([np.minimum(i, n - 1) for i in own])], 0)

        fill_by_index(out, entries)
        return
    # An entry's address is built from one term for each of its sorted indices; permuting.c has the formula.
    block, within = np.divmod(np.arange(n), b)
    term = np.array([tuples.counts(layout.grid[0], t)[block] * b**t + within for t in range(1, layout.order + 1)])
    source = (data, data.itemsize, n, layout.order, term, layout.extent(0, block), renamed)
    for index in index_chunks(out.layout, out.spans):
        boxes = (index * out.layout.block_size, out.layout.extents(index), out.locate(index)[1])
        compiled(*source, len(index), *boxes, *out.buffers)
    mirror(out)
