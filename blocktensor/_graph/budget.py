"""Fit one step of the algebra to `memory_limit`, and to the memory of each worker.

A step is a set of independent tasks, such as those of one `take` or one `sum`. It offers several ways to be cut into
tasks, from the usual one to the finest. The first that fits with every thread busy is used. If none does, fewer tasks
run at once, and then each works on smaller batches of entries. If that is still too much, the step is refused.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from blocksched.units import format_bytes
from blocktensor._advice import advice, option
from blocktensor._checks import TooLargeError, exact_bytes
from blocktensor._graph import memory, placing
from blocktensor._graph.build import Build
from blocktensor._graph.feed import Feed
from blocktensor._graph.memory import default_limit
from blocktensor._graph.placing import Placement
from blocktensor._storage.batches import BATCH_SIZES, batches_of
from blocktensor._storage.blocks import Spans

MOST_TASKS = 1 << 14
"""A step with this many tasks is cut no finer, since planning it would take minutes."""
SMALL_GRAPH_BYTES = 1 << 20
"""If need be, this much of a graph counts as Python's own memory, so that tiny limits serve tiny tensors."""
READING_SHARE = 0.05
"""A step that makes no blocks may always use this share of a worker, so that a tensor which fills it can be read."""

Cut = TypeVar("Cut")


@dataclass(frozen=True)
class Demand:
    """What a step asks of memory when it is cut in one way.

    Attributes
    ----------
    needs
        For each task, the blocks that it reads of each operand.
    loads
        For each task, the bytes of the blocks that it makes. The workers get even shares of them.
    scratch
        The most bytes that a running task holds beside the blocks that it reads.
    partial_sums
        The bytes of the tasks' results that wait to be added up.
    result
        The bytes that one worker needs to put together a result that is an array. `memory_limit` leaves results out.
    keeps
        Whether the blocks that the tasks make stay in memory, and are not written to a file.
    more_tasks
        The tasks that the step has beside those of `needs`. They take memory in the graph.
    """

    needs: Sequence[Sequence[Spans]]
    loads: Sequence[int]
    scratch: int
    partial_sums: int = 0
    result: int = 0
    keeps: bool = True
    more_tasks: int = 0


def _rooms(build: Build, demand: Demand) -> np.ndarray:
    """For each worker of the cluster, the bytes that the step may take for its result and its working memory."""
    rooms = build.room
    rooms = rooms - np.clip(rooms / 4, 0, memory.WORKER_BYTES)  # a worker's process grows as it works
    if any(demand.loads):
        return rooms
    return np.maximum(rooms, [READING_SHARE * worker.room for worker in build.cluster])


def _task_bytes(feeds: Sequence[Feed], demand: Demand) -> int:
    """The most that a running task holds. Blocks that lie in memory already cost it nothing."""
    if not demand.needs:
        return 0
    blocks, reading = np.zeros(len(demand.needs)), 0
    for position, feed in enumerate(feeds):
        if feed.reader is not None:
            sizes = placing.sizes_of(feed.layout, feed.dtype, [needs[position] for needs in demand.needs])
            blocks += sizes
            reading = max(reading, feed.making_bytes(max(sizes)))
    return int(blocks.max()) + max(reading, demand.scratch)  # it has finished reading before it computes


def _graph_bytes(feeds: Sequence[Feed], demand: Demand, placed: Placement, uncounted: int) -> int:
    sending_tasks = int(np.count_nonzero(placed.held))
    tasks = len(demand.needs) + demand.more_tasks + sending_tasks
    return max(0, memory.graph_bytes(tasks, edges=tasks * len(feeds)) - uncounted)


def _running_bytes(build: Build, feeds: Sequence[Feed], placed: Placement, task_bytes: int) -> np.ndarray:
    """For each worker of the cluster, or for this process if there is none: its running tasks and what they fetch."""
    if not build.cluster:
        return np.array([task_bytes * min(placed.width or build.resources.workers, len(placed.workers))], float)
    threads = [min(placed.width or worker.threads, worker.threads) for worker in build.cluster]
    running = np.minimum(threads, placed.by_worker([1] * len(placed.workers)))
    return running * float(task_bytes) + placed.in_transit() + placed.whole_copies(feeds)


def _widths(build: Build) -> Iterator[int | None]:
    """Values for `Placement.width`, from the fastest to the one that needs the least memory."""
    yield None
    width = max((worker.threads for worker in build.cluster), default=build.resources.workers)
    while width:
        yield width
        width //= 2


class _Trial(NamedTuple):
    """The memory that one cut needs at one width.

    Attributes
    ----------
    working
        The bytes of all workers together, which `memory_limit` bounds.
    on_workers
        For each worker of the cluster, the bytes that the step adds to what it holds.
    shortfall
        The most bytes by which a worker's room is exceeded. It is 0 if all have room.
    """

    placed: Placement
    working: int
    on_workers: np.ndarray
    shortfall: int


class _Refused(NamedTuple):
    """What a trial that did not fit lacked and needed, as in `_Trial`."""

    shortfall: int
    working: int


def _trials(
    build: Build, feeds: Sequence[Feed], demand: Demand, unpaced: Placement, graph_bytes: int
) -> Iterator[_Trial]:
    """From the fastest to the one that needs the least memory."""
    task_bytes = _task_bytes(feeds, demand)
    for width in _widths(build):
        placed = dataclasses.replace(unpaced, width=width)
        running = _running_bytes(build, feeds, placed, task_bytes)
        total = running.sum() + demand.partial_sums + graph_bytes
        if not build.cluster:
            yield _Trial(placed, memory.bound(total), np.zeros(0), shortfall=0)
            continue
        total += demand.partial_sums  # they are copied to the worker that adds them
        on_workers = running + demand.partial_sums + demand.result
        if demand.keeps:
            on_workers += placed.by_worker(demand.loads)
        shortfall = max(0, math.ceil((on_workers - _rooms(build, demand)).max()))
        yield _Trial(placed, memory.bound(total), on_workers, shortfall)


def _fastest(
    build: Build,
    feeds: Sequence[Feed],
    cuts: Iterable[Cut],
    demand_of: Callable[[Cut], Demand],
    limit: int,
    uncounted: int,
) -> tuple[Cut, _Trial] | _Refused:
    """The coarsest cut among those that fit at the greatest width, with batches of the present size.

    So many bytes of the graph are `uncounted`.
    """
    fitting: dict[int | None, tuple[Cut, _Trial]] = {}  # for each width, the first cut that fits
    refused: list[_Refused] = []
    for cut in cuts:
        demand = demand_of(cut)
        unpaced = Placement.of(build.cluster, feeds, demand.needs, demand.loads)
        graph_bytes = _graph_bytes(feeds, demand, unpaced, uncounted)
        for trial in _trials(build, feeds, demand, unpaced, graph_bytes):
            if trial.shortfall == 0 and trial.working <= limit:
                fitting.setdefault(trial.placed.width, (cut, trial))
                break
            refused.append(_Refused(trial.shortfall, trial.working))
        if None in fitting or len(demand.needs) >= MOST_TASKS:
            break
        if graph_bytes > min(working for _, working in refused):
            break  # a finer cut would need more for its graph alone
    if not fitting:
        return min(refused)
    return fitting[max(fitting, key=lambda width: width or math.inf)]


def fit(
    build: Build, feeds: Sequence[Feed], cuts: Iterable[Cut], demand_of: Callable[[Cut], Demand]
) -> tuple[Cut, Placement]:
    """Choose one of the cuts, which come from the coarsest to the finest, and place its tasks."""
    limit = build.memory_limit or default_limit(build.resources, 0)
    # First ever smaller batches with all of the graph counted, and then the same with a part of it uncounted.
    attempts = list(itertools.product((0, SMALL_GRAPH_BYTES), BATCH_SIZES))
    refused = []
    for (uncounted, batch), same_cuts in zip(attempts, itertools.tee(cuts, len(attempts)), strict=True):
        with batches_of(batch):
            found = _fastest(build, feeds, same_cuts, demand_of, limit, uncounted)
        if isinstance(found, _Refused):
            refused.append(found)
            continue
        cut, trial = found
        if build.cluster:
            build.promise(memory.bound((build.residents.bytes_held() + trial.on_workers).max()))
        return cut, dataclasses.replace(trial.placed, batch=batch)
    if shortfall := min(refused).shortfall:
        raise _workers_too_small(shortfall)
    # The limit to name is that of the earliest attempt for which the workers are large enough.
    working = next(own.working for own in refused if not own.shortfall)
    raise _limit_too_low(working, limit, given=build.memory_limit is not None)


def _limit_too_low(needed: int, limit: int, given: bool) -> TooLargeError:
    needs = f"this needs at least {exact_bytes(needed)} of working memory"
    if given:
        return TooLargeError(advice(needs, "; raise ", option("memory_limit"), ", or use a smaller block size"))
    return TooLargeError(f"{needs}, but only {format_bytes(limit)} can be spared here; use a smaller block size")


def _workers_too_small(shortfall: int) -> TooLargeError:
    return TooLargeError(
        f"this does not fit on the workers: one would hold {exact_bytes(shortfall)} more than it can before Dask "
        "spills to disk. Use more or larger workers, or a smaller block size. It needs less if tensors are "
        "saved to .zarr paths and loaded lazily, and if a large array is asked for in parts"
    )


def halvings(parts: Sequence[Spans]) -> Iterator[Sequence[Spans]]:
    """These parts of a tensor, then their halves, and so on down to single blocks."""
    while True:
        yield parts
        halves = [half for spans in parts for half in _halves(spans)]
        if len(halves) == len(parts):
            return
        parts = halves


def _halves(spans: Spans) -> list[Spans]:
    if len(spans) > 1:
        middle = len(spans) // 2
        return [spans[:middle], spans[middle:]]
    ((start, stop),) = spans
    if stop - start == 1:
        return [spans]
    middle = (start + stop) // 2
    return [((start, middle),), ((middle, stop),)]


def joining_bytes(feeds: Sequence[Feed], parts: Sequence[Spans]) -> int:
    """For a kernel that wants each operand's part in one buffer: a part that lies in several shards is copied."""
    total = 0
    for feed in feeds:
        if feed.reader is None and not all(map(_is_one_block, parts)):
            total += max(placing.sizes_of(feed.layout, feed.dtype, parts))
    return total


def _is_one_block(spans: Spans) -> bool:
    return spans[-1][1] - spans[0][0] == 1
