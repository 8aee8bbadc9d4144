"""The one-pass method's schedule. Form tasks take subtrees of A's blocks, and reduce tasks the nodes above them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Ref, Refs
from blocktensor._graph import feed, memory
from blocktensor._graph.costs import Cost
from blocktensor._graph.feed import Shard, as_fetch
from blocktensor._graph.placing import Placement
from blocktensor._graph.sharing import Load, Sharing, total_load
from blocktensor._product.methods.onepass import OnePass, Path
from blocktensor._product.schedules import cutting, direct, tasks
from blocktensor._product.schedules.schedule import Conditions, Costs, Schedule
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.sink import Sink

STRAY_SHARE, STRAY_BYTES = 0.1, 64 << 10
"""On a cluster, a task may fetch this share of its blocks from other workers, or this much."""

COARSER = 4
"""How many times longer the tasks of the next schedule are. Fewer tasks hold fewer results."""


@dataclass(frozen=True, eq=False)
class _Part:
    """A task that makes a part of the stack of the node at `path`: from the blocks of A, or from the `parts` below."""

    path: Path
    children: range
    cost: Cost
    parts: tuple[_Part, ...] = ()

    def walk(self) -> Iterator[_Part]:
        """Each after those that it needs."""
        for part in self.parts:
            yield from part.walk()
        yield self


@dataclass(frozen=True, eq=False)
class InOnePass(Schedule):
    """Each block is needed once, so tasks that can read it do."""

    task_seconds: float

    @property
    def choices(self) -> tuple[Any, ...]:
        return (self.task_seconds,)

    @property
    def handling_of_a(self) -> str:
        return direct.handling_near_a(self, "read once")

    def _form_cost(self, path: Path, children: range) -> Cost:
        cost, (start, stop) = self.method.form_cost(path, children), self.method.blocks_of(path, children)
        reading = (self.conditions.reading_seconds or 0) * (stop - start) / self.method.problem.source.n_blocks
        return dataclasses.replace(cost, seconds=cost.seconds + reading)

    def _lies_together(self, path: Path, children: range) -> bool:
        feed = self.conditions.feed
        if feed is None or self.streams:
            return True
        held = feed.held(feed.overlap((self.method.blocks_of(path, children),)), len(self.conditions.cluster))
        return bool(held.sum() - held.max() <= max(STRAY_SHARE * held.sum(), STRAY_BYTES))

    def _cut(self, path: Path, children: range) -> list[_Part]:
        cost = self._form_cost(path, children)
        if cost.seconds > self.task_seconds or not self._lies_together(path, children):
            if len(children) > 1:
                middle = self._middle(path, children)
                return self._cut(path, children[:middle]) + self._cut(path, children[middle:])
            if self.method.mode_of(path) > 1:
                below = (*path, children[0])
                parts = tuple(self._cut(below, self.method.children(below)))
                return [_Part(path, children, self.method.reduce_cost(below, len(parts)), parts)]
        return [_Part(path, children, cost)]

    def _middle(self, path: Path, children: range) -> int:
        """How many of the children have about half of the blocks."""
        half = sum(self.method.blocks_of(path, children)) / 2
        return min(range(1, len(children)), key=lambda k: abs(self.method.blocks_of(path, children[:k])[1] - half))

    @functools.cached_property
    def _top(self) -> list[_Part]:
        return self._cut((), self.method.children(()))

    @functools.cached_property
    def _parts(self) -> list[_Part]:
        return [part for top in self._top for part in top.walk()]

    @functools.cached_property
    def _forms(self) -> list[_Part]:
        return [part for part in self._parts if not part.parts]

    @functools.cached_property
    def _placed(self) -> Placement:
        needs = [(self.method.blocks_of(part.path, part.children),) for part in self._forms]
        loads = [part.cost.seconds if self.streams else 0 for part in self._forms]
        return direct.placed_near_a(self.conditions, self.streams, needs, loads)

    @functools.cached_property
    def _workers(self) -> dict[_Part, int | None]:
        """A reduce task runs where the largest of its parts was made."""
        workers = dict(zip(self._forms, self._placed.workers, strict=True))
        for part in self._parts:
            if part.parts:
                workers[part] = workers[max(part.parts, key=lambda below: below.cost.result)]
        return workers

    @property
    def _last_worker(self) -> int | None:
        """The one with most room makes C."""
        conditions = self.conditions
        return int((conditions.rooms - conditions.source_shares).argmax()) if conditions.cluster else None

    def work_out_costs(self) -> Costs:
        """No task waits for another's memory, so every result counts, and again where it is sent."""
        problem, conditions, last = self.method.problem, self.conditions, self._last_worker or 0
        root, write = self.method.reduce_cost((), len(self._top)), self.method.write_cost()
        results, written = (np.zeros(max(1, len(conditions.cluster))) for _ in range(2))
        readers = [(self._workers[part] or 0, part.parts) for part in self._parts] + [(last, tuple(self._top))]
        moved = 0
        for reader, parts in readers:
            for part in parts:
                results[maker := self._workers[part] or 0] += part.cost.result
                if maker != reader:
                    results[reader] += part.cost.result
                    moved += part.cost.result
        writing = memory.writing_bytes(problem.target, problem.dtype, write, conditions.in_place)
        task_bytes = max(part.cost.scratch for part in self._parts)
        results[last] += root.result + max(0, max(root.scratch, writing) - task_bytes)
        written[last] = write.result if conditions.keeps else 0
        threads, load = conditions.threads_in_a_process, total_load(Load.of(part.cost) for part in self._parts)
        costs = direct.costs_near_a(
            self, self._placed, Sharing(1, threads, threads), load, task_bytes, results, written
        )
        return costs._replace(
            seconds=costs.seconds + root.seconds + write.seconds, bytes_moved=costs.bytes_moved + moved
        )

    def emit(self, out: Tasks) -> list[Shard]:
        method, counter, forms = self.method, itertools.count(), []
        for part in self._forms:
            node = out.node("form", (0, next(counter)), _title(part), part.cost, depth=method.mode_of(part.path))
            forms.append((node, functools.partial(_form, method, part.path, part.children)))
        keys = dict(zip(self._forms, self._placed.emit(out.graph, out.mark, [out.feed], forms, [out.xs]), strict=True))

        def add_reduce(path: Path, parts: list[_Part], cost: Cost, title: str, worker: int | None) -> Key:
            node = out.node("reduce", (0, next(counter)), title, cost, worker, depth=method.mode_of(path) + 1)
            below = Refs(tuple(keys[part] for part in parts))
            return out.graph.add(node, functools.partial(_reduce, method, path), out.xs, below)

        for part in self._parts:
            if part.parts:
                path = (*part.path, part.children[0])
                keys[part] = add_reduce(path, list(part.parts), part.cost, _title(part), self._workers[part])
        total = add_reduce((), self._top, method.reduce_cost((), len(self._top)), "all", self._last_worker)
        node = out.node("write", (0, 0), "all", method.write_cost(), self._last_worker)
        out.graph.add(node, functools.partial(_write, method, out.sink), out.xs, Ref(total))
        return [Shard(node.key, ((0, method.problem.target.n_blocks),), self._last_worker)]


def _title(part: _Part) -> str:
    """Its block indices, in the order of A's modes."""
    return " ".join([feed.label((part.children.start, part.children.stop)), *map(str, reversed(part.path))])


@tasks.quiet
def _form(method: OnePass, path: Path, children: range, xs: AlignedArrays, source: Any) -> AlignedArrays:
    return AlignedArrays(method.form(path, children, as_fetch(source), xs.content))


@tasks.quiet
def _reduce(method: OnePass, path: Path, xs: AlignedArrays, parts: list[AlignedArrays]) -> AlignedArrays:
    return AlignedArrays(method.reduce(path, [part.content for part in parts], xs.content))


@tasks.quiet
def _write(method: OnePass, sink: Sink, xs: AlignedArrays, total: AlignedArrays) -> Any:
    out = sink.allocate(((0, sink.layout.n_blocks),))
    method.write(total.content, xs.content, out)
    return tasks.finish(out, None, sink)


def uncut_seconds(method: OnePass) -> float:
    costs = method.form_cost((), method.children(())), method.reduce_cost((), 1), method.write_cost()
    return sum(cost.seconds for cost in costs)


def schedules(method: OnePass, conditions: Conditions, limit: float) -> Iterator[list[Schedule]]:
    total = uncut_seconds(method) + (conditions.reading_seconds or 0)
    seconds = min(cutting.longest_seconds(total), cutting.even_seconds(total, conditions.threads, conditions.remote))
    while seconds < total:
        yield [InOnePass(method, conditions, conditions.can_stream, seconds)]
        seconds *= COARSER
    yield [InOnePass(method, conditions, conditions.can_stream, math.inf)]
