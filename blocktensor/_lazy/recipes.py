"""A recipe says how to make a tensor's blocks. It becomes tasks only when the workers are known."""

from __future__ import annotations

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from blocksched import futures
from blocksched.graph import Key, Node, Refs, TaskGraph, is_future
from blocksched.resources import Resources, Worker
from blocktensor._methods.problem import Fetch
from blocktensor._methods.timing import BYTES_PER_SECOND
from blocktensor._names import token
from blocktensor._planning import nearby
from blocktensor._planning.feed import Feed, Shard, task_name
from blocktensor._planning.nearby import LEAST_SHARDS as LEAST_SHARDS
from blocktensor._planning.nearby import MOST_SHARDS
from blocktensor._planning.tasks import label
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

SHARED_SHARDS = 4
"""Threads share the memory, so a few shards serve them."""
LOCAL_READ_SECONDS = (2e-9, 3e-5)
"""For an entry and for a chunk, from the page cache."""
REMOTE_READ_SECONDS = (8e-8, 2e-3)
"""The same from an object store: 100 MB/s, and requests of 20 ms, ten at a time."""
LEAST_UPLOAD_BYTES = 256 << 10
"""A smaller piece costs more to submit than to send."""


@dataclass
class Build:
    """One graph in the making. `salt` keeps its keys apart from those of other runs on a cluster."""

    resources: Resources
    memory_limit: int | None = None
    salt: str = ""
    graph: TaskGraph = field(default_factory=TaskGraph)
    emitted: dict[str, tuple[Recipe, list[Shard]]] = field(default_factory=dict)
    latest: list[Key] = field(default_factory=list)
    """The tasks that end the last product."""

    @property
    def cluster(self) -> tuple[Worker, ...]:
        return self.resources.cluster

    @functools.cached_property
    def mark(self) -> str:
        """What, besides a recipe and its inputs' shards, decides its tasks."""
        sizes = [(worker.threads, worker.memory) for worker in self.cluster]
        return token(self.salt, self.resources.workers, self.resources.remote, self.memory_limit, sizes)

    def feed(self, recipe: Recipe) -> Feed:
        """Tasks read the blocks for themselves if they can."""
        return Feed(recipe.layout, recipe.dtype, recipe.reader or self.shards(recipe))

    def shards(self, recipe: Recipe) -> list[Shard]:
        """Tasks whose results are the recipe's blocks, added once."""
        if recipe.name not in self.emitted:
            self.emitted[recipe.name] = recipe, recipe.emit(self, Sink(recipe.layout, recipe.dtype))
        return self.emitted[recipe.name][1]


@dataclass(frozen=True, eq=False)
class Recipe(abc.ABC):
    layout: Layout
    dtype: np.dtype
    name: str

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
    def lineage(self) -> list[Recipe]:
        """The recipes that this one is made from, directly or not."""
        found: dict[int, Recipe] = {}
        pending = list(self.inputs)
        while pending:
            if id(recipe := pending.pop()) not in found:
                found[id(recipe)] = recipe
                pending += recipe.inputs
        return list(found.values())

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
        shards = self.add_inputs(build)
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
        parts, values, count = [shard.spans for shard in self.shards], self.values, len(build.cluster)
        nodes = self.spread_inputs(build, token(self.shards[0].key), parts)
        if is_future(values[0]):
            values = futures.attached(values)
            planned = [
                (s.worker if s.worker is not None else n.worker or 0) % max(1, count)
                for s, n in zip(self.shards, nodes, strict=True)
            ]
            for node, shard, worker in zip(
                nodes, self.shards, futures.holders(values, build.cluster, planned), strict=True
            ):
                node.key, node.worker = shard.key, worker if count else None
        given = zip(nodes, values, parts, strict=True)
        return [Shard(build.graph.add_input(node, value), spans, node.worker) for node, value, spans in given]

    @property
    def client(self) -> Any:
        return self.values[0].client if is_future(self.values[0]) else None


def copy_blocks(source: Blocks, out: Blocks) -> None:
    out.copy_from(source)


def read_seconds(layout: Layout, local: bool = True) -> float:
    """For each entry of a saved tensor: its bytes, and a share of opening its chunk."""
    entry, chunk = LOCAL_READ_SECONDS if local else REMOTE_READ_SECONDS
    return entry + chunk / layout.block_entries
