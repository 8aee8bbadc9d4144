"""Copy many boxes of entries in one compiled call, and with that change a tensor's block size."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from blocktensor import _native as native
from blocktensor._storage.batches import batch_entries, index_chunks
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.gathering import Lookup
from blocktensor._storage.layout import Layout
from blocktensor._storage.packed import fill_by_index
from blocktensor._storage.symmetry import mirror

Places = tuple[np.ndarray, np.ndarray]
"""The address of each box's first entry, and a row of strides in bytes for each box."""

LEAST_BOX = 16
"""Finding a box costs about as much as finding this many single entries."""

_INDICES = native.Array(np.int64)
_COPY_BOXES = native.Function(
    "copy_boxes",
    itemsize=int,
    boxes=int,
    axes=int,
    extent=_INDICES,
    to=_INDICES,
    to_stride=_INDICES,
    source=_INDICES,
    source_stride=_INDICES,
)


def worthwhile(*layouts: Layout) -> bool:
    """Whether `copy` can run here, and pays for blocks of these sizes."""
    return _COPY_BOXES.compiled() is not None and all(layout.block_entries >= LEAST_BOX for layout in layouts)


def places(blocks: Blocks, corners: np.ndarray) -> Places:
    """The places of the boxes that begin at these entries, which must lie in stored blocks."""
    index, within = np.divmod(corners, blocks.layout.block_size)
    which, offsets = blocks.locate(index)
    strides = np.full(index.shape, blocks.dtype.itemsize)
    strides[:, :-1] *= np.cumprod(blocks.layout.extents(index)[:, :0:-1], axis=1)[:, ::-1]
    bases = np.array([buffer.ctypes.data for buffer in blocks.buffers])
    return bases[which] + offsets * blocks.dtype.itemsize + (within * strides).sum(axis=1), strides


def copy(itemsize: int, extents: np.ndarray, target: Places, source: Places) -> None:
    compiled = _COPY_BOXES.compiled()
    assert compiled is not None
    compiled(itemsize, *extents.shape, *map(np.ascontiguousarray, (extents, *target, *source)))


def _overlaps(source: Layout, out: Blocks) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The corners and extents of the boxes that a block of `out` shares with a stored block of `source`."""
    b = source.block_size
    step = batch_entries() // (4 * source.order)  # boxes at a time; each takes about four integers for each mode
    for index in index_chunks(out.layout, out.spans):
        low = index * out.layout.block_size
        high = low + out.layout.extents(index)
        first = low // b
        counts = (high - 1) // b - first + 1  # of the old blocks that each new block meets along each mode
        starts = np.append(0, counts.prod(axis=1).cumsum())
        for at in range(0, starts[-1], step):
            # The boxes of all new blocks are numbered in one sequence. Find the two blocks of each from its number.
            number = np.arange(at, min(at + step, starts[-1]))
            new = np.searchsorted(starts, number, side="right") - 1
            number, old = number - starts[new], first[new]
            for k in reversed(range(source.order)):
                number, digit = np.divmod(number, counts[new, k])
                old[:, k] += digit
            stored = source.is_sorted(list(old.T))
            new, old = new[stored], old[stored]
            corners = np.maximum(low[new], old * b)
            yield corners, np.minimum(high[new], (old + 1) * b) - corners


def reblock_from(source: Blocks, out: Blocks) -> None:
    """Fill `out` from blocks of another size. `source` must hold the stored blocks that overlap those of `out`."""
    if source.dtype != out.dtype or not worthwhile(source.layout, out.layout):
        lookup, layout = Lookup(source), source.layout
        is_whole = source.spans == ((0, layout.n_blocks),)
        fill_by_index(out, lambda index: lookup(index, required=None if is_whole else layout.is_sorted(index)))
        return
    for corners, extents in _overlaps(source.layout, out):
        copy(out.dtype.itemsize, extents, places(out, corners), places(source, corners))
    mirror(out)
