"""Independent tasks on a tensor's blocks. On a cluster each runs where most of its blocks lie."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched import placement
from blocksched.graph import Key, Node, Ref, TaskGraph
from blocksched.pacing import Waits, Window
from blocksched.resources import Worker
from blocktensor._methods.problem import Fetch
from blocktensor._planning.feed import Feed, Overlap, Shard, as_fetch, task_name
from blocktensor._storage.blocks import Spans, even_spans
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


def even_parts(layout: Layout, dtype: np.dtype, least: int, most: int = MOST_SHARDS) -> list[Spans]:
    count = min(most, max(least, -(-layout.n_entries * dtype.itemsize // SHARD_BYTES)))
    return [(span,) for span in even_spans(layout.n_blocks, count)]


def shares_of(cluster: Sequence[Worker]) -> list[int]:
    """Data is spread in proportion to memory."""
    return [max(1, worker.room) for worker in cluster]


def spread_evenly(sizes: Sequence[float], cluster: Sequence[Worker]) -> Sequence[int | None]:
    return placement.in_runs(sizes, shares_of(cluster)) if cluster else [None] * len(sizes)


def sizes_of(layout: Layout, dtype: np.dtype, parts: Sequence[Spans]) -> list[int]:
    entries = np.diff(layout.rank_offset(np.array([span for spans in parts for span in spans]).ravel()))[::2]
    firsts = np.cumsum([0, *map(len, parts[:-1])])
    return (np.add.reduceat(entries, firsts) * dtype.itemsize).tolist()


def made_parts(layout: Layout, dtype: np.dtype, cluster: Sequence[Worker]) -> list[Spans]:
    """The shards of a tensor that tasks make or read."""
    return even_parts(layout, dtype, max(LEAST_SHARDS, SHARDS_A_WORKER * len(cluster)))


def even_feed(layout: Layout, dtype: np.dtype, cluster: Sequence[Worker]) -> Feed:
    """Where those would lie."""
    parts = made_parts(layout, dtype, cluster)
    workers = spread_evenly(sizes_of(layout, dtype, parts), cluster)
    return Feed(layout, dtype, [Shard(k, spans, workers[k]) for k, spans in enumerate(parts)])


@dataclass(frozen=True)
class Nearby:
    """Task k needs ``needs[k][f]`` of feed f, and runs on ``workers[k]``. It must get ``held[k, w]`` bytes from w."""

    cluster: Sequence[Worker]
    needs: Sequence[Sequence[Spans]]
    overlaps: Sequence[Sequence[Overlap | None]]
    workers: Sequence[int | None]
    held: np.ndarray

    @classmethod
    def of(
        cls, cluster: Sequence[Worker], feeds: Sequence[Feed], needs: Sequence[Sequence[Spans]], loads: Sequence[float]
    ) -> Nearby:
        """Tasks that match the shards of a feed stay with them. Others are balanced by their `loads`."""
        everything = [((0, feed.layout.n_blocks),) for feed in feeds]
        overlaps = [
            [  # tasks that need all of a tensor share one copy of it on their worker
                feed.overlap(spans) if feed.placed and (spans != whole or len(needs) == 1) else None
                for feed, spans, whole in zip(feeds, own, everything, strict=True)
            ]
            for own in needs
        ]
        held = np.zeros((len(needs), len(cluster)))
        for row, own in zip(held, overlaps, strict=True):
            row += sum(feed.held(o, len(cluster)) for feed, o in zip(feeds, own, strict=True) if o is not None)
        matched = (f for k, f in enumerate(feeds) if f.placed and [n[k] for n in needs] == [s.spans for s in f.shards])
        workers: Sequence[int | None]
        if (feed := next(matched, None)) is not None:
            workers = [shard.worker for shard in feed.shards]
        elif not held.any():
            workers = spread_evenly(loads if any(loads) else [1] * len(loads), cluster)
        elif ((held > 0).sum(axis=1) == 1).all() and not any(loads):
            workers = held.argmax(axis=1).tolist()
        else:
            workers = placement.nearest(held, loads if any(loads) else [1] * len(loads), shares_of(cluster))
        if cluster:
            held[np.arange(len(needs)), np.array(workers)] = 0
        return cls(cluster, needs, overlaps, workers, held)

    def by_worker(self, amounts: Sequence[float]) -> np.ndarray:
        return np.bincount(np.array(self.workers), amounts, len(self.cluster))

    def in_transit(self) -> np.ndarray:
        """A bound on the bytes of pieces that each worker has made or fetched at one time."""
        total, workers = np.zeros(len(self.cluster)), np.array(self.workers)
        for k, worker in enumerate(self.cluster):
            own, width = self.held[workers == k], TASKS_A_THREAD * worker.threads
            total += np.sort(own, axis=0)[-width:].sum(axis=0)
            total[k] += np.sort(own.sum(axis=1))[-width:].sum() + own.max(initial=0)  # the last is being realigned
        return total

    def emit(
        self,
        graph: TaskGraph,
        mark: str,
        feeds: Sequence[Feed],
        tasks: Sequence[tuple[Node, Callable[..., Any]]],
        constants: Sequence[Ref] = (),
        after: Waits = (),
    ) -> list[Key]:
        """Each function gets the constants, and then an argument for `as_fetch` for each feed."""
        windows = [
            Window(graph, (task_name("gate", mark), "pieces", k), TASKS_A_THREAD * worker.threads, after)
            for k, worker in enumerate(self.cluster)
        ]
        for k, (node, function) in enumerate(tasks):
            node.worker = worker = self.workers[k]
            node.after = after
            sources = [feed.argument(spans) for feed, spans in zip(feeds, self.needs[k], strict=True)]
            if worker is not None and self.held[k].any():
                waits = windows[worker].wait()
                for f, (feed, overlap) in enumerate(zip(feeds, self.overlaps[k], strict=True)):
                    if overlap is not None:
                        sources[f] = feed.sent(graph, (task_name("send", mark), k, f), overlap, worker, waits)
                windows[worker].add([node.key])
            graph.add(node, function, *constants, *sources)
        return [node.key for node, _ in tasks]


def make_blocks(fill: Callable[..., None], sink: Sink, spans: Spans, needs: Sequence[Spans], *arguments: Any) -> Any:
    """The task ``fill(*constants, *operands' blocks, out)``."""
    constants = len(arguments) - len(needs)
    operands = (as_fetch(given)(own) for given, own in zip(arguments[constants:], needs, strict=True))
    out = sink.allocate(spans)
    fill(*arguments[:constants], *operands, out)
    return sink.finish(out)


def reader_of(fill: Callable[..., None], layout: Layout, dtype: np.dtype) -> Fetch:
    return functools.partial(make_blocks, fill, Sink(layout, dtype), needs=())
