"""What the tasks of the packed method cost: first their bytes, which are promises, then their time, a guess."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blocksched import teams
from blocktensor._graph.costs import Cost, Rate, Work, flop_weight
from blocktensor._product.kernels.descend import SCATTER_ITEMS
from blocktensor._product.kernels.form import reads_in_place
from blocktensor._product.kernels.panel import adding_entries, lookup_bytes
from blocktensor._product.kernels.staircase import GATHER_ENTRIES
from blocktensor._product.kernels.temporaries import whole_lines
from blocktensor._product.methods.units import Rows
from blocktensor._product.problem import Problem
from blocktensor._storage.alignment import LINE
from blocktensor._storage.blocks import Range
from blocktensor._storage.layout import Layout
from blocktensor._storage.tuples import count

WORD = 8
"""Bytes of an address or of a NumPy index."""
# As in compiled.c and prefetch.h; a test ties them.
SLICE, PATCH_LINES, PATCH_STRIPS = 256, 1536, 12
FORM_ROWS, FORM_TERMS = 256, 64
QUEUE_LINES, QUEUED_A_LINE = 6144, 8
FIXED_SCRATCH_BYTES = 12 << 10
"""The part of a kernel's working memory that does not depend on the problem."""
BLOCK_BYTES = 120
"""For each block of a panel that `form` lists, and lists again for two patches."""
PANEL_BYTES = 32
"""For each panel that `form` is given: a row of `whole_panels`, and its rank as that is made."""
SCATTER_ARRAYS = 8
"""Arrays of block indices that NumPy's scatter and `Blocks.locate` hold at once."""


class Rates(NamedTuple):
    """Of one kernel."""

    form_flop: Rate  # in the first contraction, lanes of padding included
    flop: Rate  # in a later one
    read: Rate  # a byte of A, which comes from memory
    gather: Rate  # a byte of T^(m-1), from memory too, but in no order
    regather: Rate  # a byte of a deeper temporary, which is in cache
    fresh: Rate  # a byte of a task's result, whose pages are new
    packing: Rate  # a byte of X, which each task puts in the order of its tiles
    scatter: Rate  # a byte put in its place in C
    store: Rate  # a byte of C's blocks: touched, mirrored and checked
    block: Rate  # finding a block of A, or copying it into a panel
    chunk: Rate  # a chunk of a deeper temporary
    task: Rate  # what any task does once


COMPILED = Rates(
    Rate.flop("packed: flop of form", 1.05).shared,
    Rate.flop("packed: later flop", 1.05).shared,
    Rate.byte("packed: byte of A", 0.4).shared,
    Rate.byte("packed: byte gathered from memory", 0.35).shared,
    Rate.byte("packed: byte gathered from cache", 0.3).shared,
    Rate.byte("packed: byte of a result", 0.6).shared,
    Rate.byte("packed: byte of X", 4.0).shared,
    Rate.byte("packed: byte scattered", 2.0).shared,
    Rate.byte("packed: byte of C", 2.0).shared,
    Rate.step("packed: block of A", 0.05).shared,
    Rate.step("packed: chunk", 1).shared,
    Rate.step("packed: task", 100),
)
NUMPY = Rates(
    Rate.flop("packed in NumPy: flop of form", 1.15),
    Rate.flop("packed in NumPy: later flop", 1.6),
    Rate.byte("packed in NumPy: byte of A", 1.5),
    Rate.byte("packed in NumPy: byte gathered from memory", 1.5),
    Rate.byte("packed in NumPy: byte gathered from cache", 0.9),
    Rate.byte("packed in NumPy: byte of a result", 1.0),
    Rate.byte("packed in NumPy: byte of X", 2.0),
    Rate.byte("packed in NumPy: byte scattered", 8.0),
    Rate.byte("packed in NumPy: byte of C", 3.0),
    Rate.step("packed in NumPy: block of A", 3),
    Rate.step("packed in NumPy: chunk", 400),
    Rate.step("packed in NumPy: task", 200),
)


class Level(NamedTuple):
    """One contraction of a unit, with these rows of X, each of n entries. It makes `rows` x `columns` entries.

    In a write task, `chunk` and `room` are those of its `Step`, whose buffer has so many entries.
    """

    n: int
    x_rows: Rows
    tied: bool
    rows: int
    columns: int
    chunk: int
    room: int
    buffer: int

    @classmethod
    def of(
        cls, n: int, x_rows: Rows, tied: bool, rows: int, columns: int, chunk: int, room: int, dtype: np.dtype
    ) -> Level:
        line = LINE // dtype.itemsize
        odd_lines = -(-min(room, columns) // line) | 1
        return cls(n, x_rows, tied, rows, columns, chunk, room, rows * odd_lines * line)

    def with_room(self, room: int, dtype: np.dtype) -> Level:
        return Level.of(self.n, self.x_rows, self.tied, self.rows, self.columns, self.chunk, room, dtype)

    @property
    def p(self) -> int:
        return self.x_rows.size

    @property
    def flops(self) -> int:
        return 2 * self.n * self.rows * self.columns


@dataclass(frozen=True)
class PackedCosts:
    problem: Problem
    rest: Layout
    compiled: bool

    def form(self, columns: int, blocks: Range) -> Cost:
        """For this many rows of X, and these panels."""
        rows = unique_before(self.rest, blocks[1]) - unique_before(self.rest, blocks[0])
        panels, result = blocks[1] - blocks[0], self._matrix_bytes(rows, columns)
        work = self._form_work(rows, columns, panels)
        return Cost.of(2 * self._n * rows * columns, work, result, self._form_scratch(columns, panels))

    def reduce(self, above: Level, level: Level, entries: int) -> Cost:
        """`level` takes so many entries. It is made from the level `above`."""
        result = entries * self._size + LINE
        scratch = self._staircase_scratch(level, above.rows, above.columns, level.p)
        return Cost.of(level.flops, self._reduce_work(above, level), result, scratch)

    def write(self, levels: Sequence[Level], stored: int) -> Cost:
        """It reads the first of `levels` and makes the others. `stored` counts the entries of its blocks of C."""
        flops, result = sum(level.flops for level in levels[1:]), stored * self._size
        buffers = sum(level.buffer for level in levels[1:]) * self._size + LINE
        return Cost.of(flops, self._write_work(levels, result), result, self._write_scratch(levels), buffers)

    def write_formed(self, blocks: Range) -> Cost:
        p = self.problem.target.shape[self.problem.modes[0]]
        rows = unique_before(self.rest, blocks[1]) - unique_before(self.rest, blocks[0])
        result = p * int(np.diff(self.rest.rank_offset(np.array(blocks)))[0]) * self._size
        work = {self._rates.scatter: rows * p * self._size, self._rates.store: result, self._rates.task: 1}
        return Cost.of(0, work, result, self._scatter_scratch(rows, 1) + _step_bytes(p))

    def team(self, size: int, grown: Sequence[Level], own: Sequence[Level], levels: Sequence[Level]) -> Cost:
        """What any task needs more for a team. Some of the `levels` have `grown`, and some are each member's `own`."""
        index, helpers = WORD * self.problem.target.order // 2, size - 1
        own_lists = sum(index * min(level.room, level.columns) + 2 * WORD * level.p for level in own)
        contracting = max(map(_scratch_bytes, levels[1:]), default=0) + own_lists
        forming = self._form_patch_bytes + BLOCK_BYTES * self.problem.source.grid[self.problem.modes[0]]
        scratch = helpers * (max(contracting, forming) + teams.STACK_BYTES)
        scratch += sum(index * min(level.room, level.columns) for level in grown)
        entries = sum(level.buffer for level in grown) + helpers * sum(level.buffer for level in own)
        return Cost(0, 0.0, 0, scratch, pooled=entries * self._size)

    @property
    def _n(self) -> int:
        return self.problem.source.shape[self.problem.modes[0]]

    @property
    def _size(self) -> int:
        return self.problem.dtype.itemsize

    @property
    def in_place(self) -> bool:
        """Whether `form` reads A where it lies."""
        problem = self.problem
        return self.compiled and reads_in_place(problem.source, problem.modes[0], problem.source_dtype, problem.dtype)

    # Bytes

    def _matrix_bytes(self, rows: int, columns: int) -> int:
        return rows * whole_lines(columns, self._size) * self._size + LINE

    def _form_scratch(self, columns: int, panels: int) -> int:
        source, mode = self.problem.source, self.problem.modes[0]
        x = self._n * (columns * self._size + LINE)
        copies_of_x = 4 * x  # its rows in order, a range of its columns, and the kernel's strips, twice if complex
        patches = self._form_patch_bytes + BLOCK_BYTES * source.grid[mode] if self.compiled else 0
        if self.in_place:
            return copies_of_x + patches + PANEL_BYTES * panels
        lookups = lookup_bytes(source, mode, panels) + patches
        panel = self._n * self.rest.block_entries * self._size
        unique_part = panel + WORD * self.rest.block_entries
        product = adding_entries(columns * self.rest.block_entries) * self._size
        return copies_of_x + lookups + panel + (0 if self.compiled else unique_part + product)

    @property
    def _form_patch_bytes(self) -> int:
        """form.h keeps the factors of a tile, the places of two patches' rows in each kind of block, and a queue."""
        source = self.problem.source
        terms = 2 * min(self._n, FORM_TERMS + source.block_size)
        return terms * LINE + WORD * (2 * (source.order + 1) * FORM_ROWS + min(QUEUE_LINES, FORM_ROWS * terms))

    def _packed_x_bytes(self, level: Level, steps: int) -> int:
        return (steps + LINE // WORD) * level.n * self._size

    def _staircase_scratch(self, level: Level, source_rows: int, columns: int, steps: int) -> int:
        if self.compiled:
            return self._packed_x_bytes(level, steps) + _scratch_bytes(level) + _step_bytes(steps)
        contiguous_source = source_rows * columns
        gathered = max(min(GATHER_ENTRIES, level.n * level.rows * columns), level.n * columns)
        product = math.ceil(gathered * steps / level.n)
        # The next gather and product are made while the last are still held.
        entries = contiguous_source + steps * level.n + 2 * (gathered + product)
        return entries * self._size + WORD * gathered // columns + _step_bytes(steps)

    def _scatter_scratch(self, rows: int, columns: int) -> int:
        items = 0 if self.compiled else min(rows * columns, max(SCATTER_ITEMS, columns))
        return items * WORD * (self.problem.target.order + 1) * SCATTER_ARRAYS

    def _write_scratch(self, levels: Sequence[Level]) -> int:
        index, steps = WORD * self.problem.target.order, levels[1:]
        held = [levels[0].columns, *(min(level.room, level.columns) for level in steps)]
        of_a_chunk = index // 2 if self.compiled else index  # C's indices have 32 bits
        indices = index * held[0] + of_a_chunk * sum(held[1:]) + sum(_step_bytes(level.p) for level in levels)
        if self.compiled:
            # A tied step shares the packed copy of X of the step before, if that begins with the first row.
            pairs = itertools.pairwise(steps)
            packing = [steps[0], *(level for above, level in pairs if not level.tied or above.x_rows.start)]
            packed_x = sum(self._packed_x_bytes(level, level.p) for level in packing)
            return indices + packed_x + max(map(_scratch_bytes, steps))
        column_lists = 4 * WORD * sum(held[:-1])  # each column's latest index and parent, and their temporaries
        inputs = [min(columns, level.room) for columns, level in zip(held, steps, strict=False)]
        multiplying = (
            self._staircase_scratch(level, above.rows, columns, 0) + (level.buffer + level.p * level.n) * self._size
            for above, level, columns in zip(levels, steps, inputs, strict=False)
        )
        return indices + column_lists + max(self._scatter_scratch(levels[-1].rows, inputs[-1]), *multiplying)

    # Time

    @property
    def _rates(self) -> Rates:
        return COMPILED if self.compiled else NUMPY

    def _lanes(self, columns: int) -> int:
        """The columns, with the rest of the last vector."""
        vector = LINE // self._size
        return -(-columns // vector) * vector

    def _form_work(self, rows: int, columns: int, panels: int) -> Work:
        problem, rates, copying = self.problem, self._rates, self._rates if self.in_place else NUMPY
        stored = panels * self.rest.n_entries / self.rest.n_blocks
        weight = flop_weight(problem.dtype)
        if self.compiled and problem.source_dtype.kind != problem.dtype.kind:
            weight /= 2  # real times complex
        return {
            rates.form_flop: 2 * self._n * rows * (self._lanes(columns) if self.compiled else columns) * weight,
            # Repeated entries share cache lines with the others.
            copying.read: self._n * (rows + stored) * problem.source_dtype.itemsize,
            rates.fresh: rows * columns * self._size,
            rates.packing: self._n * columns * self._size,
            copying.block: panels * problem.source.grid[problem.modes[0]],
            rates.task: 1,
        }

    def _gathered_bytes(self, above: Level, level: Level) -> float:
        """From memory, which fetches past the end of a row. Columns too low for the level's rows are not read."""
        columns = min(above.columns, level.columns)
        return level.n * level.rows * (self._lanes(columns) * self._size + LINE / 2)

    def _reduce_work(self, above: Level, level: Level) -> Work:
        rates, lanes_used = self._rates, above.columns / self._lanes(above.columns)
        return {
            rates.flop: level.flops / lanes_used * flop_weight(self.problem.dtype),
            rates.gather: self._gathered_bytes(above, level),
            rates.fresh: level.rows * level.columns * self._size,
            rates.packing: level.n * level.p * self._size,
            rates.task: 1,
        }

    def _write_work(self, levels: Sequence[Level], result: int) -> Work:
        rates, steps = self._rates, levels[1:]
        made = sum(level.rows * level.columns for level in steps)
        regathered = sum(level.rows * level.n * above.columns for above, level in itertools.pairwise(steps))
        return {
            rates.flop: sum(level.flops for level in steps) * flop_weight(self.problem.dtype),
            rates.gather: self._gathered_bytes(*levels[:2]),
            rates.regather: (made + regathered) * self._size,
            rates.packing: sum(level.n * level.p for level in steps[:2]) * self._size,
            rates.scatter: levels[-1].rows * levels[-1].columns * self._size,
            rates.store: result,
            rates.chunk: sum(-(-level.columns // level.room) for level in steps),
            rates.task: 2,  # it mirrors too
        }


def _scratch_bytes(level: Level) -> int:
    """staircase.h keeps three strips, the addresses that two patches gather, a queue, and a piece for each term."""
    depth = min(level.n, SLICE)
    addresses = min(level.rows * depth, max(PATCH_LINES, PATCH_STRIPS * depth))
    queue = min(QUEUE_LINES, QUEUED_A_LINE * addresses)
    return FIXED_SCRATCH_BYTES + 3 * min(2 * level.n, SLICE) * LINE + WORD * (2 * addresses + queue + 2 * level.n)


def _step_bytes(steps: int) -> int:
    """`width` and `start` for these rows of X, with the temporaries and lists of them."""
    return 16 * WORD * steps


def unique_before(layout: Layout, block: int) -> int:
    """Sorted entries in the blocks before this one."""
    if block in (0, layout.n_blocks):
        return layout.n_unique if block else 0
    index, b = layout.indices(block, block + 1)[0].tolist(), layout.block_size
    total, above, later = 0, 1, layout.n_unique
    for group in layout.groups:
        n, run, last = layout.shape[group[0]], 0, -1
        later //= count(n, len(group))
        for t, mode in reversed(list(enumerate(group))):
            total += above * count(index[mode] * b, t + 1) * later
            run, last = run * (index[mode] == last) + 1, index[mode]
            above = above * (min(b, n - index[mode] * b) + run - 1) // run
    return total
