"""Schedules whose tasks read A and need no other task: a small product, and a product in one mode."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor._graph import feed, memory, placing
from blocktensor._graph.costs import TASK_SECONDS, Cost, added
from blocktensor._graph.feed import Shard, as_fetch
from blocktensor._graph.placing import Placement
from blocktensor._graph.sharing import Load, Sharing, total_load
from blocktensor._product.methods import small
from blocktensor._product.methods.method import Method
from blocktensor._product.problem import Problem
from blocktensor._product.schedules import cutting, tasks
from blocktensor._product.schedules.schedule import Conditions, Costs, Schedule, on_workers, reading_bytes
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Blocks, Range, Spans, even_spans
from blocktensor._storage.sink import Sink


@dataclass(frozen=True, eq=False)
class InOneTask(Schedule):
    cost: Cost
    handling_of_a = "small, so one task has it"
    choices = ()

    @property
    def idle_threads(self) -> int:
        return self.conditions.threads_in_a_process - 1

    @property
    def _worker(self) -> int | None:
        return int(self.conditions.rooms.argmax()) if self.conditions.cluster else None

    def work_out_costs(self) -> Costs:
        problem, conditions, worker = self.method.problem, self.conditions, self._worker
        read = problem.source_bytes if self.streams else 0
        peak = memory.bound(self.cost.scratch + read + reading_bytes(problem, conditions, False, 0))
        if worker is None:
            return Costs(self.cost.seconds, peak)
        held = np.zeros(len(conditions.cluster)) if self.streams else conditions.source_shares.copy()
        moved = int(held.sum() - held[worker])
        held[worker] += peak + moved + self.cost.result
        return Costs(self.cost.seconds, peak, on_workers(held, conditions), moved)

    def emit(self, out: Tasks) -> list[Shard]:
        problem = self.method.problem
        node = out.node("write", (0,), "all", self.cost, self._worker)
        source = out.feed.argument(((0, problem.source.n_blocks),))
        out.graph.add(node, functools.partial(_multiply_small, problem, out.sink), out.xs, source)
        return [Shard(node.key, ((0, problem.target.n_blocks),), self._worker)]


@tasks.quiet
def _multiply_small(problem: Problem, sink: Sink, xs: AlignedArrays, source: Any) -> Any:
    everything = ((0, problem.source.n_blocks),)
    data = small.multiply(problem, next(as_fetch(source)(everything).runs(everything)), xs.content)
    out = sink.allocate(((0, problem.target.n_blocks),))
    out.copy_from(Blocks.within(out.layout, data))
    return tasks.finish(out, None, sink)


def placed_near_a(conditions: Conditions, streams: bool, needs: Sequence[Spans], loads: Sequence[float]) -> Placement:
    """A worker for each task, which needs these blocks of A."""
    feeds = [] if streams or conditions.feed is None else [conditions.feed]
    placed = Placement.of(conditions.cluster, feeds, [[own] * len(feeds) for own in needs], loads)
    return dataclasses.replace(placed, needs=[[own] for own in needs])


def costs_near_a(
    schedule: Schedule,
    placed: Placement,
    sharing: Sharing,
    load: Load,
    task_bytes: int,
    results: np.ndarray,
    written: np.ndarray,
) -> Costs:
    """For tasks that run where A lies, which are this `load` together and take `task_bytes` each.

    Each process also holds `results` that pass between tasks, and the blocks of C that it has `written`.
    """
    method, conditions, count = schedule.method, schedule.conditions, len(placed.workers)
    problem, is_loaded = method.problem, conditions.can_stream and not schedule.streams
    task_bytes += reading_bytes(problem, conditions, schedule.streams, method.fetch_bytes)
    fixed = method.fixed_bytes + problem.matrix_bytes + memory.graph_bytes(2 * count + 2, count)
    if not conditions.cluster:
        running = min(count, sharing.tasks_at_once)
        loaded = problem.source_bytes if is_loaded else 0
        seconds = sharing.seconds(load, load.part(1 / count), conditions.remote)
        return Costs(seconds, memory.bound(fixed + running * task_bytes + results.sum() + loaded))
    each, sharings = placed.by_worker([1] * count), [sharing.on(worker.threads) for worker in conditions.cluster]
    loads = (load.part(own / count) for own in each.tolist())
    seconds = max(own.seconds(part, load.part(1 / count), True) for own, part in zip(sharings, loads, strict=True))
    shards_of_a = np.zeros(len(each)) if schedule.streams else conditions.source_shares
    working = (
        fixed + np.minimum(each, [own.tasks_at_once for own in sharings]) * task_bytes + results + placed.in_transit()
    )
    sending = conditions.sending_seconds(placed.held.sum(axis=0), placed.by_worker(placed.held.sum(axis=1).tolist()))
    return Costs(
        seconds + sending + TASK_SECONDS * count,
        memory.bound(working.sum() + (shards_of_a.sum() if is_loaded else 0)),
        on_workers(working + shards_of_a + written, conditions),
        int(placed.held.sum()),
    )


def handling_near_a(schedule: Schedule, reads: str) -> str:
    """`reads` says how often tasks read A, if they do that themselves."""
    conditions = schedule.conditions
    if conditions.cluster:
        verb = "read by" if schedule.streams else "spread over"
        return f"{verb} the {len(conditions.cluster)} workers, with no exchange"
    if schedule.streams:
        return reads
    return "read once" if conditions.can_stream else "shared by the threads"


@dataclass(frozen=True, eq=False)
class InOneMode(Schedule):
    """There is nothing to reduce: a piece of T^(m-1) is part of C. So one task forms and writes each piece."""

    n_tasks: int
    sharing: Sharing

    @property
    def choices(self) -> tuple[Any, ...]:
        return self.n_tasks, self.sharing

    @property
    def idle_threads(self) -> int:
        return self.conditions.threads_in_a_process - self.sharing.threads

    @property
    def handling_of_a(self) -> str:
        return handling_near_a(self, "read once for each mode")

    def _placed(self) -> Placement:
        placed = _one_mode_placement(self.method, self.conditions, self.streams, self.n_tasks)
        if self.sharing.is_bounded_by(self.conditions.threads_in_a_process):
            return placed
        return dataclasses.replace(placed, width=self.sharing.tasks_at_once)

    def work_out_costs(self) -> Costs:
        conditions, costs = self.conditions, _one_mode_costs(self.method, self.conditions, self.n_tasks).values()
        readings = self.method.problem.source.order if self.streams else 1
        load = total_load([*map(Load.of, costs), Load(0, readings * (conditions.reading_seconds or 0), 0)])
        placed, nothing = self._placed(), np.zeros(max(1, len(conditions.cluster)))
        written = nothing
        if conditions.cluster and conditions.keeps:
            written = placed.by_worker([cost.result for cost in costs])
        task_bytes = max(cost.scratch for cost in costs) + self.method.team_cost(self.sharing.team).scratch
        if self.streams:
            task_bytes += self.method.finding_bytes
        return costs_near_a(self, placed, self.sharing, load, task_bytes, nothing, written)

    def emit(self, out: Tasks) -> list[Shard]:
        placed, spans, made = self._placed(), [], []
        for k, (panels, cost) in enumerate(_one_mode_costs(self.method, self.conditions, self.n_tasks).items()):
            spans.append(self.method.formed_spans(panels))
            run = functools.partial(_form_and_write, self.method, panels, out.sink, spans[k])
            team = self.sharing.on(self.conditions.threads_of(placed.workers[k])).team
            made.append((out.node("write", (k,), feed.label(panels), cost, team=team), run))
        keys = placed.emit(out.graph, out.mark, [out.feed], made, [out.xs])
        return list(map(Shard, keys, spans, placed.workers))


@functools.lru_cache(maxsize=4)
def _one_mode_costs(method: Method, conditions: Conditions, n_tasks: int) -> dict[Range, Cost]:
    """By the panels of each task."""
    problem, costs = method.problem, {}
    for panels in even_spans(method.rest.n_blocks, n_tasks):
        form, write = method.form_cost(method.n_rows, panels), method.write_formed_cost(panels)
        writing = memory.writing_bytes(problem.target, problem.dtype, write, conditions.in_place)
        scratch = form.result + max(form.scratch, writing)
        costs[panels] = Cost.of(form.flops, added(form.work, write.work), write.result, scratch)
    return costs


@functools.lru_cache(maxsize=4)
def _one_mode_placement(method: Method, conditions: Conditions, streams: bool, n_tasks: int) -> Placement:
    problem, costs = method.problem, _one_mode_costs(method, conditions, n_tasks)
    needs = [cutting.panel_reads(problem.source, problem.modes[0], panels) for panels in costs]
    return placed_near_a(conditions, streams, needs, [cost.result for cost in costs.values()])


@tasks.quiet
def _form_and_write(method: Method, panels: Range, sink: Sink, spans: Spans, xs: AlignedArrays, source: Any) -> Any:
    formed = method.form([(0, method.n_rows)], panels, as_fetch(source), xs.content)
    out = sink.allocate(spans)
    return tasks.finish(out, method.write_formed(panels, formed, xs.content, out), sink)


def in_one_mode(method: Method, conditions: Conditions, limit: float) -> Iterator[list[Schedule]]:
    """With ever more tasks, which need ever less memory. A panel's sums are the same whichever task has it."""
    panels, seconds = method.rest.n_blocks, method.form_cost(method.n_rows, cutting.all_panels(method)).seconds
    count = max(2, math.ceil(seconds / cutting.fixed_task_seconds(seconds)))
    if len(conditions.cluster) > 1:
        count = max(count, placing.TASKS_A_THREAD * conditions.threads)
    while True:
        for streams in conditions.ways_to_read:
            variant = functools.partial(InOneMode, method, conditions, streams, min(panels, count))
            yield list(map(variant, conditions.sharings(method)))
        if count >= panels or count > 4 * cutting.MOST_TASKS:
            return
        count *= 2
