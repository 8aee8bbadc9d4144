"""The loop nest that the panel and packed methods share, as three kinds of task.

*Form* makes T^(m-1) = A x X for some rows of X. *Reduce* contracts one more mode, for one unit.
*Write* contracts all that are left, and fills the unit's blocks of C.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from blocktensor._graph.costs import Cost
from blocktensor._product.kernels.panel import panel_spans
from blocktensor._product.methods import units
from blocktensor._product.methods.units import Rows, Temporary, Unit
from blocktensor._product.problem import FETCH_BYTES, Matrices, Problem
from blocktensor._storage.alignment import aligned
from blocktensor._storage.blocks import Blocks, Fetch, Range, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.pool import Allocate

Formed = list[np.ndarray]
"""Some panels of T^(m-1): matrices side by side, each for one or more whole ranges of rows of X."""


class Source(NamedTuple):
    """What a unit's task reads: the temporary that lacks only the contraction of the unit's last range."""

    pieces: Sequence[Any]
    temporary: Temporary | None
    """None for T^(m-1), whose pieces here have the rows of X of the unit's first range alone."""


@dataclass(frozen=True)
class Method(abc.ABC):
    problem: Problem
    name: ClassVar[str]
    x_axis: ClassVar[int]
    """The axis of `form`'s matrices that runs over the rows of X; the other runs over the panels."""

    @functools.cached_property
    def rest(self) -> Layout:
        """The modes of T^(m-1) that are not contracted yet."""
        return self.problem.source.without(self.problem.modes[0])

    @property
    def n_rows(self) -> int:
        """Of X, for the first contracted mode."""
        return self.problem.target.shape[self.problem.modes[0]]

    @property
    def everything(self) -> Unit:
        """The whole product, as a unit of two ranges."""
        return units.extended(self.problem, (Rows(0, self.n_rows),))

    @property
    def split_invariant(self) -> bool:
        """Whether the result's bits are the same however the work is cut. Only then do its tasks have teams.

        If not, the cut must not depend on the threads: each unit has two ranges, one reduce task and one write task.
        """
        return False

    @property
    def fixed_bytes(self) -> int:
        """Tables that each process holds once, with the `building_bytes`."""
        return 0

    @property
    def building_bytes(self) -> int:
        """The part of those that is needed only while the tables are built."""
        return 0

    @property
    def finding_bytes(self) -> int:
        """What `form` needs beyond its scratch if it has to fetch its blocks, and what `accumulate` does."""
        return 0

    def adding_bytes(self, rows: int) -> int:
        """What `accumulate` needs beyond `form`'s scratch and the `finding_bytes`, for so many rows of X."""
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
    def reduce_cost(self, temporary: Temporary) -> Cost: ...

    @abc.abstractmethod
    def write_cost(self, unit: Unit) -> Cost: ...

    def team_cost(self, team: int) -> Cost:
        """The scratch that any task needs more if it has a team."""
        return Cost(0, 0.0, 0, 0)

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
    def reduce(self, temporary: Temporary, formed: Sequence[np.ndarray], xs: Matrices, allocate: Allocate) -> Any:
        """A unit's temporary, from the pieces of T^(m-1) for its first range."""

    @abc.abstractmethod
    def write(self, unit: Unit, source: Source, xs: Matrices, out: Blocks, allocate: Allocate) -> bool | None:
        """Fill at least the entries of `out` whose index is sorted. Returns whether they are finite, if it knows."""

    # With one contracted mode there is nothing to reduce: a piece of T^(m-1) is already part of C.
    @abc.abstractmethod
    def formed_spans(self, blocks: Range) -> Spans: ...

    @abc.abstractmethod
    def write_formed_cost(self, blocks: Range) -> Cost: ...

    @abc.abstractmethod
    def write_formed(self, blocks: Range, formed: Formed, xs: Matrices, out: Blocks) -> bool | None: ...

    def place_of(self, ranges: Sequence[Range], wanted: Range, formed: Formed) -> tuple[int, tuple[slice, ...]]:
        """Which matrix has one of the ranges that were formed, and the index of that part of it."""
        matrix, at = 0, 0
        for start, stop in ranges:
            if at == formed[matrix].shape[self.x_axis]:
                matrix, at = matrix + 1, 0
            if (start, stop) == wanted:
                break
            at += stop - start
        return matrix, (slice(None),) * self.x_axis + (slice(at, at + wanted[1] - wanted[0]),)

    def by_range(self, ranges: Sequence[Range], formed: Formed) -> Iterator[np.ndarray]:
        """A view for each of the ranges that were formed."""
        for wanted in ranges:
            matrix, part = self.place_of(ranges, wanted, formed)
            yield formed[matrix][part]

    def fetch_panels(self, blocks: Range, fetch: Fetch) -> Iterator[tuple[Blocks, int, int]]:
        return fetch_panels(self.problem.source, self.problem.modes[0], self.problem.source_dtype, blocks, fetch)

    @property
    def fetch_bytes(self) -> int:
        return panel_fetch_bytes(self.problem.source, self.problem.modes[0], self.problem.source_dtype)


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
