"""Which problems the scaling tests run, and a row of their results."""

from __future__ import annotations

import bisect
from dataclasses import dataclass

from blocktensor import cost

PAPER_EXPERIMENTS = ("order", "dimension", "block-size-5", "block-size-3")
EXPERIMENTS = ("strong", "weak", "simulated", *PAPER_EXPERIMENTS)
LOCAL_SCHEDULERS = ("threads", "processes")

DENSE = "dense"
"""The method of a row that times the baseline. It is not shown, but gives other rows their `dense_seconds`."""
REPLAYED = "strong, replayed"
"""The experiment of a row that simulates a measured run. It is shown as "simulated", with its `simulation_error`."""


@dataclass(frozen=True)
class Case:
    """An sttsm with p = n."""

    order: int
    n: int
    block_size: int | None = None


@dataclass(frozen=True)
class Row:
    """One line of the CSV; docs/scaling.md explains the columns."""

    experiment: str
    status: str
    order: int
    n: int
    block_size: int | None
    method: str
    scheduler: str
    workers: int
    seconds: float | None = None
    min_seconds: float | None = None
    max_seconds: float | None = None
    dense_seconds: float | None = None
    speedup: float | None = None
    model_speedup: float | None = None
    storage_saving: float | None = None
    flops: int | None = None
    relative_error: float | None = None
    simulation_error: float | None = None
    note: str = ""
    bytes_moved: int | None = None
    bytes_spilled: int | None = None
    resident_peaks: tuple[int, ...] = ()
    managed_peaks: tuple[int, ...] = ()
    worker_threads: tuple[int, ...] = ()
    worker_memory: tuple[int, ...] = ()

    @classmethod
    def pending(cls, experiment: str, case: Case, method: str, scheduler: str, workers: int) -> Row:
        return cls(experiment, "pending", case.order, case.n, case.block_size, method, scheduler, workers)

    @property
    def case(self) -> Case:
        return Case(self.order, self.n, self.block_size)


def paper_cases(experiment: str, full: bool) -> list[Case]:
    """The paper's sizes if `full`, else ones that take a second or two."""
    if experiment == "order":
        return [Case(order, 16, 8) for order in range(2, 9 if full else 6)]
    if experiment == "dimension":
        return [Case(5, n, 8) for n in range(16 if full else 8, 73 if full else 25, 8)]
    if experiment == "block-size-5":
        return [Case(5, 64, b) for b in (1, 2, 4, 8, 16, 32, 64)] if full else [Case(5, 20, b) for b in (4, 5, 10, 20)]
    if full:
        return [Case(3, 1000, b) for b in (10, 40, 200, 500, 1000)]  # each takes a minute or more
    return [Case(3, 128, b) for b in (8, 16, 32, 64, 128)]


def dimension_for(order: int, flops: float) -> int:
    """The least dimension with this much work."""
    return 1 + bisect.bisect_left(range(1, 100_000), flops, key=lambda n: cost.minimum_flops(order, n, n))


def quick_n(order: int) -> int:
    """The dimension with a fraction of a second of work, or with a matrix of 134 MB if that comes first."""
    return min(4096, dimension_for(order, cost.minimum_flops(4, 64, 64)))


def large_n(order: int) -> int:
    """The dimension with the work of a tensor that is 205 GB when dense."""
    return dimension_for(order, cost.minimum_flops(4, 400, 400))
