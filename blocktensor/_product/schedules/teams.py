"""Which worker reduces which rows of T^(m-1), in which pass.

The last rows of X have the most work. Such rows are shared by a *team* of workers: each gets a copy of that part of
T^(m-1), and a portion of the branches that read it.
"""

from __future__ import annotations

import functools
import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocksched.run.placement import deal
from blocktensor._product.methods.units import Rows
from blocktensor._product.schedules.cutting import Branch, Cut


@dataclass(frozen=True, eq=False)
class Portion:
    """Branches with the same range of the first mode."""

    first: Rows
    branches: list[Branch]
    seconds: float
    written_bytes: int


Pass = list[list[Portion]]
"""The portions of each worker."""


@dataclass(frozen=True, eq=False)
class Teams:
    cut: Cut
    keeps: bool
    """Whether the blocks of C stay on the workers that write them."""

    @functools.cached_property
    def _portions(self) -> dict[tuple[Rows, int], list[Portion]]:
        return {}

    def portions(self, first: Rows, team: int) -> list[Portion]:
        if (first, team) not in self._portions:
            branches, made = self.cut.branches[first], []
            for dealt in deal([branch.seconds for branch in branches], [1] * team):
                own = [branches[k] for k in dealt]
                seconds, written = sum(branch.seconds for branch in own), sum(branch.written_bytes for branch in own)
                made.append(Portion(first, own, seconds, written))
            self._portions[first, team] = made
        return self._portions[first, team]

    def _team_sizes(self, firsts: Sequence[Rows], places: int, workers: int, enough: float) -> dict[Rows, int]:
        """Add a member to the team with the longest portions, until those are short `enough` or no place is left."""
        seconds, sizes = self.cut.seconds, dict.fromkeys(firsts, 1)
        longest = [(-seconds[first], first) for first in firsts]
        heapq.heapify(longest)
        places -= len(firsts)
        while places > 0 and longest and -longest[0][0] > enough:
            _, first = heapq.heappop(longest)
            if sizes[first] < min(workers, len(self.cut.branches[first])):
                sizes[first] += 1
                places -= 1
                heapq.heappush(longest, (-seconds[first] / sizes[first], first))
        return sizes

    def passes(self, count: int, places: np.ndarray, speeds: np.ndarray, spare: np.ndarray, share: float) -> list[Pass]:
        """Worker w takes at most ``places[w]`` portions a pass, each about `share` of a worker's work at most."""
        seconds, workers, total = self.cut.seconds, int((places > 0).sum()), int(places.sum())
        enough = share * sum(seconds.values()) / (count * workers)
        sizes = self._team_sizes(list(seconds), count * total, workers, enough)
        # Portions of one length go together, since a pass ends with its longest.
        ordered = sorted(sizes, key=lambda first: -seconds[first] / sizes[first])
        by_pass: dict[int, list[Rows]] = {}
        for first, end in zip(ordered, np.cumsum([sizes[first] for first in ordered]).tolist(), strict=True):
            by_pass.setdefault(math.ceil(end * count / sum(sizes.values())), []).append(first)
        passes, spare = [], spare.copy()
        for firsts in by_pass.values():
            enough = share * sum(seconds[first] for first in firsts) / workers
            teams = self._team_sizes(firsts, total, workers, enough).items()
            portions = [portion for first, size in teams for portion in self.portions(first, size)]
            roomiest = np.argsort(-spare, kind="stable")  # they get the longest, which leave most of C with them
            loads = [portion.seconds for portion in portions]
            dealt = deal(loads, speeds[roomiest].tolist(), places[roomiest].tolist())
            passes.append([[portions[k] for k in dealt[place]] for place in np.argsort(roomiest).tolist()])
            if self.keeps:
                spare -= [sum(portion.written_bytes for portion in own) for own in passes[-1]]
        return passes
