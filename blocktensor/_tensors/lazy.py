"""A tensor whose blocks are yet to be made: a Dask collection."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from blocksched.analysis import to_networkx
from blocksched.export import export
from blocksched.graph import Key, Ref, TaskGraph
from blocktensor._checks import allocate, fits_in_memory, one_of
from blocktensor._files.store import Path
from blocktensor._lazy import collection, reductions, running
from blocktensor._lazy.recipes import Build, Filled, Recipe
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._storage.indexing import block_index, entry_index
from blocktensor._storage.packed import PACKED_ORDERS
from blocktensor._storage.sink import Sink
from blocktensor._tensors.base import Tensor
from blocktensor._tensors.memory import BlockTensor


class LazyBlockTensor(Tensor):
    """A symmetric tensor as a Dask collection, with a key ``(name, i0, ..., i_{m-1})`` for each stored block.

    Get one from ``A.lazy()``, from ``lazy=True``, or from a product with a lazy tensor. Arithmetic
    gives a lazy tensor; indexing, `block`, `norm` and `inner` give a ``dask.delayed`` value.
    Run options given when it was built are the defaults of `compute`, `persist` and `save`.
    """

    def __init__(self, recipe: Recipe, options: RunOptions | None = None) -> None:
        if not isinstance(recipe, Recipe):
            raise TypeError("make a LazyBlockTensor with A.lazy(), or by passing lazy=True")
        self._recipe, self._options = recipe, options or RunOptions()
        self._layout, self._dtype = recipe.layout, recipe.dtype

    @property
    def name(self) -> str:
        """The first item of each block's key."""
        return self._recipe.name

    def lazy(self) -> LazyBlockTensor:
        """Return this tensor itself."""
        return self

    def compute(
        self,
        *,
        scheduler: Any = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        progress: bool | None = None,
        num_workers: int | None = None,
    ) -> BlockTensor:
        """Run the tasks and gather the blocks into memory.

        Parameters
        ----------
        scheduler, workers, memory_limit, progress
            Run options; see `sttsm`.
        num_workers : int, optional
            Dask's name for `workers`.
        """
        options = RunOptions.checked(scheduler, num_workers if workers is None else workers, memory_limit, progress)
        return BlockTensor(self._layout, running.compute(self._recipe, options.over(self._options)))

    def persist(
        self,
        *,
        scheduler: Any = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        progress: bool | None = None,
        num_workers: int | None = None,
    ) -> LazyBlockTensor:
        """Run the tasks, wait for them, and return a lazy tensor that holds the blocks.

        With a Client they stay on its workers; otherwise they come to this process.
        The options are those of `compute`.
        """
        options = RunOptions.checked(scheduler, num_workers if workers is None else workers, memory_limit, progress)
        return LazyBlockTensor(running.persist(self._recipe, options.over(self._options)))

    def save(
        self,
        path: Path,
        overwrite: bool = False,
        *,
        scheduler: Any = None,
        workers: int | None = None,
        memory_limit: int | str | None = None,
        progress: bool | None = None,
    ) -> None:
        """Run the tasks, each writing its own blocks to a Zarr group. The tensor need not fit in memory.

        Parameters
        ----------
        path : path or fsspec URL
            Every worker must see it.
        overwrite : bool
            Replace a tensor saved there. It stays whole until the new one is complete.
        scheduler, workers, memory_limit, progress
            Run options; see `sttsm`.
        """
        options = RunOptions.checked(scheduler, workers, memory_limit, progress)
        running.save(self._recipe, path, overwrite, options.over(self._options))

    def to_dense(self) -> np.ndarray:
        """Compute the tensor and return the dense array."""
        fits_in_memory(self._dense_bytes, "the dense array", "use compute(), save() or indexing")
        return self.compute().to_dense()

    def to_packed(self, layout: str = "lex") -> np.ndarray:
        """Compute the tensor and return its unique entries in "lex" or "colex" order."""
        one_of(layout, "layout", PACKED_ORDERS)
        return self.compute().to_packed(layout)

    def __getitem__(self, key: Any) -> Any:
        return self._delayed(reductions.entries, entry_index(self._layout, key))

    def block(self, index: Any) -> Any:
        """Return a block of the dense tensor, delayed. The index may be in any order."""
        return self._delayed(reductions.block, block_index(self._layout, index))

    def norm(self) -> Any:
        """Return the Frobenius norm of the dense tensor, delayed."""
        return self._delayed(reductions.norm)

    def inner(self, other: Any) -> Any:
        """Return the sum of the products of all entries with those of `other`, delayed."""
        left, right = self._pair(other)
        return left._delayed(reductions.inner, right._recipe)

    def to_networkx(self) -> Any:
        """Return the tasks that make this tensor as a ``networkx.DiGraph``; see `Plan.to_networkx`."""
        return to_networkx(self._task_graph())

    def visualize(self, filename: str | os.PathLike[str] | None = None) -> Any:
        """Draw the tasks that make this tensor; see `Plan.visualize`."""
        graph = self._task_graph()
        return export(graph, filename, f"{len(graph.nodes):,} tasks for a tensor of shape {self.shape}")

    def _build(self) -> Build:
        return Build(running.expected_resources(self._recipe, self._options), self._options.memory_limit)

    def _task_graph(self) -> TaskGraph:
        build = self._build()
        build.shards(self._recipe)
        return build.graph

    def _delayed(self, add: Callable[..., Ref], *arguments: Any) -> Any:
        build = self._build()
        return collection.delayed(build, add(build, self._recipe, *arguments))

    def _filled(self, name: Any, fill: Callable[..., None], dtype: np.dtype, *others: Any) -> LazyBlockTensor:
        operands = (self._recipe, *(other._recipe for other in others))
        named = f"arithmetic-{token(name, [operand.name for operand in operands])}"
        recipe = Filled(self._layout, dtype, named, fill, "write", 2e-9, 1, operands=operands)
        return LazyBlockTensor(recipe, functools.reduce(RunOptions.over, (t._options for t in (self, *others))))

    def _aligned(self, other: Tensor) -> tuple[Any, Any]:
        if isinstance(other, BlockTensor):
            return self, other.reblock(self.block_size).lazy()
        if other.block_size != self.block_size:
            raise ValueError(
                f"lazy tensors must share a block size, but these have {self.block_size} and {other.block_size}; "
                "build both with the same block_size="
            )
        return self, other

    @functools.cached_property
    def _graph(self) -> dict[Key, Any]:
        return collection.dask_graph(self._recipe, self._build())

    def __dask_graph__(self) -> dict[Key, Any]:
        return self._graph

    def __dask_keys__(self) -> list[Key]:
        return collection.block_keys(self._recipe)

    def __dask_tokenize__(self) -> str:
        return self.name

    @property
    def __dask_scheduler__(self) -> Callable[..., Any]:
        import dask.threaded

        client = self._recipe.client
        return dask.threaded.get if client is None else client.get

    @functools.cached_property
    def __dask_optimize__(self) -> Callable[..., Any]:
        return collection.own_optimizer()

    def __dask_postcompute__(self) -> tuple[Callable[..., BlockTensor], tuple[Any, ...]]:
        allocate(self._layout, self._dtype)  # refuses a result that cannot fit, before any work
        return _finalize, (Sink(self._layout, self._dtype),)

    def __dask_postpersist__(self) -> tuple[Callable[..., LazyBlockTensor], tuple[Any, ...]]:
        return _rebuild, (Sink(self._layout, self._dtype), self.name)


def _finalize(blocks: list[np.ndarray], sink: Sink) -> BlockTensor:
    return BlockTensor(sink.layout, collection.joined(sink, blocks))


def _rebuild(
    graph: Mapping[Key, Any], sink: Sink, name: str, rename: Mapping[str, str] | None = None
) -> LazyBlockTensor:
    name = (rename or {}).get(name, name)
    keys = [(name, *index) for index in sink.layout.indices().tolist()]
    if not all(key in graph for key in keys):
        raise ValueError(
            "Dask handed this tensor the results of another collection, which happens when collections of "
            "different types alternate in one call; persist them one at a time"
        )
    return LazyBlockTensor(collection.Keyed(sink.layout, sink.dtype, name, keys, dict(graph)))
