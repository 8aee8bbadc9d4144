"""Packed temporaries: no entry is computed twice.

T^(k) is a matrix with a row for each sorted tuple of k uncontracted indices and a column for each
sorted tuple of finished ones:

    T^(k)[I, (j, J)] = sum_i X[j, i] T^(k+1)[sort(I + i), J],   j <= min(J)

Columns are in descending order of their smallest index, so each row j of X meets a prefix of them.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor import _native as native
from blocktensor._kernels import staircase
from blocktensor._methods.packed_tables import table_bytes, tables_for
from blocktensor._methods.problem import Cost, Fetch, Matrices, Problem, Range
from blocktensor._methods.tree import Tree, Unit
from blocktensor._storage.alignment import aligned
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout, stored_entries
from blocktensor._storage.tuples import count, counts

CHUNK_ENTRIES = 1 << 19
"""Below T^(m-2), temporaries are made depth first in chunks of this size, which stay in cache."""
CHUNK_COLUMNS = 48
CHUNK_ROWS = 32


@dataclass(frozen=True)
class Columns:
    """Finished tuples. Row j of the mode `mode` of C lies at base + size * (a term that depends on j)."""

    mode: int
    smallest: np.ndarray
    base: np.ndarray
    size: np.ndarray

    def cut(self, start: int, stop: int) -> Columns:
        return Columns(self.mode, self.smallest[start:stop], self.base[start:stop], self.size[start:stop])

    def extended(self, target: Layout, low: int, width: np.ndarray, start: np.ndarray) -> Columns:
        j, repeats = np.arange(low + len(width) - 1, low - 1, -1), width[::-1]
        parent = np.arange(start[0] + width[0]) - start[::-1].repeat(repeats)
        term, extent = _address_terms(target, self.mode)
        size = self.size[parent]
        base = self.base[parent] + size * term[j].repeat(repeats)
        return Columns(self.mode - 1, j.repeat(repeats), base, size * extent[j].repeat(repeats))


@functools.lru_cache(maxsize=64)
def _address_terms(target: Layout, mode: int) -> tuple[np.ndarray, np.ndarray]:
    block, within = np.divmod(np.arange(target.shape[mode]), target.block_size)
    before = counts(target.grid[mode], mode + 1)[block] * target.block_size ** (mode + 1)
    return before + within, target.extent(mode, block)


def _steps(smallest: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """For rows low..high-1 of X: how many columns each meets, and where its products go."""
    width = len(smallest) - np.searchsorted(smallest[::-1], np.arange(low, high))
    total = width.cumsum()
    return width, total[-1] - total


def _chunk_shape(rows: int, steps: int) -> Range:
    """How many columns and rows of X to multiply at once, for a result with this many rows."""
    entries = CHUNK_ENTRIES // max(rows, 4)  # a column's address takes the room of several entries
    columns = max(1, entries // (steps * CHUNK_COLUMNS)) * CHUNK_COLUMNS
    return columns, min(
        steps, max(1, entries // (columns * CHUNK_ROWS)) * CHUNK_ROWS
    ) if columns * steps > entries else steps


@dataclass(frozen=True)
class Packed(Tree):
    @staticmethod
    def suits(problem: Problem) -> bool:
        rest = problem.source.without(0)
        return problem.fully_symmetric and len(problem.modes) > 1 and max(rest.n_unique, rest.block_entries) < 2**31

    @property
    def split_invariant(self) -> bool:
        return native.kernel_for(self.problem.dtype) != "numpy"

    @property
    def fixed_bytes(self) -> int:
        return table_bytes(self.rest)

    @property
    def unit_rows(self) -> Range:
        p = self.problem.target.shape[0]
        return min(48, max(8, p // 32 * 8)), 48

    @property
    def pass_rows(self) -> int:
        return max(16, self.everything[0][1] // 4)

    def form(self, ranges: Sequence[Range], blocks: Range, fetch: Fetch, xs: Matrices) -> np.ndarray:
        x = np.concatenate([xs[0][start:stop][::-1] for start, stop in ranges])
        tables = tables_for(self.rest)
        top = tables.first[blocks[0]]
        out = staircase.padded_matrix(tables.first[blocks[1]] - top, len(x), x.dtype)
        for source, start, stop in self.fetch_panels(blocks, fetch):
            staircase.form(source, start, stop, tables.first, tables.inner, x, out[tables.first[start] - top :])
            del source
        return out

    def reduce(self, unit: Unit, at: int, pieces: Sequence[np.ndarray], xs: Matrices) -> np.ndarray:
        (a, b), (c, d) = unit
        width, start = _steps(np.arange(b - 1, a - 1, -1), c, d)
        tables, own = tables_for(self.rest), [piece[:, at:] for piece in pieces]
        out = staircase.padded_matrix(len(tables.order), start[0] + width[0], xs[0].dtype)
        staircase.staircase(own, tables.gather[-1], xs[0][c:d], width, start, out, tables.order)
        return out

    def write(self, unit: Unit, reduced: Any, xs: Matrices, out: Blocks) -> None:
        (a, b), (c, d) = unit
        target, top = self.problem.target, self.problem.target.order - 1
        j = np.arange(b - 1, max(a, c) - 1, -1)
        corner = np.zeros((len(j), target.order), np.int64)
        corner[:, -2], corner[:, -1] = c // target.block_size, j // target.block_size
        shift = out.locate(corner)[1] - target.offset(corner)
        term, extent = _address_terms(target, top)
        columns = Columns(top - 1, j, term[j] + shift, extent[j])
        buffers = [aligned(entries, out.dtype) for entries in self._buffer_entries(unit)]
        self._descend(reduced, columns, c, *_steps(j, c, d), xs[0], buffers, out.buffers[0])

    def _descend(
        self,
        t: np.ndarray,
        parents: Columns,
        low: int,
        width: np.ndarray,
        start: np.ndarray,
        x: np.ndarray,
        buffers: list[np.ndarray],
        out: np.ndarray,
    ) -> None:
        """`t` holds the products of `parents` with the rows of X from `low` on."""
        if parents.mode == 0:
            staircase.scatter(t[0], low, width, start, parents.base, parents.size, out)
            return
        columns = parents.extended(self.problem.target, low, width, start)
        table, buffer, at = tables_for(self.rest).gather[columns.mode], buffers[columns.mode], 0
        while at < len(columns.smallest):
            steps = int(columns.smallest[at]) + 1
            many, rows = _chunk_shape(len(table), steps)
            chunk = columns.cut(at, at + many)
            for j in range(0, steps, rows):
                end = min(steps, j + rows)
                width, start = _steps(chunk.smallest, j, end)
                product = staircase.padded_matrix(len(table), start[0] + width[0], x.dtype, buffer)
                staircase.staircase([t[:, at:]], table, x[j:end], width, start, product)
                self._descend(product, chunk, j, width, start, x, buffers, out)
            at += many

    def _chunk_columns(self, unit: Unit, mode: int) -> int:
        """A bound on the columns of a chunk of T^(mode)."""
        n, order = self.problem.source.shape[0], self.problem.source.order
        bound = max(CHUNK_ENTRIES // max(count(n, mode), 4), CHUNK_COLUMNS * CHUNK_ROWS)
        return min(bound, self.finished(unit, order - mode, count))

    def _buffer_entries(self, unit: Unit) -> list[int]:
        n, line = self.problem.source.shape[0], 64 // self.problem.dtype.itemsize
        modes = range(self.problem.source.order - 2)
        return [count(n, mode) * (self._chunk_columns(unit, mode) + 2 * line) for mode in modes]

    def form_cost(self, rows: int, blocks: Range) -> Cost:
        problem, rest, n = self.problem, self.rest, self.problem.source.shape[0]
        size, panels = problem.dtype.itemsize, blocks[1] - blocks[0]
        unique = self._unique_before(blocks[1]) - self._unique_before(blocks[0])
        width = staircase.padded_width(rows, size)
        lookups = panels * rest.grid[0]
        scratch = 3 * n * width * size + 64 * (rest.order + 2) * min(lookups, 2048 + rest.grid[0])
        stored = panels * rest.n_entries / rest.n_blocks
        if self.split_invariant and problem.source_dtype == problem.dtype:
            scratch += 512 * n  # the kernel's band of rows, with their addresses
            gathered = n * (0.5 * unique + 0.5 * stored)  # repeated entries share cache lines with the others
            seconds = problem.seconds(2.2 * n * unique * width, gathered + unique * rows, 200 + lookups / 4)
        else:
            scratch += (2 * n * size + 8) * rest.block_entries
            seconds = problem.seconds(2.3 * n * unique * rows, n * (stored + 2 * unique), 200 + 3 * lookups)
        return Cost(2 * n * unique * rows, seconds, unique * width * size + 64, scratch)

    def _unique_before(self, block: int) -> int:
        """Sorted entries in the blocks of `rest` before this one."""
        rest, total, above, run, last = self.rest, 0, 1, 0, -1
        if block == rest.n_blocks:
            return rest.n_unique
        index = rest.indices(block, block + 1)[0].tolist()
        for t in reversed(range(rest.order)):
            extent = min(rest.block_size, rest.shape[0] - index[t] * rest.block_size)
            total += above * count(index[t] * rest.block_size, t + 1)
            run, last = run * (index[t] == last) + 1, index[t]
            above = above * (extent + run - 1) // run
        return total

    def unit_cost(self, unit: Unit) -> tuple[Cost, Cost]:
        problem, n, order = self.problem, self.problem.source.shape[0], self.problem.source.order
        size, compiled = problem.dtype.itemsize, self.split_invariant
        (a, b), (c, d) = unit
        columns = [self.finished(unit, steps, count) for steps in range(1, order + 1)]
        made = [count(n, order - 1 - k) * width for k, width in enumerate(columns)]
        gathered = [n * count(n, order - 1 - k) * columns[k - 1] for k in range(1, order)]
        slow, gather = (1.1, 0.3) if compiled else (1.6, 1.5)
        packing = (d + 8) * n * size + 16 * n

        rows = count(n, order - 2)
        moved = gather * n * rows * max(b - a, 16) + made[1]
        seconds = problem.seconds(slow * 2 * n * made[1] * max(1, 8 / (b - a)), moved, 100 + n * rows / 500)
        scratch = packing + (0 if compiled else self._numpy_scratch(self.rest.n_unique, b - a, d - c))
        result = rows * staircase.padded_width(columns[1], size) * size + 64
        reduce = Cost(2 * n * made[1], seconds, result, scratch)

        stored = self.finished(unit, order, functools.partial(stored_entries, block_size=problem.target.block_size))
        flops, chunks = 2 * n * sum(made[2:]), sum(made[2:]) / CHUNK_ENTRIES + order
        moved = gather / 2 * sum(gathered[1:]) + sum(made[2:]) / 2 + 2 * made[-1] + 2 * stored
        seconds = problem.seconds(slow * flops, moved, 300 + chunks * (60 if compiled else 60 + 10 * d))
        widths = [self._chunk_columns(unit, mode) for mode in range(order - 2)] + [columns[1]]
        scratch = packing + size * sum(self._buffer_entries(unit)) + 64 * sum(widths[1:]) + 64 * order * (b - a)
        if not compiled:
            inputs = [min(widths[mode + 1], _chunk_shape(count(n, mode), 1)[0]) for mode in range(order - 2)]
            parts = (self._numpy_scratch(count(n, mode + 1), w, 0) for mode, w in enumerate(inputs))
            scratch += (
                max(parts, default=0) + (size + 24) * widths[0] + size * max(self._buffer_entries(unit), default=0)
            )
        return reduce, Cost(flops, seconds, stored * size, scratch)

    def _numpy_scratch(self, rows: int, columns: int, steps: int) -> int:
        """A contiguous copy of the input, then one gather and its product."""
        n = self.problem.source.shape[0]
        gathered = max(min(staircase.GATHER_ENTRIES, n * rows * columns), n * columns)
        return self.problem.dtype.itemsize * (rows * columns + 2 * gathered * (2 + steps // n))
