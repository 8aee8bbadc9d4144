"""Replay a graph on a model of a cluster. Nothing is computed."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from blocksched.graph import Lane, TaskGraph


@dataclass(frozen=True)
class Machine:
    """One scheduler hands out a task every `task_seconds`. A worker receives `bandwidth` bytes a second.

    `slowdown` scales the estimated seconds of each kind of task.
    """

    workers: int
    task_seconds: float = 0.0
    bandwidth: float = math.inf
    slowdown: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    seconds: float
    bytes_moved: int


def simulate(graph: TaskGraph, machine: Machine) -> Outcome:
    """Ready tasks start in the graph's order, each on the idle worker that holds most of its input.

    A worker fetches what it lacks before it computes, and keeps it. Inputs start evenly spread.
    """
    nodes = list(graph.nodes.values())
    position = {node.key: k for k, node in enumerate(nodes)}
    sizes = np.array([node.bytes for node in nodes], float)
    holds = np.zeros((len(nodes), machine.workers), bool)
    waiting = [len(node.waits_for) for node in nodes]
    followers: list[list[int]] = [[] for _ in nodes]
    for k, node in enumerate(nodes):
        for key in node.waits_for:
            followers[position[key]].append(k)

    ready: dict[Lane, list[int]] = defaultdict(list)
    running: list[tuple[float, int, int]] = []
    idle, everyone = np.ones(machine.workers, bool), np.arange(machine.workers)
    now = dispatched = moved = 0.0

    def make_ready(k: int) -> None:
        heapq.heappush(ready[nodes[k].lane], k)

    def start(k: int, allowed: np.ndarray) -> None:
        nonlocal dispatched, moved
        needs = np.array([position[key] for key in nodes[k].needs], int)
        worker = int(allowed[np.argmax(sizes[needs] @ holds[np.ix_(needs, allowed)])])
        missing = float(sizes[needs] @ ~holds[needs, worker])
        holds[[k, *needs], worker], idle[worker] = True, False
        dispatched, moved = max(now, dispatched) + machine.task_seconds, moved + missing
        seconds = missing / machine.bandwidth + nodes[k].seconds * machine.slowdown.get(nodes[k].kind, 1.0)
        heapq.heappush(running, (dispatched + seconds, k, worker))

    for k, node in enumerate(nodes):
        if node.key in graph.data:
            holds[k, k % machine.workers] = True
            heapq.heappush(running, (0.0, k, -1))
        elif not waiting[k]:
            make_ready(k)
    while True:
        for lane, tasks in ready.items():
            own = everyone if lane is None else everyone[lane[0] % machine.workers :: lane[1]]
            while tasks and idle[own].any():
                start(heapq.heappop(tasks), own[idle[own]])
        if not running:
            return Outcome(now, int(moved))
        now, k, worker = heapq.heappop(running)
        if worker >= 0:
            idle[worker] = True
        for follower in followers[k]:
            waiting[follower] -= 1
            if not waiting[follower]:
                make_ready(follower)
