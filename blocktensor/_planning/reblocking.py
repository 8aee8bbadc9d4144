"""Tasks that give a tensor another block size, each from the blocks that overlap its own."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from blocksched.graph import Node, TaskGraph
from blocksched.pacing import Waits
from blocksched.resources import Worker
from blocktensor._methods.problem import Cost
from blocktensor._methods.timing import BYTES_PER_SECOND
from blocktensor._planning import memory, nearby
from blocktensor._planning.feed import Feed, Shard, task_name
from blocktensor._planning.schedule import Situation
from blocktensor._planning.tasks import label
from blocktensor._storage.blocks import Spans, ranks_of, spans_of
from blocktensor._storage.boxes import reblock_from
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

COPIES = 3
"""Short rows and mirroring make it this many times slower than a plain copy."""


def overlapping(source: Layout, target: Layout, spans: Spans) -> Spans:
    """The stored blocks of `source` that share an entry with these blocks of `target`."""
    corners = target.unrank(ranks_of(spans)) * target.block_size
    index = corners // source.block_size
    last = (np.minimum(corners + target.block_size, target.shape) - 1) // source.block_size
    # Each mode in turn, from the last, takes every value that keeps the index sorted. The one that varies fastest in
    # storage is left as a range.
    fastest, *others = (mode for group in reversed(source.groups) for mode in group)
    for mode in [*reversed(others), fastest]:
        if later := [k for k in source.group_of(mode) if k > mode]:
            last[:, mode] = np.minimum(last[:, mode], index[:, later[0]])
        counts = last[:, mode] - index[:, mode] + 1
        if mode != fastest:
            index, last = index.repeat(counts, axis=0), last.repeat(counts, axis=0)
            index[:, mode] += np.arange(len(index)) - (counts.cumsum() - counts).repeat(counts)
    return spans_of(source.rank(index), counts)


def bounds(
    target: Layout, dtype: np.dtype, cluster: Sequence[Worker], held: np.ndarray, keeps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """On each worker, the bytes of the result and the working memory, from blocks whose size divides the new one."""
    total, block = memory.stored_bytes(target, dtype), target.block_entries * dtype.itemsize
    part = min(total, block * -(-target.n_blocks // len(nearby.made_parts(target, dtype, cluster))))
    shares, threads = np.array(nearby.shares_of(cluster)), np.array([worker.threads for worker in cluster])
    final = total * shares / shares.sum() + part
    arriving = np.minimum(final, nearby.TASKS_A_THREAD * threads * part)
    leaving = np.minimum(held, arriving.sum() - arriving)
    writing = memory.writing_bytes(target, dtype, Cost(0, 0, part, memory.making_bytes(target, dtype)), keeps)
    return final * keeps, leaving + arriving + part + threads * writing


def seconds(held: np.ndarray, situation: Situation) -> float:
    return situation.sending(held, held) + COPIES * float(held.sum()) / BYTES_PER_SECOND / situation.threads


def emit(
    graph: TaskGraph, mark: str, feed: Feed, sink: Sink, cluster: Sequence[Worker], after: Waits = ()
) -> list[Shard]:
    target, parts = sink.layout, nearby.made_parts(sink.layout, sink.dtype, cluster)
    needs, tasks = [[overlapping(feed.layout, target, spans)] for spans in parts], []
    for k, (spans, size) in enumerate(zip(parts, nearby.sizes_of(target, sink.dtype, parts), strict=True)):
        node = Node((task_name("write", mark), k), "write", "new blocks", target.order, label(spans[0]), bytes=size)
        node.seconds, node.kept = COPIES * size / BYTES_PER_SECOND, sink.keeps
        tasks.append((node, functools.partial(nearby.make_blocks, reblock_from, sink, spans, needs[k])))
    placed = nearby.Nearby.of(cluster, [feed], needs, [node.bytes for node, _ in tasks])
    keys = placed.emit(graph, mark, [feed], tasks, after=after)
    return list(map(Shard, keys, parts, placed.workers))
