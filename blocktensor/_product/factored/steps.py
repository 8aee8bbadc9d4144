"""The factored method: a working copy W of A is multiplied in place by each factor of X in turn.

A factor changes the variables S of one step. The packed method's temporaries for those rows of it are already the
new entries: where I has no index in S and J has r of them,

    W[I, J] <- T^(m-r)[I, J].

So a step is a packed product with few rows, whose temporaries are written back. Here they are held whole. Their rows
go block by block, so consecutive ones have the same number of indices below S.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._product.factored.elimination import Factors
from blocktensor._product.kernels.descend import Product, descend
from blocktensor._product.kernels.form import form
from blocktensor._product.kernels.panel import whole_panels
from blocktensor._product.kernels.staircase import staircase, steps_for
from blocktensor._product.kernels.temporaries import whole_lines
from blocktensor._product.methods.packed_tables import table_bytes, tables_for
from blocktensor._storage import tuples
from blocktensor._storage.alignment import aligned
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout

_PIECE_BYTES = 4 << 20
"""So much of a temporary is made and then written back, while it is still in the last-level cache."""
_TOUCHES = -1
"""In place of a count of indices below S, for rows that have one in S."""


@dataclass(frozen=True)
class Piece:
    """Some consecutive rows of one temporary."""

    contracted: int
    """How many modes are contracted in that temporary."""
    rows: slice
    blocks: range
    """The blocks of the uncontracted modes that those rows belong to."""
    below: int
    """How many indices of each row come before S, or `_TOUCHES`."""

    @property
    def is_written_back(self) -> bool:
        return self.below != _TOUCHES


@dataclass(frozen=True)
class _Level:
    """The rows of one temporary. Each stands for a sorted index of the modes that are not yet contracted."""

    index: np.ndarray
    """That index, for each row."""
    blocks: np.ndarray
    """The index of each block of rows."""
    first: np.ndarray
    """The first row of each block, and then the number of rows."""
    gather: np.ndarray
    """For each row, the rows of the temporary before that it is summed from."""


def _levels(layout: Layout) -> Iterator[_Level]:
    """From T^(m-1), which is made from blocks and gathers no rows, down to T^(0), which has one row."""
    n, order, b = layout.shape[0], layout.order, layout.block_size
    gather = [np.empty(0, np.int32), *tables_for(layout, tuple(range(order))[::-1]).gather]
    for left, table in zip(reversed(range(1, order)), gather, strict=False):
        own = tables_for(Layout.of((n,) * (left + 1), None, b), (left,))
        yield _Level(own.kept[:, :left], own.rows.others, own.rows.first, table)
    yield _Level(np.zeros((1, 0), np.int32), np.zeros((1, 0), np.int32), np.arange(2), gather[-1])


def _entries(layout: Layout, rows: int, dtype: np.dtype) -> list[int]:
    """Of each temporary, for a step of so many rows."""
    n, order = layout.shape[0], layout.order
    return [
        tuples.count(n, order - r) * whole_lines(tuples.count(rows, r), dtype.itemsize) for r in range(1, order + 1)
    ]


def working_bytes(layout: Layout, factors: Factors, dtype: np.dtype, workers: int) -> int:
    """The working copy, the temporaries, the tables, and the indices of what each worker writes back."""
    order, rows = layout.order, max(map(len, factors.steps))
    working_copy = layout.n_entries * dtype.itemsize
    temporaries = sum(_entries(layout, rows, dtype)) * dtype.itemsize
    copies_of_x = (workers + 2) * factors.matrix.size * dtype.itemsize
    tables = 2 * table_bytes(layout, tuple(range(order))[::-1]) + 2 * table_bytes(layout, (order - 1,))

    index_bytes = order * np.dtype(np.int32).itemsize
    most_columns = tuples.count(rows, order - 1) + 1
    column_indices = (workers + 2 * len(factors.steps)) * most_columns * index_bytes
    rows_in_piece = layout.block_entries // layout.block_size + min(_PIECE_BYTES // rows, layout.without(0).n_unique)
    row_indices = workers * rows_in_piece * index_bytes
    return working_copy + temporaries + copies_of_x + tables + column_indices + row_indices


class FactorStep:
    """Multiplies `work` by one factor, whose rows `x` change the variables `span`, the S above.

    Its pieces may run side by side within each of its `phases`.
    """

    def __init__(
        self, work: Blocks, levels: list[_Level], buffers: list[np.ndarray], span: range, x: np.ndarray
    ) -> None:
        self.work, self.levels, self.span, self.x = work, levels, span, x
        self.backwards = np.ascontiguousarray(x[::-1])
        self.rows = tables_for(work.layout, (work.layout.order - 1,)).rows
        # A column of a temporary stands for a sorted tuple of rows of x: one new row, put before the tuple of a
        # column of the temporary before. For each temporary, `parents` lists those earlier tuples, and `stairs` says
        # which of them each new row goes with, in the form that `staircase` takes.
        self.parents = [np.zeros((1, 0), np.int32)]
        self.stairs = [steps_for(np.zeros(1), 0, len(x), tied=False)]
        for _ in levels[1:]:
            width = self.stairs[-1][0][::-1]
            latest = np.arange(len(x), dtype=np.int32)[::-1].repeat(width)
            before = np.concatenate([self.parents[-1][:own] for own in width])
            self.parents.append(np.column_stack([latest + span.start, before]))
            self.stairs.append(steps_for(latest, 0, len(x), tied=True))
        self.temporaries = [
            buffer[: len(level.index) * whole_lines(width.sum(), x.itemsize)].reshape(len(level.index), -1)
            for level, (width, _), buffer in zip(levels, self.stairs, buffers, strict=True)
        ]

    def touched(self, index: np.ndarray) -> np.ndarray:
        """Whether each of these blocks has an index in S."""
        corners = index * self.work.layout.block_size
        return ((corners >= self.span.start) & (corners < self.span.stop)).any(axis=1)

    def _pieces(self, contracted: int) -> Iterator[Piece]:
        """A piece ends where the count of indices below S changes, and after about `_PIECE_BYTES`."""
        level, b = self.levels[contracted - 1], self.work.layout.block_size
        indices_below = np.count_nonzero(level.blocks * b < self.span.start, axis=1)
        below = np.where(self.touched(level.blocks), _TOUCHES, indices_below)
        row_bytes = self.temporaries[contracted - 1].strides[0]
        full_pieces_before = level.first[:-1] * row_bytes // _PIECE_BYTES
        breaks = np.flatnonzero(np.diff(below) | np.diff(full_pieces_before)) + 1
        for start, stop in itertools.pairwise([0, *breaks.tolist(), len(below)]):
            rows = slice(int(level.first[start]), int(level.first[stop]))
            yield Piece(contracted, rows, range(start, stop), int(below[start]))

    def phases(self) -> Iterator[list[Piece]]:
        """One for each temporary, but two for the first, so that no block is overwritten before it has been read.

        A block with one index in S is overwritten by the piece that has its other indices. The pieces with an index
        in S read it too, and write nothing back, so they go first.
        """
        first = list(self._pieces(1))
        yield [piece for piece in first if not piece.is_written_back]
        yield [piece for piece in first if piece.is_written_back]
        for contracted in range(2, len(self.levels) + 1):
            yield list(self._pieces(contracted))

    def flops(self, pieces: Sequence[Piece]) -> int:
        """Of pieces of one phase."""
        rows = sum(piece.rows.stop - piece.rows.start for piece in pieces)
        width, _ = self.stairs[pieces[0].contracted - 1]
        return 2 * self.x.shape[1] * rows * int(width.sum())

    @np.errstate(all="ignore")
    def run(self, pieces: Sequence[Piece]) -> None:
        layout, last = self.work.layout, self.work.layout.order - 1
        for piece in pieces:
            k = piece.contracted - 1
            level, out = self.levels[k], self.temporaries[k][piece.rows]
            if k == 0:
                panels = whole_panels(layout, last, piece.blocks.start, piece.blocks.stop)
                form(self.work, last, panels, self.rows, self.backwards, [out], piece.rows.start, add=False)
            else:
                staircase([self.temporaries[k - 1]], level.gather[piece.rows], self.x, *self.stairs[k], out)
            if piece.is_written_back:
                self._write_back(k, level.index[piece.rows], piece.below, out)

    # W[I[:below], j, J, I[below:]] = values[I, (j, J)]
    def _write_back(self, k: int, index: np.ndarray, below: int, values: np.ndarray) -> None:
        kept, parents = (np.zeros((len(own), len(self.levels)), np.int32) for own in (index, self.parents[k]))
        kept[:, :below], kept[:, below + k + 1 :] = index[:, :below], index[:, below:]
        parents[:, below + 1 : below + k + 1] = self.parents[k]
        descend(Product([values], below, parents, self.span.start, *self.stairs[k]), [], kept, self.work)


def steps_on(work: Blocks, factors: Factors) -> list[FactorStep]:
    """They share their temporaries, so one must end before the next begins. `work` has order 3 or more."""
    levels, rows = list(_levels(work.layout)), max(map(len, factors.steps))
    buffers = [aligned(entries, work.dtype) for entries in _entries(work.layout, rows, work.dtype)]
    return [FactorStep(work, levels, buffers, span, factors.matrix[span.start : span.stop]) for span in factors.steps]
