"""Which worker reduces which rows of T^(m-1), in which pass.

The last rows of X have the most work. Such rows are shared by a *team* of workers: each gets a copy of that part of
T^(m-1), and a portion of its units.
"""

from __future__ import annotations

import functools
import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocksched.run.placement import deal
from blocktensor._graph import memory
from blocktensor._product.methods.method import Method, Rows
from blocktensor._product.schedules import cutting
from blocktensor._product.schedules.cutting import Costed, Cut


@dataclass(frozen=True)
class Portion:
    """Units with the same first rows. `running` bounds the memory of each as it runs, the largest first."""

    first: Rows
    units: list[Costed]
    load: float
    longest: float
    written: int
    running: list[int]


Pass = list[list[Portion]]
"""The portions of each worker."""


@dataclass(frozen=True, eq=False)
class Teams:
    method: Method
    units: Cut
    keeps: bool

    @functools.cached_property
    def loads(self) -> dict[Rows, float]:
        return {first: cutting.load(own) for first, own in self.units.items()}

    @functools.cached_property
    def _portions(self) -> dict[tuple[Rows, int], list[Portion]]:
        return {}

    def running_bytes(self, unit: Costed) -> int:
        problem = self.method.problem
        writing = memory.writing_bytes(problem.target, problem.dtype, unit.write, self.keeps)
        return unit.reduce.result + max(unit.reduce.scratch, writing)

    def portions(self, first: Rows, team: int) -> list[Portion]:
        if (first, team) not in self._portions:
            units, made = self.units[first], []
            for dealt in deal([unit.seconds for unit in units], [1] * team):
                own = [units[k] for k in dealt]
                running = sorted(map(self.running_bytes, own), reverse=True)
                written = sum(unit.write.result for unit in own)
                made.append(Portion(first, own, cutting.load(own), own[0].seconds, written, running))
            self._portions[first, team] = made
        return self._portions[first, team]

    def _sizes(self, firsts: Sequence[Rows], slots: int, workers: int, enough: float) -> dict[Rows, int]:
        """Add a member to the team with the longest portions, until those are short `enough` or the slots are used."""
        sizes, longest = dict.fromkeys(firsts, 1), [(-self.loads[first], first) for first in firsts]
        heapq.heapify(longest)
        slots -= len(firsts)
        while slots > 0 and longest and -longest[0][0] > enough:
            _, first = heapq.heappop(longest)
            if sizes[first] < min(workers, len(self.units[first])):
                sizes[first], slots = sizes[first] + 1, slots - 1
                heapq.heappush(longest, (-self.loads[first] / sizes[first], first))
        return sizes

    def passes(self, count: int, slots: np.ndarray, speeds: np.ndarray, spare: np.ndarray, share: float) -> list[Pass]:
        """Worker w takes at most ``slots[w]`` portions a pass, each about `share` of a worker's load at most."""
        workers, total = int((slots > 0).sum()), int(slots.sum())
        enough = share * sum(self.loads.values()) / (count * workers)
        sizes = self._sizes(list(self.units), count * total, workers, enough)
        # Portions of one length go together, since a pass ends with its longest.
        ordered = sorted(sizes, key=lambda first: -self.loads[first] / sizes[first])
        by_pass: dict[int, list[Rows]] = {}
        for first, end in zip(ordered, np.cumsum([sizes[first] for first in ordered]).tolist(), strict=True):
            by_pass.setdefault(math.ceil(end * count / sum(sizes.values())), []).append(first)
        passes, spare = [], spare.copy()
        for firsts in by_pass.values():
            enough = share * sum(self.loads[first] for first in firsts) / workers
            teams = self._sizes(firsts, total, workers, enough).items()
            portions = [portion for first, size in teams for portion in self.portions(first, size)]
            roomiest = np.argsort(-spare, kind="stable")  # they get the longest, which leave most of C with them
            dealt = deal([portion.load for portion in portions], speeds[roomiest].tolist(), slots[roomiest].tolist())
            passes.append([[portions[k] for k in dealt[place]] for place in np.argsort(roomiest).tolist()])
            spare -= [sum(portion.written for portion in own) * self.keeps for own in passes[-1]]
        return passes
