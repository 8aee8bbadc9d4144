"""Edges that carry no data and bound memory. Dask queues only root tasks, and would start all others at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from blocksched.graph import Key, Node, TaskGraph

Waits = tuple[Key, ...]


def gate(graph: TaskGraph, name: tuple[Key, ...], keys: Iterable[Key], worker: int | None = None) -> Waits:
    """What a task on `worker` waits for, to start after `keys`.

    Waiting for a key fetches its result, so those on other workers get an empty task beside them.
    """
    by_worker: dict[int | None, list[Key]] = defaultdict(list)
    for key in keys:
        by_worker[graph.nodes[key].worker].append(key)
    waits = by_worker.pop(worker, [])
    waits += [graph.add_gate((*name, w), own, w) for w, own in by_worker.items()]
    if len(waits) > 1:
        waits = [graph.add_gate(name, waits, worker)]
    return tuple(waits)


class Window:
    """Steps of which at most `width` are under way: each waits for the one that many before it, or for `after`."""

    def __init__(self, graph: TaskGraph, name: tuple[Key, ...], width: int, after: Waits = ()) -> None:
        self._graph, self._name, self._width, self._after = graph, name, width, after
        self._steps: list[Sequence[Key]] = []

    def wait(self, worker: int | None = None) -> Waits:
        """What the next step's first tasks wait for, if they run on `worker`; None is anywhere."""
        if len(self._steps) < self._width:
            return self._after
        return gate(self._graph, (*self._name, len(self._steps)), self._steps[-self._width], worker)

    def add(self, keys: Sequence[Key]) -> None:
        """Add a step that ends with these tasks."""
        self._steps.append(keys)

    def drained(self, worker: int | None = None) -> Waits:
        """What to wait for, to start after every step."""
        last = [key for keys in self._steps[-self._width :] for key in keys]
        return gate(self._graph, (*self._name, -1), last, worker) if last else self._after


class Chain:
    """Tasks of one worker that run one after another."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.last: Waits = ()

    def append(self, node: Node) -> Node:
        node.after += self.last
        self.last = (node.key,)
        self.seconds += node.elapsed_seconds
        return node


class Chains:
    def __init__(self, count: int) -> None:
        self._chains = [Chain() for _ in range(count)]

    def shortest(self) -> Chain:
        return min(self._chains, key=lambda chain: chain.seconds)

    def ends(self) -> list[Key]:
        """When these have run, all tasks of the chains have."""
        return [key for chain in self._chains for key in chain.last]
