"""The three kinds of task of a product: form, reduce and write. `reference.partially_symmetric` has them in brief."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Node, Ref, TaskGraph, task_name
from blocksched.run.pacing import Waits, Window
from blocktensor._checks import no_overflow, overflow
from blocktensor._graph.costs import Cost
from blocktensor._graph.feed import Feed, as_fetch
from blocktensor._product.problem import Problem
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.sink import Sink
from blocktensor._storage.symmetry import mirror

# Overflow is reported once, as an error, by the task that writes.
quiet = np.errstate(all="ignore")


@quiet
def form(run: Callable[..., Any], xs: AlignedArrays, source: Any) -> AlignedArrays:
    return AlignedArrays(run(as_fetch(source), xs.content))


@quiet
def reduce(run: Callable[..., Any], xs: AlignedArrays, pieces: list[AlignedArrays]) -> AlignedArrays:
    return AlignedArrays(run([piece.content for piece in pieces], xs.content))


@quiet
def write(
    run: Callable[..., bool | None],
    sink: Sink,
    spans: Spans,
    xs: AlignedArrays,
    reduced: AlignedArrays,
    begun: tuple[Blocks, bool] | None = None,
    last: bool = True,
) -> Any:
    """The bands of a unit hand on the blocks that they have `begun`, and whether those are known to be finite.

    Writing a band again changes nothing, so a task may be repeated.
    """
    out, checked = (sink.allocate(spans), True) if begun is None else (begun[0].writable(), begun[1])
    if (finite := run(reduced.content, xs.content, out)) is False:
        raise overflow(out.dtype)
    if not last:
        return out, bool(checked and finite)
    mirror(out)
    for values in () if checked and finite else out.runs(spans):
        no_overflow(values)
    return sink.finish(out)


def then(first: Callable[..., AlignedArrays], second: Callable[..., Any]) -> Callable[..., Any]:
    """Two steps as one task. What passes between them is then held only while a thread works on it."""
    return functools.partial(_in_turn, first, second)


def _in_turn(first: Callable[..., AlignedArrays], second: Callable[..., Any], xs: AlignedArrays, given: Any) -> Any:
    return second(xs, first(xs, given))


@dataclass(frozen=True)
class Tasks:
    """Where a schedule puts its tasks, and what they use. None starts before `after`."""

    graph: TaskGraph
    mark: str
    problem: Problem
    feed: Feed
    xs: Ref
    sink: Sink
    after: Waits

    def name(self, kind: str, *index: Any) -> tuple[Key, ...]:
        return (task_name(kind, self.mark), *index)

    def window(self, width: int, *index: Any, after: Waits) -> Window:
        return Window(self.graph, self.name("gate", *index), width, after)

    def node(
        self, kind: str, index: tuple[Any, ...], title: str, cost: Cost, worker: int | None = None, after: Waits = ()
    ) -> Node:
        order = self.problem.source.order
        done = order - len(self.problem.modes)
        level = {"input": order, "reduce": order - 2, "write": done}.get(kind, order - 1)
        layer = {"input": "A", "write": "C" if order - 3 <= done else f"T^({order - 3}) → C"}.get(kind, f"T^({level})")
        node = Node(self.name(kind, *index), kind, layer, level, title, cost.flops, cost.result, cost.seconds)
        node.worker, node.after, node.scratch = worker, after, cost.scratch
        node.kept = self.sink.keeps or kind != "write"
        if len(index) > 1:
            node.stage = f"pass {index[0] + 1}"
        return node
