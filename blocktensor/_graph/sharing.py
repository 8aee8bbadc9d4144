"""How the tasks of one process share its threads: a few run at a time, and each has a team.

Tasks that wait for each other so that one runs at a time are a *chain*. One chain whose tasks have all threads needs
least memory, and least of Python's lock. Several are faster if much of a task is not shared by its team, as when it
reads or saves blocks.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from blocksched import teams
from blocktensor._graph.costs import ROUND_TRIP_SECONDS, THREAD_TASK_SECONDS, Cost

SPARE_CHAINS = 2
"""Without teams, a thread may have this many chains, so that it finds work while one of them waits."""

WAITING_SHARE = 0.5
"""Of what Brent's bound adds for the longest chain, the part that is expected."""


class Load(NamedTuple):
    """Some tasks, with their seconds on one thread, and the part of those that a team shares."""

    tasks: float
    seconds: float
    shared_seconds: float

    @classmethod
    def of(cls, cost: Cost, tasks: int = 1) -> Load:
        """`cost` is that of all the tasks together."""
        return cls(tasks, cost.seconds, cost.shared_seconds)

    def part(self, share: float) -> Load:
        return Load(self.tasks * share, self.seconds * share, self.shared_seconds * share)

    def elapsed(self, team: int) -> float:
        """One after another."""
        return teams.elapsed_seconds(self.seconds, self.shared_seconds, team, self.tasks)


def total_load(loads: Iterable[Load]) -> Load:
    tasks, seconds, shared_seconds = map(sum, zip(Load(0, 0.0, 0.0), *loads, strict=True))
    return Load(tasks, seconds, shared_seconds)


class Sharing(NamedTuple):
    team: int
    chains: int
    tasks_at_once: int
    """Fewer than the chains only if the tasks have no teams, and so are bounded by Dask's threads."""

    @property
    def threads(self) -> int:
        return self.team * self.tasks_at_once

    def on(self, threads: int) -> Sharing:
        """For a worker that may have fewer threads than the others."""
        team = min(self.team, threads)
        at_once = min(self.tasks_at_once, threads // team)
        return Sharing(team, self.chains * at_once // self.tasks_at_once, at_once)

    def is_bounded_by(self, threads: int) -> bool:
        """Whether so few threads run no more tasks at once than this, even if those do not wait for each other."""
        return threads <= self.tasks_at_once

    def seconds(self, load: Load, longest: Load, remote: bool) -> float:
        """A guess for the `load`, of which no more than `longest` has to be in one chain."""
        starting = ROUND_TRIP_SECONDS if remote else THREAD_TASK_SECONDS
        has_spare_chains = self.chains > self.tasks_at_once
        work = load.elapsed(self.team)
        if not (remote and has_spare_chains):
            work += load.tasks * starting
        path = min(work, longest.elapsed(self.team) + longest.tasks * starting)
        shorter, longer = sorted([work / self.tasks_at_once, path])
        waiting = WAITING_SHARE / SPARE_CHAINS if has_spare_chains else WAITING_SHARE
        under_the_lock = load.tasks * THREAD_TASK_SECONDS
        return max(under_the_lock, longer + shorter * (1 - 1 / self.tasks_at_once) * waiting)


ALONE = Sharing(1, 1, 1)


def _doublings(most: int) -> list[int]:
    return sorted({most, *(2**k for k in range(int(math.log2(most)) + 1))})


@functools.lru_cache(maxsize=64)
def sharings(threads: int, has_teams: bool) -> list[Sharing]:
    """Those to choose from: all threads in one or more teams, and fewer threads, in one team or in none."""
    found = [Sharing(1, chains, chains) for chains in _doublings(threads)]
    found.append(Sharing(1, SPARE_CHAINS * threads, threads))
    if has_teams:
        found += [Sharing(team, 1, 1) for team in _doublings(threads)]
        found += [Sharing(threads // chains, chains, chains) for chains in _doublings(threads)]
    return list(dict.fromkeys(found))
