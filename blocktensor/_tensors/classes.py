"""The tensor in memory and the lazy tensor. Each turns into the other, so they share a module."""

from __future__ import annotations

import functools
import operator
import os
import uuid
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from blocksched.graph import Key, Ref, TaskGraph
from blocksched.report.analysis import task_count, to_networkx
from blocksched.report.export import export
from blocktensor._algebra import reductions, selecting, sums
from blocktensor._checks import allocate, fits_in_memory, no_overflow, readable, working_dtype
from blocktensor._graph.recipes import InMemory, Persisted, Recipe
from blocktensor._labels import ByMode
from blocktensor._names import token
from blocktensor._options import Run, RunOptions, run_options
from blocktensor._pickles import calls
from blocktensor._pickles.calls import Call, noted
from blocktensor._running import collection, running
from blocktensor._running.small_calls import made_here
from blocktensor._shortcuts import pairs
from blocktensor._storage.alignment import realigned
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.gathering import Selection, dense_blocks
from blocktensor._storage.indexing import block_index
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.sink import Sink
from blocktensor._tensors import converting, exporting
from blocktensor._tensors.base import NO_OPTIONS, Tensor
from blocktensor._tensors.numpy_functions import OnClassOnly

if TYPE_CHECKING:
    import dask.array
    from dask.delayed import Delayed

    from blocktensor._functions.plan import Plan

_HASHED = np.linspace(0, 1, 16, endpoint=False)
"""Where along a mode the entries lie that go into a hash."""


class BlockTensor(Tensor[np.inexact, np.ndarray]):
    """A symmetric tensor in memory, stored by its unique blocks. It never changes.

    Make one with `from_dense`, `from_packed`, `from_function`, `random`, `load` or `moment`.
    It supports ``A[i, j, k]`` with indices in any order, slices, ``+``, ``-`` and ``*`` entry by entry,
    ``*`` and ``/`` by a number, ``==``, which gives one bool, and ``np.asarray``.
    Its methods run in the calling thread, unless they are given run options.
    """

    _is_lazy = False

    def __init__(self, layout: Layout, data: np.ndarray) -> None:
        if not isinstance(layout, Layout):
            raise TypeError("make a BlockTensor with from_dense, from_packed, from_function, random or load")
        data = realigned(data)
        data.flags.writeable = False
        self._layout, self._dtype, self._data = layout, data.dtype, data

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockTensor, (self._layout, self._data), {"_written": self._written, "_mode_labels": self._mode_labels}

    def __sizeof__(self) -> int:  # dask.sizeof falls back on this
        return self.nbytes

    @functools.cached_property
    def _name(self) -> str:
        return f"blocktensor-{token(self._layout, self._data)}"

    def __dask_tokenize__(self) -> str:
        return _with_labels(self._name, self._mode_labels)

    @property
    def _blocks(self) -> Blocks:
        return Blocks.within(self._layout, self._data)

    @property
    def _recipe(self) -> InMemory:
        """For one run, which needs no name that follows from the entries."""
        return InMemory(self._layout, self._dtype, uuid.uuid4().hex, self._data)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """Equal tensors may differ in dtype, block size and symmetry, so it is that of a few entries."""
        index = tuple((_HASHED * (mode + 1) * n).astype(int) % n for mode, n in enumerate(self.shape))
        return hash((self.shape, *self[index].tolist()))

    def copy(self) -> BlockTensor:
        """Return an equal tensor with memory of its own."""
        return filled(self._layout, self._dtype, lambda out: out.copy_from(self._blocks))._like(self)

    def block(self, index: Any) -> np.ndarray:
        """Return a block of the dense tensor, as a read-only view.

        Parameters
        ----------
        index : tuple of int
            The block's index in each mode, in any order.
        """
        return next(dense_blocks(self._blocks, np.array([block_index(self._layout, index)])))

    def to_dense(self, **run: Unpack[Run]) -> np.ndarray:
        """Return the dense array. One that cannot fit in memory is refused.

        Parameters
        ----------
        **run
            Run options; see `sttsm`. The array is written by `workers` threads of this process, or by one for "sync".
        """
        options = run_options(self, run)
        fits_in_memory(self._dense_bytes, "the dense array", "use to_packed(), to_dask_array() or indexing")
        out = np.empty(self.shape, self.dtype)
        self._expand(out, options)
        return out

    def _expand(self, out: np.ndarray, options: RunOptions = NO_OPTIONS) -> None:
        converting.expand(self._layout, self._data, out, options)

    def norm(self, **run: Unpack[Run]) -> float:
        """Return the Frobenius norm of the dense tensor."""
        if (options := run_options(self, run)) != NO_OPTIONS:
            return self._value(options, reductions.norm)
        return float(no_overflow(np.array([sums.norm(self._blocks)]))[0])

    def lazy(self) -> LazyBlockTensor:
        """Return this tensor as a Dask collection, without copying it."""
        recipe = InMemory(self._layout, self._dtype, self._name, self._data)
        return noted(LazyBlockTensor(recipe)._like(self)._as_s8(self._came_as_s8), ".lazy", [self])

    def _tensor(self, recipe: Recipe, options: RunOptions) -> BlockTensor:
        if options == NO_OPTIONS:
            return BlockTensor(recipe.layout, made_here(recipe))._like(self)
        return BlockTensor(recipe.layout, running.compute(recipe, options))._like(self)

    def _value(self, options: RunOptions, add: Callable[..., Ref], *arguments: Any) -> Any:
        return running.evaluate(self._recipe, options, lambda build, recipe: add(build, recipe, *arguments))

    def _reduced(self, function: Any, combine: Any, options: RunOptions, *others: Any) -> Any:
        if options != NO_OPTIONS:
            return super()._reduced(function, combine, options, *others)
        with np.errstate(all="ignore"):
            return combine([function(*(tensor._blocks for tensor in (self, *others)))])

    def _selected(self, selection: Selection, options: RunOptions) -> Any:
        return selection.read(self._blocks) if options == NO_OPTIONS else super()._selected(selection, options)

    def _operand(self, array: np.ndarray) -> BlockTensor:
        return _from_array(array, self._layout)


def _with_labels(name: str, labels: ByMode) -> str:
    return f"{name}-{token(repr(labels))}" if labels else name


def _from_array(array: np.ndarray, layout: Layout) -> BlockTensor:
    return BlockTensor(layout, converting.stored_data(array, layout, working_dtype(array.dtype)))


def filled(layout: Layout, dtype: np.dtype, fill: Callable[[Blocks], None]) -> BlockTensor:
    data = allocate(layout, dtype)
    fill(Blocks.within(layout, data))
    return BlockTensor(layout, data)


class LazyBlockTensor(Tensor["Delayed", "Delayed"]):
    """A symmetric tensor as a Dask collection, with a key ``(name, i0, ..., i_{m-1})`` for each stored block.

    Get one from ``A.lazy()``, from ``lazy=True``, or from a product with a lazy tensor. Arithmetic
    gives a lazy tensor. Indexing, sums and other small results are ``dask.delayed`` values;
    so is the answer to ``==``, which ``if`` and ``in`` compute.
    Run options given when it was built are the defaults of `compute`, `persist` and `save`.
    """

    _is_lazy = True
    _file_version: Any = None
    """Of the file that this very tensor was loaded from."""

    def __init__(self, recipe: Recipe, options: RunOptions | None = None) -> None:
        if not isinstance(recipe, Recipe):
            raise TypeError("make a LazyBlockTensor with A.lazy(), or by passing lazy=True")
        self._made_by, self._options = recipe, options or NO_OPTIONS
        if not isinstance(recipe, Persisted | collection.Keyed):  # those have no tasks left to annotate
            self._options = self._options.annotated()
        self._layout, self._dtype = recipe.layout, recipe.dtype

    def __hash__(self) -> int:
        return hash(self._recipe.name)

    @functools.cached_property
    def _call(self) -> Call:
        """The public call that made it, which that call sets. A persisted tensor has none."""
        return Call(calls.AS_IT_IS, arguments=(_WithRecipe(self._recipe),))

    def __reduce__(self) -> tuple[Any, ...]:
        facts = {
            "shape": self.shape,
            "symmetry": self.symmetry,
            "block_size": self.block_size,
            "dtype": self.dtype.name,
            "options": running.portable(self._options).keywords,
            "labels": self._mode_labels,
            "written": self._written,
            "unit": self._unit,
            "came_as_s8": self._came_as_s8,
        }
        return calls.tensor, (self._call.listed(), facts)

    @classmethod
    def _unpickled(cls, call: Call, facts: Mapping[str, Any]) -> LazyBlockTensor:
        tensor = cls.__new__(cls)
        tensor._layout = Layout(facts["shape"], facts["symmetry"], facts["block_size"])
        tensor._dtype, tensor._options = np.dtype(facts["dtype"]), RunOptions(**facts["options"])
        tensor._call, tensor._unit = call, facts["unit"]
        return tensor._labelled(facts["labels"])._as_written(facts["written"])._as_s8(facts["came_as_s8"])

    @functools.cached_property
    def _made_by(self) -> Recipe:
        """One that was unpickled has no recipe until it is used."""
        return self._call.made_again().reblock(self.block_size)._recipe

    def __setstate__(self, state: dict[str, Any]) -> None:
        """For the pickles of earlier releases."""
        from blocktensor._pickles.old_objects import upgrade  # which imports this module

        vars(self).update(state)
        upgrade(self._recipe)

    def __copy__(self) -> LazyBlockTensor:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> LazyBlockTensor:
        return self.copy()

    # Dask takes the slices of whatever has this attribute for arrays, and ours are delayed.
    __array_function__: Any = OnClassOnly(Tensor.__array_function__)

    @property
    def _recipe(self) -> Recipe:
        return self._made_by

    @property
    def name(self) -> str:
        """The first item of each block's key. It follows from the inputs, and from the workers that are planned for."""
        return self._collections.current().name

    def lazy(self) -> LazyBlockTensor:
        """Return this tensor itself."""
        return self

    def copy(self) -> LazyBlockTensor:
        """Return an equal lazy tensor, which shares this one's tasks."""
        return noted(self._tensor(self._recipe, self._options)._as_s8(self._came_as_s8), ".copy", [self])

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
        data = running.compute(self._recipe, options.over(self._options))
        return BlockTensor(self._layout, data)._like(self)._as_s8(self._came_as_s8)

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
        persisted = running.persist(self._recipe, options.over(self._options))
        return self._tensor(persisted, NO_OPTIONS)._as_s8(self._came_as_s8)

    def to_dense(self, **run: Unpack[Run]) -> np.ndarray:
        """Compute the tensor, with the options of `compute`, and return the dense array."""
        fits_in_memory(self._dense_bytes, "the dense array", "use compute(), save(), to_dask_array() or indexing")
        options, out = run_options(self, run), np.empty(self.shape, self.dtype)
        exporting.fill_dense(self._recipe, options, out)
        return out

    def to_dask_array(self, chunks: Any = None) -> dask.array.Array:
        planned = self._collections.current()
        return selecting.dense_array(planned.build(), self._recipe, chunks, planned.annotations)

    def block(self, index: Any) -> Delayed:
        """Return a block of the dense tensor, delayed. The index may be in any order."""
        index = block_index(self._layout, index)
        return noted(self._value(self._options, reductions.block, index), ".block", [self], index)

    def norm(self, **run: Unpack[Run]) -> Delayed:
        """Return the Frobenius norm of the dense tensor, delayed."""
        return noted(self._value(run_options(self, run), pairs.norm), ".norm", [self])

    def plan(self, **options: Any) -> Plan:
        """Return the plan of this lazy product, without running it. The options are those of `blocktensor.plan`."""
        from blocktensor._functions.plan import plan  # which imports this module

        return plan(self, **options)

    def to_networkx(self) -> Any:
        """Return the tasks that make this tensor as a ``networkx.DiGraph``; see `Plan.to_networkx`."""
        return to_networkx(self._task_graph())

    def visualize(self, filename: str | os.PathLike[str] | None = None) -> Any:
        """Draw the tasks that make this tensor; see `Plan.visualize`."""
        graph = self._task_graph()
        return export(graph, filename, f"{task_count(graph)} for a tensor of shape {self.shape}")

    def _task_graph(self) -> TaskGraph:
        build = running.describing(self._recipe, self._options)
        build.shards(self._recipe)
        return build.graph

    def _tensor(self, recipe: Recipe, options: RunOptions) -> LazyBlockTensor:
        return LazyBlockTensor(recipe, options)._like(self)

    def _value(self, options: RunOptions, add: Callable[..., Ref], *arguments: Any) -> Delayed:
        from blocktensor._running.value import (
            Question,  # imports Dask
            Value,  # imports Dask
        )

        readable(self._layout, self._dtype)
        return Value.asked(Question(self._recipe, options, add, arguments))

    def _operand(self, array: np.ndarray) -> BlockTensor:
        return _from_array(array, self._layout)

    @functools.cached_property
    def _collections(self) -> collection.Collections:
        return collection.Collections(self._recipe, self._options)

    def __dask_graph__(self) -> Mapping[Key, Any]:
        return self._collections.current().graph

    def __dask_keys__(self) -> list[Key]:
        return self._collections.current().keys()

    def __dask_layers__(self) -> tuple[str]:
        return (self.name,)

    def __dask_tokenize__(self) -> str:
        return _with_labels(self._recipe.name, self._mode_labels)

    @property
    def __dask_scheduler__(self) -> Callable[..., Any]:
        return collection.default_get(self._recipe.client)

    @functools.cached_property
    def __dask_optimize__(self) -> Callable[..., Any]:
        return collection.own_optimizer()

    def __dask_postcompute__(self) -> tuple[Callable[..., BlockTensor], tuple[Any, ...]]:
        allocate(self._layout, self._dtype)  # refuses a result that cannot fit, before any work
        return _finalize, (Sink(self._layout, self._dtype), self._written, self._mode_labels)

    def __dask_postpersist__(self) -> tuple[Callable[..., LazyBlockTensor], tuple[Any, ...]]:
        rebuild = functools.partial(_rebuild, labels=self._mode_labels)
        return rebuild, (Sink(self._layout, self._dtype), self.name, self._written)


class _WithRecipe(NamedTuple):
    """It is unpickled as a lazy tensor. Only blocks on a cluster, or in Dask's own tasks, keep their recipe."""

    recipe: Recipe

    def __reduce__(self) -> tuple[Any, ...]:
        recipe = self.recipe
        if isinstance(recipe, Persisted | collection.Keyed) and recipe.is_in_this_process:
            stored = BlockTensor(recipe.layout, running.compute(recipe, RunOptions("sync")))
            return operator.methodcaller("lazy"), (stored,)
        return LazyBlockTensor, (recipe,)


def _finalize(blocks: list[np.ndarray], sink: Sink, written: Groups | None, labels: ByMode = ()) -> BlockTensor:
    return BlockTensor(sink.layout, collection.joined(sink, blocks))._as_written(written)._labelled(labels)


def _rebuild(
    graph: Mapping[Key, Any],
    sink: Sink,
    name: str,
    written: Groups | None,
    rename: Mapping[str, str] | None = None,
    labels: ByMode = (),
) -> LazyBlockTensor:
    name = (rename or {}).get(name, name)
    keys = collection.block_keys(name, sink.layout)
    if not all(key in graph for key in keys):
        raise ValueError(
            "Dask handed this tensor the results of another collection, which happens when collections of "
            "different types alternate in one call; persist them one at a time"
        )
    recipe = collection.Keyed(sink.layout, sink.dtype, name, keys, dict(graph))
    return LazyBlockTensor(recipe)._as_written(written)._labelled(labels)
