"""A recipe says how to make a tensor's blocks. It becomes tasks only when the workers are known."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from blocksched.graph import Node, is_future, task_name
from blocksched.run import futures, history
from blocktensor._graph import placing
from blocktensor._graph.feed import Maker, Shard, label
from blocktensor._graph.placing import MOST_SHARDS
from blocktensor._graph.walking import readers_first
from blocktensor._names import token
from blocktensor._storage.blocks import Blocks, Fetch, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

if TYPE_CHECKING:
    from blocktensor._graph.build import Build

SHARED_SHARDS = 4
"""Threads share the memory, so a few shards serve them."""
LOCAL_READ_SECONDS = (2e-9, 3e-5)
"""For an entry and for a chunk, from the page cache."""
REMOTE_READ_SECONDS = (8e-8, 2e-3)
"""The same from an object store: 100 MB/s, and requests of 20 ms, ten at a time."""
LEAST_UPLOAD_BYTES = 5 << 18
"""A scheduler keeps its last thousand messages of under a megabyte for debugging, with the data that is in them."""


@dataclass(frozen=True, eq=False)
class Recipe(abc.ABC):
    layout: Layout
    dtype: np.dtype
    name: str
    memory_limit: int | None = field(default=None, kw_only=True)
    """The limit that it was made with. That of a run overrides it."""
    has_temporaries: ClassVar[bool] = False
    """Whether its tasks pass large arrays to each other. No two such recipes are worked on at once."""

    @abc.abstractmethod
    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        """Add tasks that pass every block to the sink."""

    def add_sources(self, build: Build) -> None:
        """Add the steps that must come before this one."""
        for source in self.inputs:
            if source.reader is None and not isinstance(source, Stored):
                build.shards(source)

    def maker(self, build: Build, once: bool) -> Maker | None:
        """If a step's tasks should compute the blocks that they need. `once` says that no two need the same."""
        return None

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
    def constant_bytes(self) -> int:
        """Of the arrays that every task and its `reader` need, and that so come to lie on each worker."""
        return 0

    @property
    def seconds(self) -> float:
        """A guess of its own work on one core, without that of its inputs."""
        return 0.0

    @property
    def inputs(self) -> tuple[Recipe, ...]:
        return ()

    @property
    def own_client(self) -> Any:
        """The client of the cluster that holds its data, if one does."""
        return None

    @property
    def client(self) -> Any:
        """The same, for the data of any recipe that leads to it."""
        clients = (recipe.own_client for recipe in leading_to(self))
        return next((client for client in clients if client is not None), None)

    def even_shards(self, least: int, most: int = MOST_SHARDS) -> list[Spans]:
        return placing.even_parts(self.layout, self.dtype, least, most)


def leading_to(last: Recipe, inputs_of: Callable[[Recipe], Sequence[Recipe]] = lambda own: own.inputs) -> list[Recipe]:
    """The recipe and all that it is made from, each once, and each before its inputs."""
    return readers_first(last, inputs_of, key=lambda recipe: recipe.name)


@dataclass(frozen=True, eq=False)
class Stored(Recipe):
    """Blocks that exist already."""

    @abc.abstractmethod
    def add_inputs(self, build: Build) -> list[Shard]: ...

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        """Its blocks reach another sink only as those of a copy."""
        assert type(sink) is Sink
        return build.shards(self)

    def spread_inputs(self, build: Build, mark: str, parts: Sequence[Spans]) -> list[Node]:
        name = task_name("input", token(self.name, build.mark, mark, len(parts)))
        sizes, nodes = placing.sizes_of(self.layout, self.dtype, parts), []
        for k, worker in enumerate(placing.spread_evenly(sizes, build.cluster)):
            index = label((parts[k][0][0], parts[k][-1][1]))
            nodes.append(Node((name, k), "input", "A", self.layout.order, index, bytes=sizes[k], worker=worker))
        return nodes


@dataclass(frozen=True, eq=False)
class InMemory(Stored):
    data: np.ndarray

    def add_inputs(self, build: Build) -> list[Shard]:
        least = min(placing.SHARDS_A_WORKER * len(build.cluster), self.nbytes // LEAST_UPLOAD_BYTES)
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
    def is_in_this_process(self) -> bool:
        return not is_future(self.values[0])

    @property
    def own_client(self) -> Any:
        return self.values[0].client if is_future(self.values[0]) else None


def copy_blocks(source: Blocks, out: Blocks) -> None:
    out.copy_from(source)


def read_seconds(layout: Layout, local: bool = True) -> float:
    """For each entry of a saved tensor: its bytes, and a share of opening its chunk."""
    entry, chunk = LOCAL_READ_SECONDS if local else REMOTE_READ_SECONDS
    return entry + chunk / layout.block_entries
