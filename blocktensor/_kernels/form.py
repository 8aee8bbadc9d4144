"""The first contraction of the packed method, from the blocks of A, in C (form.h) or NumPy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocktensor import _native as native
from blocktensor._kernels.calling import INDICES, INTEGERS, STORAGE, parts_of, row_stride, storage, succeed
from blocktensor._kernels.panel import panel_parts
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout

_FORM = native.Function(
    "form",
    int,
    **STORAGE,
    parts=int,
    low=int,
    high=int,
    chosen=INTEGERS,
    count=int,
    others=INDICES,
    first=INTEGERS,
    inner=INDICES,
    x=native.Array(),
    columns=int,
    x_parts=int,
    resume=int,
    out=native.Array(written=True, strided=True),
    top=int,
    out_columns=int,
    out_stride=int,
)


class PanelRows(NamedTuple):
    """The sorted entries of the modes that are left, block by block.

    Panel q has the block index others[q] and the rows first[q]..first[q+1]-1. Row r is entry inner[r] of its block.
    """

    others: np.ndarray
    first: np.ndarray
    inner: np.ndarray


def reads_in_place(layout: Layout, mode: int, stored: np.dtype, dtype: np.dtype) -> bool:
    """Whether the C kernel can read A where it lies. If not, each panel is copied first."""
    group = layout.group_of(mode)
    return group[-1] - group[0] < len(group) and stored.char.lower() == dtype.char.lower()


# out[r - top, c] = sum_i A[I_r + i] x[c, i]
def form(
    blocks: Blocks, mode: int, chosen: np.ndarray, rows: PanelRows, x: np.ndarray, out: np.ndarray, top: int, add: bool
) -> None:
    """`chosen` lists panels and their blocks, as `whole_panels` does. With `add` the sums go on from those in `out`.

    Columns of `out` past those of x are padding, and may be overwritten.
    """
    compiled = _FORM.compiled(x.dtype)

    def multiply(blocks: Blocks, mode: int, chosen: np.ndarray, rows: PanelRows, x: np.ndarray) -> None:
        assert compiled is not None
        group = blocks.layout.group_of(mode)
        source = (*storage(blocks), parts_of(blocks.dtype), group[0], group[-1] + 1, chosen, len(chosen), *rows)
        succeed(compiled(*source, x, len(x), parts_of(x.dtype), add, out, top, out.shape[1], row_stride(out)))

    if compiled and reads_in_place(blocks.layout, mode, blocks.dtype, x.dtype):
        multiply(blocks, mode, chosen, rows, x)
        return
    dtype = x.real.dtype if compiled and blocks.dtype.kind == "f" else x.dtype
    for q, (terms, panel) in zip(chosen[:, 0].tolist(), panel_parts(blocks, mode, chosen, dtype), strict=True):
        if compiled:  # the copy is a tensor of one block
            whole = Blocks.within(Layout(panel.shape, ((0,), (1,)), max(panel.shape)), panel)
            own = PanelRows(np.zeros(1, np.int32), rows.first[q:], rows.inner)
            multiply(whole, 0, np.array([[0, 0, 1]], np.int64), own, np.ascontiguousarray(x[:, terms]))
            continue
        begin, end = rows.first[q : q + 2]
        unique = panel if end - begin == panel.shape[1] else panel.take(rows.inner[begin:end], axis=1)
        target = out[begin - top : end - top, : len(x)]
        if add:
            target += unique.T @ x[:, terms].T
        else:
            np.matmul(unique.T, x[:, terms].T, out=target)
