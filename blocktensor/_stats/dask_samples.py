"""Moments of samples in a Dask array, which is read a few pieces at a time.

The array's tasks are copied into our graph under keys of their own, so that a gate can hold each piece back until an
earlier one is used up. Left to itself, Dask would read ahead whenever a worker is idle.
"""

from __future__ import annotations

import functools
import itertools
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Node, Ref, Refs, TaskGraph, is_future, task_name
from blocktensor import _checks as check
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND, FLOPS_PER_SECOND
from blocktensor._graph.feed import Shard
from blocktensor._graph.placing import sizes_of, spread_evenly
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._stats import kernels
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

_SUMS_SIDE_BY_SIDE = 32
"""With fewer shards than this, each has several running sums. The workers have no say, so that the bits are fixed."""
_COPIES_OF_A_PIECE = 2
"""While it is read, its inputs are held too."""


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each of `keys` gives the samples in one of `rows`. Pieces with no weight are left out."""

    tasks: Mapping[Key, Any]
    keys: Sequence[Key]
    rows: Sequence[range]
    width: int
    dtype: np.dtype
    weights: np.ndarray

    @classmethod
    def of(cls, samples: Any, weights: np.ndarray) -> Pieces:
        samples = samples.rechunk({1: -1})
        keys = [key for (key,) in samples.__dask_keys__()]
        graph = dict(samples.__dask_optimize__(samples.__dask_graph__(), keys))
        graph |= {key: value for key, value in samples.dask.items() if is_future(value)}  # optimizing drops them
        rows = itertools.starmap(range, itertools.pairwise([0, *itertools.accumulate(samples.chunks[0])]))
        kept = [
            (key, own)
            for key, own in zip(keys, rows, strict=True)
            if own and (not weights.size or weights[own.start : own.stop].any())
        ]
        return cls(graph, [key for key, _ in kept], [own for _, own in kept], samples.shape[1], samples.dtype, weights)

    @property
    def most_rows(self) -> int:
        return max(map(len, self.rows))

    @property
    def client(self) -> Any:
        return next((value.client for value in self.tasks.values() if is_future(value)), None)

    def chains(self, parts: Sequence[Spans]) -> int:
        return min(len(self.keys), max(1, _SUMS_SIDE_BY_SIDE // len(parts)))

    def window(self, parts: Sequence[Spans], workers: int) -> int:
        """How many pieces are in memory at once: those that keep the workers busy, and the next."""
        return min(len(self.keys), 1 + min(self.chains(parts), -(-workers // len(parts))))

    def held(self, parts: Sequence[Spans], result_bytes: int, workers: int) -> int:
        piece = self.most_rows * self.width * self.dtype.itemsize
        return _COPIES_OF_A_PIECE * self.window(parts, workers) * piece + self.chains(parts) * result_bytes

    def added(self, graph: TaskGraph, name: str, window: int, users: list[list[Key]]) -> Iterator[tuple[Ref, Ref]]:
        """Each piece and its weights. The caller appends the tasks that use it to `users` before it takes the next."""
        from dask.core import get_dependencies
        from dask.task_spec import DataNode

        own: dict[Key, Key] = {}
        for k, (key, rows) in enumerate(zip(self.keys, self.rows, strict=True)):
            after = (graph.add_gate((task_name("gate", name), k), users[k - window]),) if k >= window else ()
            size, stack = len(rows) * self.width * self.dtype.itemsize, [key]
            while stack:
                task = self.tasks[top := stack[-1]]
                if top in own:
                    stack.pop()
                elif is_future(task):
                    own[top] = graph.add_constant(top, task).key
                elif isinstance(value := task.value if isinstance(task, DataNode) else task, np.ndarray):
                    own[top] = graph.add_constant((task_name("samples", name), len(own)), value).key
                elif not all(need in own for need in get_dependencies(self.tasks, top)):
                    stack += sorted(get_dependencies(self.tasks, top), key=str)
                else:
                    needs, node = (
                        sorted(get_dependencies(self.tasks, top), key=str),
                        Node((task_name("read", name), len(own)), "input", "samples", after=after),
                    )
                    node.bytes, node.seconds = size, size / BYTES_PER_SECOND
                    own[top] = graph.add(
                        node, functools.partial(_run, top, task, needs), Refs(tuple(map(own.get, needs)))
                    )
            yield (
                Ref(own[key]),
                graph.add_constant((task_name("weights", name), k), self.weights[rows.start : rows.stop]),
            )

    def mean_parts(self, wide: np.dtype, options: RunOptions) -> list[np.ndarray]:
        """One pass, which also checks every sample."""
        graph, name = TaskGraph(), uuid.uuid4().hex
        users: list[list[Key]] = []
        with options.over(RunOptions(self.client)).runner() as runner:
            window = runner.resources().workers + 1
            piece = _COPIES_OF_A_PIECE * self.most_rows * self.width * self.dtype.itemsize
            window = max(1, min(window, (options.memory_limit or window * piece) // piece))
            for rows, arguments in zip(self.rows, self.added(graph, name, window, users), strict=True):
                node = Node(
                    (task_name("mean", name), rows.start), "reduce", "samples", seconds=piece / BYTES_PER_SECOND
                )
                users.append(
                    [graph.add(node, functools.partial(_mean, rows, self.width, self.dtype, wide), *arguments)]
                )
            means = runner.compute(graph, [key for (key,) in users])
        shares = np.array([self.weights[r.start : r.stop].sum() if self.weights.size else len(r) for r in self.rows])
        return kernels.join_means(means, shares / shares.sum(), wide)


def _run(key: Key, task: Any, needs: Sequence[Key], values: Sequence[Any]) -> Any:
    from dask.core import get
    from dask.task_spec import DataNode

    known = {need: DataNode(need, value) for need, value in zip(needs, values, strict=True)}
    return get(known | {key: task}, [key])[0]


def _checked(piece: Any, rows: range, width: int, dtype: np.dtype) -> np.ndarray:
    name = f"samples[{rows.start}:{rows.stop}]"
    array = check.numbers(piece, name)
    if array.shape != (len(rows), width) or not np.can_cast(array.dtype, dtype):
        raise ValueError(
            f"{name} is {array.dtype} of shape {array.shape}, but the Dask array promises {dtype} of shape "
            f"{(len(rows), width)}; correct its dtype or its chunks"
        )
    return check.finite(array, name).astype(dtype, copy=False)


def _mean(
    rows: range, width: int, dtype: np.dtype, wide: np.dtype, piece: Any, weights: np.ndarray
) -> list[np.ndarray]:
    return kernels.mean_parts(_checked(piece, rows, width, dtype), weights, wide)


@dataclass(frozen=True, eq=False)
class Sums(Recipe):
    """Weighted sums of products, not yet mirrored. Only other recipes use them."""

    pieces: Pieces
    shifts: Sequence[np.ndarray]
    chunk: int
    parts: Sequence[Spans]
    scratch: int

    @property
    def client(self) -> Any:
        return self.pieces.client

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        pieces, name, graph = self.pieces, token(self.name, build.mark), build.graph
        chains, divisor = pieces.chains(self.parts), 1 if pieces.weights.size else pieces.rows[-1].stop
        window = pieces.window(self.parts, build.resources.workers)
        workers = spread_evenly(sizes_of(self.layout, self.dtype, self.parts), build.cluster)
        users: list[list[Key]] = []
        for k, arguments in enumerate(pieces.added(graph, name, window, users)):
            users.append([])
            for part, node in enumerate(self.nodes("reduce", name, self.parts)):
                node.key, node.scratch = (task_name("reduce", name), k, part), self.scratch
                node.flops = 2 * len(pieces.rows[k]) * node.bytes // self.dtype.itemsize
                # A large result stays where it is summed. Sums of a small one go to the pieces.
                node.seconds, node.worker = node.flops / FLOPS_PER_SECOND, workers[part] if chains == 1 else None
                how = self.layout, self.parts[part], self.dtype, pieces.dtype, self.shifts, self.chunk, divisor
                earlier = Refs((users[k - chains][part],) if k >= chains else ())
                users[k].append(graph.add(node, functools.partial(_add, *how), *arguments, earlier))
        shards = []
        for part, node in enumerate(self.nodes("reduce", token(name, "total"), self.parts)):
            node.worker, last = workers[part], Refs(tuple(keys[part] for keys in users[-chains:]))
            shards.append(Shard(graph.add(node, _total, last), self.parts[part], node.worker))
        return shards


@np.errstate(all="ignore")
def _accumulate(out: Blocks, others: Sequence[Blocks]) -> Blocks:
    for other in others:
        for values, more in zip(out.runs(out.spans), other.runs(out.spans), strict=True):
            values += more
    return out


def _add(
    layout: Layout,
    spans: Spans,
    wide: np.dtype,
    dtype: np.dtype,
    shifts: Sequence[np.ndarray],
    chunk: int,
    divisor: int,
    piece: Any,
    weights: np.ndarray,
    earlier: Sequence[Blocks],
) -> Blocks:
    out = Blocks.empty(layout, spans, wide)
    kernels.write_sums(shifts, chunk, check.numbers(piece, "samples").astype(dtype, copy=False), weights, divisor, out)
    return _accumulate(out, earlier)


def _total(sums: Sequence[Blocks]) -> Blocks:
    first, *others = sums
    if not others:
        return first
    out = Blocks.empty(first.layout, first.spans, first.dtype)
    out.copy_from(first)
    return _accumulate(out, others)
