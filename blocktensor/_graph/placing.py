"""Independent tasks on a tensor's blocks. On a cluster each runs where most of its blocks lie."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Node, Ref, TaskGraph, task_name
from blocksched.run import placement
from blocksched.run.pacing import Waits, Window
from blocksched.run.resources import Worker
from blocktensor._checks import block_fits
from blocktensor._graph.feed import Feed, Overlap, Shard, as_fetch
from blocktensor._storage.batches import BATCH_ENTRIES, in_batches_of
from blocktensor._storage.blocks import Fetch, Spans, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES, Sink

MOST_SHARDS = 2048
"""Larger tensors get larger shards, since a scheduler handles a few thousand tasks a second."""
LEAST_SHARDS = 48
"""For blocks that tasks make, so that no task needs most of them."""
SHARDS_A_WORKER = 6
"""So that shares come out even to about a sixth."""
TASKS_A_THREAD = 2
"""One runs while the blocks of the next arrive."""

Task = tuple[Node, Callable[..., Any]]


def even_parts(layout: Layout, dtype: np.dtype, least: int, most: int = MOST_SHARDS) -> list[Spans]:
    """Runs of equally many blocks, each of about `SHARD_BYTES` if their number is between `least` and `most`."""
    full_shards = -(-layout.n_entries * dtype.itemsize // SHARD_BYTES)
    count = min(most, max(least, full_shards))
    return [(span,) for span in even_spans(layout.n_blocks, count)]


def shares_of(cluster: Sequence[Worker]) -> list[int]:
    """Data is spread in proportion to memory."""
    return [max(1, worker.room) for worker in cluster]


def spread_evenly(sizes: Sequence[float], cluster: Sequence[Worker]) -> Sequence[int | None]:
    return placement.in_runs(sizes, shares_of(cluster)) if cluster else [None] * len(sizes)


def sizes_of(layout: Layout, dtype: np.dtype, parts: Sequence[Spans]) -> list[int]:
    """The bytes of each part."""
    bounds = np.array([span for spans in parts for span in spans])
    begins, ends = layout.rank_offset(bounds.ravel()).reshape(-1, 2).T
    first_spans = np.cumsum([0, *map(len, parts[:-1])])
    return (np.add.reduceat(ends - begins, first_spans) * dtype.itemsize).tolist()


def reading_bytes(feeds: Sequence[Feed], needs: Sequence[Sequence[Spans]]) -> tuple[int, int]:
    """The most bytes of blocks that a task reads for itself, and what it needs beside them to do so."""
    blocks, reading = np.zeros(len(needs)), 0
    for position, feed in enumerate(feeds):
        if feed.reader is not None:
            parts = [own[position] for own in needs]
            blocks += sizes_of(feed.layout, feed.dtype, parts)
            reading = max(reading, feed.making_bytes(parts))
    return int(blocks.max(initial=0)), reading


def made_parts(layout: Layout, dtype: np.dtype, cluster: Sequence[Worker]) -> list[Spans]:
    """The shards of a tensor that tasks make or read."""
    return even_parts(layout, dtype, max(LEAST_SHARDS, SHARDS_A_WORKER * len(cluster)))


def even_feed(layout: Layout, dtype: np.dtype, cluster: Sequence[Worker]) -> Feed:
    """The shards of `made_parts`, on the workers where they would lie. It is for planning, and has no tasks."""
    parts = made_parts(layout, dtype, cluster)
    workers = spread_evenly(sizes_of(layout, dtype, parts), cluster)
    return Feed(layout, dtype, [Shard(k, spans, workers[k]) for k, spans in enumerate(parts)])


def placed_parts(feeds: Sequence[Feed]) -> list[Spans] | None:
    """The shards of the first tensor that lies on a cluster, so that its blocks can be worked on where they lie."""
    for feed in feeds:
        if feed.placed:
            return [shard.spans for shard in feed.shards]
    return None


@dataclass(frozen=True)
class Placement:
    """Independent tasks, each with the worker that it runs on.

    Attributes
    ----------
    needs
        ``needs[task][feed]`` are the blocks that a task reads of a tensor.
    overlaps
        The same blocks, by the shards that hold them. None where a task gets whole shards or reads for itself.
    workers
        For each task, an index into `cluster`; None if there is no cluster.
    held
        ``held[task, worker]`` are the bytes that the task must be sent by another worker.
    width
        The most tasks that are under way at once on a worker, or in this process. None keeps all threads busy.
    batch
        The most entries that a task works on at once.
    """

    cluster: Sequence[Worker]
    needs: Sequence[Sequence[Spans]]
    overlaps: Sequence[Sequence[Overlap | None]]
    workers: Sequence[int | None]
    held: np.ndarray
    width: int | None = None
    batch: int = BATCH_ENTRIES

    @classmethod
    def of(
        cls,
        cluster: Sequence[Worker],
        feeds: Sequence[Feed],
        needs: Sequence[Sequence[Spans]],
        loads: Sequence[float],
        work: Sequence[float] | None = None,
    ) -> Placement:
        """Place the tasks. `loads` are what they leave on their workers, and may all be 0.

        If their `work` is given, that is shared out too, whatever they read.
        """
        overlaps = [
            [_overlap(feed, spans, len(needs)) for feed, spans in zip(feeds, own, strict=True)] for own in needs
        ]
        held = np.zeros((len(needs), len(cluster)))
        for task, own in enumerate(overlaps):
            for feed, overlap in zip(feeds, own, strict=True):
                if overlap is not None:
                    held[task] += feed.held(overlap, len(cluster))
        if cluster and work:
            workers = _by_work_and_load(cluster, work, loads)
        else:
            workers = _chosen_workers(cluster, feeds, needs, loads, held)
        for task, worker in enumerate(workers):
            if worker is not None:
                held[task, worker] = 0
        return cls(cluster, needs, overlaps, workers, held)

    @property
    def mark(self) -> tuple[Any, ...]:
        """What the placing adds to the name of the tasks, since one key must stand for one task."""
        return len(self.workers), self.width, self.batch

    def repeated(self, times: int) -> Placement:
        held = np.tile(self.held, (times, 1))
        return Placement(self.cluster, [*self.needs] * times, [*self.overlaps] * times, [*self.workers] * times, held)

    def by_worker(self, amounts: Sequence[float]) -> np.ndarray:
        """For each worker, or for this process if there is no cluster, the sum of its tasks' amounts."""
        if not self.cluster:
            return np.array([sum(amounts)], float)
        return np.bincount(np.array(self.workers, int), amounts, len(self.cluster)).astype(float)

    def width_on(self, worker: Worker) -> int:
        usual = TASKS_A_THREAD * worker.threads
        return min(self.width or usual, usual)

    def in_transit(self) -> np.ndarray:
        """A bound on the bytes of pieces that each worker has made or fetched at one time."""
        total, workers = np.zeros(len(self.cluster)), np.array(self.workers)
        for receiver, worker in enumerate(self.cluster):
            pieces, width = self.held[workers == receiver], self.width_on(worker)
            on_each_sender = np.sort(pieces, axis=0)[-width:].sum(axis=0)
            arrived = np.sort(pieces.sum(axis=1))[-width:].sum()
            being_realigned = pieces.max(initial=0)
            total += on_each_sender
            total[receiver] += arrived + being_realigned
        return total

    def whole_copies(self, feeds: Sequence[Feed]) -> np.ndarray:
        """The bytes that each worker fetches of the tensors that its tasks need whole."""
        total = np.zeros(len(self.cluster))
        for position, feed in enumerate(feeds):
            if feed.placed:
                shares = feed.shares(len(self.cluster))
                copying = self.by_worker([own[position] is None for own in self.overlaps]) > 0
                total[copying] += shares.sum() - shares[copying]
        return total

    def emit(
        self,
        graph: TaskGraph,
        mark: str,
        feeds: Sequence[Feed],
        tasks: Sequence[Task],
        constants: Sequence[Ref] = (),
        after: Waits = (),
    ) -> list[Key]:
        """Each function gets the constants, and then an argument for `as_fetch` for each feed."""
        pacer = Pacer(graph, mark, self)
        for position, (node, function) in enumerate(tasks):
            pacer.add(self, position, feeds, node, function, constants, after)
        return [node.key for node, _ in tasks]


class Pacer:
    """Adds tasks to a graph so that few are under way at once on a worker, with the pieces that they are sent."""

    def __init__(self, graph: TaskGraph, mark: str, placed: Placement) -> None:
        self._graph, self._mark, gates = graph, mark, task_name("gate", mark)
        self._windows: dict[int | None, Window] = {
            number: Window(graph, (gates, "pieces", number), placed.width_on(worker))
            for number, worker in enumerate(placed.cluster)
        }
        if placed.width and not placed.cluster:
            self._windows[None] = Window(graph, (gates, "tasks"), placed.width)

    def add(
        self,
        placed: Placement,
        position: int,
        feeds: Sequence[Feed],
        node: Node,
        function: Callable[..., Any],
        arguments: Sequence[Ref],
        after: Waits,
    ) -> None:
        """Add the task that has this position in `placed`."""
        node.worker = worker = placed.workers[position]
        node.after = waits = after
        needs, is_sent_pieces = placed.needs[position], placed.held[position].any()
        if is_sent_pieces or placed.width:
            waits += self._windows[worker].wait()
            self._windows[worker].add([node.key])
        if placed.width:
            node.after = waits
        sources = [feed.argument(spans) for feed, spans in zip(feeds, needs, strict=True)]
        if is_sent_pieces and worker is not None:
            for k, (feed, overlap) in enumerate(zip(feeds, placed.overlaps[position], strict=True)):
                if overlap is not None:
                    name = (task_name("send", self._mark), *node.key[1:], k)
                    sources[k] = feed.sent(self._graph, name, overlap, worker, waits)
        node.seconds += sum(map(Feed.making_seconds, feeds, needs))
        self._graph.add(node, functools.partial(in_batches_of, placed.batch, function), *arguments, *sources)


def _overlap(feed: Feed, spans: Spans, tasks: int) -> Overlap | None:
    if not feed.placed:
        return None
    if tasks > 1 and spans == ((0, feed.layout.n_blocks),):
        return None  # tasks that need all of a tensor share one copy of it on their worker
    return feed.overlap(spans)


def _chosen_workers(
    cluster: Sequence[Worker],
    feeds: Sequence[Feed],
    needs: Sequence[Sequence[Spans]],
    loads: Sequence[float],
    held: np.ndarray,
) -> Sequence[int | None]:
    """``held[task, worker]`` are the bytes that a task needs and a worker has."""
    if not needs:
        return []
    for position, feed in enumerate(feeds):
        if feed.placed and [own[position] for own in needs] == [shard.spans for shard in feed.shards]:
            return [shard.worker for shard in feed.shards]  # each task stays with its shard
    weights = loads if any(loads) else [1] * len(loads)
    if not held.any():
        return spread_evenly(weights, cluster)
    each_on_one_worker = (np.count_nonzero(held, axis=1) == 1).all()
    if each_on_one_worker and not any(loads):
        return held.argmax(axis=1).tolist()
    return placement.nearest(held, weights, shares_of(cluster))


def _by_work_and_load(cluster: Sequence[Worker], work: Sequence[float], loads: Sequence[float]) -> Sequence[int | None]:
    """Share out the work in proportion to the workers' threads, and the loads in proportion to their memory.

    A worker is as full as the fuller of its two shares. Each task, largest first, goes to the worker that is then
    least full.
    """
    amounts = np.array([work, loads if any(loads) else work], float)
    amounts /= amounts.sum(axis=1, keepdims=True)
    shares = np.array([[worker.threads for worker in cluster], shares_of(cluster)], float)
    shares /= shares.sum(axis=1, keepdims=True)

    taken = np.zeros_like(shares)
    workers = [0] * len(work)
    for task in np.argsort(-amounts.max(axis=0), kind="stable").tolist():
        fullness = (taken + amounts[:, task, None]) / shares
        workers[task] = int(fullness.max(axis=0).argmin())
        taken[:, workers[task]] += amounts[:, task]
    return workers


def make_blocks(fill: Callable[..., None], sink: Sink, spans: Spans, needs: Sequence[Spans], *arguments: Any) -> Any:
    """The task ``fill(*constants, *operands' blocks, out)``."""
    block_fits(sink.layout, sink.dtype)
    first_source = len(arguments) - len(needs)
    constants, sources = arguments[:first_source], arguments[first_source:]
    operands = [as_fetch(source)(own) for source, own in zip(sources, needs, strict=True)]
    out = sink.allocate(spans)
    fill(*constants, *operands, out)
    return sink.finish(out)


def reader_of(fill: Callable[..., None], layout: Layout, dtype: np.dtype) -> Fetch:
    return functools.partial(make_blocks, fill, Sink(layout, dtype), needs=())
