"""Sums of outer products of vectors, taken a chunk of the vectors at a time."""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blocktensor._checks import no_overflow, numbers
from blocktensor._stats.chunks import shifted
from blocktensor._stats.sources import Maps, Stacked, mapped_columns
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


class Chunk(NamedTuple):
    """Some terms of a sum of outer products. `factors` has a matrix for each mode, with a column for each term."""

    weights: np.ndarray
    factors: list[np.ndarray]


def identity_of(maps: Maps) -> tuple[int, ...]:
    """Equal for modes that share their maps, which are then taken only once."""
    return tuple(map(id, maps))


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
        For each mode, the maps that the row then goes through.
    """

    dtype: np.dtype
    count: int
    shifts: Sequence[np.ndarray]
    steps: tuple[Maps, ...]
    length: int

    @property
    def present_length(self) -> int:
        """`length`, or less if batches are smaller than usual."""
        shrunk = self.length * batch_entries() // BATCH_ENTRIES
        return min(self.length, max(_SHORTEST_CHUNK, shrunk))

    def chunks(self, rows: np.ndarray, weights: np.ndarray) -> Iterator[Chunk]:
        """Empty `weights` mean that each row has the weight 1 / count."""
        if not isinstance(rows, Stacked):
            rows = numbers(rows, "samples")
        if not weights.size:
            weights = np.broadcast_to(1 / self.count, len(rows))
        distinct = {identity_of(maps): maps for maps in self.steps}
        length, wide = self.present_length, np.promote_types(self.dtype, float)
        for start in range(0, len(rows), length):
            some = rows[start : start + length].astype(self.dtype, copy=False)
            some, own = shifted(some, weights[start : start + length], self.shifts, wide, by_variable=False)
            if len(own):
                factors = {key: mapped_columns(some.T, maps) for key, maps in distinct.items()}
                yield Chunk(own, [factors[identity_of(maps)] for maps in self.steps])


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
        total += _with_kept_modes(scaled, factors[:keep])
    return total


def _with_kept_modes(scaled: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """out[s, i, j, ...] = sum_t scaled[s, t] factors[0][i, t] factors[1][j, t] ..."""
    if not factors:
        return scaled.sum(axis=1)
    with_points = Chunk(np.ones(scaled.shape[1]), [scaled, *factors])
    return outer_sums(with_points, [np.arange(len(own))[None] for own in with_points.factors], scaled.dtype)[0]


def kept_of_left(left_order: int, right_order: int, keep: int) -> range:
    """How many of the kept modes of an outer product may be those of its left factor."""
    return range(max(0, keep - right_order), min(keep, left_order) + 1)


# Of the C(m, a) ways to give a of the m modes to the left factor, C(m - keep, a - j) give it j chosen kept modes.
def outer_values(
    left: Mapping[int, np.ndarray], right: Mapping[int, np.ndarray], left_order: int, right_order: int, keep: int
) -> np.ndarray:
    """The values of a symmetrized outer product, from those of its factors, by the number of modes that they keep."""
    order, total = left_order + right_order, np.zeros(())
    for own in kept_of_left(left_order, right_order, keep):
        share = math.comb(order - keep, left_order - own) / math.comb(order, left_order)
        for axes in itertools.combinations(range(1, keep + 1), own):
            others = [axis for axis in range(1, keep + 1) if axis not in axes]
            total = total + np.expand_dims(share * left[own], others) * np.expand_dims(right[keep - own], axes)
    return total


def moments_needed(order: int, keep: int) -> list[tuple[int, int]]:
    """For the values of a cumulant: the order of each moment, in rising order, and how many of its modes are kept."""
    lower = [(own, kept) for own in range(2, order - 1) for kept in range(min(own, keep) + 1)]
    return [*lower, (order, keep)]


def moment_values(shape: tuple[int, ...], points: np.ndarray, chunks: Iterable[Chunk]) -> np.ndarray:
    """As `form_values` for each of `moments_needed`, flattened and side by side."""
    total: Any = 0
    for weights, factors in chunks:
        needed, along = moments_needed(len(factors), len(shape)), points.T @ factors[0]
        scaled, found = np.broadcast_to(weights, along.shape).astype(along.dtype), {}
        for contracted in range(1 + max(order - keep for order, keep in needed)):
            for order, keep in needed:
                if order - keep == contracted:
                    found[order, keep] = _with_kept_modes(scaled, factors[:keep]).reshape(len(along), -1)
            scaled *= along
        total = total + np.hstack([found[own] for own in needed])
    return total


# kappa_m = mu_m - sum_k C(m - 1, k - 1) kappa_k mu_(m-k), where the product of two tensors is their `outer`.
# The samples are centred, so the terms with a factor of order 1 vanish.
@np.errstate(all="ignore")
def cumulant_values(order: int, shape: tuple[int, ...], sums: np.ndarray) -> np.ndarray:
    """From the total of `moment_values`."""
    moments: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
    cumulants: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
    for own, keep in moments_needed(order, len(shape)):
        values, sums = np.hsplit(sums, [math.prod(shape[:keep])])
        moments[own][keep] = values = values.reshape(-1, *shape[:keep])
        for k in range(2, own - 1):
            values = values - math.comb(own - 1, k - 1) * outer_values(cumulants[k], moments[own - k], k, own - k, keep)
        cumulants[own][keep] = values
    return cumulants[order][len(shape)]
