"""Which worker reduces which rows of T^(m-1), in which pass.

The last rows of X have the most work. Such rows are shared by several workers: each gets a copy of that part of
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
from blocktensor._graph.sharing import Load, total_load
from blocktensor._product.methods.units import Rows
from blocktensor._product.schedules.branches import Sizes
from blocktensor._product.schedules.cutting import Branch, Cut


@dataclass(frozen=True, eq=False)
class Portion:
    """Branches with the same range of the first mode."""

    first: Rows
    branches: list[Branch]
    load: Load
    written_bytes: int


Pass = list[list[Portion]]
"""The portions of each worker."""


@dataclass(frozen=True, eq=False)
class Dealer:
    sizes: Sizes

    @property
    def cut(self) -> Cut:
        return self.sizes.cut

    @functools.cached_property
    def _portions(self) -> dict[tuple[Rows, int], list[Portion]]:
        return {}

    def portions(self, first: Rows, copies: int) -> list[Portion]:
        if (first, copies) not in self._portions:
            branches, made = self.cut.branches[first], []
            for dealt in deal([branch.seconds for branch in branches], [1] * copies):
                own = [branches[k] for k in dealt]
                written = sum(branch.written_bytes for branch in own)
                made.append(Portion(first, own, total_load(map(self.sizes.load, own)), written))
            self._portions[first, copies] = made
        return self._portions[first, copies]

    def _copies(self, firsts: Sequence[Rows], places: int, workers: int, enough: float) -> dict[Rows, int]:
        """How many workers get each range. That with the longest portions gets more, until they are short `enough`."""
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
        sizes = self._copies(list(seconds), count * total, workers, enough)
        # Portions of one length go together, since a pass ends with its longest.
        ordered = sorted(sizes, key=lambda first: -seconds[first] / sizes[first])
        by_pass: dict[int, list[Rows]] = {}
        for first, end in zip(ordered, np.cumsum([sizes[first] for first in ordered]).tolist(), strict=True):
            by_pass.setdefault(math.ceil(end * count / sum(sizes.values())), []).append(first)
        passes, spare = [], spare.copy()
        for firsts in reversed(by_pass.values()):  # the shortest first, so that little of C is held meanwhile
            enough = share * sum(seconds[first] for first in firsts) / workers
            copies = self._copies(firsts, total, workers, enough).items()
            portions = [portion for first, size in copies for portion in self.portions(first, size)]
            roomiest = np.argsort(-spare, kind="stable")  # they get the longest, which leave most of C with them
            loads = [portion.load.seconds for portion in portions]
            dealt = deal(loads, speeds[roomiest].tolist(), places[roomiest].tolist())
            passes.append([[portions[k] for k in dealt[place]] for place in np.argsort(roomiest).tolist()])
            if self.sizes.blocks_stay:
                spare -= [sum(portion.written_bytes for portion in own) for own in passes[-1]]
        return passes
