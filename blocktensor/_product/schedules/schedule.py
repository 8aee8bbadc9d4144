"""One way to do a product: what it costs, and how to emit its tasks."""

from __future__ import annotations

import abc
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blocksched.run.resources import Worker
from blocktensor._graph.costs import NETWORK_BYTES_PER_SECOND
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.memory import WORKER_BYTES, bound, making_bytes
from blocktensor._graph.sharing import Sharing, sharings
from blocktensor._product.methods.method import Method
from blocktensor._product.problem import Problem
from blocktensor._product.schedules.tasks import Tasks


@dataclass(frozen=True)
class Conditions:
    """What a schedule depends on besides the shapes."""

    threads: int
    """Of all workers together."""
    remote: bool
    """Whether tasks run outside of the caller's process."""
    kernel: str
    keeps: bool
    """Whether C stays in memory."""
    reading_seconds: float | None
    """To read or make all of A, if tasks can do that themselves."""
    cluster: tuple[Worker, ...] = ()
    feed: Feed | None = None
    """Where on the cluster A's shards lie, or would lie once they are read."""
    others: tuple[int, ...] = ()
    """The bytes of other tensors of the same graph on each worker."""

    @property
    def in_place(self) -> bool:
        """Whether C's blocks stay where tasks write them, and are not saved or sent to an unknown place."""
        return self.keeps and (bool(self.cluster) or not self.remote)

    @property
    def can_stream(self) -> bool:
        return self.reading_seconds is not None

    @functools.cached_property
    def source_shares(self) -> np.ndarray:
        """The bytes of A's shards on each worker."""
        return np.zeros(len(self.cluster)) if self.feed is None else self.feed.shares(len(self.cluster))

    @functools.cached_property
    def rooms(self) -> np.ndarray:
        """What each worker has for this product, with its A and C."""
        return np.array([worker.room for worker in self.cluster], float) - self.others

    @functools.cached_property
    def worker_threads(self) -> np.ndarray:
        return np.array([worker.threads for worker in self.cluster])

    @property
    def threads_in_a_process(self) -> int:
        return max((worker.threads for worker in self.cluster), default=self.threads)

    def threads_of(self, worker: int | None) -> int:
        """On one machine the worker is None."""
        return self.threads if worker is None else self.cluster[worker].threads

    @property
    def alone(self) -> Conditions:
        """The same for one thread."""
        return Conditions(1, self.remote, self.kernel, self.keeps, self.reading_seconds)

    @property
    def allows_teams(self) -> bool:
        """Not where a scheduler of the user's runs the tasks, in processes of which nothing is known."""
        return bool(self.cluster) or not self.remote

    def sharings(self, method: Method) -> list[Sharing]:
        return sharings(self.threads_in_a_process, self.allows_teams and method.split_invariant)

    @property
    def ways_to_read(self) -> tuple[bool, ...]:
        """The values that `Schedule.streams` may have."""
        return (False, True) if self.can_stream else (False,)

    def sending_seconds(self, sent: np.ndarray, received: np.ndarray) -> float:
        """Until each worker has sent and received these bytes."""
        return float((np.maximum(sent, received) / self.worker_threads).max()) / NETWORK_BYTES_PER_SECOND


class Costs(NamedTuple):
    seconds: float
    """A guess of the elapsed time."""
    peak_memory: int
    """A bound on the working memory of all workers together: a promise."""
    worker_memory: tuple[int, ...] = ()
    """A bound on the memory of each worker of a cluster, with its blocks of A and C: a promise."""
    bytes_moved: int = 0


@dataclass(frozen=True, eq=False)
class Schedule(abc.ABC):
    """Each kind of schedule is a subclass, whose fields are all the choices that it has made."""

    method: Any
    """What the tasks compute. It has a `name` and a `problem`."""
    conditions: Conditions
    streams: bool
    """Whether its tasks read A for themselves, and do not use shards in memory."""

    @property
    def n_passes(self) -> int:
        return 1

    @property
    def idle_threads(self) -> int:
        """Those of a process that it does not use, since they would not pay or would need too much memory."""
        return 0

    @property
    @abc.abstractmethod
    def handling_of_a(self) -> str:
        """What becomes of A, in the words of a printed plan."""

    @property
    @abc.abstractmethod
    def choices(self) -> tuple[Any, ...]:
        """Plain values that tell it from any other schedule of its kind, for names of keys and for the log."""

    @abc.abstractmethod
    def work_out_costs(self) -> Costs: ...

    @abc.abstractmethod
    def emit(self, out: Tasks) -> list[Shard]: ...

    @functools.cached_property
    def costs(self) -> Costs:
        return self.work_out_costs()

    def fits(self, limit: float) -> bool:
        return fits(self.costs.peak_memory, self.costs.worker_memory, self.conditions, limit)


def fits(peak_memory: int, worker_memory: tuple[int, ...], conditions: Conditions, limit: float) -> bool:
    return peak_memory <= limit and bool((worker_memory <= conditions.rooms).all())


def on_workers(totals: np.ndarray, conditions: Conditions) -> tuple[int, ...]:
    """A tiny worker has no room for the usual growth, and the tiny tasks that fit there do not cause it."""
    growth = np.minimum(WORKER_BYTES, np.maximum(0, conditions.rooms) / 4)
    return tuple(bound(total) + int(own) for total, own in zip(totals.tolist(), growth.tolist(), strict=True))


def reading_bytes(problem: Problem, conditions: Conditions, streams: bool, fetch_bytes: int) -> int:
    """What a thread needs to get blocks of A. One that streams holds the last blocks as it reads the next."""
    if not conditions.can_stream:
        return 0
    return making_bytes(problem.source, problem.source_dtype) + (2 * fetch_bytes if streams else 0)
