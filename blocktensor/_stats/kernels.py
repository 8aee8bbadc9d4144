"""What the tasks of a moment do: find the mean, sum the unique entries of some blocks, and fill those blocks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from blocksched import teams
from blocktensor import _native as native
from blocktensor._checks import block_fits, no_overflow
from blocktensor._stats import chunks
from blocktensor._stats.cumulants import subtract_products
from blocktensor._stats.patches import Patch, by_column_block, patches
from blocktensor._stats.summing import Summing, is_compiled, patch_sums, place
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import mirror

EQUAL = np.empty(0)
"""For `weights`, where all samples count alike."""

_MEAN_CHUNK_ENTRIES = 1 << 15
"""They stay in the cache while they are shifted and added up."""
_MEAN_ENTRIES_A_CALL = 1 << 24
"""Where C reads the samples in place."""
_MEAN_GROUP = 8
"""C adds this many samples at a time. Chunks are whole groups, so that their length does not change a bit."""
_LONG_ROW = 32
"""With this many variables, NumPy adds whole samples quickly. With fewer it must run along each variable."""

_ADD_SHIFTED = native.Function(
    "add_shifted",
    samples=native.Array(np.float64, strided=True),
    stride=int,
    count=int,
    weights=native.Array(np.float64, optional=True),
    n=int,
    shift=native.Array(np.float64),
    total=native.Array(np.float64, written=True),
    excess=native.Array(np.float64, written=True),
)


@np.errstate(all="ignore")
def mean_parts(samples: np.ndarray, weights: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """The mean, and what rounding left of it: that matters when the mean is huge beside the spread."""
    parts: list[np.ndarray] = []
    if samples.dtype.kind in "iu" and samples.itemsize == 8:  # too long for floats
        has_weight = weights[:, None] != 0 if weights.size else True
        parts.append(samples.min(axis=0, where=has_weight, initial=np.iinfo(samples.dtype).max))
    total_weight = weights.sum() if weights.size else len(samples)
    shifted_total = _shifted_total_compiled if is_compiled(dtype) else _shifted_total_by_numpy
    for _ in range(2):
        parts.append(shifted_total(samples, weights, parts, dtype) / total_weight)
    return parts


def _shifted_total_by_numpy(
    samples: np.ndarray, weights: np.ndarray, shifts: Sequence[np.ndarray], wide: np.dtype
) -> np.ndarray:
    """The weighted sum of the samples less the shifts."""
    count, dimension = samples.shape
    by_variable = dimension < _LONG_ROW
    total = np.zeros(dimension, wide)
    for rows in chunks.cut(range(count), max(1, _MEAN_CHUNK_ENTRIES // dimension)):
        chunk, own_weights = chunks.shifted(samples[rows], weights[rows], shifts, wide, by_variable=by_variable)
        if weights.size:
            chunk *= own_weights[:, None]
        total += chunk.sum(axis=0)
        del chunk  # before the next is made
    return total


def _shifted_total_compiled(
    samples: np.ndarray, weights: np.ndarray, shifts: Sequence[np.ndarray], wide: np.dtype
) -> np.ndarray:
    add_shifted = _ADD_SHIFTED.compiled()
    assert add_shifted
    count, dimension = samples.shape
    least, (shift, _) = chunks.shifts_for_c(shifts, dimension)
    in_place = chunks.c_can_read(samples)
    entries = _MEAN_ENTRIES_A_CALL if in_place else _MEAN_CHUNK_ENTRIES
    groups = max(1, entries // (dimension * _MEAN_GROUP))
    total, excess = np.zeros((2, dimension))
    for rows in chunks.cut(range(count), groups * _MEAN_GROUP):
        chunk = samples[rows] if in_place else chunks.as_doubles(samples[rows], least)
        add_shifted(*chunks.sample_arguments(chunk, weights[rows]), dimension, shift, total, excess)
        del chunk  # before the next is made
    return total


@np.errstate(all="ignore")
def join_means(means: Sequence[Sequence[np.ndarray]], shares: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """`mean_parts` of all samples, from those of pieces whose `shares` sum to one."""
    first_parts, *later_parts = map(np.array, zip(*means, strict=True))  # each has a row for each piece
    parts = mean_parts(first_parts, shares, dtype)
    # The first parts are treated as samples. The later ones are within the spread, so a plain mean will do.
    for position, part in enumerate(later_parts, 1):
        parts[position] = parts[position] + shares @ part
    return parts


def unique_sums(
    how: Summing,
    layout: Layout,
    spans: Spans,
    ranges: Sequence[range],
    samples: np.ndarray,
    weights: np.ndarray,
    earlier: Sequence[np.ndarray] = (),
) -> list[np.ndarray]:
    """For each patch of these blocks, its sums over these ranges of the samples, added to any `earlier` ones."""
    pairs = itertools.zip_longest(patches(layout, spans), earlier)
    return [patch_sums(how, patch, samples, weights, ranges, own_earlier) for patch, own_earlier in pairs]


@np.errstate(all="ignore")
def add_sums(earlier: Sequence[np.ndarray], later: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Of two results of `unique_sums`."""
    return [first + second for first, second in zip(earlier, later, strict=True)]


def fill_from_samples(
    how: Summing, ranges: Sequence[range], samples: np.ndarray, weights: np.ndarray, *tensors: Blocks
) -> None:
    """The last of `tensors` is filled. Any others make it a cumulant; see `subtract_products`."""
    *lower, out = tensors
    own = patches(out.layout, out.spans, teams.size() if is_compiled(how.wide) else 1)
    summed = ((patch, patch_sums(how, patch, samples, weights, ranges)) for patch in own)
    _write(how, summed, lower, out)


def fill_from_unique_sums(how: Summing, sums: Sequence[np.ndarray], *tensors: Blocks) -> None:
    """As `fill_from_samples`, from what `unique_sums` returned for all samples."""
    *lower, out = tensors
    _write(how, zip(patches(out.layout, out.spans), sums, strict=True), lower, out)


@dataclass(frozen=True, eq=False)
class BlockMaker:
    """Makes any blocks of a moment, or with `lower` of a cumulant, when it is called with their spans."""

    layout: Layout
    dtype: np.dtype
    how: Summing
    ranges: Sequence[range]
    samples: np.ndarray
    weights: np.ndarray
    lower: Sequence[Blocks]

    def __sizeof__(self) -> int:  # dask.sizeof falls back on this
        return math.prod(self.samples.shape) * self.samples.itemsize + sum(map(Blocks.__sizeof__, self.lower))

    def __call__(self, spans: Spans) -> Blocks:
        block_fits(self.layout, self.dtype)
        out = Blocks.empty(self.layout, by_column_block(self.layout, spans), self.dtype)
        fill_from_samples(self.how, self.ranges, self.samples, self.weights, *self.lower, out)
        return Blocks.wrap(self.layout, spans, out.buffers[0])


def fill(
    shifts: Sequence[np.ndarray], chunk_size: int, samples: np.ndarray, weights: np.ndarray, *tensors: Blocks
) -> None:
    """`fill_from_samples`, with the arguments that the pickles of earlier releases give it."""
    wide = np.promote_types(tensors[-1].dtype, float)
    how = Summing(shifts, chunk_size, wide, 1 if weights.size else len(samples))
    fill_from_samples(how, [range(len(samples))], samples, weights, *tensors)


@np.errstate(all="ignore")
def _write(how: Summing, summed: Iterable[tuple[Patch, np.ndarray]], lower: Sequence[Blocks], out: Blocks) -> None:
    exact = out if out.dtype == how.wide else Blocks.empty(out.layout, out.spans, how.wide)
    (data,) = exact.buffers
    span_starts = exact.layout.rank_offset(exact.bounds[:, 0]) + exact.shift
    finite = True
    for patch, sums in summed:
        finite &= place(how, patch, sums, span_starts, data)
        del sums  # before the next ones are made
    finish(exact, lower, out, is_known_finite=finite)


@np.errstate(all="ignore")
def finish(exact: Blocks, lower: Sequence[Blocks], out: Blocks, is_known_finite: bool = False) -> None:
    """Fill `out` from the moments at the sorted indices of `exact`, which may be `out` itself."""
    if lower:
        is_known_finite = subtract_products(exact, lower)
    if exact is not out:
        out.copy_from(exact)
    mirror(out)
    if exact is not out or not is_known_finite:
        for values in out.runs(out.spans):
            no_overflow(values)
