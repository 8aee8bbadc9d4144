"""The arithmetic of a moment: the mean, the sums of products over the samples, and the step to a cumulant.

Only unique entries are summed, a patch at a time (see `patches`). With the Khatri-Rao products of the centred samples
over a patch's rows and over its columns,

    sums[row, column] = sum over samples s of  weights[s] products[row, s] products[column, s]

Real samples go through moment_sums.c. Complex ones, and all if there is no C kernel, go through matrix products.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor import _native as native
from blocktensor._checks import no_overflow
from blocktensor._stats.patches import PATCH_COLUMNS, PATCH_ROWS, Patch, halves, patches
from blocktensor._storage.batches import BATCH_ENTRIES, batches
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
_PRODUCTS_A_CALL = 1 << 30
"""Where C reads the samples in place. A call then takes a fraction of a second, so that it can be interrupted."""
_LOWEST_BAND = 16
"""A matrix product of fewer rows is slow."""
_SHORTEST_IN_BAND = 0.8
"""Beyond its lowest height, a band ends where the rows get shorter than this share of its first."""
_TERMS_A_CALL = 1 << 12
"""Of a cumulant's products: enough to outweigh the cost of a NumPy call."""

_INDICES = native.Array(np.int64)
_DOUBLES = native.Array(np.float64)
_WRITTEN = native.Array(np.float64, written=True)
_SLICE = native.Function("moment_slice", int)
_SCRATCH = native.Function("moment_scratch", int, variables=int, rows=int)
_ADD_PRODUCTS = native.Function(
    "add_products",
    samples=native.Array(np.float64, strided=True),
    stride=int,
    count=int,
    weights=native.Array(np.float64, optional=True),
    variables=_INDICES,
    n=int,
    shifts=_DOUBLES,
    row_variables=_INDICES,
    row_order=int,
    n_rows=int,
    column_variables=_INDICES,
    column_order=int,
    n_columns=int,
    starts=_INDICES,
    sums=_WRITTEN,
    scratch=_WRITTEN,
)
_ADD_SHIFTED = native.Function(
    "add_shifted",
    samples=native.Array(np.float64, strided=True),
    stride=int,
    count=int,
    weights=native.Array(np.float64, optional=True),
    n=int,
    shift=_DOUBLES,
    total=_WRITTEN,
    excess=_WRITTEN,
)
_PLACE_SUMS = native.Function(
    "place_sums",
    sums=_DOUBLES,
    starts=_INDICES,
    rows=int,
    offsets=_INDICES,
    bases=_INDICES,
    widths=_INDICES,
    divisor=float,
    out=_WRITTEN,
)


def is_compiled(wide: np.dtype) -> bool:
    """Whether C forms sums of this type. Their bits then do not depend on how the tensor is cut."""
    return wide == np.float64 and native.kernel() != "numpy"


def _chunks(rows: range, length: int) -> Iterator[slice]:
    for start in range(rows.start, rows.stop, length):
        yield slice(start, min(start + length, rows.stop))


def _is_integer_shift(shift: np.ndarray) -> bool:
    """Long integers lose digits as floats, so their first shift is the least sample, and is subtracted exactly."""
    return shift.dtype.kind in "iu"


def _less_integer_shift(chunk: np.ndarray, least: np.ndarray) -> np.ndarray:
    """A difference that wraps around is right again as an unsigned number."""
    return (chunk - least).astype(np.uint64)


def _shifted(
    chunk: np.ndarray, weights: np.ndarray, shifts: Sequence[np.ndarray], wide: np.dtype, by_variable: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A copy of the samples that have any weight, less the shifts, and their weights.

    With `by_variable` each variable's values are adjacent in memory, and without it each sample's.
    """
    if not weights.all():  # a sample with no weight must not overflow
        chunk, weights = chunk[weights != 0], weights[weights != 0]
    if shifts and _is_integer_shift(shifts[0]):
        chunk, shifts = _less_integer_shift(chunk, shifts[0]), shifts[1:]
    chunk = chunk.astype(wide, order="F" if by_variable else "C")
    for shift in shifts:
        chunk -= shift
    return chunk, weights


def _c_can_read(samples: np.ndarray) -> bool:
    """Whether C can read the samples where they lie."""
    if not isinstance(samples, np.ndarray) or samples.dtype != np.float64:
        return False
    return samples.flags.aligned and samples[:1].flags.c_contiguous


def _as_doubles(chunk: np.ndarray, least: np.ndarray | None) -> np.ndarray:
    if least is not None:
        chunk = _less_integer_shift(chunk, least)
    return np.require(chunk, np.float64, "CA")


def _shifts_for_c(shifts: Sequence[np.ndarray], dimension: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The integer shift if there is one, and always two more, which are zero where they are missing."""
    least = None
    if shifts and _is_integer_shift(shifts[0]):
        least, shifts = shifts[0], shifts[1:]
    two_shifts = np.zeros((2, dimension))
    for position, shift in enumerate(shifts):
        two_shifts[position] = shift
    return least, two_shifts


def _sample_arguments(chunk: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int, int, np.ndarray | None]:
    """What the C functions call samples, stride, count and weights."""
    own_weights = np.require(weights, np.float64, "CA") if weights.size else None
    return chunk, chunk.strides[0] // chunk.itemsize, len(chunk), own_weights


@np.errstate(all="ignore")
def mean_parts(samples: np.ndarray, weights: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """The mean, and what rounding left of it: that matters when the mean is huge beside the spread."""
    parts: list[np.ndarray] = []
    if samples.dtype.kind in "iu" and samples.itemsize == 8:  # too long for floats
        counts = weights[:, None] > 0 if weights.size else True
        parts.append(samples.min(axis=0, where=counts, initial=np.iinfo(samples.dtype).max))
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
    total = np.zeros(dimension, wide)
    for rows in _chunks(range(count), max(1, _MEAN_CHUNK_ENTRIES // dimension)):
        chunk, own_weights = _shifted(samples[rows], weights[rows], shifts, wide, dimension < _LONG_ROW)
        if weights.size:
            chunk *= own_weights[:, None]
        total += chunk.sum(axis=0)
    return total


def _shifted_total_compiled(
    samples: np.ndarray, weights: np.ndarray, shifts: Sequence[np.ndarray], wide: np.dtype
) -> np.ndarray:
    add_shifted = _ADD_SHIFTED.compiled()
    assert add_shifted
    count, dimension = samples.shape
    least, (shift, _) = _shifts_for_c(shifts, dimension)
    if _c_can_read(samples):
        length = _MEAN_ENTRIES_A_CALL // dimension
    else:
        length = _MEAN_CHUNK_ENTRIES // dimension
    length = _MEAN_GROUP * max(1, length // _MEAN_GROUP)
    total, excess = np.zeros((2, dimension))
    for rows in _chunks(range(count), length):
        chunk = samples[rows] if _c_can_read(samples) else _as_doubles(samples[rows], least)
        add_shifted(*_sample_arguments(chunk, weights[rows]), dimension, shift, total, excess)
    return total


@np.errstate(all="ignore")
def join_means(means: Sequence[Sequence[np.ndarray]], shares: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """`mean_parts` of all samples, from those of pieces whose `shares` sum to one."""
    coarse, *finer = map(np.array, zip(*means, strict=True))
    *parts, last = mean_parts(coarse, shares, dtype)
    for fine in finer[:-1]:  # the integers' means, which are far from negligible
        parts[-1] = parts[-1] + shares @ fine
    return [*parts, last + shares @ finer[-1]]


@dataclass(frozen=True)
class Summing:
    """How the samples are summed.

    Attributes
    ----------
    shifts
        What to subtract from each sample, one after another: nothing, or what `mean_parts` returns.
    chunk
        How many samples are converted at a time.
    wide
        The type of the sums.
    divisor
        The number of samples, or 1 if they have weights.
    """

    shifts: Sequence[np.ndarray]
    chunk: int
    wide: np.dtype
    divisor: int


def _sum_compiled(how: Summing, patch: Patch, samples: np.ndarray, weights: np.ndarray, rows: range) -> np.ndarray:
    add_products, slice_length, scratch_length = (
        _ADD_PRODUCTS.compiled(how.wide),
        _SLICE.compiled(),
        _SCRATCH.compiled(),
    )
    assert add_products and slice_length and scratch_length
    n = len(patch.variables)
    least, two_shifts = _shifts_for_c([shift[patch.variables] for shift in how.shifts], n)

    row_tuples = patch.rows
    if weights.size or not row_tuples.size:  # the weight is variable n; at order 1 a row has no other
        row_tuples = np.column_stack([row_tuples, np.full(len(row_tuples), n)])
    row_arguments = row_tuples, row_tuples.shape[1], len(row_tuples)
    column_arguments = patch.columns, patch.columns.shape[1], len(patch.columns)

    in_place = _c_can_read(samples)
    variables = patch.variables if in_place else np.arange(n)
    # Chunks are whole slices, so that their length does not change a bit.
    length = _PRODUCTS_A_CALL // patch.size if in_place else how.chunk
    slices = max(1, length // slice_length())
    sums = np.zeros(patch.size)
    scratch = np.empty(scratch_length(n, len(row_tuples)))
    for own in _chunks(rows, slices * slice_length()):
        chunk = samples[own] if in_place else _as_doubles(_only(samples[own], patch.variables), least)
        sample_arguments = *_sample_arguments(chunk, weights[own]), variables, n, two_shifts
        add_products(*sample_arguments, *row_arguments, *column_arguments, patch.starts, sums, scratch)
    return sums


def _only(chunk: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """These columns, as a view if they are neighbours."""
    first, last = variables[0], variables[-1]
    if last - first + 1 == len(variables):
        return chunk[:, first : last + 1]
    return chunk[:, variables]


def _bands(patch: Patch) -> Iterator[tuple[slice, np.ndarray]]:
    """Sets of rows of about the same length, each with a mask of its entries in the rectangle around it."""
    lengths = np.diff(patch.starts)
    top = 0
    while top < len(lengths):
        long_enough = int(np.count_nonzero(lengths >= _SHORTEST_IN_BAND * lengths[top]))
        bottom = min(len(lengths), max(top + _LOWEST_BAND, long_enough))
        yield slice(top, bottom), np.arange(lengths[top]) < lengths[top:bottom, None]
        top = bottom


def _products(by_variable: np.ndarray, tuples: np.ndarray) -> np.ndarray:
    """The Khatri-Rao product: for each tuple and sample, the product of the tuple's variables."""
    if not tuples.size:
        return np.ones((1, by_variable.shape[1]), by_variable.dtype)
    products = by_variable.take(tuples[:, 0], axis=0)
    for variables in tuples.T[1:]:
        products *= by_variable.take(variables, axis=0)
    return products


def _sum_by_gemm(how: Summing, patch: Patch, samples: np.ndarray, weights: np.ndarray, rows: range) -> np.ndarray:
    shifts = [shift[patch.variables] for shift in how.shifts]
    bands = list(_bands(patch))
    totals = [np.zeros(mask.shape, how.wide) for _, mask in bands]
    for own in _chunks(rows, how.chunk):
        chunk, own_weights = _shifted(_only(samples[own], patch.variables), weights[own], shifts, how.wide, True)
        row_products = _products(chunk.T, patch.rows)
        column_products = _products(chunk.T, patch.columns)
        if weights.size:
            row_products *= own_weights
        for (band, _), total in zip(bands, totals, strict=True):
            total += row_products[band] @ column_products[: total.shape[1]].T
        del chunk, row_products, column_products  # before the next ones are made
    sums = np.empty(patch.size, how.wide)
    for (band, mask), total in zip(bands, totals, strict=True):
        sums[patch.starts[band.start] : patch.starts[band.stop]] = total[mask]
    return sums


@np.errstate(all="ignore")
def _patch_sums(
    how: Summing,
    patch: Patch,
    samples: np.ndarray,
    weights: np.ndarray,
    ranges: Sequence[range],
    earlier: np.ndarray | None = None,
) -> np.ndarray:
    """Each range is summed by itself and then added, so that the bits are the same if it has a task of its own."""
    if how.shifts and not patch.rows.size:  # the central moment of order 1
        return np.zeros(patch.size, how.wide)
    sum_range = _sum_compiled if is_compiled(how.wide) else _sum_by_gemm
    total = earlier
    for rows in ranges:
        sums = sum_range(how, patch, samples, weights, rows)
        if total is not None:
            sums += total
        total = sums
    assert total is not None
    return total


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
    return [_patch_sums(how, patch, samples, weights, ranges, own_earlier) for patch, own_earlier in pairs]


@np.errstate(all="ignore")
def add_sums(earlier: Sequence[np.ndarray], later: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Of two results of `unique_sums`."""
    return [first + second for first, second in zip(earlier, later, strict=True)]


def fill_from_samples(
    how: Summing, ranges: Sequence[range], samples: np.ndarray, weights: np.ndarray, *tensors: Blocks
) -> None:
    """The last of `tensors` is filled. Any others make it a cumulant; see `_subtract_products`."""
    *lower, out = tensors
    summed = ((patch, _patch_sums(how, patch, samples, weights, ranges)) for patch in patches(out.layout, out.spans))
    _write(how, summed, lower, out)


def fill_from_unique_sums(how: Summing, sums: Sequence[np.ndarray], *tensors: Blocks) -> None:
    """As `fill_from_samples`, from what `unique_sums` returned for all samples."""
    *lower, out = tensors
    _write(how, zip(patches(out.layout, out.spans), sums, strict=True), lower, out)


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
    place_compiled = _PLACE_SUMS.compiled() if is_compiled(how.wide) else None
    for patch, sums in summed:
        bases = span_starts[patch.column_spans] + patch.column_offsets
        if place_compiled:
            sums = np.require(sums, requirements="A")  # those from another process may not be aligned
            rows = len(patch.rows)
            place_compiled(sums, patch.starts, rows, patch.row_offsets, bases, patch.widths, how.divisor, data)
        else:
            _place_by_index(patch, sums, bases, how.divisor, data)
        del sums  # before the next ones are made
    finish(exact, lower, out)


def _place_by_index(patch: Patch, sums: np.ndarray, bases: np.ndarray, divisor: int, data: np.ndarray) -> None:
    for band, mask in _bands(patch):
        length = mask.shape[1]
        addresses = patch.row_offsets[band, None] * patch.widths[:length]
        addresses += bases[:length]
        addresses = addresses[mask]
        data[addresses] = sums[patch.starts[band.start] : patch.starts[band.stop]] / divisor


@np.errstate(all="ignore")
def finish(exact: Blocks, lower: Sequence[Blocks], out: Blocks) -> None:
    """Fill `out` from the moments at the sorted indices of `exact`, which may be `out` itself."""
    if lower:
        _subtract_products(exact, lower)
    if exact is not out:
        out.copy_from(exact)
    mirror(out)
    for values in out.runs(out.spans):
        no_overflow(values)


def bytes_per_sample(layout: Layout, wide: np.dtype) -> int:
    """A bound on what a task holds for each sample of a chunk."""
    converted = _converted_bytes(layout, wide)
    if is_compiled(wide):
        return converted
    rows, columns = _largest_patch(layout)
    products = (rows + columns) * wide.itemsize
    next_factors = columns * wide.itemsize
    return converted + products + next_factors


def _converted_bytes(layout: Layout, wide: np.dtype) -> int:
    """A sample is copied at most this often at one time: as it is read, selected, converted and shifted."""
    return 4 * layout.shape[0] * wide.itemsize


def _largest_patch(layout: Layout) -> tuple[int, int]:
    row_layout, column_layout = halves(layout)
    return min(row_layout.n_unique, PATCH_ROWS), min(column_layout.n_unique, PATCH_COLUMNS)


def fixed_bytes(layout: Layout, wide: np.dtype, stored: int) -> int:
    """A bound on what a task that makes `stored` entries holds beside them, whatever the length of its chunks."""
    row_layout, column_layout = halves(layout)
    n_tuples = min(row_layout.n_unique, stored) + min(column_layout.n_unique, stored)
    integers_per_tuple = 2 * column_layout.order + 8  # its variables twice, and its offset, owner, order and so on
    tables = n_tuples * integers_per_tuple * 8

    rows, columns = _largest_patch(layout)
    patch = min(rows * columns, stored, layout.n_unique) * wide.itemsize
    sums = 2 * patch  # the total, and those of one range
    slice_length, scratch_length = _SLICE.compiled(), _SCRATCH.compiled()
    if is_compiled(wide) and slice_length and scratch_length:
        n_variables = min(layout.shape[0], (rows + columns) * column_layout.order)
        shortest_chunk = slice_length() * _converted_bytes(layout, wide)
        kernel = scratch_length(n_variables, rows) * 8 + shortest_chunk
    else:
        bands = int(patch / _SHORTEST_IN_BAND) + _LOWEST_BAND * columns * wide.itemsize
        kernel = 2 * bands  # their totals, and a product or their addresses
    finishing = 64 * min(stored, BATCH_ENTRIES)
    small_objects = 64 << 10
    return tables + max(sums + kernel, finishing) + small_objects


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
