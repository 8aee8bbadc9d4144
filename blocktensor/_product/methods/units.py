"""A *unit* is a part of a product: a range of rows of X for each of the first few contracted modes.

Every range is whole blocks of C, so a unit owns the blocks of C whose indices lie in its ranges. At order 4 with blocks
of 16, the unit (48..64, 0..32) owns the blocks (a, b, c, 3) with a <= b <= c <= 1.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from blocktensor._product.problem import Problem
from blocktensor._storage.blocks import Spans
from blocktensor._storage.tuples import count


class Rows(NamedTuple):
    """Consecutive rows of X."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


Unit = tuple[Rows, ...]
Measure = Callable[[int, int], int]
"""The size of k modes of one group over a range of so many rows, such as their number of sorted tuples."""


class Temporary(NamedTuple):
    """The T^(m-2) of a unit with two ranges.

    It has a row for each index of the other modes.
    It has a column for each index in the unit, and a task reads the columns for one of the `slices` of the last range.
    """

    unit: Unit
    slices: tuple[Rows, ...]
    may_have_gaps: bool
    """Within a slice. Only the C kernel's write tasks can skip those."""


def total_rows(ranges: Iterable[Rows]) -> int:
    return sum(rows.size for rows in ranges)


def extended(problem: Problem, unit: Unit) -> Unit:
    """The same unit with one more range: all rows that the next mode can have."""
    depth = len(unit)
    stop = unit[-1].stop if problem.tied[depth] else problem.target.shape[problem.modes[depth]]
    return (*unit, Rows(0, stop))


def completed(problem: Problem, unit: Unit) -> Unit:
    """The same unit with a range for every contracted mode."""
    while len(unit) < len(problem.modes):
        unit = extended(problem, unit)
    return unit


def sizes(problem: Problem, unit: Unit, measure: Measure = count) -> list[int]:
    """The unit's size after each contraction. By default that is its number of columns."""
    ranges, found, earlier_groups = completed(problem, unit), [], 1
    for group in problem.contracted_groups:
        found += [earlier_groups * size for size in _descending(ranges[group], measure)]
        earlier_groups = found[-1]
    return found


def _descending(ranges: Sequence[Rows], measure: Measure) -> list[int]:
    """For each t, the size of the tuples j_1 >= ... >= j_t that lie in the first t ranges.

    The ends of the ranges cut the rows into stretches. From the highest down, each takes the next few of a tuple.
    """
    totals = [1] + [0] * len(ranges)
    ends = sorted({end for rows in ranges for end in rows}, reverse=True)
    for stop, start in itertools.pairwise(ends):
        inside = [rows.start <= start and stop <= rows.stop for rows in ranges]
        for placed in range(len(ranges), 0, -1):
            before = placed
            while before > 0 and inside[before - 1]:
                before -= 1
                if totals[before]:
                    totals[placed] += totals[before] * measure(stop - start, placed - before)
    return totals[1:]


def spans(problem: Problem, unit: Unit) -> Spans:
    """The blocks of C that a unit owns."""
    target = problem.target
    by_mode = dict(zip(problem.modes, unit, strict=False))
    found, later_blocks = [(0, 1)], 1
    for group in reversed(target.groups):
        ranges = [by_mode[mode] for mode in reversed(group) if mode in by_mode]
        blocks = [range(rows.start // target.block_size, -(-rows.stop // target.block_size)) for rows in ranges]
        grid = target.grid[group[0]]
        own = _group_spans(blocks or [range(grid)], len(group))
        if found == [(0, later_blocks)]:
            found = [(start * later_blocks, stop * later_blocks) for start, stop in own]
        else:
            firsts = (rank * later_blocks for span in own for rank in range(*span))
            found = [(first + start, first + stop) for first in firsts for start, stop in found]
        later_blocks *= count(grid, len(group))
    return tuple(found)


def _group_spans(ranges: Sequence[range], order: int) -> list[tuple[int, int]]:
    """The ranks of the sorted tuples whose largest index is in the first range, the next in the second, and so on."""
    largest, *lower = ranges
    if not lower:
        return [(count(largest.start, order), count(largest.stop, order))]
    found = []
    for index in largest:
        if below := range(lower[0].start, min(lower[0].stop, index + 1)):
            before = count(index, order)
            found += [(before + start, before + stop) for start, stop in _group_spans([below, *lower[1:]], order - 1)]
    return found
