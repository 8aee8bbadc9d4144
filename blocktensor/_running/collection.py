"""The side of a lazy tensor that Dask sees: one key for each stored block."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Refs, is_future
from blocksched.limits import cores
from blocksched.run import internals
from blocksched.run.annotations import Annotations
from blocksched.run.resources import Resources
from blocktensor import _native as native
from blocktensor._checks import TooLargeError, describe
from blocktensor._graph.build import Build
from blocktensor._graph.feed import Shard
from blocktensor._graph.placing import LEAST_SHARDS
from blocktensor._graph.recipes import Recipe, Stored
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._running import running
from blocktensor._storage.blocks import Blocks, Spans, ranks_of
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

MOST_KEYS = 2_000_000


def block_keys(name: str, layout: Layout) -> list[Key]:
    if layout.n_blocks > MOST_KEYS:
        raise TooLargeError(
            f"{describe(layout)} has {layout.n_blocks:,} blocks, too many for a Dask key each; "
            "use a larger block size, or the tensor's own compute(), persist() or save()"
        )
    return [(name, *index) for index in layout.indices().tolist()]


def _block(offset: int, size: int, shape: list[int], shard: Blocks) -> np.ndarray:
    block = shard.buffers[0][offset : offset + size].reshape(shape)
    block.flags.writeable = False
    return block


@dataclass(eq=False)
class Collection:
    """A recipe as Dask's own functions see it. Nothing here talks to a cluster."""

    recipe: Recipe
    memory_limit: int | None
    resources: Resources
    annotations: Annotations

    def build(self) -> Build:
        return running.new_build(self.resources, self.memory_limit)

    @functools.cached_property
    def name(self) -> str:
        """It covers all that the plan depends on, so that one key always stands for one task."""
        if isinstance(self.recipe, Keyed):
            return self.recipe.name
        kind = self.recipe.name.partition("-")[0]
        return f"{kind}-{token(self.recipe.name, self.memory_limit, self.resources, native.kernel())}"

    def keys(self) -> list[Key]:
        return block_keys(self.name, self.recipe.layout)

    @functools.cached_property
    def graph(self) -> Mapping[Key, Any]:
        """The recipe's tasks, and for each block one that takes it from its shard."""
        from dask.task_spec import Task, TaskRef

        from blocksched.run.dask_layer import for_dask

        keys, layout, build = self.keys(), self.recipe.layout, self.build()
        if isinstance(self.recipe, Keyed):
            build.graph.adopt(self.recipe.graph)
            return for_dask(build.graph, self.name, self.annotations)
        extents = layout.extents(layout.indices())
        build, shards = running.planned(build, lambda own: own.shards(self.recipe), self.recipe.nbytes)
        for shard in shards:
            offset = 0
            for rank in ranks_of(shard.spans).tolist():
                shape = extents[rank].tolist()
                take = functools.partial(_block, offset, math.prod(shape), shape)
                build.graph.adopted[keys[rank]] = Task(keys[rank], take, TaskRef(shard.key))
                offset += math.prod(shape)
        return for_dask(build.graph, self.name, self.annotations)


class Collections:
    """A recipe's collection for each client and set of annotations that it has met, and for running with no client.

    Each is planned once, for the workers that were known then, so that its keys and its graph always agree.
    """

    def __init__(self, recipe: Recipe, options: RunOptions) -> None:
        self._recipe, self._options = recipe, options
        self._by_client: dict[tuple[str | None, Annotations], Collection] = {}

    def current(self) -> Collection:
        options, call = self._options.annotated(), internals.sending_call()
        if call is not None and call.client is not None:
            options = dataclasses.replace(options, scheduler=call.client)
        client = running.client_for(self._recipe, options)
        client_id = None if client is None else client.id
        client_and_annotations = client_id, options.annotations
        if client_and_annotations not in self._by_client:
            resources = running.assumed_resources(self._recipe, options)
            planned = Collection(self._recipe, options.memory_limit, resources, options.annotations)
            self._by_client.setdefault(client_and_annotations, planned)
        return self._by_client[client_and_annotations]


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
    def is_in_this_process(self) -> bool:
        from dask.task_spec import DataNode

        return all(isinstance(value, np.ndarray | DataNode) for value in self.graph.values())

    @property
    def own_client(self) -> Any:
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
