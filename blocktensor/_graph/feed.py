"""How tasks get a tensor's blocks: from the shards that hold them, in pieces sent to them, or by reading."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blocksched.graph import Key, Node, Ref, Refs, TaskGraph
from blocksched.run.pacing import Waits
from blocktensor._graph import memory
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._names import token
from blocktensor._storage.blocks import Blocks, Fetch, Range, Spans, entries_in
from blocktensor._storage.layout import Layout


@dataclass(frozen=True)
class Shard:
    """A task that makes some blocks of a tensor, and the worker that it leaves them on."""

    key: Key
    spans: Spans
    worker: int | None = None


class Overlap(NamedTuple):
    """Spans of blocks, a row for each, that lie in one shard each."""

    bounds: np.ndarray
    shard: np.ndarray
    bytes: np.ndarray


@dataclass(frozen=True)
class Maker:
    """Lets a task compute the blocks that it needs, so that the tensor is never whole.

    Attributes
    ----------
    fetch
        Stands for the function that does so. It is a value in the graph, so what it holds travels once to a worker.
    scratch
        Gives the bytes that it needs beside its result, for the most demanding of these sets of blocks.
    """

    fetch: Ref
    scratch: Callable[[Sequence[Spans]], int]
    seconds_per_entry: float


class Feed:
    """A tensor's shards, or a function that reads or makes its blocks. Feeds are equal if their blocks lie alike."""

    def __init__(self, layout: Layout, dtype: np.dtype, source: Sequence[Shard] | Fetch | Ref | Maker) -> None:
        self.layout, self.dtype = layout, dtype
        self.shards: Sequence[Shard] = []
        self.reader: Fetch | Ref | None = None
        self.maker: Maker | None = None
        if isinstance(source, Maker):
            self.maker, self.reader = source, source.fetch
        elif callable(source) or isinstance(source, Ref):
            self.reader = source
        else:
            self.shards = source
        held = sorted((*span, k) for k, shard in enumerate(self.shards) for span in shard.spans)
        self._starts, self._stops, self._owners = np.array(held, np.int64).reshape(-1, 3).T
        self._workers = np.array([shard.worker or 0 for shard in self.shards], np.int64)

    @property
    def placed(self) -> bool:
        return bool(self.shards) and self.shards[0].worker is not None

    @functools.cached_property
    def _placement(self) -> str:
        return token(self.layout, self.dtype, self._starts, self._owners, self._workers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Feed) and self._placement == other._placement

    def __hash__(self) -> int:
        return hash(self._placement)

    @property
    def mark(self) -> str:
        """Differs between feeds whose tasks differ."""
        if self.maker:
            return token(self._placement, self.maker.fetch.key)
        return token(self._placement, [shard.key for shard in self.shards[:1]])

    def making_bytes(self, parts: Sequence[Spans]) -> int:
        """What a task needs beside the blocks of one of these parts, to read or make them for itself."""
        if self.maker:
            return self.maker.scratch(parts)
        return memory.making_bytes(self.layout, self.dtype)

    def making_seconds(self, spans: Spans) -> float:
        return self.maker.seconds_per_entry * entries_in(self.layout, spans) if self.maker else 0.0

    def _shards_of(self, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of a span and a held span that overlap, the positions of both."""
        first = np.searchsorted(self._starts, bounds[:, 0], side="right") - 1
        counts = np.searchsorted(self._starts, bounds[:, 1]) - first
        span = np.arange(len(bounds)).repeat(counts)
        return span, np.arange(len(span)) + (first - counts.cumsum() + counts)[span]

    def overlap(self, spans: Spans | np.ndarray) -> Overlap:
        bounds = np.array(spans, np.int64).reshape(-1, 2)
        span, held = self._shards_of(bounds)
        cut = np.column_stack(
            [np.maximum(bounds[span, 0], self._starts[held]), np.minimum(bounds[span, 1], self._stops[held])]
        )
        entries = np.diff(self.layout.rank_offset(cut.ravel()).reshape(-1, 2))[:, 0]
        return Overlap(cut, self._owners[held], entries * self.dtype.itemsize)

    def held(self, overlap: Overlap, workers: int) -> np.ndarray:
        """The bytes of these blocks on each worker."""
        return np.bincount(self._workers[overlap.shard], overlap.bytes, workers)

    def shares(self, workers: int) -> np.ndarray:
        """The bytes of the whole tensor on each worker."""
        return self.held(self.overlap(((0, self.layout.n_blocks),)), workers) if self.shards else np.zeros(workers)

    def _keys(self, shards: np.ndarray) -> tuple[Key, ...]:
        return tuple(self.shards[k].key for k in np.unique(shards).tolist())

    def argument(self, spans: Spans) -> Ref | Refs | Fetch:
        """What a task passes to `as_fetch`, if it is to use whole shards."""
        if self.reader is not None:
            return self.reader
        return Refs(self._keys(self._owners[self._shards_of(np.array(spans, np.int64).reshape(-1, 2))[1]]))

    def by_worker(self, overlap: Overlap) -> dict[int, tuple[Refs, np.ndarray, int]]:
        """For each worker that holds some of these blocks: its shards, the spans, and their bytes."""
        workers = self._workers[overlap.shard]
        masks = ((worker, workers == worker) for worker in np.unique(workers).tolist())
        return {
            worker: (Refs(self._keys(overlap.shard[own])), overlap.bounds[own], int(overlap.bytes[own].sum()))
            for worker, own in masks
        }

    def sent(self, graph: TaskGraph, name: tuple[Key, ...], overlap: Overlap, to: int, after: Waits) -> Refs:
        """Like `argument`, but other workers send only these blocks.

        A worker keeps a copy until its key is released, so it must get short-lived pieces and not whole shards.
        """
        keys: list[Key] = []
        for worker, (shards, bounds, size) in self.by_worker(overlap).items():
            if worker == to:
                keys += shards.keys
                continue
            node = Node((*name, worker), "send", "pieces", self.layout.order, f"{worker}→{to}", bytes=size)
            node.seconds, node.worker, node.after = size / BYTES_PER_SECOND, worker, after
            keys.append(graph.add(node, _piece, shards, bounds))
        return Refs(tuple(keys))


def _piece(shards: list[Blocks], bounds: np.ndarray) -> Blocks:
    return Blocks.join(shards).only(tuple(map(tuple, bounds.tolist())))


def as_fetch(argument: Any) -> Fetch:
    return Blocks.join(argument) if isinstance(argument, list) else argument


def label(span: Range, block_size: int = 1) -> str:
    first, last = span[0] // block_size, (span[1] - 1) // block_size
    return str(first) if first == last else f"{first}-{last}"
