"""A recipe says how to make a tensor's blocks. It becomes tasks only when the workers are known."""

from __future__ import annotations

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from blocksched import futures, history
from blocksched.graph import Key, Node, Refs, TaskGraph, is_future, task_name
from blocksched.pacing import Waits, gate
from blocksched.resources import Resources, Worker
from blocktensor._lazy.residents import Residents
from blocktensor._methods.timing import BYTES_PER_SECOND
from blocktensor._names import token
from blocktensor._planning import nearby
from blocktensor._planning.feed import Feed, Shard, label
from blocktensor._planning.nearby import MOST_SHARDS
from blocktensor._storage.blocks import Blocks, Fetch, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

SHARED_SHARDS = 4
"""Threads share the memory, so a few shards serve them."""
LOCAL_READ_SECONDS = (2e-9, 3e-5)
"""For an entry and for a chunk, from the page cache."""
REMOTE_READ_SECONDS = (8e-8, 2e-3)
"""The same from an object store: 100 MB/s, and requests of 20 ms, ten at a time."""
LEAST_UPLOAD_BYTES = 5 << 18
"""A scheduler keeps its last thousand messages of under a megabyte for debugging, with the data that is in them."""


class Build:
    """One graph in the making. It is a row of *steps*, each of which adds the tasks of one recipe.

    On a cluster a step starts when the one before has ended, so that what each worker holds can be counted.
    On one machine that is so only among the steps that have large temporaries.

    A graph that we run ourselves has a random `salt`, which keeps its keys apart from those of other runs. One without
    is drawn or handed to Dask, and is built without a word to any cluster.
    """

    def __init__(self, resources: Resources, memory_limit: int | None = None, salt: str = "") -> None:
        self.resources, self.memory_limit, self.salt = resources, memory_limit, salt
        self.graph = TaskGraph()
        self.residents = Residents(len(resources.cluster))
        workers = [worker.imagined for worker in resources.cluster]
        self._mark = token(salt, resources.workers, resources.remote, memory_limit, workers)
        self._expected: set[str] = set()
        self._emitted: dict[str, list[Shard]] = {}
        self._last_step: list[Key] = []
        self._start: Waits | None = None
        """What the step that is being added waits for; None between steps."""

    @property
    def cluster(self) -> tuple[Worker, ...]:
        return self.resources.cluster

    @property
    def mark(self) -> str:
        """What, besides a recipe and its inputs' shards, decides its tasks."""
        return token(self._mark, self._start or ())

    @property
    def room(self) -> np.ndarray:
        """The bytes that each worker has left for a step's result and its working memory."""
        return np.array([worker.room for worker in self.cluster]) - self.residents.bytes_held()

    def expect(self, results: Sequence[Recipe]) -> None:
        """Learn of all tensors that lead to these. Those that exist already take memory from the start."""
        pending = [recipe for recipe in results if recipe.name not in self._expected]
        for recipe in pending:
            self.residents.will_read(recipe.name)  # by the caller, at the end
        while pending:
            recipe = pending.pop()
            if recipe.name in self._expected:
                continue
            self._expected.add(recipe.name)
            pending += recipe.inputs
            for source in recipe.inputs:
                self.residents.will_read(source.name)
            if isinstance(recipe, Stored) and self.cluster:
                self.shards(recipe)
                if recipe.client is not None:
                    self.residents.will_read(recipe.name)  # the user keeps it there

    def feeds(self, recipes: Sequence[Recipe]) -> list[Feed]:
        self.expect(recipes)
        return [self.feed(recipe) for recipe in recipes]

    def feed(self, recipe: Recipe) -> Feed:
        """Tasks read the blocks for themselves if they can."""
        return Feed(recipe.layout, recipe.dtype, recipe.reader or self.shards(recipe))

    def shards(self, recipe: Recipe) -> list[Shard]:
        """Tasks whose results are the recipe's blocks, added once."""
        self.expect([recipe])
        if recipe.name not in self._emitted:
            if isinstance(recipe, Stored):
                shards = recipe.add_inputs(self)
            else:
                shards = self.emit(recipe, Sink(recipe.layout, recipe.dtype))
            self._emitted[recipe.name] = shards
            if self.cluster:
                self.residents.arrive(recipe.name, [self.graph.nodes[shard.key] for shard in shards])
                self.promise(self.residents.bytes_held().max())
        return self._emitted[recipe.name]

    def emit(self, recipe: Recipe, sink: Sink) -> list[Shard]:
        """Add the steps that lead to a recipe, and then its own, which passes every block to the sink."""
        if self._start is not None:  # a step reads this tensor into memory, as a part of its own work
            return recipe.emit(self, sink)
        self.expect([recipe])
        for source in recipe.inputs:
            if source.reader is None and not isinstance(source, Stored):
                self.shards(source)
        if self.cluster or recipe.has_temporaries:
            shards = self._after_last_step(recipe, sink)
        else:
            shards = recipe.emit(self, sink)
        for source in recipe.inputs:
            self.residents.has_read(source.name)
        return shards

    def _after_last_step(self, recipe: Recipe, sink: Sink) -> list[Shard]:
        name = (task_name("gate", token(self._mark, self._last_step)), "step")
        self._start = gate(self.graph, name, self._last_step)
        earlier = set(self.graph.nodes)
        shards = recipe.emit(self, sink)
        tasks = {key: self.graph.nodes[key] for key in self.graph.calls.keys() - earlier}
        for task in tasks.values():
            if tasks.keys().isdisjoint(task.waits_for):
                task.after += self._start
        if self.cluster:
            self.residents.note_copies(tasks.values())
        self._last_step, self._start = [shard.key for shard in shards], None
        return shards

    def promise(self, size: float) -> None:
        """The fullest worker may hold this many bytes at some time."""
        self.graph.planned_memory = max(self.graph.planned_memory, int(size))


@dataclass(frozen=True, eq=False)
class Recipe(abc.ABC):
    layout: Layout
    dtype: np.dtype
    name: str
    has_temporaries: ClassVar[bool] = False
    """Whether its tasks pass large arrays to each other. No two such recipes are worked on at once."""

    @abc.abstractmethod
    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        """Add tasks that pass every block to the sink."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # it never changes, and a copy of a future would have no client

    @property
    def nbytes(self) -> int:
        return self.layout.n_entries * self.dtype.itemsize

    @property
    def reader(self) -> Fetch | None:
        """A function with which any task can make blocks for itself, if there is one."""
        return None

    @property
    def reading_seconds(self) -> float | None:
        return None

    @property
    def inputs(self) -> tuple[Recipe, ...]:
        return ()

    @property
    def client(self) -> Any:
        """The client of the cluster that holds some of the inputs, if one does."""
        return next((client for recipe in self.inputs if (client := recipe.client) is not None), None)

    def even_shards(self, least: int, most: int = MOST_SHARDS) -> list[Spans]:
        return nearby.even_parts(self.layout, self.dtype, least, most)

    def nodes(self, kind: str, mark: str, parts: Sequence[Spans], sink: Sink | None = None) -> list[Node]:
        sizes, name, nodes = nearby.sizes_of(self.layout, self.dtype, parts), task_name(kind, mark), []
        for k, (spans, size) in enumerate(zip(parts, sizes, strict=True)):
            index = label((spans[0][0], spans[-1][1]))
            nodes.append(Node((name, k), kind, "A", self.layout.order, index, bytes=size, kept=not sink or sink.keeps))
        return nodes

    def spread_inputs(self, build: Build, mark: str, parts: Sequence[Spans]) -> list[Node]:
        nodes = self.nodes("input", token(self.name, build.mark, mark, len(parts)), parts)
        for node, worker in zip(nodes, nearby.spread_evenly([n.bytes for n in nodes], build.cluster), strict=True):
            node.worker = worker
        return nodes


@dataclass(frozen=True, eq=False)
class Stored(Recipe):
    """Blocks that exist already."""

    @abc.abstractmethod
    def add_inputs(self, build: Build) -> list[Shard]: ...

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        shards = build.shards(self)
        if type(sink) is Sink:
            return shards
        mark, copies = token(build.mark, shards[0].key), []
        for shard, node in zip(shards, self.nodes("write", mark, [shard.spans for shard in shards], sink), strict=True):
            node.seconds, node.worker = node.bytes / BYTES_PER_SECOND, shard.worker
            make = functools.partial(nearby.make_blocks, copy_blocks, sink, shard.spans, [shard.spans])
            copies.append(Shard(build.graph.add(node, make, Refs((shard.key,))), shard.spans, shard.worker))
        return copies


@dataclass(frozen=True, eq=False)
class InMemory(Stored):
    data: np.ndarray

    def add_inputs(self, build: Build) -> list[Shard]:
        least = min(nearby.SHARDS_A_WORKER * len(build.cluster), self.nbytes // LEAST_UPLOAD_BYTES)
        parts = self.even_shards(least, MOST_SHARDS if build.resources.remote else SHARED_SHARDS)
        build.graph.borrowed[self.name] = self.nbytes
        given = zip(self.spread_inputs(build, "memory", parts), self.values(parts), parts, strict=True)
        return [Shard(build.graph.add_input(node, blocks), spans, node.worker) for node, blocks, spans in given]

    def values(self, parts: list[Spans]) -> list[Any]:
        views = Blocks.within(self.layout, self.data).runs(tuple(span for (span,) in parts))
        return [Blocks.wrap(self.layout, spans, view) for spans, view in zip(parts, views, strict=True)]


@dataclass(frozen=True, eq=False)
class Persisted(Stored):
    """Each value is a future, or the blocks themselves."""

    shards: Sequence[Shard]
    values: Sequence[Any]

    def add_inputs(self, build: Build) -> list[Shard]:
        parts, values = [shard.spans for shard in self.shards], self.values
        nodes = self.spread_inputs(build, token(self.shards[0].key), parts)
        if is_future(values[0]):
            workers = [self._planned_worker(build, shard, node) for shard, node in zip(self.shards, nodes, strict=True)]
            if build.salt:
                values = futures.attached(values)
                history.restore(values)
                workers = futures.holders(values, build.cluster, workers)
            for node, shard, worker in zip(nodes, self.shards, workers, strict=True):
                node.key = shard.key
                node.worker = worker if build.cluster else None
        given = zip(nodes, values, parts, strict=True)
        return [Shard(build.graph.add_input(node, value), spans, node.worker) for node, value, spans in given]

    @staticmethod
    def _planned_worker(build: Build, shard: Shard, evenly: Node) -> int:
        """Where the shard was made, if it was placed. The cluster may have shrunk since."""
        if shard.worker is None or not build.cluster:
            return evenly.worker or 0
        return shard.worker % len(build.cluster)

    @property
    def client(self) -> Any:
        return self.values[0].client if is_future(self.values[0]) else None


def copy_blocks(source: Blocks, out: Blocks) -> None:
    out.copy_from(source)


def read_seconds(layout: Layout, local: bool = True) -> float:
    """For each entry of a saved tensor: its bytes, and a share of opening its chunk."""
    entry, chunk = LOCAL_READ_SECONDS if local else REMOTE_READ_SECONDS
    return entry + chunk / layout.block_entries
