"""Turn a schedule into tasks."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Lane, Node, Ref, Refs, TaskGraph
from blocktensor._checks import no_overflow
from blocktensor._methods.problem import Cost, Fetch
from blocktensor._planning.schedule import Branch, Schedule
from blocktensor._storage.alignment import Parcel
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.sink import Sink
from blocktensor._storage.symmetry import mirror


@dataclass(frozen=True)
class Shard:
    """A task that makes some blocks of a tensor."""

    key: Key
    spans: Spans


class Feed:
    """How tasks get blocks: from the shards that hold them, or by reading for themselves."""

    def __init__(self, source: Sequence[Shard] | Fetch) -> None:
        self.reader = source if callable(source) else None
        self.shards = [] if callable(source) else source
        held = sorted((*span, k) for k, shard in enumerate(self.shards) for span in shard.spans)
        self._starts, self._owners = [start for start, _, _ in held], [k for _, _, k in held]

    def argument(self, spans: Spans) -> Refs | Fetch:
        """What a task passes to `as_fetch`."""
        if self.reader is not None:
            return self.reader
        owners: set[int] = set()
        for start, stop in spans:
            owners.update(self._owners[bisect.bisect(self._starts, start) - 1 : bisect.bisect_left(self._starts, stop)])
        return Refs(tuple(self.shards[k].key for k in sorted(owners)))


def as_fetch(argument: list[Blocks] | Fetch) -> Fetch:
    return Blocks.join(argument) if isinstance(argument, list) else argument


# Overflow is reported once, as an error, by the task that writes.
_quiet = np.errstate(all="ignore")


@_quiet
def _form(run: Callable[..., Any], source: list[Blocks] | Fetch, xs: Parcel) -> Parcel:
    return Parcel(run(as_fetch(source), xs.content))


@_quiet
def _reduce(run: Callable[..., Any], pieces: list[Parcel], xs: Parcel) -> Parcel:
    return Parcel(run([piece.content for piece in pieces], xs.content))


@_quiet
def _write(run: Callable[..., None], sink: Sink, spans: Spans, reduced: Parcel, xs: Parcel) -> Any:
    out = sink.allocate(spans)
    run(reduced.content, xs.content, out)
    mirror(out)
    for values in out.runs(spans):
        no_overflow(values)
    return sink.finish(out)


def emit(
    graph: TaskGraph, schedule: Schedule, token: str, feed: Feed, xs: Ref, sink: Sink, after: tuple[Key, ...] = ()
) -> list[Shard]:
    """Add the tasks, none to start before the keys `after`, and return those that make C."""
    problem, pace, remote = schedule.problem, schedule.pace, schedule.situation.processes > 0
    order, done = problem.source.order, problem.source.order - len(problem.modes)
    formed, reduced = f"T^({order - 1})", f"T^({order - 2})"
    if schedule.method == "onepass":
        formed, reduced = "shares of C", "their sum"
    written = "C" if order - 3 <= done or schedule.method == "onepass" else f"T^({order - 3}) → C"
    reading = (schedule.situation.reading or 0) / problem.source.n_blocks if pace.streaming else 0.0
    shards: list[Shard] = []
    tails: dict[int, list[Key]] = {}
    sources: dict[Any, tuple[Refs | Fetch, int]] = {}

    def node(kind: str, key: tuple[int, int], layer: str, level: int, index: str, cost: Cost, lane: Lane) -> Node:
        return Node((f"{kind}-{token}", *key), kind, layer, level, index, cost.flops, cost.result, cost.seconds, lane)

    def gated(keys: Sequence[Key], name: tuple[int, int], lane: Lane) -> tuple[Key, ...]:
        """On a cluster each write has a gate of its own, so that its blocks stay where they are."""
        if remote:
            keys = [graph.add_gate((f"gate-{token}", *key[1:]), [key], lane) for key in keys]
        return tuple(keys) if len(keys) < 2 else (graph.add_gate((f"gate-{token}", *name), keys, lane),)

    def add_branch(branch: Branch, key: tuple[int, int], forms: Refs, wait: tuple[Key, ...], lane: Lane) -> Key:
        source = forms.keys[0]
        if branch.reduce is not None:
            task = node("reduce", key, reduced, order - 2, branch.label, branch.reduce_cost, lane)
            task.after = wait
            source = graph.add(task, functools.partial(_reduce, branch.reduce), forms, xs)
        task = node("write", key, written, done, branch.label, branch.write_cost, lane)
        graph.add(task, functools.partial(_write, branch.write, sink, branch.spans), Ref(source), xs)
        shards.append(Shard(task.key, branch.spans))
        return task.key

    for p, one in enumerate(schedule.passes):
        lane = (one.lane, pace.lanes) if remote and 1 < pace.lanes <= schedule.situation.processes else None
        wait = gated(tails[one.lane], (p, -1), lane) if one.lane in tails else after
        forms = []
        for k, form in enumerate(one.forms):
            if form.blocks not in sources:
                spans = schedule.reads(form.blocks)
                sources[form.blocks] = feed.argument(spans), sum(stop - start for start, stop in spans)
            source, blocks = sources[form.blocks]
            first, last = form.blocks[0], form.blocks[1] - 1
            task = node(
                "form", (p, k), formed, order - 1, f"{first}-{last}" if first < last else str(first), form.cost, lane
            )
            task.after, task.seconds = wait, task.seconds + reading * blocks
            forms.append(graph.add(task, functools.partial(_form, form.run), source, xs))
        writes: list[Key] = []
        window = pace.window or len(one.branches)
        for k, branch in enumerate(one.branches):
            wait = gated([writes[k - window]], (p, k), lane) if k >= window else ()
            writes.append(add_branch(branch, (p, k), Refs(tuple(forms)), wait, lane))
        tails[one.lane] = writes[-window:]
    return shards
