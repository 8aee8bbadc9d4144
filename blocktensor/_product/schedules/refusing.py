"""Say why a product does not fit, and what would do. Each remedy that is named has been planned."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

from blocksched.run.resources import Worker
from blocksched.units import counted, format_bytes
from blocktensor._advice import advice, option
from blocktensor._checks import MAX_BYTES, TooLargeError, exact_bytes
from blocktensor._graph import placing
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
        return choosing.surely_fits(problem, method, own, allowed)

    if conditions.cluster:
        is_tighter = limit < conditions.rooms.sum()
        unlimited = choosing.schedule(problem, method, conditions, MAX_BYTES) if is_tighter else None
        if not isinstance(unlimited, Schedule):
            return _too_small(problem, conditions, fits)
        enough = unlimited.costs.peak_memory
        sizes = itertools.takewhile(lambda size: size < enough, _growing(limit))
        least = next((size for size in sizes if fits(conditions, size)), enough)
    cause = advice(option("memory_limit"), f" is {format_bytes(limit)}")
    others = "a smaller block size or fewer workers" if conditions.threads > 1 else "a smaller block size"
    error = TooLargeError(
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
    error._needed = int(least)
    return error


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
    held = 0 if conditions.can_stream else problem.source_bytes
    if conditions.keeps:
        held += problem.target_bytes
    least_in_all = held / largest.results_share
    memories = sorted(worker.memory for worker in conditions.cluster)
    sizes = _growing(max(least_in_all / count, memories[0]))
    size = next(size for size in sizes if fits(having(count, dataclasses.replace(largest, memory=size))))
    least_count = max(count + 1, least_in_all / max(1, largest.memory))
    counts = (math.ceil(factor * least_count) for factor in MORE_WORKERS)
    more = next((more for more in counts if more <= MOST_WORKERS and fits(having(more, largest))), None)

    workers, each = counted(count, "worker"), " to ".join(dict.fromkeys(map(format_bytes, (memories[0], memories[-1]))))
    message = (
        f"this product does not fit on {workers} of {each}: A has {format_bytes(problem.source_bytes)} and C "
        f"{format_bytes(problem.target_bytes)}, and Dask spills from {largest.results_share:.0%} of a worker's memory. "
        f"{workers} of {_size(size)} would do"
    )
    if more:
        message += f", and so would {more} workers of {_size(_rounded_up(largest.memory))}"
    if held:
        message += "; it needs less if A is loaded lazily and C is saved"
    if others := sum(conditions.others):
        message += f". Other tensors of this computation take {format_bytes(others)}"
    if largest.address:
        message += HOLD_THE_WORKERS.format(count=more or "N")
    return TooLargeError(message)
