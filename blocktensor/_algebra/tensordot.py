"""The arithmetic of a contraction, as matrix products over sorted tuples of indices.

    C[I, K] = sum over J of permutations(J) A[I, J] B[J, K]

I are the modes that A keeps, K those that B keeps, and J the summed ones. J is sorted where A and B are both symmetric.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blocktensor import _native as native
from blocktensor._checks import no_overflow
from blocktensor._graph.memory import LOOKUP_BYTES
from blocktensor._storage.batches import BATCH_ENTRIES
from blocktensor._storage.blocks import Blocks, Spans, even_spans, union
from blocktensor._storage.dense_compiled import BLOCKS, check_found, described
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import mirror
from blocktensor._storage.unfolding import Side, blocks_needed, fold, unfolded, unfolding_bytes

_TILE_SIDE = 1280
"""Rows and columns of C in one matrix product. With fewer, copying the operands would rival the arithmetic."""
_PANEL_ENTRIES = 1 << 17
"""Of each operand in one matrix product, so that it is still in cache when BLAS reads it."""
_LEAST_DEPTH = 512
"""Terms in one matrix product. With fewer, adding it to the total would rival the arithmetic."""
_MOST_BLOCKS = 64
"""Along each side of a matrix product, which bounds the indices that are listed for tiny blocks."""
_MOST_LISTED = 1 << 14
"""Blocks whose indices are listed at once to find what a task needs."""
_TERMS_IN_PLACE = 256
"""Blocks of J in one compiled call, which lists its terms."""
_TERM_INTEGERS = 4
"""As `term` in copying.c."""

_SIDE = native.Array(np.int64)
_ADD_PRODUCTS = native.Function(
    "add_products",
    int,
    **BLOCKS,
    kept=_SIDE,
    summed=_SIDE,
    **{f"factor_{name}": kind for name, kind in BLOCKS.items()},
    factor_summed=_SIDE,
    parts=int,
    factor_parts=int,
    factor_part=int,
    scratch=native.Array(np.float64, written=True),
    terms=native.Array(np.int64, written=True),
    totals=native.Array(np.float64, written=True),
)


def shared_symmetry(left: Layout, left_modes: Sequence[int], right: Layout, right_modes: Sequence[int]) -> Layout:
    """The layout of these pairs of modes. Two pairs are in one group if they are in both tensors."""
    groups: dict[Any, list[int]] = {}
    for pair, (left_mode, right_mode) in enumerate(zip(left_modes, right_modes, strict=True)):
        groups.setdefault((left.group_of(left_mode), right.group_of(right_mode)), []).append(pair)
    shape = tuple(right.shape[mode] for mode in right_modes)
    return Layout(shape, tuple(map(tuple, groups.values())), right.block_size)


def _pieces(ranks: range, step: int) -> list[range]:
    """Cut at the multiples of `step`, so that a task and a call for the whole tensor cut alike."""
    cuts = range(ranks.start - ranks.start % step + step, ranks.stop, step)
    return list(itertools.starmap(range, itertools.pairwise([ranks.start, *cuts, ranks.stop])))


def _blocks_within(entries: int, layout: Layout) -> int:
    """How many blocks fit in so many entries; at least one."""
    return max(1, min(entries // layout.block_entries, layout.n_blocks, _MOST_BLOCKS))


def _parts(blocks: Blocks) -> int:
    """The real numbers in an entry."""
    return 2 if blocks.dtype.kind == "c" else 1


class Tile(NamedTuple):
    """The blocks of C for these ranks of I and of K."""

    rows: range
    columns: range


@dataclass(frozen=True)
class Operand:
    """A tensor's layout, and the modes of it that are summed."""

    layout: Layout
    summed: tuple[int, ...]

    @functools.cached_property
    def kept(self) -> tuple[int, ...]:
        return tuple(mode for mode in range(self.layout.order) if mode not in self.summed)

    @functools.cached_property
    def kept_layout(self) -> Layout:
        return functools.reduce(Layout.without, sorted(self.summed, reverse=True), self.layout)

    def kept_side(self, ranks: range) -> Side:
        return Side.of(self.kept, self.kept_layout, ranks)


@dataclass(frozen=True)
class Tensordot:
    """A contraction of two tensors with one block size, or a share of it.

    Attributes
    ----------
    left, right
        A and B. A trace has no B, and is the contraction with an identity matrix that is never stored.
    summed
        The layout of J.
    terms
        The ranks of the blocks J that are summed. For a trace, they count along the diagonal.
    """

    left: Operand
    right: Operand | None
    summed: Layout
    terms: range

    @classmethod
    @functools.lru_cache(maxsize=64)
    def of(cls, left: Layout, left_modes: tuple[int, ...], right: Layout, right_modes: tuple[int, ...]) -> Tensordot:
        summed = shared_symmetry(left, left_modes, right, right_modes)
        return cls(Operand(left, left_modes), Operand(right, right_modes), summed, range(summed.n_blocks))

    @classmethod
    @functools.lru_cache(maxsize=64)
    def trace(cls, layout: Layout, modes: tuple[int, int]) -> Tensordot:
        summed = shared_symmetry(layout, modes, layout, modes)
        return cls(Operand(layout, modes), None, summed, range(summed.grid[0]))

    # Shapes

    @property
    def rows(self) -> Layout:
        """The layout of I."""
        return self.left.kept_layout

    @functools.cached_property
    def columns(self) -> Layout:
        """The layout of K."""
        return self.right.kept_layout if self.right else Layout((), (), 1)

    @functools.cached_property
    def target(self) -> Layout:
        """The layout of C. With no modes left, it is a vector with one entry."""
        shape = self.rows.shape + self.columns.shape
        if not shape:
            return Layout.of((1,))
        later_groups = tuple(tuple(self.rows.order + mode for mode in group) for group in self.columns.groups)
        return Layout(shape, self.rows.groups + later_groups, max(self.rows.block_size, self.columns.block_size))

    @property
    def depth(self) -> int:
        """About how many terms each entry of C has."""
        if self.right is None:
            return len(self.terms) * self.summed.block_size
        return self.summed.n_entries * len(self.terms) // self.summed.n_blocks

    @property
    def whole(self) -> Tile:
        return Tile(range(self.rows.n_blocks), range(self.columns.n_blocks))

    @property
    def tile_shape(self) -> tuple[int, int]:
        """The blocks of I and of K in one matrix product. If B keeps no mode, more rows would share nothing."""
        if not self.columns.order:
            return 1, 1
        return _blocks_within(_TILE_SIDE, self.rows), _blocks_within(_TILE_SIDE, self.columns)

    def tiles(self, within: Tile, shape: tuple[int, int]) -> list[Tile]:
        rows, columns = map(_pieces, within, shape)
        return list(itertools.starmap(Tile, itertools.product(rows, columns)))

    def spans(self, tile: Tile) -> Spans:
        """In C, the groups of I vary slower than those of K."""
        width = self.columns.n_blocks
        if len(tile.columns) == width:
            return ((tile.rows.start * width, tile.rows.stop * width),)
        return tuple((row * width + tile.columns.start, row * width + tile.columns.stop) for row in tile.rows)

    def tile_of(self, spans: Spans) -> Tile:
        """The reverse of `spans`."""
        first_row, first_column = divmod(spans[0][0], self.columns.n_blocks)
        last_row, last_column = divmod(spans[-1][1] - 1, self.columns.n_blocks)
        return Tile(range(first_row, last_row + 1), range(first_column, last_column + 1))

    def in_shares(self, count: int) -> list[Tensordot]:
        """Up to `count` contractions that add up to this one, each over some of the blocks J."""
        shares = even_spans(len(self.terms), count)
        return [dataclasses.replace(self, terms=self.terms[start:stop]) for start, stop in shares]

    def summed_side(self, operand: Operand, terms: range) -> Side:
        return Side.of(operand.summed, self.summed, terms, diagonal=self.right is None)

    @property
    def panel_blocks(self) -> int:
        """The blocks of J in one matrix product."""
        height, width = self.tile_shape
        longest = max(height * self.rows.block_entries, width * self.columns.block_entries)
        return _blocks_within(max(_LEAST_DEPTH, _PANEL_ENTRIES // longest), self.summed)

    # What a task reads and holds

    def blocks_read(self, operand: Operand, kept: range) -> Spans:
        """Of an operand, for these ranks of its kept modes."""
        step = max(1, _MOST_LISTED // len(self.terms))
        sides = itertools.product(_pieces(kept, step), _pieces(self.terms, _MOST_LISTED))
        return union(
            blocks_needed(operand.layout, operand.kept_side(ranks), self.summed_side(operand, terms))
            for ranks, terms in sides
        )

    def needs(self, tile: Tile) -> list[Spans]:
        of_left = self.blocks_read(self.left, tile.rows)
        return [of_left, self.blocks_read(self.right, tile.columns)] if self.right else [of_left]

    def reads_in_place(self) -> bool:
        """Whether compiled code multiplies the blocks where they lie, with no unfolding."""
        return not self.columns.order and _ADD_PRODUCTS.compiled() is not None

    def _rows_in_place(self) -> int:
        """The blocks of C in one compiled call."""
        return _blocks_within(BATCH_ENTRIES, self.rows)

    def scratch_bytes(self, tile: Tile, dtypes: Sequence[np.dtype]) -> int:
        """A bound on what `fill` holds beside the blocks. `dtypes` are those of the operands."""
        dtype = np.result_type(*dtypes)
        itemsize = np.promote_types(dtype, float).itemsize
        order = self.left.layout.order + self.columns.order
        if self.reads_in_place():
            total_and_term = 2 * min(len(tile.rows), self._rows_in_place()) * self.rows.block_entries * itemsize
            height, depth = min(len(tile.rows), _MOST_BLOCKS), min(len(self.terms), _TERMS_IN_PLACE)
            indices = (height + depth) * order * LOOKUP_BYTES
            terms_and_their_sorting = 2 * height * depth * _TERM_INTEGERS * 8
            return total_and_term + self.summed.block_entries * itemsize + indices + terms_and_their_sorting
        height, width = map(min, map(len, tile), self.tile_shape)
        depth = min(len(self.terms), self.panel_blocks)
        left = unfolding_bytes(self.rows, height, self.summed, depth, dtypes[0])
        right = unfolding_bytes(self.columns, width, self.summed, depth, dtypes[-1])
        made_complex = 2 * max(left, right) if dtypes[0].kind != dtypes[-1].kind else 0
        total_and_term = 2 * height * self.rows.block_entries * width * self.columns.block_entries * itemsize
        indices = max(height, width) * max(depth, width) * order * LOOKUP_BYTES
        return left + right + made_complex + total_and_term + indices

    # The arithmetic

    @np.errstate(all="ignore")
    def fill(self, *tensors: Blocks) -> None:
        """Fill a tile of C, which is the last of `tensors`, from A and B. Sums are taken in double precision."""
        *operands, out = tensors
        own = self.tile_of(out.spans)
        if self.reads_in_place():
            for rows in _pieces(own.rows, self._rows_in_place()):
                self._fill_in_place(operands, rows, out)
        else:
            for tile in self.tiles(own, self.tile_shape):
                self._fill_by_matrices(operands, tile, out)
        mirror(out)
        for values in out.runs(out.spans):
            no_overflow(values)

    def _sum_in_place(self, operands: Sequence[Blocks], rows: range, part: int, totals: np.ndarray) -> None:
        """`totals` become these rows of A times the real part of B, or if `part` is 1, times its imaginary part."""
        compiled = _ADD_PRODUCTS.compiled()
        assert compiled is not None
        kept, left = self.left.kept_side(rows), described(operands[0])
        right = described(operands[1]) if self.right else (*left[:2], 0)  # for a trace, B has no spans
        parts = _parts(operands[0]), _parts(operands[-1]), part
        scratch = np.empty(self.summed.block_entries)
        totals[...] = 0
        for terms in _pieces(self.terms, _TERMS_IN_PLACE):
            summed = self.summed_side(self.left, terms)
            right_summed = self.summed_side(self.right, terms) if self.right else summed
            of_left, of_right = (*left, kept.described, summed.described), (*right, right_summed.described)
            listed = np.empty((len(rows) * len(terms), _TERM_INTEGERS), np.int64)
            check_found(compiled(*of_left, *of_right, *parts, scratch, listed, totals.view(np.float64)))

    def _fill_in_place(self, operands: Sequence[Blocks], rows: range, out: Blocks) -> None:
        (target,) = out.runs(((rows.start, rows.stop),))
        wide = np.promote_types(operands[0].dtype, float)
        totals = target if target.dtype == wide else np.empty(len(target), wide)
        self._sum_in_place(operands, rows, 0, totals)
        if self.right and operands[1].dtype.kind == "c":  # A B = A Re(B) + i A Im(B)
            other = np.empty_like(totals)
            self._sum_in_place(operands, rows, 1, other)
            if wide.kind == "f":
                target.real, target.imag = totals, other
                return
            other *= 1j
            totals += other
        if totals is not target:
            target[...] = totals

    def _product(self, operands: Sequence[Blocks], kept: Sequence[Side], terms: range) -> np.ndarray:
        summed = self.summed_side(self.left, terms)
        left, weights = unfolded(operands[0], kept[0], summed)
        if self.right is None:
            on_diagonal = np.concatenate([own[:, 0] == own[:, 1] for own in summed.tuples()])
            return left.sum(axis=1, keepdims=True, where=on_diagonal)
        right, _ = unfolded(operands[1], kept[1], self.summed_side(self.right, terms))
        smaller = min(left, right, key=len)
        smaller *= weights
        return left @ right.T

    def _fill_by_matrices(self, operands: Sequence[Blocks], tile: Tile, out: Blocks) -> None:
        rows = self.left.kept_side(tile.rows)
        columns = self.right.kept_side(tile.columns) if self.right else Side.of((), self.columns, tile.columns)
        first, *others = _pieces(self.terms, self.panel_blocks)
        total = self._product(operands, (rows, columns), first)
        for terms in others:
            total += self._product(operands, (rows, columns), terms)
        modes = tuple(range(self.rows.order + self.columns.order))
        rows_of_out = dataclasses.replace(rows, modes=modes[: self.rows.order])
        columns_of_out = dataclasses.replace(columns, modes=modes[self.rows.order :])
        fold(total, rows_of_out, columns_of_out, out)
