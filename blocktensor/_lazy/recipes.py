"""A recipe says how to make a tensor's blocks. It becomes tasks only when the workers are known."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blocksched.graph import Node, Refs, TaskGraph, is_future
from blocksched.resources import Resources
from blocktensor._methods.problem import BYTES_PER_SECOND, Fetch
from blocktensor._names import token
from blocktensor._planning.emit import Feed, Shard, as_fetch
from blocktensor._storage.blocks import Blocks, Spans, entries_in, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES, Sink

MOST_SHARDS = 2048
LEAST_SHARDS = 48
"""For blocks that tasks make, so that no task needs most of them."""


@dataclass
class Build:
    """One graph in the making. `salt` keeps its keys apart from those of other runs on a cluster."""

    resources: Resources
    memory_limit: int | None = None
    salt: str = ""
    graph: TaskGraph = field(default_factory=TaskGraph)
    emitted: dict[str, tuple[Recipe, list[Shard]]] = field(default_factory=dict)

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
        count = min(most, max(least, -(-self.nbytes // SHARD_BYTES)))
        return [(span,) for span in even_spans(self.layout.n_blocks, count)]

    def node(self, key: Any, kind: str, spans: Spans, layer: str = "A") -> Node:
        first, last = spans[0][0], spans[-1][1] - 1
        index = f"{first}-{last}" if first < last else str(first)
        size = entries_in(self.layout, spans) * self.dtype.itemsize
        return Node(key, kind, layer, self.layout.order, index, bytes=size)


@dataclass(frozen=True, eq=False)
class Stored(Recipe):
    """Blocks that exist already."""

    @abc.abstractmethod
    def add_inputs(self, build: Build) -> list[Shard]: ...

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        shards = self.add_inputs(build)
        if type(sink) is Sink:
            return shards
        name, copies = f"write-{token(self.name, build.salt)}", []
        for k, shard in enumerate(shards):
            node = self.node((name, k), "write", shard.spans)
            node.seconds = node.bytes / BYTES_PER_SECOND
            make = functools.partial(_make, copy_blocks, sink, shard.spans, [shard.spans])
            copies.append(Shard(build.graph.add(node, make, Refs((shard.key,))), shard.spans))
        return copies


@dataclass(frozen=True, eq=False)
class InMemory(Stored):
    data: np.ndarray

    def add_inputs(self, build: Build) -> list[Shard]:
        # Threads share the memory, so a few shards serve them.
        parts = self.even_shards(1, MOST_SHARDS if build.resources.remote else 4)
        name, shards = f"input-{token(self.name, build.salt, len(parts))}", []
        for k, (spans, blocks) in enumerate(zip(parts, self.values(parts), strict=True)):
            shards.append(Shard(build.graph.add_input(self.node((name, k), "input", spans), blocks), spans))
        return shards

    def values(self, parts: list[Spans]) -> list[Any]:
        views = Blocks.within(self.layout, self.data).runs(tuple(span for (span,) in parts))
        return [Blocks.wrap(self.layout, spans, view) for spans, view in zip(parts, views, strict=True)]


@dataclass(frozen=True, eq=False)
class Persisted(Stored):
    """Each value is a future, or the blocks themselves."""

    shards: Sequence[Shard]
    values: Sequence[Any]

    def add_inputs(self, build: Build) -> list[Shard]:
        for shard, value in zip(self.shards, self.values, strict=True):
            build.graph.add_input(self.node(shard.key, "input", shard.spans), value)
        return list(self.shards)

    @property
    def client(self) -> Any:
        return self.values[0].client if is_future(self.values[0]) else None


@dataclass(frozen=True, eq=False)
class Filled(Recipe):
    """Blocks made by ``fill(*constants, *operands' blocks, out)``.

    An operand gives the same blocks as `out`, or all of its blocks if `whole`, or those that `needs` names for it.
    """

    fill: Callable[..., None]
    kind: str = "input"
    seconds_per_entry: float = 5e-9
    flops_per_entry: int = 0
    constants: Mapping[str, Any] = field(default_factory=dict)
    operands: tuple[Recipe, ...] = ()
    whole: bool = False
    parts: Sequence[Spans] | None = None
    needs: Callable[[Spans], Sequence[Spans]] | None = None

    @property
    def inputs(self) -> tuple[Recipe, ...]:
        return self.operands

    @property
    def reader(self) -> Fetch | None:
        if self.constants or self.operands:
            return None
        return functools.partial(_read, self.fill, Sink(self.layout, self.dtype))

    @property
    def reading_seconds(self) -> float | None:
        return None if self.reader is None else self.seconds_per_entry * self.layout.n_entries

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        feeds = [Feed(operand.reader or build.shards(operand)) for operand in self.operands]
        mark = token(self.name, build.salt, [feed.shards[0].key for feed in feeds if feed.shards])
        constants = [build.graph.add_constant(key + build.salt, value) for key, value in self.constants.items()]
        shards = []
        for k, spans in enumerate(self.parts or self.even_shards(LEAST_SHARDS)):
            node = self.node((f"{self.kind}-{mark}", k), self.kind, spans)
            entries = node.bytes // self.dtype.itemsize
            node.seconds, node.flops = entries * self.seconds_per_entry, entries * self.flops_per_entry
            wanted = [((0, operand.layout.n_blocks),) if self.whole else spans for operand in self.operands]
            wanted = list(self.needs(spans)) if self.needs else wanted
            sources = [feed.argument(own) for feed, own in zip(feeds, wanted, strict=True)]
            make = functools.partial(_make, self.fill, sink, spans, wanted)
            shards.append(Shard(build.graph.add(node, make, *constants, *sources), spans))
        return shards


def _make(fill: Callable[..., None], sink: Sink, spans: Spans, wanted: Sequence[Spans], *arguments: Any) -> Any:
    constants = len(arguments) - len(wanted)
    operands = (as_fetch(given)(own) for given, own in zip(arguments[constants:], wanted, strict=True))
    out = sink.allocate(spans)
    fill(*arguments[:constants], *operands, out)
    return sink.finish(out)


def _read(fill: Callable[..., None], sink: Sink, spans: Spans) -> Blocks:
    return _make(fill, sink, spans, ())


def copy_blocks(source: Blocks, out: Blocks) -> None:
    out.copy_from(source)


def read_seconds(layout: Layout) -> float:
    """For each entry of a file: its bytes, and a share of opening its chunk."""
    return 2e-9 + 3e-5 / layout.block_entries
