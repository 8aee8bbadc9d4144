"""The side of a lazy tensor that Dask sees: one key for each stored block."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Refs, is_future
from blocksched.limits import cores
from blocktensor._checks import TooLargeError, describe
from blocktensor._lazy import running
from blocktensor._lazy.recipes import LEAST_SHARDS, Build, Recipe, Stored
from blocktensor._options import RunOptions
from blocktensor._planning.feed import Shard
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


def dask_graph(recipe: Recipe, options: RunOptions) -> Mapping[Key, Any]:
    """The tasks of `recipe`, and a key for each block of it and of the tensors that it is made from."""
    if isinstance(recipe, Keyed):
        return dict(recipe.graph)
    block_keys(recipe)
    with running.describing(recipe, options) as (runner, build):
        name = build.shards(recipe)[0].key[0]
        _add_block_keys(build)
        return runner.for_dask(build.graph, name)


def _add_block_keys(build: Build) -> None:
    from dask.task_spec import Task, TaskRef

    graph = build.graph.adopted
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


@dataclass(frozen=True, eq=False)
class Keyed(Stored):
    """Blocks under a key each in a graph that Dask handed back, from `dask.persist` for one."""

    keys: Sequence[Key]
    graph: Mapping[Key, Any]

    def add_inputs(self, build: Build) -> list[Shard]:
        build.graph.adopt(self.graph)
        parts, sink, shards = self.even_shards(LEAST_SHARDS), Sink(self.layout, self.dtype), []
        for spans, node in zip(parts, self.spread_inputs(build, "keyed", parts), strict=True):
            join, blocks = functools.partial(_join, sink, spans), Refs(tuple(self.keys[slice(*spans[0])]))
            shards.append(Shard(build.graph.add(node, join, blocks), spans, node.worker))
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


def default_get(client: Any) -> Callable[..., Any]:
    """What Dask's own functions run on, if they are given no scheduler."""
    return _get_on_threads if client is None else client.get


def _get_on_threads(graph: Any, keys: Any, num_workers: int | None = None, **given: Any) -> Any:
    """Dask keeps one pool for ever, and in a forked process that pool has no threads."""
    import dask.threaded

    if given.get("pool") or dask.config.get("pool", None):
        return dask.threaded.get(graph, keys, **given)
    with ThreadPoolExecutor(num_workers or dask.config.get("num_workers", None) or cores()) as pool:
        return dask.threaded.get(graph, keys, **given | {"pool": pool})
