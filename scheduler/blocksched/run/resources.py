"""What a run has to work with."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

DASK_DEFAULTS = {"target": 0.6, "spill": 0.7, "pause": 0.8}
"""Of `distributed.worker.memory`, as shares of a worker's limit. It spills when its results pass the target or its
process passes the next, and stops working at the last."""

MOST_SHARE = 0.9
"""For a worker that has those switched off: its nanny kills it a little above."""

IDLE_BYTES = 190_000_000
"""The resident memory of a worker that has imported its libraries and holds nothing."""
LEAST_SHARE = 0.2
"""A worker that is too small even for its libraries still runs small problems."""


def memory_shares(settings: Mapping[str, float] | None = None) -> tuple[float, float]:
    """The shares of a worker's limit that its results and its whole process may take.

    The default `settings` are those that a worker would have if it were started here.
    """
    if settings is None:
        import dask

        prefix = "distributed.worker.memory."
        settings = {name: dask.config.get(prefix + name, default) for name, default in DASK_DEFAULTS.items()}
    process = min(settings["spill"] or MOST_SHARE, settings["pause"] or MOST_SHARE)
    return min(settings["target"] or process, process), process


@dataclass(frozen=True)
class Worker:
    """One process of a cluster. `memory` is its limit, and `address` is empty if it is only imagined."""

    threads: int
    memory: int
    address: str = field(default="", compare=False)
    results_share: float = DASK_DEFAULTS["target"]
    process_share: float = DASK_DEFAULTS["spill"]

    @property
    def room(self) -> int:
        """The bytes that tasks and their results may take before the worker spills."""
        beside_libraries = max(self.process_share * self.memory - IDLE_BYTES, LEAST_SHARE * self.memory)
        return int(min(self.results_share * self.memory, beside_libraries))

    @property
    def imagined(self) -> Worker:
        """One like it, at no address."""
        return replace(self, address="")


@dataclass(frozen=True)
class Resources:
    """`workers` tasks run at once, in `processes` address spaces other than the caller's (0 for threads).

    `cluster` describes those processes, if tasks can be placed on them. A task's worker is an index into it.
    """

    workers: int
    processes: int
    memory: int
    cluster: tuple[Worker, ...] = ()

    @classmethod
    def of(cls, cluster: tuple[Worker, ...], most_memory: float = math.inf) -> Resources:
        memory = int(min(most_memory, sum(worker.memory for worker in cluster)))
        return cls(sum(worker.threads for worker in cluster), len(cluster), memory, cluster)

    @property
    def remote(self) -> bool:
        return self.processes > 0


def rounded_down(memory: int) -> int:
    """To five binary digits, so that a plan can be used again while the free memory wavers."""
    dropped = max(0, memory.bit_length() - 5)
    return memory >> dropped << dropped
