"""The end of an exchange that made C in smaller blocks than were asked for: tasks that join those."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from blocksched.graph import Node, TaskGraph, task_name
from blocksched.run.pacing import Waits
from blocksched.run.resources import Worker
from blocktensor._graph import memory, placing
from blocktensor._graph.costs import BYTES_PER_SECOND, Cost
from blocktensor._graph.feed import Feed, Shard, label
from blocktensor._graph.reblocking import needs
from blocktensor._storage.boxes import reblock_from
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

COPIES = 3
"""Short rows and mirroring make it this many times slower than a plain copy."""


def joining_bounds(
    target: Layout, dtype: np.dtype, cluster: Sequence[Worker], held: np.ndarray, keeps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """On each worker, the bytes of the result and the working memory.

    The old block size must divide the new one. `held` are the bytes of old blocks on each worker, and `keeps` says that
    the result stays in memory.
    """
    total = memory.stored_bytes(target, dtype)
    blocks_per_task = -(-target.n_blocks // len(placing.made_parts(target, dtype, cluster)))
    part = min(total, blocks_per_task * target.block_entries * dtype.itemsize)
    shares = np.array(placing.shares_of(cluster))
    threads = np.array([worker.threads for worker in cluster])
    made = total * shares / shares.sum() + part  # a worker may get one part more than its share
    arriving = np.minimum(made, placing.TASKS_A_THREAD * threads * part)
    leaving = np.minimum(held, arriving.sum() - arriving)
    being_realigned = part
    writing = memory.writing_bytes(target, dtype, Cost(0, 0, part, memory.making_bytes(target, dtype)), keeps)
    result = made if keeps else np.zeros_like(made)
    return result, leaving + arriving + being_realigned + threads * writing


def emit(
    graph: TaskGraph, mark: str, feed: Feed, sink: Sink, cluster: Sequence[Worker], after: Waits = ()
) -> list[Shard]:
    target, parts = sink.layout, placing.made_parts(sink.layout, sink.dtype, cluster)
    reads, tasks = [needs(feed.layout, target, spans) for spans in parts], []
    for k, (spans, size) in enumerate(zip(parts, placing.sizes_of(target, sink.dtype, parts), strict=True)):
        node = Node((task_name("write", mark), k), "write", "new blocks", target.order, label(spans[0]), bytes=size)
        node.seconds, node.kept = COPIES * size / BYTES_PER_SECOND, sink.keeps
        tasks.append((node, functools.partial(placing.make_blocks, reblock_from, sink, spans, reads[k])))
    placed = placing.Placement.of(cluster, [feed], reads, [node.bytes for node, _ in tasks])
    keys = placed.emit(graph, mark, [feed], tasks, after=after)
    return list(map(Shard, keys, parts, placed.workers))
