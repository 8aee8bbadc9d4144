"""The recipe of a tensor times matrices."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from blocksched.run.resources import Resources
from blocktensor import _native as native
from blocktensor._checks import passable
from blocktensor._graph import memory, placing
from blocktensor._graph.build import Build
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.recipes import InMemory, Recipe, Stored
from blocktensor._names import token
from blocktensor._product.problem import Matrices, Problem
from blocktensor._product.schedules import choosing
from blocktensor._product.schedules.refusing import refusal
from blocktensor._product.schedules.schedule import Conditions, Schedule
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.sink import Sink


@dataclass(frozen=True, eq=False)
class Product(Recipe):
    source: Recipe
    problem: Problem
    matrices: Matrices
    method: str
    has_temporaries = True

    @property
    def inputs(self) -> tuple[Recipe, ...]:
        return (self.source,)

    @property
    def seconds(self) -> float:
        return choosing.least_seconds(self.problem, native.kernel_for(self.dtype))

    @property
    def by_mode(self) -> dict[int, np.ndarray]:
        return dict(zip(self.problem.modes, self.matrices, strict=True))

    def schedule(self, build: Build, keeps: bool) -> Schedule:
        """`keeps` says that C stays in memory. On a cluster this adds A's tasks, unless they can be done without."""
        conditions, limit = self._conditions(build, keeps), self._limit(build, keeps)
        found = choosing.schedule(self.problem, self.method, conditions, limit)
        if not isinstance(found, Schedule):
            is_given = self._given_limit(build) is not None
            raise refusal(self.problem, self.method, conditions, limit, is_given, found)
        return found

    def fits(self, build: Build, keeps: bool) -> bool:
        """Whether there is a schedule. Unlike a refusal, this does not search for a remedy."""
        found = choosing.schedule(self.problem, self.method, self._conditions(build, keeps), self._limit(build, keeps))
        return isinstance(found, Schedule)

    def _given_limit(self, build: Build) -> int | None:
        return build.memory_limit or self.memory_limit

    def _limit(self, build: Build, keeps: bool) -> int:
        if given := self._given_limit(build):
            return given
        return memory.default_limit(build.resources, self._bytes_yet_to_be_held(build.resources, keeps))

    def _conditions(self, build: Build, keeps: bool) -> Conditions:
        resources, source, kernel = build.resources, self.source, native.kernel_for(self.dtype)
        reading_seconds = source.seconds if source.reader else None
        conditions = Conditions(resources.workers, resources.remote, kernel, keeps, reading_seconds)
        if not build.cluster:
            return conditions
        feed = placing.even_feed(source.layout, source.dtype, build.cluster) if source.reader else build.feed(source)
        others = tuple(map(int, build.residents.bytes_held(without=source.name)))
        return dataclasses.replace(conditions, cluster=build.cluster, feed=feed, others=others)

    def _bytes_yet_to_be_held(self, resources: Resources, keeps: bool) -> int:
        """By A and C, which the free memory does not count yet."""
        source, target_bytes = self.source, self.nbytes if keeps else 0
        if isinstance(source, InMemory) and resources.remote:
            return target_bytes + 2 * source.nbytes  # the scheduler keeps a copy of an upload
        if source.reader or isinstance(source, InMemory | Stored):
            return target_bytes
        return target_bytes + source.nbytes

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        for recipe in (self.source, self):
            passable(recipe.layout, recipe.dtype)
        return self.emit_schedule(build, sink, self.schedule(build, sink.keeps))

    def emit_schedule(self, build: Build, sink: Sink, schedule: Schedule) -> list[Shard]:
        source, graph = self.source, build.graph
        feed = Feed(source.layout, source.dtype, (schedule.streams and build.reader(source)) or build.loaded(source))
        how = type(schedule).__name__, schedule.method.name, schedule.streams, schedule.choices
        mark = token(self.name, build.mark, how, feed.mark)
        xs = graph.add_constant(f"matrix-{mark}", AlignedArrays(self.matrices))
        if build.cluster:
            build.promise((schedule.costs.worker_memory + build.residents.bytes_held(without=source.name)).max())
        else:
            build.promise(self.peak_worker_memory(schedule, sink.keeps))
        return schedule.emit(Tasks(graph, mark, self.problem, feed, xs, sink))

    def peak_worker_memory(self, schedule: Schedule, keeps: bool) -> int:
        if schedule.costs.worker_memory:
            return max(schedule.costs.worker_memory)
        source_bytes = 0 if self.source.reader else self.source.nbytes
        return schedule.costs.peak_memory + source_bytes + (self.nbytes if keeps else 0)
