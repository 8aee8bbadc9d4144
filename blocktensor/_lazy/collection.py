"""The side of a lazy tensor that Dask sees: one key for each stored block."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Ref, Refs, is_future
from blocktensor._checks import TooLargeError, describe
from blocktensor._lazy.recipes import LEAST_SHARDS, Build, Recipe, Stored
from blocktensor._names import token
from blocktensor._planning.emit import Shard
from blocktensor._storage.blocks import Blocks, Spans, ranks_of
from blocktensor._storage.sink import Sink

MOST_KEYS = 2_000_000


def block_keys(recipe: Recipe) -> list[Key]:
    if recipe.layout.n_blocks > MOST_KEYS:
        raise TooLargeError(
            f"{describe(recipe.layout)} has {recipe.layout.n_blocks:,} blocks, too many for a Dask key each; "
            "use a larger block size, or the tensor's own compute(), persist() or save()"
        )
    return [(recipe.name, *index) for index in recipe.layout.indices().tolist()]


def _block(offset: int, size: int, shape: list[int], shard: Blocks) -> np.ndarray:
    block = shard.buffers[0][offset : offset + size].reshape(shape)
    block.flags.writeable = False
    return block


def dask_graph(recipe: Recipe, build: Build) -> dict[Key, Any]:
    """The tasks of `recipe`, and a key for each block of it and of the tensors that it is made from."""
    from dask.task_spec import Task, TaskRef

    if isinstance(recipe, Keyed):
        return dict(recipe.graph)
    block_keys(recipe)
    build.shards(recipe)
    graph = build.graph.to_dask()
    for tensor, shards in build.emitted.values():
        if isinstance(tensor, Keyed) or tensor.layout.n_blocks > MOST_KEYS:
            continue
        layout, keys = tensor.layout, block_keys(tensor)
        extents = layout.extents(layout.indices())
        for shard in shards:
            ranks = ranks_of(shard.spans)
            sizes = extents[ranks].prod(axis=1)
            places = zip(
                ranks.tolist(), (sizes.cumsum() - sizes).tolist(), sizes.tolist(), extents[ranks].tolist(), strict=True
            )
            for rank, *place in places:
                graph[keys[rank]] = Task(keys[rank], functools.partial(_block, *place), TaskRef(shard.key))
    return graph


@dataclass(frozen=True, eq=False)
class Keyed(Stored):
    """Blocks under a key each in a graph that Dask handed back, from `dask.persist` for one."""

    keys: Sequence[Key]
    graph: Mapping[Key, Any]

    def add_inputs(self, build: Build) -> list[Shard]:
        build.graph.adopt(self.graph)
        name, sink, shards = f"input-{token(self.name, build.salt, 'keyed')}", Sink(self.layout, self.dtype), []
        for k, spans in enumerate(self.even_shards(LEAST_SHARDS)):
            join, blocks = functools.partial(_join, sink, spans), Refs(tuple(self.keys[slice(*spans[0])]))
            shards.append(Shard(build.graph.add(self.node((name, k), "input", spans), join, blocks), spans))
        return shards

    @property
    def client(self) -> Any:
        return next((value.client for value in self.graph.values() if is_future(value)), None)


def _join(sink: Sink, spans: Spans, blocks: Sequence[np.ndarray]) -> Blocks:
    out = sink.allocate(spans)
    np.concatenate([block.reshape(-1) for block in blocks], out=out.buffers[0])
    return out


def joined(sink: Sink, blocks: Sequence[np.ndarray]) -> np.ndarray:
    return _join(sink, ((0, sink.layout.n_blocks),), blocks).buffers[0]


def _cull(graph: Any, keys: Any, **_: Any) -> Any:
    from dask.core import flatten
    from dask.highlevelgraph import HighLevelGraph

    layered = graph if isinstance(graph, HighLevelGraph) else HighLevelGraph({"tensor": graph}, {"tensor": set()})
    return layered.cull(set(flatten(keys)))


def own_optimizer() -> Callable[..., Any]:
    """A new one each time: Dask regroups collections that share an optimizer, and then mixes up their results."""
    return functools.partial(_cull)


def delayed(build: Build, result: Ref) -> Any:
    from blocktensor._lazy.value import Value

    return Value(result.key, build.graph.to_dask())
