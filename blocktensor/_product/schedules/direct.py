"""Schedules with no exchange: products in one mode, and the one-pass method. Their tasks go where A's blocks lie."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from blocksched.graph import Ref, Refs
from blocktensor._graph import feed, memory, placing
from blocktensor._graph.costs import TASK_SECONDS, Cost
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.placing import Placement
from blocktensor._product.methods import small
from blocktensor._product.methods.method import Method, Rows
from blocktensor._product.methods.onepass import OnePass
from blocktensor._product.problem import Matrices, Problem
from blocktensor._product.schedules import cutting, schedule, tasks
from blocktensor._product.schedules.schedule import Conditions, Schedule
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.blocks import Fetch, Range, Spans, even_spans

SHARES_BYTES = 64 << 20
"""Each form task of the one-pass method returns a dense share of C, so large results allow few of them."""
STRAY_SHARE, STRAY_BYTES = 0.25, 1 << 20
"""If more of A than this would move to tasks that are cut as on one machine, they are cut as its shards lie."""


def _schedule(
    name: str,
    method: Method | OnePass,
    conditions: Conditions,
    streams: bool,
    placed: Placement,
    seconds: float,
    running: float,
    results: np.ndarray,
    blocks: np.ndarray,
    emit: Callable[[Tasks], list[Shard]],
) -> Schedule:
    """A task needs `running` bytes as it runs. Each process also holds its `results`, and its `blocks` of C."""
    problem, count, reading = method.problem, len(placed.workers), conditions.reading or 0
    running += schedule.reading_bytes(problem, conditions, streams, method.fetch_bytes)
    fixed = method.fixed_bytes + problem.matrix_bytes + memory.graph_bytes(count + 2, count)
    rereads = problem.source.order if streams and name != "onepass" else 1
    seconds, loaded = seconds + reading * rereads, conditions.reading is not None and not streams
    if not conditions.cluster:
        source = memory.stored_bytes(problem.source, problem.source_dtype) * loaded
        peak = memory.bound(fixed + min(count, conditions.threads) * running + results.sum() + source)
        how = "shared by the threads" if not reading else "read once" + " for each mode" * (rereads > 1)
        return Schedule(name, how, 1, seconds * max(1, conditions.threads / count), peak, emit, streams)
    each, shares = placed.by_worker([1] * count), conditions.shares * (not streams)
    working = fixed + np.minimum(each, conditions.speeds) * running + results + placed.in_transit()
    sending = conditions.sending(placed.held.sum(axis=0), placed.by_worker(placed.held.sum(axis=1).tolist()))
    elapsed = seconds / count * np.ceil(each / conditions.speeds).max() + sending + TASK_SECONDS * count
    how = f"{'read by' if streams else 'spread over'} the {len(each)} workers, with no exchange"
    peak, held = (
        memory.bound((working + shares * loaded).sum()),
        schedule.on_workers(working + shares + blocks, conditions),
    )
    return Schedule(name, how, 1, elapsed * conditions.threads, peak, emit, streams, held, int(placed.held.sum()))


def _placed(conditions: Conditions, streams: bool, needs: Sequence[Spans], loads: Sequence[float]) -> Placement:
    feeds: list[Feed] = [] if streams or conditions.feed is None else [conditions.feed]
    placed = Placement.of(conditions.cluster, feeds, [[own] * len(feeds) for own in needs], loads)
    return dataclasses.replace(placed, needs=[[own] for own in needs])


def in_one_mode(name: str, method: Method, conditions: Conditions) -> Iterator[Schedule]:
    """There is nothing to reduce: a piece of T^(m-1) is part of C. The fastest first."""
    problem, blocks, keeps = method.problem, method.rest.n_blocks, conditions.in_place
    rows = Rows(0, problem.target.shape[problem.modes[0]])
    whole = method.form_cost(rows.size, (0, blocks))

    def cost(panels: Range) -> Cost:
        form, write = method.form_cost(rows.size, panels), method.write_formed_cost(panels)
        scratch = form.result + max(form.scratch, memory.writing_bytes(problem.target, problem.dtype, write, keeps))
        return Cost(form.flops, form.seconds + write.seconds, write.result, scratch)

    def emit(parts: list[Range], costs: list[Cost], placed: Placement, out: Tasks) -> list[Shard]:
        made, spans = [], [method.formed_spans(panels) for panels in parts]
        for k, panels in enumerate(parts):
            forming = functools.partial(tasks.form, functools.partial(method.form, (rows,), panels))
            writing = functools.partial(tasks.write, functools.partial(method.write_formed, panels), out.sink, spans[k])
            made.append((out.node("write", (k,), feed.label(panels), costs[k]), tasks.then(forming, writing)))
        keys = placed.emit(out.graph, out.mark, [out.feed], made, [out.xs], out.after)
        return list(map(Shard, keys, spans, placed.workers))

    least = max(2, placing.TASKS_A_THREAD * conditions.threads * (len(conditions.cluster) > 1))
    count = cutting.task_count(whole.seconds, cutting.task_seconds(whole.seconds), blocks, least)
    while True:
        parts = even_spans(blocks, count)
        costs, needs = list(map(cost, parts)), [cutting.panel_reads(problem.source, problem.modes[0], p) for p in parts]
        running = max(own.scratch for own in costs)
        seconds = sum(own.seconds for own in costs)
        for streams in conditions.ways_to_read:
            placed = _placed(conditions, streams, needs, [own.result for own in costs])
            written = placed.by_worker([own.result * keeps for own in costs]) if conditions.cluster else np.zeros(1)
            emitting = functools.partial(emit, parts, costs, placed)
            yield _schedule(name, method, conditions, streams, placed, seconds, running, 0 * written, written, emitting)
        if count == blocks or count > 4 * cutting.MOST_TASKS:
            return
        count = min(blocks, 2 * count)


def in_one_task(problem: Problem, cost: Cost, conditions: Conditions) -> Schedule:
    everything, worker = ((0, problem.source.n_blocks),), int(conditions.rooms.argmax()) if conditions.cluster else None

    def emit(out: Tasks) -> list[Shard]:
        spans = ((0, problem.target.n_blocks),)
        forming = functools.partial(tasks.form, functools.partial(small.form, problem))
        run = tasks.then(forming, functools.partial(tasks.write, small.write, out.sink, spans))
        node = out.node("write", (0,), "all", cost, worker, out.after)
        node.layer = "C"
        return [Shard(out.graph.add(node, run, out.xs, out.feed.argument(everything)), spans, worker)]

    source, streams = memory.stored_bytes(problem.source, problem.source_dtype), conditions.reading is not None
    peak = memory.bound(cost.scratch + streams * source + schedule.reading_bytes(problem, conditions, False, 0))
    held, moved = conditions.shares * (not streams), 0
    if worker is not None:
        moved = int(source - held[worker]) * (not streams)
        held[worker] += peak + moved + cost.result
    held_bound = schedule.on_workers(held, conditions)
    return Schedule("packed", "small, so one task has it", 1, cost.seconds, peak, emit, streams, held_bound, moved)


def _share_count(method: OnePass, whole: Cost) -> int:
    least = 1 + (whole.seconds > cutting.SHORTEST_SECONDS / 4)
    wanted = cutting.task_count(
        whole.seconds, cutting.task_seconds(whole.seconds), method.problem.source.n_blocks, least
    )
    return min(wanted, max(2, SHARES_BYTES // method.dense_bytes))


def onepass_seconds(method: OnePass) -> float:
    blocks = method.problem.source.n_blocks
    shares = _share_count(method, method.form_cost((0, blocks)))
    sampled = even_spans(blocks, min(shares, cutting.TASKS_OF_A_SMALL_PRODUCT))
    return sum(cost.seconds for cost in (*map(method.form_cost, sampled), *method.unit_cost(shares)))


def _form_share(method: OnePass, spans: Spans, fetch: Fetch, xs: Matrices) -> np.ndarray:
    total = method.form(spans[0], fetch, xs)
    for span in spans[1:]:
        total += method.form(span, fetch, xs)
    return total


def _as_they_lie(feed: Feed, workers: int, count: int) -> list[Spans]:
    """About `count` sets of shards, each on one worker."""
    parts = []
    for worker in range(workers):
        own = [shard.spans for shard in feed.shards if shard.worker == worker]
        runs = even_spans(len(own), count // workers) if own else []
        parts += [tuple(sorted(span for spans in own[start:stop] for span in spans)) for start, stop in runs]
    return parts


def in_one_pass(name: str, method: OnePass, conditions: Conditions) -> Iterator[Schedule]:
    """Each block is needed once, so tasks that can read it do. The fastest first."""
    problem, blocks, streams = method.problem, method.problem.source.n_blocks, conditions.reading is not None
    whole, seconds = method.form_cost((0, blocks)), onepass_seconds(method)
    source, workers = memory.stored_bytes(problem.source, problem.source_dtype), len(conditions.cluster)

    def emit(parts: list[Spans], placed: Placement, last: int | None, out: Tasks) -> list[Shard]:
        made, everything = [], ((0, problem.target.n_blocks),)
        for k, spans in enumerate(parts):
            costs = list(map(method.form_cost, spans))
            reading = (conditions.reading or 0) * sum(stop - start for start, stop in spans) / blocks
            flops, elapsed = sum(cost.flops for cost in costs), sum(cost.seconds for cost in costs) + reading
            cost = dataclasses.replace(whole, flops=flops, seconds=elapsed)
            node = out.node("form", (0, k), feed.label((spans[0][0], spans[-1][1])), cost)
            node.layer = "shares of C"
            made.append((node, functools.partial(tasks.form, functools.partial(_form_share, method, spans))))
        shares = Refs(tuple(placed.emit(out.graph, out.mark, [out.feed], made, [out.xs], out.after)))
        costs = list(method.unit_cost(len(parts)))
        adding, writing = (out.node(kind, (0, 0), "all", costs.pop(0), last) for kind in ("reduce", "write"))
        adding.layer, writing.layer = "their sum", "C"
        total = out.graph.add(adding, functools.partial(tasks.reduce, method.reduce), out.xs, shares)
        run = functools.partial(tasks.write, method.write, out.sink, everything)
        return [Shard(out.graph.add(writing, run, out.xs, Ref(total)), everything, last)]

    count = _share_count(method, whole)
    while count:
        parts: list[Spans] = [(span,) for span in even_spans(blocks, count)]
        placed = _placed(conditions, streams, parts, [1] * count)
        if conditions.feed and placed.held.sum() > max(STRAY_SHARE * source, STRAY_BYTES):
            parts = _as_they_lie(conditions.feed, workers, count)
            placed = _placed(conditions, streams, parts, [0] * len(parts))
        reduce, write = method.unit_cost(len(parts))
        results = placed.by_worker([method.dense_bytes] * len(parts)) if workers else np.zeros(1)
        last = int((conditions.rooms - conditions.shares).argmax()) if workers else None
        keeps = conditions.in_place
        written, finishing = 0 * results, memory.writing_bytes(problem.target, problem.dtype, write, keeps)
        results[last or 0] = len(parts) * method.dense_bytes + reduce.result + finishing
        written[last or 0] = write.result * keeps
        running = whole.scratch + method.dense_bytes * any(len(spans) > 1 for spans in parts)
        emitting = functools.partial(emit, parts, placed, last)
        yield _schedule(name, method, conditions, streams, placed, seconds, running, results, written, emitting)
        count //= 2
