"""One way to do a product: what it costs, and how to emit its tasks."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from blocksched.run.resources import Worker
from blocktensor._graph.costs import NETWORK_BYTES_PER_SECOND
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.memory import WORKER_BYTES, bound, making_bytes
from blocktensor._product.problem import Problem
from blocktensor._product.schedules.tasks import Tasks


@dataclass(frozen=True)
class Conditions:
    """What a schedule depends on besides the shapes."""

    threads: int
    remote: bool
    kernel: str
    keeps: bool
    """Whether C stays in memory."""
    reading: float | None
    """The seconds to read or make all of A, if tasks can do that themselves."""
    cluster: tuple[Worker, ...] = ()
    feed: Feed | None = None
    """Where on the cluster A's shards lie, or would lie once they are read."""
    others: tuple[int, ...] = ()
    """The bytes of other tensors of the same graph on each worker."""

    @property
    def in_place(self) -> bool:
        """Whether C's blocks stay where tasks write them, and are not saved or sent to an unknown place."""
        return self.keeps and (bool(self.cluster) or not self.remote)

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """The bytes of A's shards on each worker."""
        return np.zeros(len(self.cluster)) if self.feed is None else self.feed.shares(len(self.cluster))

    @functools.cached_property
    def rooms(self) -> np.ndarray:
        """What each worker has for this product, with its A and C."""
        return np.array([worker.room for worker in self.cluster], float) - self.others

    @functools.cached_property
    def speeds(self) -> np.ndarray:
        return np.array([worker.threads for worker in self.cluster])

    @property
    def ways_to_read(self) -> tuple[bool, ...]:
        """Whether tasks read for themselves, and do not use shards."""
        return (False,) if self.reading is None else (False, True)

    def sending(self, sent: np.ndarray, received: np.ndarray) -> float:
        """The seconds until each worker has sent and received these bytes."""
        return float((np.maximum(sent, received) / self.speeds).max()) / NETWORK_BYTES_PER_SECOND


@dataclass(frozen=True, eq=False)
class Schedule:
    method: str
    how: str
    """What becomes of A, in the words of a printed plan."""
    passes: int
    seconds: float
    """A guess of the elapsed time, times the threads."""
    peak: int
    """A bound on the working memory of all workers together: a promise."""
    emit: Callable[[Tasks], list[Shard]]
    streams: bool = False
    """Whether its tasks read A for themselves."""
    held: tuple[int, ...] = ()
    """A bound on the memory of each worker of a cluster, with its blocks of A and C: a promise."""
    moved: int = 0


def on_workers(totals: np.ndarray, conditions: Conditions) -> tuple[int, ...]:
    """A tiny worker has no room for the usual growth, and the tiny tasks that fit there do not cause it."""
    growth = np.minimum(WORKER_BYTES, np.maximum(0, conditions.rooms) / 4)
    return tuple(bound(total) + int(own) for total, own in zip(totals.tolist(), growth.tolist(), strict=True))


def reading_bytes(problem: Problem, conditions: Conditions, streams: bool, fetch_bytes: int) -> int:
    """What a thread needs to get blocks of A. One that streams holds the last blocks as it reads the next."""
    if conditions.reading is None:
        return 0
    return making_bytes(problem.source, problem.source_dtype) + 2 * fetch_bytes * streams
