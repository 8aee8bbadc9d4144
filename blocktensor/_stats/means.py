"""The mean of the samples, to twice the precision of a float."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocktensor import _native as native
from blocktensor._stats import chunks
from blocktensor._stats.summing import is_compiled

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
