"""A recipe says how to make a tensor's blocks. It becomes tasks only when the workers are known."""

from __future__ import annotations

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from blocksched.graph import Node, Refs, is_future, task_name
from blocksched.run import futures, history
from blocktensor._graph import placing
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._graph.feed import Maker, Shard, label
from blocktensor._graph.placing import MOST_SHARDS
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
    terms: Any = field(default=None, kw_only=True)
    """The `Terms` that the tensor is the sum of, if known. With them, `_unformed` can do without its blocks."""
    has_temporaries: ClassVar[bool] = False
    """Whether its tasks pass large arrays to each other. No two such recipes are worked on at once."""

    @abc.abstractmethod
    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        """Add tasks that pass every block to the sink."""

    def chosen(self, build: Build) -> Recipe:
        """The recipe to emit for this tensor, now that the workers and the limit are known."""
        return self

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
        return placing.even_parts(self.layout, self.dtype, least, most)

    def nodes(self, kind: str, mark: str, parts: Sequence[Spans], sink: Sink | None = None) -> list[Node]:
        sizes, name, nodes = placing.sizes_of(self.layout, self.dtype, parts), task_name(kind, mark), []
        for k, (spans, size) in enumerate(zip(parts, sizes, strict=True)):
            index = label((spans[0][0], spans[-1][1]))
            nodes.append(Node((name, k), kind, "A", self.layout.order, index, bytes=size, kept=not sink or sink.keeps))
        return nodes

    def spread_inputs(self, build: Build, mark: str, parts: Sequence[Spans]) -> list[Node]:
        nodes = self.nodes("input", token(self.name, build.mark, mark, len(parts)), parts)
        for node, worker in zip(nodes, placing.spread_evenly([n.bytes for n in nodes], build.cluster), strict=True):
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
            make = functools.partial(placing.make_blocks, copy_blocks, sink, shard.spans, [shard.spans])
            copies.append(Shard(build.graph.add(node, make, Refs((shard.key,))), shard.spans, shard.worker))
        return copies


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
    def client(self) -> Any:
        return self.values[0].client if is_future(self.values[0]) else None


def copy_blocks(source: Blocks, out: Blocks) -> None:
    out.copy_from(source)


def read_seconds(layout: Layout, local: bool = True) -> float:
    """For each entry of a saved tensor: its bytes, and a share of opening its chunk."""
    entry, chunk = LOCAL_READ_SECONDS if local else REMOTE_READ_SECONDS
    return entry + chunk / layout.block_entries
