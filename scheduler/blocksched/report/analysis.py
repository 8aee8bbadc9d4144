"""Questions about a graph that need no run."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from blocksched.graph import Key, Node, TaskGraph
from blocksched.units import counted

_FACTS = ("kind", "layer", "level", "index", "flops", "bytes", "seconds", "threads")


def critical_path(graph: TaskGraph, as_planned: bool = False) -> tuple[list[Key], float]:
    """The chain of tasks that takes longest, and its estimated seconds.

    Those are for any number of threads, so teams are as large as would pay, unless they are to be `as_planned`.
    """
    finish: dict[Key, float] = {}  # the earliest time at which each task can end
    previous: dict[Key, Key] = {}
    for key, node in graph.nodes.items():
        previous[key] = max(node.waits_for, key=finish.__getitem__, default=None)
        seconds = node.elapsed_seconds if as_planned else node.least_seconds
        finish[key] = seconds + finish.get(previous[key], 0.0)
    path = [max(reversed(finish), key=finish.__getitem__)]
    while previous[path[-1]] is not None:
        path.append(previous[path[-1]])
    return path[::-1], finish[path[0]]


def bytes_moved(graph: TaskGraph) -> int:
    """What crosses between workers if every task runs where it is placed. A worker fetches a result once."""
    return bytes_fetched(graph, graph.nodes.values())


def _transfers(graph: TaskGraph, tasks: Iterable[Node]) -> set[tuple[Key, int]]:
    """Each result that these tasks read from another worker, with the worker that fetches it."""
    transfers = set()
    for node in tasks:
        for key in node.needs:
            holder = graph.nodes[key].worker
            if holder is not None and node.worker is not None and holder != node.worker:
                transfers.add((key, node.worker))
    return transfers


def bytes_fetched(graph: TaskGraph, tasks: Iterable[Node]) -> int:
    """What these tasks read from workers other than their own."""
    return sum(graph.nodes[key].bytes for key, _ in _transfers(graph, tasks))


def bytes_sent(graph: TaskGraph) -> dict[Key, int]:
    """For each task: its result, once for each other worker that needs it."""
    sent = dict.fromkeys(graph.nodes, 0)
    for key, _ in _transfers(graph, graph.nodes.values()):
        sent[key] += graph.nodes[key].bytes
    return sent


def task_count(graph: TaskGraph) -> str:
    """For a title. Gates are drawn as edges, so they are not counted."""
    return counted(sum(node.kind != "gate" for node in graph.nodes.values()), "task")


def to_networkx(graph: TaskGraph) -> Any:
    import networkx

    critical, sent = set(critical_path(graph)[0]), bytes_sent(graph)
    dag = networkx.DiGraph()
    for key, node in graph.nodes.items():
        facts = {name: getattr(node, name) for name in _FACTS}
        if node.worker is not None:
            facts |= {"worker": node.worker, "bytes_sent": sent[key]}
        if node.stage:
            facts["stage"] = node.stage
        dag.add_node(key, **facts, critical=key in critical)
        dag.add_edges_from(((before, key) for before in node.after), gating=True)
        dag.add_edges_from(((before, key) for before in node.needs), gating=False)
    return dag
