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

from blocktensor import _native as native
from blocktensor._graph.costs import Cost
from blocktensor._product.kernels.descend import TILE_ROWS, Product, Step, descend
from blocktensor._product.kernels.form import form
from blocktensor._product.kernels.panel import panels_within, whole_panels
from blocktensor._product.kernels.staircase import staircase, steps_for
from blocktensor._product.kernels.temporaries import in_lines, whole_lines
from blocktensor._product.methods.method import Formed, Method, Unit
from blocktensor._product.methods.packed_costs import Level, PackedCosts
from blocktensor._product.methods.packed_tables import Tables, row_counts, table_bytes, tables_for
from blocktensor._product.methods.panels import Panels
from blocktensor._product.problem import Matrices, Problem
from blocktensor._storage.alignment import LINE, aligned
from blocktensor._storage.blocks import Blocks, Fetch, Range, Spans
from blocktensor._storage.layout import stored_entries
from blocktensor._storage.spare import Allocate, borrowed
from blocktensor._storage.tuples import count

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
MOST_ROWS = 2**31 - 1
"""The tables hold 32-bit integers."""


@dataclass(frozen=True)
class Packed(Method):
    x_axis: ClassVar[int] = 1

    @staticmethod
    def suits(problem: Problem) -> bool:
        rest = problem.source.without(problem.modes[0])
        return rest.order > 0 and max(rest.n_unique, rest.block_entries, *problem.target.shape) <= MOST_ROWS

    @property
    def split_invariant(self) -> bool:
        return native.kernel_for(self.problem.dtype) != "numpy"

    @property
    def band_rows(self) -> int | None:
        return LINE // self.problem.dtype.itemsize if self.split_invariant else None

    @property
    def fixed_bytes(self) -> int:
        return table_bytes(self.problem.source, self.problem.modes)

    @property
    def unit_rows(self) -> Range:
        """A unit reads its columns of T^(m-1) whatever its second range, so that is long and the first is short.

        But if T^(m-2) has few rows, the first range is all that makes packing X worth while.
        """
        p, most = self.everything.first.stop, WIDE_UNIT if self._rows[1] < TILE_ROWS else NARROW_UNIT
        first = min(most, max(1, p * most // UNITS_WIDEN_UNTIL // TILE_ROWS) * TILE_ROWS)
        whole_vectors = math.lcm(self.problem.target.block_size, TILE_ROWS)
        return max(first, whole_vectors) if whole_vectors < 2 * NARROW_UNIT else first, LONG_UNIT

    @property
    def pass_rows(self) -> int:
        return max(16, self.everything.first.stop // 4)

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

    def _stairs(self, unit: Unit, reduced: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unit's first rows, descending, and how many of them each second row meets, and where."""
        first, line = np.arange(unit.first.stop - 1, unit.first.start - 1, -1), LINE // self.problem.dtype.itemsize
        return first, *steps_for(first, *unit.second, self._tied[1], line if reduced.ndim == 3 else 1)

    def reduce(self, unit: Unit, pieces: Sequence[np.ndarray], xs: Matrices, room: int = 0) -> np.ndarray:
        table, dtype, columns = self._tables.gather[0], self.problem.dtype, self.finished(unit, 2, count)
        entries = len(table) * whole_lines(columns, dtype.itemsize)
        # The units of a pass take turns with their memory. A plan counts the largest that are under way at once.
        buffer = borrowed(max(entries, (room - LINE) // dtype.itemsize), dtype, owner=_holder(pieces[0]))[:entries]
        out = in_lines(buffer, len(table), columns) if self.split_invariant else buffer.reshape(len(table), -1)
        staircase(pieces, table, xs[1][slice(*unit.second)], *self._stairs(unit, out)[1:], out)
        return out

    def write(self, unit: Unit, reduced: Any, xs: Matrices, out: Blocks) -> bool | None:
        modes, tables, (first, width, start) = self.problem.modes, self._tables, self._stairs(unit, reduced)
        parents = np.zeros((len(first), out.layout.order), np.int32)
        parents[:, modes[0]] = first
        levels = self._levels(unit, self.split_invariant)[2:]
        sizes = [level.buffer for level in levels]  # in one piece, which the allocator keeps for the next task
        buffers = np.split(aligned(sum(sizes), out.dtype), np.cumsum(sizes[:-1], dtype=int))
        steps = [
            Step(modes[k], level.tied, tables.gather[k - 1], xs[k][: level.p], level.chunk, level.room, buffers[k - 2])
            for k, level in enumerate(levels, 2)
        ]
        product = Product(reduced, modes[1], parents, unit.second.start, width, start)
        return descend(product, steps, tables.kept, out)

    # With one contracted mode there is nothing to reduce: a piece of T^(m-1) is already part of C.
    def write_formed(self, blocks: Range, formed: Formed, xs: Matrices, out: Blocks) -> bool | None:
        tables, p = self._tables, len(xs[0])
        nothing = np.zeros((1, out.layout.order), np.int32)
        product = Product(formed[0], self.problem.modes[0], nothing, 0, *steps_for(nothing[0, :1], 0, p, tied=False))
        return descend(product, [], tables.kept[tables.rows.first[blocks[0]] : tables.rows.first[blocks[1]]], out)

    def formed_spans(self, blocks: Range) -> Spans:
        return Panels(self.problem).formed_spans(blocks)

    @functools.cached_property
    def _tied(self) -> list[bool]:
        """Whether each contracted mode is in the group of the one before."""
        groups = [self.problem.target.group_of(mode) for mode in self.problem.modes]
        return [k > 0 and group == groups[k - 1] for k, group in enumerate(groups)]

    @functools.cached_property
    def _rows(self) -> list[int]:
        return row_counts(self.problem.source, self.problem.modes)

    def _levels(self, unit: Unit, compiled: bool) -> list[Level]:
        """The sizes of each contraction of a unit."""
        problem, levels, p = self.problem, [], 0
        entries, line = CHUNK_ENTRIES * (1 if compiled else NUMPY_ENTRIES), LINE // problem.dtype.itemsize
        for k, (mode, tied, rows) in enumerate(zip(problem.modes, self._tied, self._rows, strict=True)):
            p = unit[k].stop if k < 2 else p if tied else problem.target.shape[mode]
            chunk = line * (WIDE_LINES if rows < TILE_ROWS else 1 if compiled else NUMPY_LINES)
            room = max(
                entries // max(rows, INDEX_ENTRIES),
                chunk * min(LEAST_ROWS if compiled else NUMPY_ROWS, max(p, TILE_ROWS)),
            )
            made = self.finished(unit, k + 1, count)
            levels.append(Level.of(problem.source.shape[mode], p, tied, rows, made, chunk, room, problem.dtype))
        return levels

    @property
    def _costs(self) -> PackedCosts:
        return PackedCosts(self.problem, self.rest, self.split_invariant)

    def form_cost(self, rows: int, blocks: Range) -> Cost:
        return self._costs.form(rows, blocks)

    def write_formed_cost(self, blocks: Range) -> Cost:
        return self._costs.write_formed(blocks)

    def unit_cost(self, unit: Unit) -> tuple[Cost, Cost]:
        costs, target = self._costs, self.problem.target
        levels = self._levels(unit, costs.compiled)
        blocks = self.finished(unit, len(levels), functools.partial(stored_entries, block_size=target.block_size))
        return costs.reduce(unit, levels), costs.write(levels, blocks * self._kept_entries)

    @functools.cached_property
    def _kept_entries(self) -> int:
        """Stored entries in the modes of C that are left alone."""
        target = self.problem.target
        kept = (group for group in target.groups if group[0] not in self.problem.modes)
        return math.prod(stored_entries(target.shape[group[0]], len(group), target.block_size) for group in kept)


def _holder(view: np.ndarray) -> np.ndarray:
    """An array that lives as long as any view of the same memory."""
    return view.base if isinstance(view.base, np.ndarray) else view


def _descending(x: np.ndarray, ranges: Sequence[Range]) -> np.ndarray:
    return np.concatenate([x[start:stop][::-1] for start, stop in ranges])
