"""Blocks of a moment tensor by GEMM.

Split the modes into a left half L and a right half R. With the Khatri-Rao products of the samples
over each half as rows,

    M[L, R] = products(L) diag(weights) products(R)^T.

The blocks that share R lie back to back, and their L are a prefix of the left half's stored blocks.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from blocktensor._algebra.sums import khatri_rao
from blocktensor._checks import no_overflow
from blocktensor._storage import tuples
from blocktensor._storage.batches import batches
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import mirror

_RIGHT_ENTRIES = 2048
"""The most rows of products that a task forms for R, unless one block has more."""
_TERMS_A_CALL = 1 << 12
EQUAL = np.empty(0)
"""For `weights`, where all samples count alike."""


def _halves(layout: Layout) -> tuple[Layout, Layout]:
    sizes = (layout.order // 2, layout.order - layout.order // 2)
    left, right = (Layout(layout.shape[:k], (tuple(range(k)),) if k else (), layout.block_size) for k in sizes)
    return left, right


def count_rights(layout: Layout) -> int:
    return _halves(layout)[1].n_blocks


def entries_per_sample(layout: Layout) -> int:
    left, right = _halves(layout)
    return left.n_entries + min(right.n_entries, _RIGHT_ENTRIES) + 3 * right.block_entries + 3 * layout.shape[0]


def shards(layout: Layout, samples: int) -> tuple[list[Spans], int]:
    """Sets of blocks whose R mostly begin alike, so that GEMMs are wide; and the entries in the largest."""
    left, right = _halves(layout)
    index = right.indices()
    index = index[np.argsort(-index[:, 0], kind="stable")]
    starts = layout.rank(np.pad(index, ((0, 0), (left.order, 0))))
    stops = starts + tuples.counts(layout.grid[0], left.order)[index[:, 0] + 1]
    sizes, widths = layout.rank_offset(stops) - layout.rank_offset(starts), right.extents(index).prod(axis=1)
    wanted = min(1 << 20, max(layout.n_entries // 8, (1 << 27) // samples))
    parts: list[list[tuple[int, int]]] = [[]]
    entries = rows = largest = 0
    for start, stop, size, width in zip(*(a.tolist() for a in (starts, stops, sizes, widths)), strict=True):
        if parts[-1] and ((entries >= wanted and rows >= 128) or rows + width > _RIGHT_ENTRIES):
            parts.append([])
            entries = rows = 0
        parts[-1].append((start, stop))
        entries, rows = entries + size, rows + width
        largest = max(largest, entries)
    return [tuple(sorted(spans)) for spans in parts], largest


def _chunks(
    samples: np.ndarray, weights: np.ndarray, shifts: Sequence[np.ndarray], dtype: np.dtype, size: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Shifted samples, with a row for each variable, and their weights."""
    for start in range(0, len(samples), size):
        chunk, own, rest = samples[start : start + size], weights[start : start + size], shifts
        if not own.all():  # a sample with no weight must not overflow
            chunk, own = chunk[own > 0], own[own > 0]
        if shifts and shifts[0].dtype.kind in "iu":  # the difference from the least is exact, also where it wraps
            chunk, rest = (chunk - shifts[0]).astype(np.uint64), shifts[1:]
        chunk = chunk.T.astype(dtype, order="C")
        for shift in rest:
            chunk -= shift[:, None]
        if chunk.size:
            yield chunk, own


@np.errstate(all="ignore")
def mean_parts(samples: np.ndarray, weights: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """The mean, and what rounding left of it: that matters when the mean is huge beside the spread."""
    parts: list[np.ndarray] = []
    if samples.dtype.kind in "iu" and samples.itemsize == 8:  # too long for floats
        counts = weights[:, None] > 0 if weights.size else True
        parts.append(samples.min(axis=0, where=counts, initial=np.iinfo(samples.dtype).max))
    total = weights.sum() if weights.size else len(samples)
    for _ in range(2):
        chunks = _chunks(samples, weights, tuple(parts), dtype, max(1, (1 << 14) // samples.shape[1]))
        sums = ((chunk * own if own.size else chunk).sum(axis=1) for chunk, own in chunks)
        parts.append(functools.reduce(np.add, sums) / total)
    return parts


@np.errstate(all="ignore")
def join_means(means: Sequence[Sequence[np.ndarray]], shares: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """`mean_parts` of all samples, from those of pieces whose `shares` sum to one."""
    coarse, *finer = map(np.array, zip(*means, strict=True))
    *parts, last = mean_parts(coarse, shares, dtype)
    for fine in finer[:-1]:  # the integers' means, which are far from negligible
        parts[-1] = parts[-1] + shares @ fine
    return [*parts, last + shares @ finer[-1]]


def _products(chunk: np.ndarray, index: list[list[int]], block_size: int, buffer: np.ndarray) -> np.ndarray:
    out, done = buffer[: len(buffer) // chunk.shape[1] * chunk.shape[1]].reshape(-1, chunk.shape[1]), 0
    for block in index:
        rows = [chunk[i * block_size : (i + 1) * block_size] for i in block]
        done += len(khatri_rao(rows, out[done : done + math.prod(map(len, rows))]))
    return out[:done]


def fill(
    shifts: Sequence[np.ndarray], chunk_size: int, samples: np.ndarray, weights: np.ndarray, *tensors: Blocks
) -> None:
    """The last of `tensors` is filled. Any others make it a cumulant."""
    *lower, out = tensors
    wide = np.promote_types(out.dtype, float)
    exact = out if out.dtype == wide else Blocks.empty(out.layout, out.spans, wide)
    write_sums(shifts, chunk_size, samples, weights, 1 if weights.size else len(samples), exact)
    _finish(exact, lower, out)


def fill_from_sums(sums: Blocks, *tensors: Blocks) -> None:
    """As `fill`, from moments that are summed already."""
    *lower, out = tensors
    exact = out if out.dtype == sums.dtype else Blocks.empty(out.layout, out.spans, sums.dtype)
    exact.copy_from(sums)
    _finish(exact, lower, out)


@np.errstate(all="ignore")
def write_sums(
    shifts: Sequence[np.ndarray], chunk_size: int, samples: np.ndarray, weights: np.ndarray, divisor: int, out: Blocks
) -> None:
    """Each span of `out` is one R."""
    layout, b, wide = out.layout, out.layout.block_size, out.dtype
    if layout.order == 1 and shifts:
        for values in out.runs(out.spans):
            values[...] = 0
        return
    left, _ = _halves(layout)
    # For each length of the prefix of L: the R that have it, and where their entries go.
    alike: dict[int, list[tuple[list[int], np.ndarray]]] = defaultdict(list)
    rights = layout.unrank(out.bounds[:, 0])[:, left.order :].tolist()
    for (start, stop), right, values in zip(out.spans, rights, out.runs(out.spans), strict=True):
        alike[stop - start].append((right, values))
    heights = {length: int(left.rank_offset(np.array([length]))[0]) for length in alike}
    totals = {
        length: np.zeros((heights[length], sum(len(v) for _, v in own) // heights[length]), wide)
        for length, own in alike.items()
    }
    lefts, chunk_size = left.indices(0, max(alike)).tolist(), min(chunk_size, len(samples))
    left_buffer = np.empty(max(heights.values()) * chunk_size, wide)
    right_buffer = np.empty(max(total.shape[1] for total in totals.values()) * chunk_size, wide)
    for chunk, shares in _chunks(samples, weights, shifts, wide, chunk_size):
        rows = _products(chunk, lefts, b, left_buffer)
        if shares.size:
            rows *= shares
        for length, total in totals.items():
            total += rows[: len(total)] @ _products(chunk, [right for right, _ in alike[length]], b, right_buffer).T
    for length, total in totals.items():
        done = 0
        for _, values in alike[length]:
            target = values.reshape(len(total), -1)
            np.divide(total[:, done : done + target.shape[1]], divisor, out=target)
            done += target.shape[1]


@np.errstate(all="ignore")
def _finish(exact: Blocks, lower: Sequence[Blocks], out: Blocks) -> None:
    if lower:
        _subtract_products(exact, lower)
    if exact is not out:
        out.copy_from(exact)
    mirror(out)
    for values in out.runs(out.spans):
        no_overflow(values)


# kappa[I] = mu[I] - sum over subsets S of I that hold its first index, of kappa[S] mu[I - S]
# Terms with a single index on either side vanish, because the samples are centred.
def _subtract_products(out: Blocks, lower: Sequence[Blocks]) -> None:
    """`lower` has the central moments and the cumulants of order 2, then those of order 3, and so on."""
    order = out.layout.order
    flat = [next(tensor.runs(((0, tensor.layout.n_blocks),))) for tensor in lower]

    def entries(index: Sequence[np.ndarray], cumulant: bool) -> np.ndarray:
        k = 2 * (len(index) - 2) + cumulant
        return flat[k][lower[k].layout.address(index)]

    for batch in batches(out):
        index, values = batch.coordinates(), batch.read()
        # High orders have many subsets and few entries, so several subsets go into one call.
        step = _TERMS_A_CALL // values.size
        stacked = np.stack(np.broadcast_arrays(*index)) if step > 1 else None
        for size in range(1, order - 2):
            chosen = itertools.combinations(range(1, order), size)
            splits = ([0, *own, *(k for k in range(1, order) if k not in own)] for own in chosen)
            while some := list(itertools.islice(splits, max(1, step))):
                modes = [index[k][None] for k in some[0]] if stacked is None else list(stacked[np.transpose(some)])
                terms = entries(modes[: size + 1], True) * entries(modes[size + 1 :], False)
                values = functools.reduce(np.subtract, terms, values)
        batch.write(values)
