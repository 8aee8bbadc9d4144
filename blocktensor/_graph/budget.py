"""Fit a step to `memory_limit`, and to the memory of each worker.

A step offers several cuts, from the usual one to the finest. The first that fits with every thread busy is used. If
none does, fewer tasks run at once, and then each works on smaller batches of entries. If that is still too much, the
step is refused.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from blocksched.units import format_bytes
from blocktensor._advice import advice, option
from blocktensor._checks import TooLargeError, exact_bytes
from blocktensor._graph import memory, placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import Cost
from blocktensor._graph.cuts import Cut, Part
from blocktensor._graph.feed import Feed
from blocktensor._graph.placing import Placement
from blocktensor._storage.batches import BATCH_SIZES, batches_of
from blocktensor._storage.sink import Sink

if TYPE_CHECKING:
    from blocktensor._graph.step import Step

MOST_TASKS = 1 << 14
"""A step with this many tasks is cut no finer, since planning it would take minutes."""
SMALL_GRAPH_BYTES = 1 << 20
"""If need be, this much of a graph counts as Python's own memory, so that tiny limits serve tiny tensors."""
READING_SHARE = 0.05
"""A step that makes no blocks may always use this share of a worker, so that a tensor which fills it can be read."""


@dataclass(frozen=True)
class Demand:
    """What one cut of a step asks of memory. Its arrays have an entry for each worker, or one for this process."""

    build: Build
    step: Step
    feeds: Sequence[Feed]
    sink: Sink | None
    cut: Cut

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The bytes of each part's blocks."""
        if self.sink is None:
            return [0] * len(self.cut.parts)
        return placing.sizes_of(self.sink.layout, self.sink.dtype, [part.spans for part in self.cut.parts])

    # Where the tasks run

    def feeds_of(self, tasks: Sequence[Part]) -> Sequence[Feed]:
        return self.feeds if tasks and tasks[0].needs else []

    def _placed(self, tasks: Sequence[Part], loads: Sequence[int]) -> Placement:
        work = None
        if self.step.evens_out_work:
            work = [task.seconds + sum(term.seconds for term in task.terms) for task in tasks]
        return Placement.of(self.build.cluster, self.feeds_of(tasks), [task.needs for task in tasks], loads, work)

    @functools.cached_property
    def last(self) -> Placement:
        """Of the cut's `last_tasks`."""
        tasks = self.cut.last_tasks
        return self._placed(tasks, self.sizes if tasks else [])

    @functools.cached_property
    def first(self) -> Placement:
        """Of the cut's `first_tasks`."""
        tasks = self.cut.first_tasks
        if not self.cut.has_terms:
            return self._placed(tasks, self.sizes)
        if self.sink is None:
            return self._placed(tasks, [0] * len(tasks))
        placed = self._placed(tasks, [task.size for task in tasks])
        return dataclasses.replace(placed, workers=self.last.workers) if self.cut.in_turn else placed

    # Memory

    def _reading(self, tasks: Sequence[Part]) -> tuple[int, int]:
        if self.step.fetches_in_runs:
            return 0, 0
        return placing.reading_bytes(self.feeds_of(tasks), [task.needs for task in tasks])

    @functools.cached_property
    def task_bytes(self) -> int:
        """The most that a running task holds. Blocks that lie in memory already cost it nothing."""
        cut, sink = self.cut, self.sink
        computing = cut.scratch
        if cut.has_terms:
            computing += max(task.size for task in cut.first_tasks)  # a new sum beside the old one
        if sink is not None:
            writing = Cost(0, 0, max(self.sizes), cut.scratch)
            computing = max(computing, memory.writing_bytes(sink.layout, sink.dtype, writing, sink.keeps))
        blocks, reading = map(max, self._reading(cut.first_tasks), self._reading(cut.last_tasks))
        return blocks + max(reading, computing)  # it has finished reading before it computes

    @functools.cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        """The bytes of the terms and sums where they are made, and of their copies on the workers that add them."""
        cut, nothing = self.cut, self.first.by_worker([0] * len(self.first.workers))
        if not cut.has_terms:
            return nothing, nothing
        made, copied = nothing, nothing
        sums = [part.terms[0].size for part in cut.parts]
        if cut.sums_pieces and (cut.n_pieces > 1 or cut.in_turn):
            made = made + (self.last.by_worker(sums) if cut.last_tasks else sum(sums))
        if cut.in_turn:
            return made, copied
        made = made + cut.pieces_under_way * self.first.by_worker([task.size for task in cut.first_tasks])
        if self.build.cluster and cut.last_tasks:
            copied = self.last.by_worker([len(part.terms) * part.terms[0].size for part in cut.parts])
        elif self.build.cluster:
            copied = nothing + len(set(self.first.workers)) * sum(sums)  # each worker sends one sum of its own terms
        return made, cut.pieces_under_way * copied

    @property
    def _held(self) -> int:
        pieces = self.cut.pieces
        return self.cut.held + (self.cut.pieces_under_way * pieces.bytes_per_piece if pieces else 0)

    @functools.cached_property
    def graph_bytes(self) -> int:
        """Pieces that are summed come with a graph of the user's. Their tasks count as its, but for those under way."""
        cut = self.cut
        pieces = cut.pieces_under_way if cut.sums_pieces else cut.n_pieces
        for_a_piece = len(cut.first_tasks) + int(np.count_nonzero(self.first.held))
        if cut.has_terms and not cut.in_turn:
            for_a_piece += len(cut.parts) + 1  # their sums, and a gate
        tasks = pieces * for_a_piece + len(cut.last_tasks)
        return memory.graph_bytes(tasks, edges=tasks * len(self.feeds))

    @functools.cached_property
    def _threads(self) -> np.ndarray:
        return np.array([worker.threads for worker in self.build.cluster] or [self.build.resources.workers])

    def widths(self) -> Iterator[int | None]:
        """Values for `Placement.width`, from the fastest to the one that needs the least memory."""
        if self.cut.team > 1:
            yield int(self._threads.max()) // self.cut.team
            return
        yield None
        width = int(self._threads.max())
        while width:
            yield width
            width //= 2

    def _running(self, width: int | None) -> np.ndarray:
        """The bytes of the running tasks, and of what they fetch."""
        tasks, fetched = np.zeros(len(self._threads)), np.zeros(len(self._threads))
        kinds = (
            (self.first.repeated(self.cut.pieces_under_way), self.feeds_of(self.cut.first_tasks)),
            (self.last, self.feeds_of(self.cut.last_tasks)),
        )
        for placed, feeds in kinds:
            tasks += placed.by_worker([1] * len(placed.workers))
            if self.build.cluster:
                fetched += dataclasses.replace(placed, width=width).in_transit() + placed.whole_copies(feeds)
        at_once = np.minimum(self._threads, width or self._threads)
        return np.minimum(tasks, at_once) * self.task_bytes + fetched

    @functools.cached_property
    def _rooms(self) -> np.ndarray:
        """What the step may take on each worker of the cluster, for its result and its working memory."""
        rooms = self.build.room
        rooms = rooms - np.clip(rooms / 4, 0, memory.WORKER_BYTES)  # a worker's process grows as it works
        if self.sink is not None:
            return rooms
        return np.maximum(rooms, [READING_SHARE * worker.room for worker in self.build.cluster])

    def trial(self, width: int | None, graph_bytes: int) -> Trial:
        running, (sums, copies) = self._running(width), self._sums
        copied = copies.sum() if self.cut.last_tasks else copies.max()
        working = memory.bound(running.sum() + sums.sum() + copied + self._held + graph_bytes)
        if not self.build.cluster:
            return Trial(0, working, self, width, np.zeros(0))
        on_workers = running + sums + copies + self._held + self.cut.result
        if self.sink is not None and self.sink.keeps:
            on_workers += (self.last if self.cut.has_terms else self.first).by_worker(self.sizes)
        shortfall = max(0, math.ceil((on_workers - self._rooms).max()))
        return Trial(shortfall, working, self, width, on_workers)


class Trial(NamedTuple):
    """The memory that one cut needs at one width.

    Attributes
    ----------
    shortfall
        The most bytes by which a worker's room is exceeded. It is 0 if all have room.
    working
        The bytes of all workers together, which `memory_limit` bounds.
    on_workers
        For each worker of the cluster, the bytes that the step adds to what it holds.
    """

    shortfall: int
    working: int
    demand: Demand
    width: int | None
    on_workers: np.ndarray

    @property
    def need(self) -> tuple[int, int]:
        return self.shortfall, self.working

    @property
    def speed(self) -> float:
        """A cut for teams has one width, at which it uses all threads."""
        if self.width is None or self.demand.cut.team > 1:
            return math.inf
        return self.width

    def fits(self, limit: int) -> bool:
        return self.shortfall == 0 and self.working <= limit


def _fastest(demands: Iterator[Demand], limit: int, uncounted: int) -> Trial:
    """The coarsest cut among those that fit at the greatest width, or else the one that comes nearest to fitting.

    So many bytes of the graph are `uncounted`.
    """
    best: Trial | None = None
    nearest: Trial | None = None
    for demand in demands:
        graph_bytes = max(0, demand.graph_bytes - uncounted)
        for width in demand.widths():
            trial = demand.trial(width, graph_bytes)
            if trial.fits(limit):
                if best is None or trial.speed > best.speed:
                    best = trial
                break
            if nearest is None or trial.need < nearest.need:
                nearest = trial
        is_at_full_speed = best is not None and best.speed == math.inf
        if is_at_full_speed or len(demand.cut.first_tasks) >= MOST_TASKS:
            break
        if nearest is not None and not nearest.shortfall and graph_bytes > nearest.working:
            break  # a finer cut would need more for its graph alone
    found = best or nearest
    assert found is not None
    return found


def fit(build: Build, step: Step, feeds: Sequence[Feed], sink: Sink | None) -> tuple[Trial, int]:
    """Choose one of the step's cuts, how many tasks run at once, and the size of their batches."""
    given = build.memory_limit or step.memory_limit
    limit = given or memory.default_limit(build.resources, 0)
    refused = []
    # First ever smaller batches with all of the graph counted, and then the same with a part of it uncounted.
    for uncounted, batch in itertools.product((0, SMALL_GRAPH_BYTES), BATCH_SIZES):
        with batches_of(batch):
            trial = _fastest((Demand(build, step, feeds, sink, cut) for cut in step.cuts(feeds)), limit, uncounted)
        if trial.fits(limit):
            if build.cluster:
                build.promise(memory.bound((build.residents.bytes_held() + trial.on_workers).max()))
            return trial, batch
        refused.append(trial.need)
    if shortfall := min(refused)[0]:
        raise _workers_too_small(shortfall)
    # The limit to name is that of the earliest attempt for which the workers are large enough.
    working = next(working for shortfall, working in refused if not shortfall)
    raise _limit_too_low(working, limit, is_given=given is not None)


def _limit_too_low(needed: int, limit: int, is_given: bool) -> TooLargeError:
    needs = f"this needs at least {exact_bytes(needed)} of working memory"
    remedy = "use a smaller block size, or smaller chunks of a Dask array"
    if is_given:
        error = TooLargeError(advice(needs, "; raise ", option("memory_limit"), f", or {remedy}"))
    else:
        error = TooLargeError(f"{needs}, but only {format_bytes(limit)} can be spared here; {remedy}")
    error._needed = needed
    return error


def _workers_too_small(shortfall: int) -> TooLargeError:
    return TooLargeError(
        f"this does not fit on the workers: one would hold {exact_bytes(shortfall)} more than it can before Dask "
        "spills to disk. Use more or larger workers, or a smaller block size. It needs less if tensors are "
        "saved to .zarr paths and loaded lazily, and if a large array is asked for in parts"
    )
