"""Visit blocks in equal-shaped batches, so that neither tiny nor huge blocks cost much."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Layout

BATCH_ENTRIES = 1 << 16
"""Enough to outweigh the cost of a NumPy call, and few enough to stay in cache."""
BATCH_SIZES = (BATCH_ENTRIES, BATCH_ENTRIES // 8, BATCH_ENTRIES // 64)
"""The smaller ones are slower, and are for memory limits under which nothing else fits."""
_BYTES_AN_ENTRY = 64
"""A bound on the temporaries of visiting a batch, for each of its entries."""
_TEMPORARIES = 8
"""Visiting a tensor that is smaller than a batch holds at most about this many arrays of its size."""

_batch_entries = ContextVar("batch_entries", default=BATCH_ENTRIES)


def batch_entries() -> int:
    """The size of a batch in this thread. Kernels and the bounds on their memory both follow it."""
    return _batch_entries.get()


def batch_bytes() -> int:
    """A bound on the temporaries of visiting one batch."""
    return _BYTES_AN_ENTRY * batch_entries()


@contextlib.contextmanager
def batches_of(entries: int) -> Iterator[None]:
    before = _batch_entries.set(entries)
    try:
        yield
    finally:
        _batch_entries.reset(before)


def in_batches_of(entries: int, function: Callable[..., Any], *arguments: Any) -> Any:
    with batches_of(entries):
        return function(*arguments)


def visiting_bytes(tensor_bytes: int) -> int:
    """A bound on the temporaries of visiting a tensor's entries a batch at a time."""
    return min(batch_bytes(), _TEMPORARIES * tensor_bytes)


def index_chunks(layout: Layout, spans: Spans) -> Iterator[np.ndarray]:
    """The block indices of the spans, a bounded number at a time."""
    step = batch_entries() // (4 * layout.order + 4)  # finding a block takes about four integers for each mode
    ranks: list[np.ndarray] = []
    held = 0
    for start, stop in spans:
        for at in range(start, stop, step):
            ranks.append(np.arange(at, min(stop, at + step)))
            held += len(ranks[-1])
            if held >= step:
                yield layout.unrank(np.concatenate(ranks))
                ranks, held = [], 0
    if ranks:
        yield layout.unrank(np.concatenate(ranks))


def each_block(blocks: Blocks) -> Iterator[tuple[list[int], np.ndarray]]:
    """The index of each block, and a view of it."""
    for index in index_chunks(blocks.layout, blocks.spans):
        yield from zip(index.tolist(), blocks.views(index), strict=True)


def classes(labels: np.ndarray) -> Iterator[np.ndarray]:
    """Positions of the rows of `labels`, split into sets of equal rows."""
    order = np.lexsort(labels.T)
    ordered = labels[order]
    yield from np.split(order, np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1)) + 1)


@dataclass(frozen=True)
class Batch:
    """Blocks, or slices of one, that have the shape `box` and are each contiguous in `buffer`.

    They begin at `offsets` in the buffer, and at `corners` in the tensor. Axis 0 of their values runs over the boxes.
    """

    buffer: np.ndarray
    offsets: np.ndarray
    corners: np.ndarray
    box: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.offsets), *self.box)

    def coordinates(self) -> list[np.ndarray]:
        """The entries' indices, as one broadcastable array for each mode."""
        order = len(self.box)
        return [
            (self.corners[:, k, None] + np.arange(n)).reshape(-1, *[1] * k, n, *[1] * (order - k - 1))
            for k, n in enumerate(self.box)
        ]

    def _boxes_at(self) -> np.ndarray:
        """A view of the buffer whose row k is the box that begins at offset k."""
        size, step = math.prod(self.box), self.buffer.itemsize
        return np.ndarray((len(self.buffer) - size + 1, size), self.buffer.dtype, self.buffer, 0, (step, step))

    def read(self) -> np.ndarray:
        return self._boxes_at()[self.offsets].reshape(self.shape)

    def write(self, values: np.ndarray) -> None:
        self._boxes_at()[self.offsets] = np.broadcast_to(values, self.shape).reshape(len(self.offsets), -1)


def batches(blocks: Blocks) -> Iterator[Batch]:
    layout = blocks.layout
    for index in index_chunks(layout, blocks.spans):
        which, offsets = blocks.locate(index)
        extents = layout.extents(index)
        for rows in classes(np.column_stack([extents, which])):
            buffer, box = blocks.buffers[which[rows[0]]], tuple(extents[rows[0]].tolist())
            step = max(1, batch_entries() // math.prod(box))
            for at in range(0, len(rows), step):
                chosen = rows[at : at + step]
                yield from _cut(Batch(buffer, offsets[chosen], index[chosen] * layout.block_size, box))


def _cut(batch: Batch) -> Iterator[Batch]:
    """Slice a block that is larger than a batch along its leading axes."""
    size = math.prod(batch.box)
    if size <= batch_entries():
        yield batch
        return
    axis = next(k for k, n in enumerate(batch.box) if n > 1)
    n = batch.box[axis]
    step = max(1, batch_entries() * n // size)
    for at in range(0, n, step):
        corners = batch.corners.copy()
        corners[:, axis] += at
        box = (*batch.box[:axis], min(step, n - at), *batch.box[axis + 1 :])
        yield from _cut(Batch(batch.buffer, batch.offsets + at * (size // n), corners, box))
