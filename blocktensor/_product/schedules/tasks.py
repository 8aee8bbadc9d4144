"""What the schedules of a product share when they emit tasks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Node, Ref, TaskGraph, task_name
from blocksched.run.pacing import Waits, Window
from blocktensor._checks import no_overflow, overflow
from blocktensor._graph.costs import Cost
from blocktensor._graph.feed import Feed
from blocktensor._product.problem import Problem
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.pool import Pool
from blocktensor._storage.sink import Sink
from blocktensor._storage.symmetry import mirror

# Overflow is reported once, as an error, by the task that writes.
quiet = np.errstate(all="ignore")


def finish(out: Blocks, finite: bool | None, sink: Sink) -> Any:
    """End a write task that has filled the sorted entries, and may know whether they are finite."""
    if finite is False:
        raise overflow(out.dtype)
    mirror(out)
    if finite is None:
        for values in out.runs(out.spans):
            no_overflow(values)
    return sink.finish(out)


@dataclass(frozen=True)
class Tasks:
    """Where a schedule puts its tasks, and what they use."""

    graph: TaskGraph
    mark: str
    problem: Problem
    feed: Feed
    xs: Ref
    sink: Sink

    def name(self, kind: str, *index: Any) -> tuple[Key, ...]:
        return (task_name(kind, self.mark), *index)

    def window(self, width: int, *index: Any, after: Waits = ()) -> Window:
        return Window(self.graph, self.name("gate", *index), width, after)

    def pool(self, number: int, worker: int | None) -> Ref:
        return self.graph.add_helper(self.name("pool", number, worker), Pool, worker)

    def node(
        self,
        kind: str,
        index: tuple[Any, ...],
        title: str,
        cost: Cost,
        worker: int | None = None,
        after: Waits = (),
        depth: int = 1,
        team: int = 1,
    ) -> Node:
        """`depth` counts the modes that are contracted when the task has done its first contraction."""
        order, contracted = self.problem.source.order, len(self.problem.modes)
        if kind == "input":
            level, layer = order, "A"
        elif kind == "write":
            level, layer = order - contracted, "C"
        else:
            level, layer = order - depth, f"T^({order - depth})"
        node = Node(self.name(kind, *index), kind, layer, level, title, cost.flops, cost.result, cost.seconds)
        node.worker, node.after, node.scratch = worker, after, cost.scratch + cost.pooled
        node.threads, node.shared_seconds = team, cost.shared_seconds
        node.kept = self.sink.keeps or kind != "write"
        if len(index) > 1:
            node.stage = f"pass {index[0] + 1}"
        return node
