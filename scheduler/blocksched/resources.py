"""What a run has to work with."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

# Dask's defaults: a worker spills when its results pass the first share of its limit, or its process the second.
RESULTS_SHARE = 0.6
PROCESS_SHARE = 0.7
IDLE_BYTES = 190_000_000
"""The resident memory of a worker that has imported its libraries and holds nothing."""
LEAST_SHARE = 0.2
"""A worker too small for the rule above still runs small problems."""


@dataclass(frozen=True)
class Worker:
    """One process of a cluster. `memory` is its limit, and `address` is empty if it is only imagined."""

    threads: int
    memory: int
    address: str = field(default="", compare=False)

    @property
    def room(self) -> int:
        """The bytes that tasks and their results may take before the worker spills."""
        safe = min(RESULTS_SHARE * self.memory, PROCESS_SHARE * self.memory - IDLE_BYTES)
        return int(max(safe, LEAST_SHARE * self.memory))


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
