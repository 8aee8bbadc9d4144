"""Packed temporaries: no entry is computed twice.

T^(k) is a matrix with a row for each sorted tuple of k uncontracted indices and a column for each
sorted tuple of finished ones:

    T^(k)[I, (j, J)] = sum_i X[j, i] T^(k+1)[sort(I + i), J],   j <= min(J)

Columns are in descending order of their latest index, so each row j of X meets a prefix of them.
With mode groups, tuples are sorted within each group, and j is bounded by its own group alone.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from blocksched import teams
from blocktensor import _native as native
from blocktensor._graph.costs import Cost
from blocktensor._product.kernels.descend import TILE_ROWS, Stairs, Step, descend
from blocktensor._product.kernels.form import form
from blocktensor._product.kernels.panel import lookup_bytes, panels_within, whole_panels
from blocktensor._product.kernels.staircase import staircase, steps_for
from blocktensor._product.kernels.temporaries import alike, from_column, in_rows, whole_lines
from blocktensor._product.methods import packed_columns as columns
from blocktensor._product.methods import units
from blocktensor._product.methods.method import Formed, Method, Source
from blocktensor._product.methods.packed_costs import Level, PackedCosts
from blocktensor._product.methods.packed_tables import Tables, building_bytes, row_counts, table_bytes, tables_for
from blocktensor._product.methods.panels import Panels
from blocktensor._product.methods.units import Temporary, Unit
from blocktensor._product.problem import Matrices, Problem
from blocktensor._storage.alignment import LINE, aligned
from blocktensor._storage.blocks import Blocks, Fetch, Range, Spans
from blocktensor._storage.layout import stored_entries
from blocktensor._storage.pool import Allocate

CHUNK_ENTRIES = 1 << 15
"""Below T^(m-2), temporaries are made in chunks of about this size, which stay in the second-level cache."""
LEAST_ROWS, NUMPY_ROWS = 128, 32
"""Rows of X that a chunk meets at once, even if it then leaves the cache. With fewer, gathering outweighs them."""
WIDE_LINES = 12
"""A chunk reads a cache line of columns or more. With hardly any rows it reads four tiles' width, which share X."""
INDEX_ENTRIES = 8
"""A column's index in C takes the room of this many entries, which limits the chunks that have few rows."""
NUMPY_ENTRIES, NUMPY_LINES = 16, 6
"""NumPy's chunks are this many times as large, and read this many lines, to spread the cost of its calls."""
NARROW_UNIT, WIDE_UNIT, LONG_UNIT = 16, 48, 48
"""Rows of X in a unit at full speed; see `Packed.unit_rows`."""
UNITS_WIDEN_UNTIL = 128
"""With fewer rows of X than this, units are narrower in proportion, so that there are several."""
PASSES, LEAST_PASS_ROWS = 4, 16
"""T^(m-1) is about m |A|, so four passes each hold about |A|. With fewer rows, reading A outweighs the arithmetic."""
SHARED_CHUNKS = 2
"""A chunk that a team shares is as large as this many for each member, so that they meet seldom."""
OWN_CHUNKS, OWN_BYTES = 4, 2 << 20
"""Members take chunks for themselves from the first step that has this many for each, and needs no more than this."""

MOST_ROWS = 2**31 - 1
"""The tables hold 32-bit integers."""


@dataclass(frozen=True)
class Packed(Method):
    name: ClassVar[str] = "packed"
    x_axis: ClassVar[int] = 1

    @staticmethod
    def suits(problem: Problem) -> bool:
        rest = problem.source.without(problem.modes[0])
        return rest.order > 0 and max(rest.n_unique, rest.block_entries, *problem.target.shape) <= MOST_ROWS

    @property
    def split_invariant(self) -> bool:
        return native.kernel_for(self.problem.dtype) != "numpy"

    @functools.cached_property
    def fixed_bytes(self) -> int:
        return table_bytes(self.problem.source, self.problem.modes) + self.building_bytes

    @functools.cached_property
    def building_bytes(self) -> int:
        return building_bytes(self.problem.source, self.problem.modes)

    @property
    def finding_bytes(self) -> int:
        problem = self.problem
        return lookup_bytes(problem.source, problem.modes[0], self.rest.n_blocks) if self._costs.in_place else 0

    @property
    def unit_rows(self) -> Range:
        """A unit reads its columns of T^(m-1) whatever its second range, so that is long and the first is short.

        But if T^(m-2) has few rows, the first range is all that makes packing X worth while.
        """
        p, most = self.n_rows, WIDE_UNIT if self._rows[1] < TILE_ROWS else NARROW_UNIT
        first = min(most, max(1, p * most // UNITS_WIDEN_UNTIL // TILE_ROWS) * TILE_ROWS)
        whole_vectors = math.lcm(self.problem.target.block_size, TILE_ROWS)
        return max(first, whole_vectors) if whole_vectors < 2 * NARROW_UNIT else first, LONG_UNIT

    @property
    def pass_rows(self) -> int:
        return max(LEAST_PASS_ROWS, self.n_rows // PASSES)

    @property
    def _tables(self) -> Tables:
        return tables_for(self.problem.source, self.problem.modes)

    def _new_formed(self, ranges: Sequence[Range], blocks: Range, allocate: Allocate = aligned) -> Formed:
        """Each range has a matrix to itself if it can, so that its units read long stretches of memory."""
        first, dtype = self._tables.rows.first, self.problem.dtype
        rows, ends = first[blocks[1]] - first[blocks[0]], np.cumsum([stop - start for start, stop in ranges])
        inner = ends[:-1][ends[:-1] * dtype.itemsize % LINE == 0] if self.split_invariant else []
        ends = np.array([*inner, whole_lines(ends[-1], dtype.itemsize)])
        return [part.reshape(rows, -1) for part in np.split(allocate(rows * ends[-1], dtype), rows * ends[:-1])]

    def form(
        self, ranges: Sequence[Range], blocks: Range, fetch: Fetch, xs: Matrices, allocate: Allocate = aligned
    ) -> Formed:
        x, out = _descending(xs[0], ranges), self._new_formed(ranges, blocks, allocate)
        mode, rows = self.problem.modes[0], self._tables.rows
        for source, start, stop in self.fetch_panels(blocks, fetch):
            chosen = whole_panels(source.layout, mode, start, stop)
            form(source, mode, chosen, rows, x, out, rows.first[blocks[0]], add=False)
            del source
        return out

    def accumulate(
        self, ranges: Sequence[Range], blocks: Range, source: Blocks, xs: Matrices, out: Formed | None
    ) -> Formed:
        """Add to `out`, or begin, the terms of `form` that lie in one span of A. The spans come in order."""
        if out is None:
            out = self._new_formed(ranges, blocks)
            for matrix in out:
                matrix.fill(0)
        mode, rows = self.problem.modes[0], self._tables.rows
        chosen = panels_within(source, mode, *blocks)
        form(source, mode, chosen, rows, _descending(xs[0], ranges), out, rows.first[blocks[0]], add=True)
        return out

    def _source_columns(self, unit: Unit, source: Source) -> tuple[Sequence[np.ndarray], np.ndarray]:
        """The pieces from the first column that a unit reads, and where each step of those columns starts."""
        if source.temporary is None:
            start = np.arange(unit[0].size)[::-1].copy()
            return alike(source.pieces, unit[0].size), start
        own = columns.slices(self.problem, source.temporary)[unit[-2]]
        pieces = [from_column(piece, own.offset) for piece in source.pieces]
        if self.split_invariant:
            return alike(pieces, own.stop), own.start
        # For NumPy's kernel. They have lines and a gap only if they were made for a plan with the C kernel.
        pieces, close = [in_rows(piece, own.stop) for piece in pieces], own.width.sum() - own.width.cumsum()
        if own.stop > own.width.sum():
            used = np.concatenate(
                [np.arange(width) + start for width, start in zip(own.width, own.start, strict=True)][::-1]
            )
            pieces = [piece[:, used] for piece in pieces]
        return pieces, close

    def temporary_in(self, buffer: np.ndarray, temporary: Temporary, rows: int) -> np.ndarray:
        """A matrix for so many rows of a T^(m-2), at the start of the buffer."""
        width, line = columns.total(self.problem, temporary), LINE // buffer.itemsize
        is_in_lines = self.split_invariant and width >= line
        return buffer[: rows * width].reshape((-1, rows, line) if is_in_lines else (rows, width))

    def gathered_within(self, panels: Range, rows: slice) -> np.ndarray:
        """The table for rows of T^(m-2) that need only these panels of T^(m-1), counted from the first of those."""
        return self._tables.gather[0][rows] - np.int32(self._tables.rows.first[panels[0]])

    def reduce(self, temporary: Temporary, formed: Sequence[np.ndarray], xs: Matrices, allocate: Allocate) -> Any:
        table = self._tables.gather[0]
        buffer = allocate(len(table) * columns.total(self.problem, temporary), self.problem.dtype)
        out = self.temporary_in(buffer, temporary, len(table))
        self.reduce_into(temporary, formed, table, xs, out)
        return out

    def reduce_into(
        self, temporary: Temporary, formed: Sequence[np.ndarray], table: np.ndarray, xs: Matrices, out: np.ndarray
    ) -> None:
        unit, slices = temporary.unit, columns.slices(self.problem, temporary)
        pieces, _ = self._source_columns(unit, Source(formed, None))
        if not self.split_invariant:
            for last, part in slices.items():
                staircase(pieces, table, xs[1][slice(*last)], part.width, part.start + part.offset, out)
            return
        ascending = list(slices.values())[::-1]
        widths = np.concatenate([part.width for part in ascending])
        starts = np.concatenate([part.start + part.offset for part in ascending])
        staircase(pieces, table, xs[1][slice(*unit[-1])], widths, starts, out)

    def write(self, unit: Unit, source: Source, xs: Matrices, out: Blocks, allocate: Allocate) -> bool | None:
        problem, tables, done = self.problem, self._tables, len(unit) - 1
        team = teams.size() if self.split_invariant else 1
        levels, first_own = _levels(self, unit, self.split_invariant, team), _first_own(self, team)
        shapes = [(team, level.buffer) if k >= first_own else (level.buffer,) for k, level in enumerate(levels)][done:]
        memory = allocate(sum(map(math.prod, shapes)), out.dtype)
        steps = []
        for k, (level, shape) in enumerate(zip(levels[done:], shapes, strict=True), done):
            buffer, memory = memory[: math.prod(shape)].reshape(shape), memory[math.prod(shape) :]
            x, table = xs[k][slice(*level.x_rows)], tables.gather[k - 1]
            steps.append(
                Step(problem.modes[k], level.tied, table, x, level.x_rows.start, level.chunk, level.room, buffer)
            )
        pieces, start = self._source_columns(unit, source)
        parents, width = columns.indices(problem, unit[:-2]), columns.widths(problem, unit[:-1])
        product = Stairs(pieces, problem.modes[done - 1], parents, unit[-2].start, width, start)
        return descend(product, steps, tables.kept, out)

    # With one contracted mode there is nothing to reduce: a piece of T^(m-1) is already part of C.
    def write_formed(self, blocks: Range, formed: Formed, xs: Matrices, out: Blocks) -> bool | None:
        tables, p = self._tables, len(xs[0])
        nothing = np.zeros((1, out.layout.order), np.int32)
        product = Stairs(formed[:1], self.problem.modes[0], nothing, 0, *steps_for(nothing[0, :1], 0, p, tied=False))
        return descend(product, [], tables.kept[tables.rows.first[blocks[0]] : tables.rows.first[blocks[1]]], out)

    def formed_spans(self, blocks: Range) -> Spans:
        return Panels(self.problem).formed_spans(blocks)

    @functools.cached_property
    def _rows(self) -> list[int]:
        return row_counts(self.problem.source, self.problem.modes)

    def _levels(self, unit: Unit, compiled: bool, team: int = 1) -> list[Level]:
        """The sizes of each contraction of a unit."""
        problem, levels = self.problem, []
        entries, line = CHUNK_ENTRIES * (1 if compiled else NUMPY_ENTRIES), LINE // problem.dtype.itemsize
        ranges, made = units.completed(problem, unit), units.sizes(problem, unit)
        for k, (mode, rows) in enumerate(zip(problem.modes, self._rows, strict=True)):
            chunk = line * (WIDE_LINES if rows < TILE_ROWS else 1 if compiled else NUMPY_LINES)
            x_rows = min(LEAST_ROWS if compiled else NUMPY_ROWS, max(ranges[k].size, TILE_ROWS))
            room = max(entries // max(rows, INDEX_ENTRIES), chunk * x_rows)
            if 2 <= k < _first_own(self, team):
                room = max(room, _shared_room(rows, team))
            n = problem.source.shape[mode]
            levels.append(Level.of(n, ranges[k], problem.tied[k], rows, made[k], chunk, room, problem.dtype))
        return levels

    def _first_own(self, team: int) -> int:
        """The first contraction in which each member of a team has chunks of its own; see descend.h."""
        last = len(self.problem.modes) - 1
        if team == 1 or last == 0:
            return last + 1
        levels = _levels(self, self.everything, True)
        for k in range(min(2, last), last + 1):
            offered = _shared_room(levels[k - 1].rows, team) if k > 2 else math.prod(self.unit_rows)
            has_enough = k == last or offered >= OWN_CHUNKS * team * levels[k].chunk
            if has_enough and sum(level.buffer for level in levels[k:]) * self.problem.dtype.itemsize <= OWN_BYTES:
                return k
        return last + 1

    def team_cost(self, team: int) -> Cost:
        return _team_cost(self, team)

    @property
    def _costs(self) -> PackedCosts:
        return PackedCosts(self.problem, self.rest, self.split_invariant)

    def form_cost(self, rows: int, blocks: Range) -> Cost:
        return self._costs.form(rows, blocks)

    def write_formed_cost(self, blocks: Range) -> Cost:
        return self._costs.write_formed(blocks)

    def reduce_cost(self, temporary: Temporary) -> Cost:
        costs = self._costs
        above, level = _levels(self, temporary.unit, costs.compiled)[:2]
        return costs.reduce(above, level, level.rows * columns.total(self.problem, temporary))

    def write_cost(self, unit: Unit) -> Cost:
        costs, block_size = self._costs, self.problem.target.block_size
        stored = units.sizes(self.problem, unit, _stored_entries(block_size))[-1] * self._kept_entries
        return costs.write(_levels(self, unit, costs.compiled)[len(unit) - 2 :], stored)

    @functools.cached_property
    def _kept_entries(self) -> int:
        """Stored entries in the modes of C that are left alone."""
        target = self.problem.target
        kept = (group for group in target.groups if group[0] not in self.problem.modes)
        return math.prod(stored_entries(target.shape[group[0]], len(group), target.block_size) for group in kept)


_levels = functools.lru_cache(maxsize=64)(Packed._levels)
"""The planner asks about one unit several times in a row."""
_first_own = functools.lru_cache(maxsize=256)(Packed._first_own)


def _shared_room(rows: int, team: int) -> int:
    """The columns in a chunk that a team shares, unless one thread's has more."""
    return 0 if team == 1 else SHARED_CHUNKS * team * CHUNK_ENTRIES // max(rows, INDEX_ENTRIES)


@functools.lru_cache(maxsize=256)
def _team_cost(method: Packed, team: int) -> Cost:
    """No unit has more columns than the whole product."""
    problem, first_own = method.problem, _first_own(method, team)
    unit = method.everything if len(problem.modes) > 1 else (units.Rows(0, method.n_rows),)
    levels = _levels(method, unit, True)
    rooms = ((level, _shared_room(level.rows, team)) for level in levels[2:first_own])
    grown = [level.with_room(room, problem.dtype) for level, room in rooms if room > level.chunk * TILE_ROWS]
    return PackedCosts(problem, method.rest, True).team(team, grown, levels[first_own:], levels)


@functools.lru_cache(maxsize=16)
def _stored_entries(block_size: int) -> units.Measure:
    return functools.lru_cache(maxsize=1024)(functools.partial(stored_entries, block_size=block_size))


def _descending(x: np.ndarray, ranges: Sequence[Range]) -> np.ndarray:
    return np.concatenate([x[start:stop][::-1] for start, stop in ranges])
