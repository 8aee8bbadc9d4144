"""Blocks as a matrix, with a row for each sorted tuple of some modes and a column for each of the others.

The rows go block by block, and within a block in C order. So do the columns.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blocktensor import _native as native
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.dense_compiled import BLOCKS, check_found, described
from blocktensor._storage.gathering import dense_blocks, holding
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import multiplicity

_UNFOLD = native.Function(
    "unfold",
    int,
    **BLOCKS,
    rows=native.Array(np.int64),
    columns=native.Array(np.int64),
    matrix=native.Array(written=True),
    row_stride=int,
    to_blocks=int,
    offsets=native.Array(np.int64, written=True),
    weights=native.Array(np.float64, written=True, optional=True),
    shape=native.Array(np.int64, written=True),
)
_FEW_BLOCKS = 64
"""A side with so few blocks is remembered, since listing it would show in the time of a small call."""
_ROW_PADDING = 8
"""Entries. Rows whose length is a power of two would compete for the same places in the cache."""


@dataclass(frozen=True, eq=False)
class Side:
    """The rows or the columns of an unfolding.

    Attributes
    ----------
    modes
        Of the tensor. There may be none, which gives one row or column.
    layout
        Of those modes alone, with no more symmetry than they have in the tensor.
    index
        Some stored blocks of that layout, one in each row.
    """

    modes: tuple[int, ...]
    layout: Layout
    index: np.ndarray

    @classmethod
    def of(cls, modes: tuple[int, ...], layout: Layout, ranks: range, diagonal: bool = False) -> Side:
        """The blocks with these ranks, or at these places along the layout's diagonal."""
        make = _remembered_side if len(ranks) <= _FEW_BLOCKS else _side
        return make(modes, layout, ranks, diagonal)

    @property
    def most_tuples(self) -> int:
        return len(self.index) * self.layout.block_entries

    @functools.cached_property
    def described(self) -> np.ndarray:
        """As `side` in copying.c reads it."""
        order = len(self.modes)
        previous, places = [-1] * order, [1] * order
        for group in self.layout.groups:
            for earlier, later in itertools.pairwise(group):
                previous[later], places[later] = earlier, places[earlier] + 1
        return np.concatenate([[order, len(self.index), *self.modes, *previous, *places], self.index.ravel()])

    def tuples(self) -> Iterator[np.ndarray]:
        """For each block, its sorted tuples of indices, one in each row."""
        if not self.modes:
            yield np.empty((1, 0), np.int64)
            return
        for index, extents in zip(self.index, self.layout.extents(self.index), strict=True):
            corner = index * self.layout.block_size
            ranges = np.ix_(*map(np.arange, corner, corner + extents))
            yield corner + np.argwhere(np.broadcast_to(self.layout.is_sorted(ranges), extents))


def _side(modes: tuple[int, ...], layout: Layout, ranks: range, diagonal: bool) -> Side:
    if diagonal:
        return Side(modes, layout, np.arange(ranks.start, ranks.stop)[:, None].repeat(layout.order, axis=1))
    return Side(modes, layout, layout.indices(ranks.start, ranks.stop))


_remembered_side = functools.lru_cache(maxsize=32)(_side)


def _block_indices(rows: Side, columns: Side) -> np.ndarray:
    """The tensor's block index for each block of the rows with each block of the columns."""
    order = len(rows.modes) + len(columns.modes)
    index = np.zeros((len(rows.index), len(columns.index), max(1, order)), np.int64)  # a number is stored as a vector
    index[..., list(rows.modes)] = rows.index[:, None]
    index[..., list(columns.modes)] = columns.index
    return index.reshape(-1, index.shape[-1])


def blocks_needed(layout: Layout, rows: Side, columns: Side) -> Spans:
    return holding(layout, _block_indices(rows, columns))


def _patches(blocks: Blocks, rows: Side, columns: Side) -> Iterator[tuple[np.ndarray, tuple, tuple[slice, slice]]]:
    """Without compiled code: each block, the index of its sorted entries, and their place in the matrix."""

    def places(side: Side) -> list[tuple[np.ndarray, slice]]:
        tuples = [own % blocks.layout.block_size for own in side.tuples()]
        ends = itertools.accumulate(map(len, tuples))
        return [(own, slice(end - len(own), end)) for own, end in zip(tuples, ends, strict=True)]

    pairs = itertools.product(places(rows), places(columns))
    for block, (row, column) in zip(dense_blocks(blocks, _block_indices(rows, columns)), pairs, strict=True):
        (row_tuples, row_place), (column_tuples, column_place) = row, column
        index = dict(zip(rows.modes, row_tuples.T[:, :, None], strict=True))
        index |= dict(zip(columns.modes, column_tuples.T[:, None, :], strict=True))
        yield block, tuple(index.get(mode, [[0]]) for mode in range(block.ndim)), (row_place, column_place)


def _move_compiled(blocks: Blocks, rows: Side, columns: Side, matrix: np.ndarray, weights: np.ndarray | None) -> list:
    """Into the matrix if there are `weights` to fill, and otherwise into the blocks. Gives the shape that it used."""
    compiled = _UNFOLD.compiled()
    assert compiled is not None and matrix.dtype == blocks.dtype
    offsets = np.empty(rows.layout.block_entries + columns.layout.block_entries, np.int64)
    shape, row_stride = np.empty(2, np.int64), matrix.shape[1] * matrix.itemsize
    sides = rows.described, columns.described
    check_found(compiled(*described(blocks), *sides, matrix, row_stride, weights is None, offsets, weights, shape))
    return shape.tolist()


def unfolded(blocks: Blocks, rows: Side, columns: Side) -> tuple[np.ndarray, np.ndarray]:
    """The matrix, in double precision, and the number of permutations of each column's tuple."""
    matrix = np.empty((rows.most_tuples, columns.most_tuples + _ROW_PADDING), blocks.dtype)
    if _UNFOLD.compiled():
        weights = np.empty(columns.most_tuples)
        height, width = _move_compiled(blocks, rows, columns, matrix, weights)
    else:
        weights = np.concatenate([multiplicity(columns.layout, own) for own in columns.tuples()])
        for block, entries, place in _patches(blocks, rows, columns):
            matrix[place] = block[entries]
        height, width = place[0].stop, place[1].stop
    return matrix[:height, :width].astype(np.promote_types(blocks.dtype, float), copy=False), weights[:width]


def unfolding_bytes(rows: Layout, row_blocks: int, columns: Layout, column_blocks: int, dtype: np.dtype) -> int:
    """A bound on what `unfolded` holds, with its results, for so many blocks of each side."""
    height, width = row_blocks * rows.block_entries, column_blocks * columns.block_entries
    wide = np.promote_types(dtype, float)
    matrix = height * (width + _ROW_PADDING) * dtype.itemsize
    widened = 0 if wide == dtype else height * width * wide.itemsize
    offsets_and_weights = 8 * (rows.block_entries + columns.block_entries + width)
    if _UNFOLD.compiled():
        return matrix + widened + offsets_and_weights
    tuples = 3 * 8 * (height * rows.order + width * columns.order)  # with the temporaries that list them
    patch = rows.block_entries * columns.block_entries * dtype.itemsize
    return matrix + widened + offsets_and_weights + tuples + patch


def fold(matrix: np.ndarray, rows: Side, columns: Side, out: Blocks) -> None:
    """The reverse of `unfolded`. It writes only the entries whose index is sorted, so `mirror` must follow."""
    if _UNFOLD.compiled():
        _move_compiled(out, rows, columns, np.ascontiguousarray(matrix, out.dtype), None)
        return
    for block, entries, place in _patches(out, rows, columns):
        block[entries] = matrix[place]
