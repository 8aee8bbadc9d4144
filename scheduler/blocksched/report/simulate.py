"""Replay a graph on a model of a cluster. Nothing is computed."""

from __future__ import annotations

import heapq
import itertools
import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blocksched import teams
from blocksched.graph import TaskGraph, identity
from blocksched.report.records import Record

SPILL_BYTES_PER_SECOND = 500e6
"""Of a local solid-state disk."""

_TASKS, _CHAIN, _BYTES = 200, 20, 32 << 20
"""What a cluster is measured with: empty tasks side by side, empty tasks one after another, and one array."""


@dataclass(frozen=True)
class Machine:
    """One scheduler hands out a task every `task_seconds`, to workers of `threads` threads and `memory` bytes.

    Each worker sends `bandwidth` bytes a second in all, and receives as many. `slowdown` scales the estimated
    seconds of each kind of task. A task starts `latency` seconds after it is handed out, and the first is handed out
    after `start_seconds`. It waits until its team's threads are free. If all workers together have only so many
    `cores`, their tasks share those.
    """

    workers: int
    task_seconds: float = 0.0
    bandwidth: float = math.inf
    slowdown: Mapping[str, float] = field(default_factory=dict)
    threads: int = 1
    memory: float = math.inf
    latency: float = 0.0
    start_seconds: float = 0.0
    cores: float = math.inf


@dataclass(frozen=True)
class Outcome:
    """`peak_memory` is the most that one worker held."""

    seconds: float
    bytes_moved: int
    peak_memory: int
    bytes_spilled: int


def simulate(graph: TaskGraph, machine: Machine) -> Outcome:
    """A ready task goes to its worker, or if it has none to the first with a free thread that holds most of its input.

    The worker fetches what it lacks, queueing at both ends of the link, and runs its tasks by priority. A result and
    its copies are dropped when the last task that needs it ends. What passes a worker's memory goes to disk and back.
    """
    return _Replay(graph, machine).run()


class _Replay:
    """Tasks are numbered from the highest priority down."""

    def __init__(self, graph: TaskGraph, machine: Machine) -> None:
        keys = sorted(graph.nodes, key=graph.priorities().__getitem__, reverse=True)
        number, count = {key: k for k, key in enumerate(keys)}, machine.workers
        self.machine, self.nodes = machine, [graph.nodes[key] for key in keys]
        self.inputs = {number[key] for key in graph.data if key in number}
        self.needs = [[number[key] for key in node.needs] for node in self.nodes]
        self.waiting = [len(node.waits_for) for node in self.nodes]
        self.followers: list[list[int]] = [[] for _ in keys]
        self.readers = [0] * len(keys)
        for task, node in enumerate(self.nodes):
            for key in node.waits_for:
                self.followers[number[key]].append(task)
            for needed in self.needs[task]:
                self.readers[needed] += 1
        self.copies: list[dict[int, float]] = [{} for _ in keys]
        """For each result, the workers that hold it and since when; the first made it."""
        self.unplaced: list[int] = []
        self.queues: list[list[int]] = [[] for _ in range(count)]
        self.assigned, self.running, self.held = ([0] * count for _ in range(3))
        self.sending, self.receiving = [0.0] * count, [0.0] * count
        self.events: list[tuple[float, int, Callable[[int, int], None], int, int]] = []
        self.ticks = itertools.count()
        self.now = self.dispatched = 0.0
        self.moved = self.peak = self.spilled = 0

    def run(self) -> Outcome:
        for task, node in enumerate(self.nodes):
            if task in self.inputs:
                worker = (task if node.worker is None else node.worker) % self.machine.workers
                self.copies[task][worker] = 0.0
                self.hold(worker, node.bytes)
                self.at(0.0, self.announce, task, worker)
            elif not node.waits_for:
                self.at(0.0, self.ready, task, 0)
        while self.events:
            self.now, _, event, task, worker = heapq.heappop(self.events)
            event(task, worker)
            if not self.events or self.events[0][0] > self.now:
                self.assign_unplaced()
        return Outcome(self.machine.start_seconds + self.now, self.moved, self.peak, self.spilled)

    def at(self, time: float, event: Callable[[int, int], None], task: int, worker: int) -> None:
        heapq.heappush(self.events, (time, next(self.ticks), event, task, worker))

    def team(self, task: int) -> int:
        return min(self.nodes[task].threads, self.machine.threads)

    def hold(self, worker: int, size: int) -> float:
        """Returns the seconds lost to spilling."""
        self.held[worker] += size
        self.peak = max(self.peak, self.held[worker])
        excess = int(max(0, min(size, self.held[worker] - self.machine.memory)))
        self.spilled += excess
        return 2 * excess / SPILL_BYTES_PER_SECOND

    def ready(self, task: int, _: int) -> None:
        if (worker := self.nodes[task].worker) is None:
            heapq.heappush(self.unplaced, task)
        else:
            self.assign(task, worker % self.machine.workers)

    def assign_unplaced(self) -> None:
        while self.unplaced:
            task = self.unplaced[0]
            near = {w: 0 for w, count in enumerate(self.assigned) if count < self.machine.threads}
            if not near:
                return
            for needed in self.needs[task]:
                for worker in self.copies[needed].keys() & near.keys():
                    near[worker] += self.nodes[needed].bytes
            self.assign(heapq.heappop(self.unplaced), max(near, key=near.__getitem__))

    def assign(self, task: int, worker: int) -> None:
        self.assigned[worker] += 1
        self.dispatched = max(self.now, self.dispatched) + self.machine.task_seconds
        fetched = self.dispatched + self.machine.latency
        for needed in self.needs[task]:
            if worker not in (copies := self.copies[needed]):
                sender, size = next(iter(copies)), self.nodes[needed].bytes
                seconds = size / self.machine.bandwidth
                self.sending[sender] = max(self.dispatched, self.sending[sender]) + seconds
                self.receiving[worker] = (
                    max(self.dispatched, self.receiving[worker]) + seconds + self.hold(worker, size)
                )
                copies[worker], self.moved = max(self.sending[sender], self.receiving[worker]), self.moved + size
            fetched = max(fetched, copies[worker])
        self.at(fetched, self.enqueue, task, worker)

    def enqueue(self, task: int, worker: int) -> None:
        heapq.heappush(self.queues[worker], task)
        self.at(self.now, self.start, task, worker)  # after the others that arrive now

    def start(self, _: int, worker: int) -> None:
        queue = self.queues[worker]
        while queue and self.running[worker] + self.team(queue[0]) <= self.machine.threads:
            node = self.nodes[task := heapq.heappop(queue)]
            self.running[worker] += self.team(task)
            seconds = teams.elapsed_seconds(node.seconds, node.shared_seconds, self.team(task))
            seconds *= self.machine.slowdown.get(node.kind, 1.0)
            seconds *= max(1.0, sum(self.running) / self.machine.cores)
            self.at(self.now + seconds + self.hold(worker, node.bytes + node.scratch), self.finish, task, worker)

    def finish(self, task: int, worker: int) -> None:
        node = self.nodes[task]
        self.running[worker] -= self.team(task)
        self.assigned[worker] -= 1
        self.held[worker] -= node.scratch if node.kept else node.scratch + node.bytes
        self.copies[task][worker] = self.now
        for needed in self.needs[task]:
            self.readers[needed] -= 1
            if not self.readers[needed]:  # the caller keeps an input, but not its copies
                holders = list(self.copies[needed])
                for holder in holders[1:] if needed in self.inputs else holders:
                    self.held[holder] -= self.nodes[needed].bytes
        self.announce(task, worker)
        self.at(self.now, self.start, task, worker)

    def announce(self, task: int, worker: int) -> None:
        for follower in self.followers[task]:
            self.waiting[follower] -= 1
            if not self.waiting[follower]:
                self.ready(follower, worker)


def slowdowns(records: Sequence[Record]) -> dict[str, float]:
    """For each kind of task, measured seconds over estimated ones."""
    ratios = {}
    for kind in {record.kind for record in records if record.estimated_seconds}:
        own = [record for record in records if record.kind == kind]
        ratios[kind] = sum(r.stop - r.start for r in own) / sum(r.estimated_seconds for r in own)
    return ratios


def cluster_costs(client: Any) -> tuple[float, float]:
    """The seconds that an empty task costs, and the bytes a second between two workers."""
    import dask

    tasks, transfers = [], []
    sender, *_, receiver = sorted(client.nthreads())  # on two hosts, if there are two
    for _attempt in range(3):
        many = dask.delayed(len)([dask.delayed(identity, pure=False)(k) for k in range(_TASKS)])
        began = time.perf_counter()
        client.compute(many, optimize_graph=False).result()
        tasks.append((time.perf_counter() - began) / _TASKS)
        data = client.submit(np.ones, _BYTES, np.uint8, workers=[sender], pure=False)
        client.submit(len, data, workers=[sender], pure=False).result()
        began = time.perf_counter()
        client.submit(len, data, workers=[receiver], pure=False).result()
        transfers.append(_BYTES / (time.perf_counter() - began))
    return statistics.median(tasks), statistics.median(transfers)


def latency(client: Any) -> float:
    """The seconds from the end of one empty task to the end of one that needs it."""
    import dask

    times = []
    for _attempt in range(3):
        chain = dask.delayed(0)
        for _link in range(_CHAIN):
            chain = dask.delayed(identity, pure=False)(chain)
        began = time.perf_counter()
        client.compute(chain, optimize_graph=False).result()
        times.append((time.perf_counter() - began) / _CHAIN)
    return statistics.median(times)
