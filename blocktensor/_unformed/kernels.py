"""Sums of outer products of vectors, taken a chunk of the vectors at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blocktensor._checks import no_overflow, numbers
from blocktensor._storage.batches import BATCH_ENTRIES, Batch, batch_entries, batches, batches_of
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import mirror

_LONGEST_CHUNK = 2048
"""Vectors. More would not speed up a matrix product."""
_SHORTEST_CHUNK = 64
"""Vectors. With fewer, adding a chunk's share to the result would take longer than computing it."""
_BOX_TO_BLOCKS = 2
"""If the box around some blocks has at most this many times their entries, one large product for it is quicker."""
COPIES_OF_BLOCKS = 1 + 5 * _BOX_TO_BLOCKS
"""What `block_sums` holds: its result, and that box with a chunk's share, a product, and the product's two factors."""

Steps = tuple[np.ndarray, ...]
"""What is done to a vector, in order. A matrix multiplies it, and a list of indices selects from it."""


class Chunk(NamedTuple):
    """Some terms of a sum of outer products. `factors` has a matrix for each mode, with a column for each term."""

    weights: np.ndarray
    factors: list[np.ndarray]


def identity_of(steps: Steps) -> tuple[int, ...]:
    """Equal for modes that share their steps, which are then taken only once."""
    return tuple(map(id, steps))


def cached_entries() -> int:
    """An array of this many entries stays in the cache."""
    return 2 * batch_entries()


def chunk_length(count: int, dimension: int) -> int:
    """How many of `count` vectors are usually worked on at once."""
    with batches_of(BATCH_ENTRIES):
        return min(count, _LONGEST_CHUNK, max(_SHORTEST_CHUNK, cached_entries() // dimension))


@dataclass(frozen=True, eq=False)
class Chunker:
    """Turns rows, as they are stored, into chunks in double precision.

    Attributes
    ----------
    dtype, count
        Of the rows. `count` is the number of all of them, also if they come in pieces.
    shifts
        Subtracted from each row, one after the other.
    steps
        For each mode, what is then done to the row.
    """

    dtype: np.dtype
    count: int
    shifts: Sequence[np.ndarray]
    steps: tuple[Steps, ...]
    length: int

    @property
    def present_length(self) -> int:
        """`length`, or less if batches are smaller than usual."""
        shrunk = self.length * batch_entries() // BATCH_ENTRIES
        return min(self.length, max(_SHORTEST_CHUNK, shrunk))

    def chunks(self, rows: np.ndarray, weights: np.ndarray) -> Iterator[Chunk]:
        """Empty `weights` mean that each row has the weight 1 / count."""
        rows = numbers(rows, "samples")
        if not weights.size:
            weights = np.broadcast_to(1 / self.count, len(rows))
        distinct = {identity_of(steps): steps for steps in self.steps}
        length = self.present_length
        for start in range(0, len(rows), length):
            some, own = rows[start : start + length], weights[start : start + length]
            if not own.all():  # a row with no weight must not overflow
                some, own = some[own != 0], own[own != 0]
            if len(own):
                columns = self._shifted(some).T
                factors = {key: functools.reduce(_after_step, steps, columns) for key, steps in distinct.items()}
                yield Chunk(own, [factors[identity_of(steps)] for steps in self.steps])

    def _shifted(self, rows: np.ndarray) -> np.ndarray:
        rows, shifts = rows.astype(self.dtype, copy=False), self.shifts
        if shifts and shifts[0].dtype.kind in "iu":  # the difference from the least is exact, also where it wraps
            rows, shifts = (rows - shifts[0]).astype(np.uint64), shifts[1:]
        rows = rows.astype(np.promote_types(self.dtype, float), copy=bool(shifts))
        for shift in shifts:
            rows -= shift
        return rows


def _after_step(columns: np.ndarray, step: np.ndarray) -> np.ndarray:
    return step @ columns if step.ndim == 2 else columns[step]


@np.errstate(all="ignore")
def on_chunks(function: Callable[..., np.ndarray], chunker: Chunker, *arguments: np.ndarray) -> np.ndarray:
    """``function(*others, chunks)``, where the arguments are the others, some rows, and their weights."""
    *others, rows, weights = arguments
    return function(*others, chunker.chunks(rows, weights))


def _products(factors: Sequence[np.ndarray]) -> np.ndarray:
    """out[box, (i, j, ...), t] = factors[0][box, i, t] factors[1][box, j, t] ..."""
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(b), -1, b.shape[2]), factors)


# out[box, L, R] = sum_t (weights[t] prod_{k in left} factors[k][L_k, t]) prod_{k in right} factors[k][R_k, t]
def outer_sums(chunk: Chunk, index: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """The entries in some boxes of one shape. ``index[mode][box]`` lists a box's indices in that mode."""
    boxes, box = len(index[0]), [own.shape[1] for own in index]
    # Modes of length 1 go first, where they only scale the weights.
    modes = sorted(range(len(box)), key=lambda mode: box[mode] > 1)
    lengths = [box[mode] for mode in modes]
    split = min(reversed(range(len(box))), key=lambda k: math.prod(lengths[:k]) + math.prod(lengths[k:]))
    height, width = math.prod(lengths[:split]), math.prod(lengths[split:])
    total = np.zeros((boxes, height, width), dtype)
    step = max(1, max(cached_entries(), total.size) // (boxes * (height + width)))
    for start in range(0, len(chunk.weights), step):
        terms = slice(start, start + step)
        rows = [chunk.factors[mode][index[mode], terms] for mode in modes]
        left = _products([chunk.weights[None, None, terms], *rows[:split]])
        total += left @ _products(rows[split:]).mT
    return total.reshape(boxes, *box)


def batch_sums(chunk: Chunk, batch: Batch, dtype: np.dtype) -> np.ndarray:
    return outer_sums(chunk, [own.reshape(len(batch.offsets), -1) for own in batch.coordinates()], dtype)


def block_sums(layout: Layout, spans: Spans, dtype: np.dtype, chunks: Iterable[Chunk]) -> np.ndarray:
    """The stored entries of these blocks in double precision. They are symmetric only within rounding."""
    sums = Blocks.empty(layout, spans, np.promote_types(dtype, float))
    sums.buffers[0].fill(0)
    all_batches = list(batches(sums))
    lows = np.min([batch.corners.min(axis=0) for batch in all_batches], axis=0).tolist()
    highs = np.max([batch.corners.max(axis=0) + batch.box for batch in all_batches], axis=0).tolist()
    shape = [high - low for low, high in zip(lows, highs, strict=True)]
    if math.prod(shape) > _BOX_TO_BLOCKS * sums.buffers[0].size:
        for chunk in chunks:
            for batch in all_batches:
                batch.write(batch.read() + batch_sums(chunk, batch, sums.dtype))
        return sums.buffers[0]

    box, index = np.zeros(shape, sums.dtype), [np.arange(*ends)[None] for ends in zip(lows, highs, strict=True)]
    for chunk in chunks:
        box += outer_sums(chunk, index, sums.dtype)[0]
    for batch in all_batches:
        batch.write(box[tuple(own - low for own, low in zip(batch.coordinates(), lows, strict=True))])
    return sums.buffers[0]


@np.errstate(all="ignore")
def write_blocks(sums: np.ndarray, out: Blocks) -> None:
    """Round the result of `block_sums` to the tensor's dtype, and make it exactly symmetric."""
    out.copy_from(Blocks.wrap(out.layout, out.spans, sums))
    mirror(out)
    for values in out.runs(out.spans):
        no_overflow(values)


@np.errstate(all="ignore")
def fill(chunker: Chunker, rows: np.ndarray, weights: np.ndarray, out: Blocks) -> None:
    write_blocks(block_sums(out.layout, out.spans, out.dtype, chunker.chunks(rows, weights)), out)


# out[s, i, ...] = sum_t weights[t] prod_{k>=keep} (points[:, s] . factors[k][:, t]) prod_{k<keep} factors[k][i_k, t]
def form_values(shape: tuple[int, ...], points: np.ndarray, chunks: Iterable[Chunk]) -> np.ndarray:
    """`shape` is that of the modes which are kept, and `points` has a point in each column."""
    keep = len(shape)
    total = np.zeros((points.shape[1], *shape), np.promote_types(points.dtype, float))
    for weights, factors in chunks:
        contracted = {id(factor): factor for factor in factors[keep:]}
        along = {key: points.T @ factor for key, factor in contracted.items()}
        scaled = np.broadcast_to(weights, (len(total), len(weights))).astype(total.dtype)
        for factor in factors[keep:]:
            scaled *= along[id(factor)]
        if keep == 0:
            total += scaled.sum(axis=1)
            continue
        with_points = Chunk(np.ones(len(weights)), [scaled, *factors[:keep]])
        total += outer_sums(with_points, [np.arange(n)[None] for n in total.shape], total.dtype)[0]
    return total
