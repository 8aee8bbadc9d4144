"""The loop nest that the panel and packed methods share.

T^(m-1) = A x X is formed for some rows of X. A *unit* is a range of those rows and a range of rows
for the second contracted mode: it reduces to T^(m-2), and then writes its blocks of C.
"""

from __future__ import annotations

import abc
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from blocktensor._graph.costs import Cost
from blocktensor._product.kernels.panel import panel_spans
from blocktensor._product.problem import FETCH_BYTES, Matrices, Problem
from blocktensor._storage.alignment import aligned
from blocktensor._storage.blocks import Blocks, Fetch, Range, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.spare import Allocate
from blocktensor._storage.tuples import count

Formed = list[np.ndarray]
"""Some panels of T^(m-1): matrices side by side, each for one or more whole ranges of rows of X."""


class Rows(NamedTuple):
    """Consecutive rows of X."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class Unit(NamedTuple):
    """Rows of X for the first two contracted modes. Both are whole blocks of C, but for a band's first."""

    first: Rows
    second: Rows


@dataclass(frozen=True)
class Method(abc.ABC):
    problem: Problem
    x_axis: ClassVar[int]
    """The axis of `form`'s matrices that runs over the rows of X; the other runs over the panels."""

    @functools.cached_property
    def rest(self) -> Layout:
        """The modes of T^(m-1) that are not contracted yet."""
        return self.problem.source.without(self.problem.modes[0])

    @property
    def tied(self) -> bool:
        """Whether the second contracted index runs only up to the first."""
        first, second = self.problem.modes[:2]
        return second in self.problem.target.group_of(first)

    @property
    def everything(self) -> Unit:
        first, second = (self.problem.target.shape[k] for k in self.problem.modes[:2])
        return Unit(Rows(0, first), Rows(0, second))

    @property
    def split_invariant(self) -> bool:
        """Whether the result's bits are the same however the work is cut."""
        return False

    @property
    def band_rows(self) -> int | None:
        """If a unit's first range need not be whole blocks: the least width that runs at full speed."""
        return None

    @property
    def fixed_bytes(self) -> int:
        """Tables that each process holds once."""
        return 0

    @property
    @abc.abstractmethod
    def unit_rows(self) -> Range:
        """The least widths at which a unit's two ranges run at full speed."""

    @property
    @abc.abstractmethod
    def pass_rows(self) -> int:
        """Rows of X a pass. Each pass reads all of A again, but first touching memory is slow too."""

    @abc.abstractmethod
    def form_cost(self, rows: int, blocks: Range) -> Cost: ...

    @abc.abstractmethod
    def unit_cost(self, unit: Unit) -> tuple[Cost, Cost]:
        """The costs of the reduce and of the write."""

    @abc.abstractmethod
    def form(
        self, ranges: Sequence[Range], blocks: Range, fetch: Fetch, xs: Matrices, allocate: Allocate = aligned
    ) -> Formed:
        """These blocks of T^(m-1), for these ranges of rows of X."""

    @abc.abstractmethod
    def accumulate(
        self, ranges: Sequence[Range], blocks: Range, source: Blocks, xs: Matrices, out: Formed | None
    ) -> Formed:
        """Add to `out`, or to zeros, the terms of `form` that come from `source`: consecutive blocks of A."""

    @abc.abstractmethod
    def reduce(self, unit: Unit, pieces: Sequence[np.ndarray], xs: Matrices, room: int = 0) -> object:
        """T^(m-2) from all blocks of T^(m-1), for the unit's first rows. It may take `room` bytes for that."""

    @abc.abstractmethod
    def write(self, unit: Unit, reduced: object, xs: Matrices, out: Blocks) -> bool | None:
        """Fill at least the entries of `out` whose index is sorted. Returns whether they are finite, if it knows."""

    # With one contracted mode there is nothing to reduce: a piece of T^(m-1) is already part of C.
    @abc.abstractmethod
    def formed_spans(self, blocks: Range) -> Spans: ...

    @abc.abstractmethod
    def write_formed_cost(self, blocks: Range) -> Cost: ...

    @abc.abstractmethod
    def write_formed(self, blocks: Range, formed: Formed, xs: Matrices, out: Blocks) -> bool | None: ...

    def by_range(self, ranges: Sequence[Range], formed: Formed) -> Iterator[np.ndarray]:
        """A view for each of the ranges that were formed."""
        matrices, at = iter(formed), 0
        matrix = next(matrices)
        for start, stop in ranges:
            if at == matrix.shape[self.x_axis]:
                matrix, at = next(matrices), 0
            yield matrix[(slice(None),) * self.x_axis + (slice(at, at := at + stop - start),)]

    def fetch_panels(self, blocks: Range, fetch: Fetch) -> Iterator[tuple[Blocks, int, int]]:
        return fetch_panels(self.problem.source, self.problem.modes[0], self.problem.source_dtype, blocks, fetch)

    @property
    def fetch_bytes(self) -> int:
        return panel_fetch_bytes(self.problem.source, self.problem.modes[0], self.problem.source_dtype)

    def finished(self, unit: Unit, steps: int, measure: Callable[[int, int], int]) -> int:
        """The size of a unit's first `steps` modes, where measure(x, k) sizes k tied modes below row x."""
        first, second, target = unit.first, unit.second, self.problem.target
        runs = [list(run) for _, run in itertools.groupby(self.problem.modes[:steps], target.group_of)]

        def width(start: int, stop: int, k: int = 1) -> int:
            return measure(stop, k) - measure(start, k) if start < stop else 0

        if steps == 1:
            return width(*first)
        if self.tied:
            k, low, high = len(runs.pop(0)), max(first.start, second.start), min(first.stop, second.stop)
            size = width(low, high, k) - width(low, high) * measure(second.start, k - 1)
            size += width(max(first.start, second.stop), first.stop) * width(*second, k - 1)
        else:
            size, runs = width(*first) * width(*second, len(runs[1])), runs[2:]
        for run in runs:
            size *= measure(target.shape[run[0]], len(run))
        return size

    def spans(self, unit: Unit) -> Spans:
        """The blocks of C that a unit writes."""
        target, (first, second) = self.problem.target, self.problem.modes[:2]
        outer, inner = (range(rows.start // target.block_size, -(-rows.stop // target.block_size)) for rows in unit)
        spans, later = [(0, 1)], 1
        for group in reversed(target.groups):
            k, total = len(group), count(target.grid[group[0]], len(group))
            if first in group and self.tied:
                tops = ((count(top, k), min(inner.stop, top + 1)) for top in outer if top >= inner.start)
                own = [(before + count(inner.start, k - 1), before + count(end, k - 1)) for before, end in tops]
            elif first in group or second in group:
                own = [(outer.start, outer.stop) if first in group else (count(inner.start, k), count(inner.stop, k))]
            else:
                own = [(0, total)]
            if spans == [(0, later)]:
                spans = [(start * later, stop * later) for start, stop in own]
            else:
                spans = [(r * later + s, r * later + e) for span in own for r in range(*span) for s, e in spans]
            later *= total
        return tuple(spans)


def panel_fetch_bytes(layout: Layout, mode: int, dtype: np.dtype) -> int:
    """The most that `fetch_panels` fetches at once."""
    panel = layout.shape[mode] * layout.without(mode).block_entries * dtype.itemsize
    return min(max(panel, FETCH_BYTES), layout.n_entries * dtype.itemsize)


def fetch_panels(
    layout: Layout, mode: int, dtype: np.dtype, blocks: Range, fetch: Fetch
) -> Iterator[tuple[Blocks, int, int]]:
    """Consecutive ranges of panels, each with the blocks that it needs."""
    if isinstance(fetch, Blocks):
        yield fetch, *blocks
        return
    panel = layout.shape[mode] * layout.without(mode).block_entries * dtype.itemsize
    step = max(1, min(FETCH_BYTES // panel, 2048 // layout.grid[mode]))
    for start in range(*blocks, step):
        stop = min(start + step, blocks[1])
        yield fetch(panel_spans(layout, mode, start, stop)), start, stop
