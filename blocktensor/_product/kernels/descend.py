"""The last contractions of the packed method and the scatter into C, in C (descend.h) or NumPy.

They go depth first, a chunk of columns at a time, so that the temporaries stay in cache.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocksched import teams
from blocktensor import _native as native
from blocktensor._product.kernels.calling import INDICES, INTEGERS, STORAGE, parts_of, storage, succeed
from blocktensor._product.kernels.staircase import staircase, steps_for
from blocktensor._product.kernels.temporaries import PIECES, padded_matrix, pieces_for_c, row_count
from blocktensor._storage.alignment import LINE
from blocktensor._storage.blocks import Blocks

TILE_ROWS = 8
"""A chunk takes a multiple of this many rows of X, as the kernels do at once."""
SCATTER_ITEMS = 1 << 13
"""NumPy works out this many addresses at a time."""

_DESCEND = native.Function(
    "descend",
    int,
    team=int,
    steps=INTEGERS,
    count=int,
    parts=int,
    **PIECES,
    parents=INDICES,
    low=int,
    rows=int,
    width=INTEGERS,
    start=INTEGERS,
    kept=INDICES,
    **STORAGE,
)


class Stairs(NamedTuple):
    """The rows of X from `low` on, applied in `mode` to some columns, as `staircase` leaves them.

    Its rows are those of `pieces`, stacked. parents[c] is the index in C of column c, with 0 in the modes that are not
    finished.
    """

    pieces: Sequence[np.ndarray]
    mode: int
    parents: np.ndarray
    low: int
    width: np.ndarray
    start: np.ndarray


class Step(NamedTuple):
    """A contraction of `mode` with `x`, the rows of X from `low` on. If `tied`, its index cannot exceed the one before.

    It reads a multiple of `chunk` columns at a time, and makes at most `room`, in `buffer`.
    There NumPy makes a row an odd number of cache lines. If `buffer` is a matrix, each member of the team has a row
    of it, and does this step and the later ones by itself.
    """

    mode: int
    tied: bool
    table: np.ndarray
    x: np.ndarray
    low: int
    chunk: int
    room: int
    buffer: np.ndarray


def descend(product: Stairs, steps: Sequence[Step], kept: np.ndarray, out: Blocks) -> bool | None:
    """Take `product` through the steps, and write the result to `out`. C says whether that is finite.

    kept[r] is the index in C of row r of the last product, with 0 in the contracted modes.
    """
    if any(step.room < step.chunk * TILE_ROWS or step.chunk * out.dtype.itemsize % LINE for step in steps):
        raise ValueError("a chunk must be whole cache lines, and have room for one tile of each of its columns")
    if any(step.buffer.ndim == 2 and not 1 < teams.size() <= len(step.buffer) for step in steps):
        raise ValueError("buffers for members need a team, and one for each of its members")
    compiled = _DESCEND.compiled(out.dtype)
    if compiled is None:
        _finish(product, steps, kept, out)
        return None
    numbers, rows = native.Array(out.dtype), sum(map(row_count, product.pieces))
    described = [(product.mode, 0, 0, 0, 0, rows, 0, 0, 0, 0, 0, 0)]
    for step in steps:
        sizes = step.x.shape[1], step.low, step.low + len(step.x), step.tied, len(step.table), step.chunk, step.room
        addresses = INDICES.address(step.table), numbers.address(step.x), numbers.address(step.buffer)
        own_bytes = step.buffer[0].nbytes if step.buffer.ndim == 2 else 0
        described.append((step.mode, *sizes, *addresses, own_bytes))
    plan = (np.array(described, np.int64), len(described), parts_of(out.dtype))
    made = (*pieces_for_c(product.pieces, out.dtype), product.parents, product.low, len(product.width))
    return succeed(
        compiled(teams.address(), *plan, *made, product.width, product.start, kept, *storage(out, written=True))
    )


def _finish(product: Stairs, steps: Sequence[Step], kept: np.ndarray, out: Blocks) -> None:
    """The product is in rows, with no gap between its steps."""
    if not steps:
        _scatter(product, kept, out)
        return
    step, repeats, at = steps[0], product.width[::-1], 0
    latest = np.arange(product.low + len(repeats) - 1, product.low - 1, -1).repeat(repeats)
    parent = np.arange(len(latest)) - product.start[::-1].repeat(repeats)
    while at < len(latest):
        high = step.low + len(step.x)
        if step.tied:
            high = min(high, int(latest[at]) + 1)
        if (rows := high - step.low) <= 0:  # the later columns have lower indices still
            return
        own = slice(at, at + max(1, step.room // (rows * step.chunk)) * step.chunk)
        parents = product.parents.take(parent[own], axis=0)
        parents[:, product.mode] = latest[own]
        span = rows if len(parents) * rows <= step.room else step.room // len(parents) // TILE_ROWS * TILE_ROWS
        for low in range(step.low, high, span):
            width, start = steps_for(latest[own], low, min(high, low + span), step.tied)
            values = padded_matrix(step.buffer, len(step.table), start[0] + width[0])
            x = step.x[low - step.low :][: len(width)]
            staircase([piece[:, at:] for piece in product.pieces], step.table, x, width, start, values)
            _finish(Stairs([values], step.mode, parents, low, width, start), steps[1:], kept, out)
        at = own.stop


# C[kept[r] + parents[c] + (low + j) along the mode] = values[r, start[j] + c], for c < width[j]
def _scatter(product: Stairs, kept: np.ndarray, out: Blocks) -> None:
    layout, mode, (data,) = out.layout, product.mode, out.buffers
    widths, starts = product.width.tolist(), product.start.tolist()
    down = max(1, SCATTER_ITEMS // widths[0])
    for top in range(0, len(kept), down):
        values = product.pieces[0][top : top + down]
        block, within = np.divmod(kept[top : top + down, None] + product.parents[: widths[0]], layout.block_size)
        extents, stride = layout.extents(block), np.ones(block.shape[:2], np.int64)
        earlier = later = np.zeros_like(stride)  # the place within the block among the modes on either side
        for k in range(mode):
            earlier = earlier * extents[..., k] + within[..., k]
        for k in range(mode + 1, layout.order):
            later, stride = later * extents[..., k] + within[..., k], stride * extents[..., k]
        new = np.append(True, (block[0, 1:] != block[0, :-1]).any(axis=1))  # neighbouring columns share a block
        earlier, heads, run = earlier * stride, np.flatnonzero(new), new.cumsum() - 1
        for j, (width, start) in enumerate(zip(widths, starts, strict=True), product.low):
            own, step = divmod(j, layout.block_size)
            if step == 0 or j == product.low:
                block[..., mode], extent = own, layout.extent(mode, np.array(own))
                offsets = out.locate(block[:, heads[heads < width]])[1]
                base = offsets[:, run[:width]] + later[:, :width] + earlier[:, :width] * extent
            data[base[:, :width] + step * stride[:, :width]] = values[:, start : start + width]
