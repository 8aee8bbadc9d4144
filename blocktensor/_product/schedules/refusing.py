"""Say why a product does not fit, and what would do. Each remedy that is named has been planned."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator

from blocksched.run.resources import Worker
from blocksched.units import format_bytes
from blocktensor._advice import advice, option
from blocktensor._checks import MAX_BYTES, TooLargeError, exact_bytes
from blocktensor._graph import memory, placing
from blocktensor._product.problem import Problem
from blocktensor._product.schedules import choosing
from blocktensor._product.schedules.schedule import Conditions, Schedule

GROWTH = 1.25
"""Between one size that is tried and the next."""
MORE_WORKERS = (1, 1.5, 2, 3, 5, 8)
"""Times the number that could just hold A and C."""
MOST_WORKERS = 256
"""Planning for more would take too long for an error message."""

HOLD_THE_WORKERS = (
    ". A run is planned for the workers that are there when it starts, so on an adaptive cluster first call "
    "cluster.adapt(minimum={count}) and client.wait_for_workers({count})"
)


def _rounded_up(size: float) -> int:
    """To the three digits that are printed."""
    step = 10 ** max(0, len(str(int(size))) - 3)
    return math.ceil(size / step) * step


def _growing(start: float) -> Iterator[int]:
    while start < MAX_BYTES:
        yield _rounded_up(start := start * GROWTH)


def _size(size: int) -> str:
    return format_bytes(size).replace(" ", "")


def refusal(
    problem: Problem, method: str, conditions: Conditions, limit: int, given: bool, least: float
) -> TooLargeError:
    """`given` says that the limit is the user's, and `least` is the lowest that would do, if that is known."""

    def fits(own: Conditions, allowed: int = MAX_BYTES) -> bool:
        return isinstance(choosing.schedule(problem, method, own, allowed), Schedule)

    if conditions.cluster and not fits(conditions):
        return _too_small(problem, conditions, fits)
    if conditions.cluster:
        least = next(size for size in _growing(limit) if fits(conditions, size))
    cause = advice(option("memory_limit"), f" is {format_bytes(limit)}")
    others = advice("a smaller block size", " or fewer workers" * (conditions.threads > 1))
    return TooLargeError(
        advice(
            f"this product needs {'about' if conditions.cluster else 'at least'} {exact_bytes(int(least))} of working "
            "memory, but ",
            cause if given else f"only {format_bytes(limit)} can be spared here",
            ". ",
            option("memory_limit", _size(_rounded_up(least))),
            " would do; it may need less with ",
            others if method == "auto" else advice(others, " or ", option("method", "auto")),
        )
    )


def _too_small(problem: Problem, conditions: Conditions, fits: Callable[[Conditions], bool]) -> TooLargeError:
    def having(count: int, worker: Worker) -> Conditions:
        cluster = (worker,) * count
        alike = len(set(conditions.cluster)) == 1 and count == len(conditions.cluster)
        feed = conditions.feed if alike else placing.even_feed(problem.source, problem.source_dtype, cluster)
        others = (sum(conditions.others) // count,) * count
        return dataclasses.replace(
            conditions, threads=count * worker.threads, cluster=cluster, feed=feed, others=others
        )

    count, largest = len(conditions.cluster), max(conditions.cluster, key=lambda worker: worker.memory)
    source = memory.stored_bytes(problem.source, problem.source_dtype)
    target = memory.stored_bytes(problem.target, problem.dtype)
    held = (source * (not conditions.can_stream) + target * conditions.keeps) / largest.results_share
    sizes = _growing(max(held / count, min(worker.memory for worker in conditions.cluster)))
    size = next(size for size in sizes if fits(having(count, dataclasses.replace(largest, memory=size))))
    counts = (math.ceil(factor * max(count + 1, held / max(1, largest.memory))) for factor in MORE_WORKERS)
    more = next((more for more in counts if more <= MOST_WORKERS and fits(having(more, largest))), None)
    others = sum(conditions.others)
    memories = " to ".join(dict.fromkeys(format_bytes(f(w.memory for w in conditions.cluster)) for f in (min, max)))
    return TooLargeError(
        f"this product does not fit on {count} worker{'s' * (count > 1)} of {memories}: A has {format_bytes(source)} "
        f"and C {format_bytes(target)}, and Dask spills from {largest.results_share:.0%} of a worker's memory. "
        f"{count} worker{'s' * (count > 1)} of {_size(size)} would do"
        + (f", and so would {more} workers of {_size(_rounded_up(largest.memory))}" if more else "")
        + ("; it needs less if A is loaded lazily and C is saved" if held else "")
        + (f". Other tensors of this computation take {format_bytes(others)}" if others else "")
        + (HOLD_THE_WORKERS.format(count=more or "N") if largest.address else "")
    )
