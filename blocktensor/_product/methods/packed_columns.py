"""The columns of a unit's packed temporary.

Each row j of the unit's last range gives a *step*: the columns of the temporary before that j can follow. Steps lie
side by side with j descending. Here both ranges are 0..4, in one group, and the last is cut into two slices:

    j_1        3 | 2  2 |      | 1  1  1 | 0  0  0  0 |
    j_0        3 | 3  2 |      | 3  2  1 | 3  2  1  0 |
               slice 2..4       slice 0..2, from the start of a cache line
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from blocktensor._product.kernels.temporaries import whole_lines
from blocktensor._product.methods.units import Rows, Temporary, Unit
from blocktensor._product.problem import Problem
from blocktensor._storage.alignment import LINE


class Slice(NamedTuple):
    """It begins at column `offset`. From there, the step of its j-th row has `width[j]` columns from `start[j]` on."""

    offset: int
    width: np.ndarray
    start: np.ndarray

    @property
    def stop(self) -> int:
        return int(self.start[0] + self.width[0])


@functools.lru_cache(maxsize=256)
def widths(problem: Problem, unit: Unit) -> np.ndarray:
    """Of the step of each row in the unit's last range. They do not increase."""
    if len(unit) == 1:
        return np.ones(unit[0].size, np.int64)
    before = widths(problem, unit[:-1])
    if not problem.tied[len(unit) - 1]:
        return np.full(unit[-1].size, before.sum())
    at_least = before[::-1].cumsum()[::-1]  # the columns whose last index is each row or a higher one
    return at_least[np.maximum(0, np.arange(*unit[-1]) - unit[-2].start)]


@functools.lru_cache(maxsize=256)
def indices(problem: Problem, unit: Unit) -> np.ndarray:
    """For each column its index in C, with 0 in the modes that the unit does not have."""
    if not unit:
        return np.zeros((1, problem.target.order), np.int32)
    repeats = widths(problem, unit)[::-1]
    within_step = np.arange(repeats.sum()) - (repeats.cumsum() - repeats).repeat(repeats)
    found = indices(problem, unit[:-1])[within_step]
    found[:, problem.modes[len(unit) - 1]] = np.arange(*unit[-1])[::-1].repeat(repeats)
    return found


@functools.lru_cache(maxsize=256)
def slices(problem: Problem, temporary: Temporary) -> dict[Rows, Slice]:
    """From the highest rows down."""
    unit, line = temporary.unit, LINE // problem.dtype.itemsize
    found, offset = {}, 0
    for rows in temporary.slices:
        width = widths(problem, unit)[rows.start - unit[-1].start : rows.stop - unit[-1].start]
        total = int(width.sum())
        start = total - width.cumsum()
        if temporary.may_have_gaps:
            # Steps that are whole lines are stored faster if they begin on one.
            start[np.logical_and.accumulate(width % line == 0)] += -total % line
        found[rows] = Slice(offset, width, start)
        offset += -(-total // line) * line
    return found


def total(problem: Problem, temporary: Temporary) -> int:
    """The columns, with all that is left unused between and after them."""
    *_, last = slices(problem, temporary).values()
    return whole_lines(last.offset + last.stop, problem.dtype.itemsize)
