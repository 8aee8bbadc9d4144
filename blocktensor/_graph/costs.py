"""Guesses of time. They choose between ways of doing the work, and promise nothing.

A task's time is a sum of counted things, each at a `Rate`. The rates are those of one nominal core, so that plans
are the same on every machine. ``python benchmarks/fit_time_model.py`` fits the methods' rates again.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

FLOPS_PER_SECOND = 80e9
"""Of a large float64 matrix product on one core with AVX-512."""
BYTES_PER_SECOND = 10e9
"""Of a plain copy on one core."""
CALL_SECONDS = 1e-6
"""Of a NumPy call on a tiny array."""
TASK_SECONDS = 6e-4
"""What a cluster's scheduler spends on a task with a few inputs; Dask's documentation gives 0.2 to 1 ms."""
THREAD_TASK_SECONDS = 3e-4
"""What a task on threads spends under Python's lock, in Dask's code and ours. No number of cores shares that."""
SAVED_BYTES_PER_SECOND = 1e9
"""What one thread encodes and writes to a store."""

LEAST_TASK_SECONDS = 1e-3
"""The least work that is worth a task."""

ROUND_TRIP_SECONDS = 3e-3
"""From the end of a task on a worker to the start of one that waited for it, by way of the scheduler."""

NETWORK_BYTES_PER_SECOND = 1e9
"""What a worker receives, for each of its threads: about 10 Gbit/s, and what one process gets on loopback."""


class Rate(NamedTuple):
    """The seconds that one of something takes on one thread, and whether a team shares that."""

    name: str
    seconds: float
    is_shared: bool = False

    @property
    def shared(self) -> Rate:
        return self._replace(is_shared=True)

    @classmethod
    def flop(cls, name: str, slowdown: float) -> Rate:
        """A float64 flop that takes this many times as long as in a large matrix product."""
        return cls(name, slowdown / FLOPS_PER_SECOND)

    @classmethod
    def byte(cls, name: str, copies: float) -> Rate:
        """A byte that takes as long as this many plain copies."""
        return cls(name, copies / BYTES_PER_SECOND)

    @classmethod
    def step(cls, name: str, calls: float) -> Rate:
        """A step in Python that takes as long as this many NumPy calls."""
        return cls(name, calls * CALL_SECONDS)


Work = Mapping[Rate, float]
"""How many of each thing a task does."""


def added(*works: Work) -> Work:
    total: dict[Rate, float] = {}
    for work in works:
        for rate, count in work.items():
            total[rate] = total.get(rate, 0) + count
    return total


def seconds(work: Work) -> float:
    return sum(rate.seconds * count for rate, count in work.items())


def worthwhile_tasks(seconds: float, most: int) -> int:
    """How many tasks so much work is worth."""
    return max(1, min(most, int(seconds / LEAST_TASK_SECONDS)))


def flop_weight(dtype: np.dtype) -> float:
    """A flop in this type, in float64 flops. A complex multiply and add are four real ones."""
    return dtype.itemsize / 8 * (2 if dtype.kind == "c" else 1)


@dataclass(frozen=True)
class Cost:
    """One task. A multiply and an add are two flops. Its bytes are bounds, and promises."""

    flops: int
    seconds: float
    result: int
    scratch: int
    work: Work = field(default_factory=dict, compare=False)
    pooled: int = 0
    """More scratch, which it takes from a pool and which stays there afterwards."""

    @classmethod
    def of(cls, flops: int, work: Work, result: int, scratch: int, pooled: int = 0) -> Cost:
        return cls(flops, seconds(work), result, scratch, work, pooled)

    @functools.cached_property
    def shared_seconds(self) -> float:
        return seconds({rate: count for rate, count in self.work.items() if rate.is_shared})

    @property
    def all_scratch(self) -> int:
        return self.scratch + self.pooled
