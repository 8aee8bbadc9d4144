"""Samples in a Dask array, which is read a few pieces at a time.

A *piece* is a chunk of whole rows. The array's tasks are copied into our graph under keys of their own, so that each
piece can wait until an earlier one is used up. Left to itself, Dask would read ahead whenever a worker is idle.
"""

from __future__ import annotations

import functools
import itertools
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Node, Ref, Refs, TaskGraph, is_future, task_name
from blocksched.run.annotations import by_key
from blocksched.run.pacing import Waits
from blocksched.run.sealed import UsersFunction
from blocktensor import _checks as check
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._graph.cuts import Cut, Part
from blocktensor._graph.feed import Feed
from blocktensor._graph.step import Step
from blocktensor._stats import means

_COPIES_OF_A_PIECE = 2
"""While a piece is read, the inputs of its task are held too."""


@dataclass(frozen=True, eq=False)
class Pieces:
    """The pieces of a Dask array. Those that are empty, or whose samples all have no weight, are left out.

    Attributes
    ----------
    tasks
        The array's graph.
    keys, rows
        For each piece, its key in `tasks` and the rows of the array that it holds.
    width, dtype
        The number of variables and their type.
    weights
        For all rows of the array, or empty if they count alike.
    annotations
        Dask's, for those of the tasks that have some.
    """

    tasks: Mapping[Key, Any]
    keys: Sequence[Key]
    rows: Sequence[range]
    width: int
    dtype: np.dtype
    weights: np.ndarray
    annotations: Mapping[Key, Mapping[str, Any]] | None = None

    @classmethod
    def of(cls, samples: Any, weights: np.ndarray) -> Pieces:
        samples = samples.rechunk({1: -1})
        all_keys = [key for (key,) in samples.__dask_keys__()]
        annotations = by_key(samples.__dask_graph__())
        if annotations:  # optimizing would fuse tasks, and drop their annotations
            tasks = dict(samples.__dask_graph__())
        else:
            tasks = dict(samples.__dask_optimize__(samples.__dask_graph__(), all_keys))
        tasks |= {key: value for key, value in samples.dask.items() if is_future(value)}  # optimizing drops them

        keys, rows = [], []
        bounds = itertools.pairwise([0, *itertools.accumulate(samples.chunks[0])])
        for key, (start, stop) in zip(all_keys, bounds, strict=True):
            has_weight = not weights.size or weights[start:stop].any()
            if stop > start and has_weight:
                keys.append(key)
                rows.append(range(start, stop))
        return cls(tasks, keys, rows, samples.shape[1], samples.dtype, weights, annotations)

    @property
    def client(self) -> Any:
        """The client of the cluster that holds some of the array, if one does."""
        return next((value.client for value in self.tasks.values() if is_future(value)), None)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weights) or self.rows[-1].stop, self.width

    @functools.cached_property
    def lengths(self) -> list[int]:
        return [len(rows) for rows in self.rows]

    @functools.cached_property
    def bytes_per_piece(self) -> int:
        """A bound on the memory that one piece takes, from when it is read until it is used up."""
        most_rows = max(map(len, self.rows))
        return _COPIES_OF_A_PIECE * most_rows * self.width * self.dtype.itemsize

    def weights_of(self, piece: int) -> np.ndarray:
        rows = self.rows[piece]
        return self.weights[rows.start : rows.stop]

    def reader(self, graph: TaskGraph, mark: str) -> Callable[[int, Waits], Sequence[Ref]]:
        return _PieceReader(self, graph, mark).add

    def add_means(self, build: Build, wide: np.dtype) -> Ref:
        """As `means.mean_parts`. It takes one pass over the array, which also checks every sample."""
        if self.weights.size:
            shares = np.array([self.weights_of(piece).sum() for piece in range(len(self.rows))])
        else:
            shares = np.array(self.lengths)
        mean = functools.partial(_checked_mean, self.width, self.dtype, wide)
        part = Part(mean, seconds=self.bytes_per_piece / BYTES_PER_SECOND)

        def cuts(feeds: Sequence[Feed]) -> Iterator[Cut]:
            at_once = build.resources.workers + 1
            while at_once:
                yield Cut([part], pieces=_WithRows(self), pieces_at_once=at_once)
                at_once //= 2

        join = functools.partial(means.join_means, shares=shares / shares.sum(), dtype=wide)
        return Step(uuid.uuid4().hex, cuts, layer="samples").add_value(build, join)


class _WithRows:
    """The same pieces, each also with the rows of the array that it holds, for an error to name."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self.lengths, self.bytes_per_piece = pieces, pieces.lengths, pieces.bytes_per_piece

    def reader(self, graph: TaskGraph, mark: str) -> Callable[[int, Waits], Sequence[Ref]]:
        read = self._pieces.reader(graph, mark)

        def add(piece: int, after: Waits) -> list[Ref]:
            return [graph.add_constant((task_name("rows", mark), piece), self._pieces.rows[piece]), *read(piece, after)]

        return add


class _PieceReader:
    """Copies the tasks that make each piece into a graph. A task that several pieces need is copied once."""

    def __init__(self, pieces: Pieces, graph: TaskGraph, name: str) -> None:
        self._pieces, self._graph, self._name = pieces, graph, name
        self._copies: dict[Key, Key] = {}
        """For a key of the array's graph, the key in ours."""

    def add(self, piece: int, after: Waits) -> tuple[Ref, Ref]:
        """The samples and the weights of a piece, whose tasks start only after these keys."""
        from dask.core import get_dependencies

        pieces = self._pieces
        size = len(pieces.rows[piece]) * pieces.width * pieces.dtype.itemsize
        pending = [pieces.keys[piece]]  # a loop, since the array's graph may be too deep for recursion
        while pending:
            key = pending.pop()
            if key in self._copies or self._add_if_data(key):
                continue
            needs = sorted(get_dependencies(pieces.tasks, key), key=str)
            missing = [need for need in needs if need not in self._copies]
            if missing:
                pending += [key, *missing]
            else:
                self._add_task(key, needs, size, after)
        weights = self._graph.add_constant((task_name("weights", self._name), piece), pieces.weights_of(piece))
        return Ref(self._copies[pieces.keys[piece]]), weights

    def _add_if_data(self, key: Key) -> bool:
        """Add a future or an array as a constant. False if the key stands for a task."""
        from dask.task_spec import DataNode

        task = self._pieces.tasks[key]
        value = task.value if isinstance(task, DataNode) else task
        if is_future(task):
            self._copies[key] = self._graph.add_constant(key, task).key
        elif isinstance(value, np.ndarray):
            new_key = (task_name("samples", self._name), len(self._copies))
            self._copies[key] = self._graph.add_constant(new_key, value).key
        return key in self._copies

    def _add_task(self, key: Key, needs: Sequence[Key], size: int, after: Waits) -> None:
        node = Node((task_name("read", self._name), len(self._copies)), "input", "samples", bytes=size, after=after)
        node.seconds = size / BYTES_PER_SECOND
        run = UsersFunction(functools.partial(_run_task, key, self._pieces.tasks[key], needs))
        if own := (self._pieces.annotations or {}).get(key):
            self._graph.annotations[node.key] = own
        self._copies[key] = self._graph.add(node, run, Refs(tuple(self._copies[need] for need in needs)))


def _run_task(key: Key, task: Any, needs: Sequence[Key], values: Sequence[Any]) -> Any:
    """Run one of the array's tasks, given the values of the keys that it needs."""
    from dask.core import get
    from dask.task_spec import DataNode

    known = {need: DataNode(need, value) for need, value in zip(needs, values, strict=True)}
    return get(known | {key: task}, [key])[0]


def as_array(dtype: np.dtype, piece: Any) -> np.ndarray:
    """A piece that has been checked before."""
    return check.numbers(piece, "samples").astype(dtype, copy=False)


def _checked_mean(
    width: int, dtype: np.dtype, wide: np.dtype, rows: range, piece: Any, weights: np.ndarray
) -> list[np.ndarray]:
    name = f"samples[{rows.start}:{rows.stop}]"
    array = check.numbers(piece, name)
    if array.shape != (len(rows), width) or not np.can_cast(array.dtype, dtype):
        raise ValueError(
            f"{name} is {array.dtype} of shape {array.shape}, but the Dask array promises {dtype} of shape "
            f"{(len(rows), width)}; correct its dtype or its chunks"
        )
    samples = check.finite(array, name).astype(dtype, copy=False)
    return means.mean_parts(samples, weights, wide)
