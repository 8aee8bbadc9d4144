"""The sums over the samples for one patch of unique entries (see `patches`), and the memory that they take.

With the Khatri-Rao products of the centred samples over a patch's rows and over its columns,

    sums[row, column] = sum over samples s of  weights[s] products[row, s] products[column, s]

Real samples go through moment_sums.c. Complex ones, and all if there is no C kernel, go through matrix products.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocksched import teams
from blocktensor import _native as native
from blocktensor._stats import chunks
from blocktensor._stats.patches import PATCH_COLUMNS, PATCH_ROWS, Patch, halves, patch_growth
from blocktensor._storage.layout import Layout

_PRODUCTS_A_CALL = 1 << 30
"""Where C reads the samples in place. A call then takes a fraction of a second, so that it can be interrupted."""
_COPIES_OF_A_CHUNK = 3
"""The most that are held at once, while its variables are selected, converted and shifted."""
_LOWEST_BAND = 16
"""A matrix product of fewer rows is slow."""
_SHORTEST_IN_BAND = 0.8
"""Beyond its lowest height, a band ends where the rows get shorter than this share of its first."""

_INDICES = native.Array(np.int64)
_DOUBLES = native.Array(np.float64)
_WRITTEN = native.Array(np.float64, written=True)
_SLICE = native.Function("moment_slice", int)
_SCRATCH = native.Function("moment_scratch", int, team=int, variables=int, rows=int)
_ADD_PRODUCTS = native.Function(
    "add_products",
    int,
    team=int,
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
)
_PLACE_SUMS = native.Function(
    "place_sums",
    int,
    team=int,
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


@dataclass(frozen=True)
class Summing:
    """How the samples are summed.

    Attributes
    ----------
    shifts
        What to subtract from each sample, one after another: nothing, or what `means.mean_parts` returns.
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
    add_products = _ADD_PRODUCTS.compiled(how.wide)
    slice_length = _SLICE.compiled()
    assert add_products and slice_length
    n = len(patch.variables)
    least, two_shifts = chunks.shifts_for_c([shift[patch.variables] for shift in how.shifts], n)

    row_tuples = patch.rows
    if weights.size or not row_tuples.size:  # the weight is variable n; at order 1 a row has no other
        row_tuples = np.column_stack([row_tuples, np.full(len(row_tuples), n)])
    row_arguments = row_tuples, row_tuples.shape[1], len(row_tuples)
    column_arguments = patch.columns, patch.columns.shape[1], len(patch.columns)

    in_place = chunks.c_can_read(samples)
    variables = patch.variables if in_place else np.arange(n)
    # Chunks are whole slices, so that their length does not change a bit.
    length = _PRODUCTS_A_CALL * patch_growth(teams.size()) // patch.size if in_place else how.chunk
    n_slices = max(1, length // slice_length())
    sums = np.zeros(patch.size)
    for own in chunks.cut(rows, n_slices * slice_length()):
        chunk = samples[own] if in_place else chunks.as_doubles(chunks.only(samples[own], patch.variables), least)
        sample_arguments = *chunks.sample_arguments(chunk, weights[own]), variables, n, two_shifts
        if add_products(teams.address(), *sample_arguments, *row_arguments, *column_arguments, patch.starts, sums):
            raise native.no_memory()
        del chunk, sample_arguments  # before the next is made
    return sums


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
    for own in chunks.cut(rows, how.chunk):
        chunk = chunks.only(samples[own], patch.variables)
        chunk, own_weights = chunks.shifted(chunk, weights[own], shifts, how.wide, by_variable=True)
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
def patch_sums(
    how: Summing, patch: Patch, samples: np.ndarray, weights: np.ndarray, ranges: Sequence[range]
) -> np.ndarray:
    """Each range is summed by itself and then added, so that the bits are the same if it has a task of its own."""
    if how.shifts and not patch.rows.size:  # the central moment of order 1
        return np.zeros(patch.size, how.wide)
    sum_range = _sum_compiled if is_compiled(how.wide) else _sum_by_gemm
    total = None
    for rows in ranges:
        sums = sum_range(how, patch, samples, weights, rows)
        if total is not None:
            sums += total
        total = sums
    assert total is not None
    return total


def place(how: Summing, patch: Patch, sums: np.ndarray, span_starts: np.ndarray, data: np.ndarray) -> bool:
    """Divide a patch's sums, and store each at its sorted index. Returns whether they are all finite.

    In `data` the spans begin at `span_starts`.
    """
    bases = span_starts[patch.column_spans] + patch.column_offsets
    place_sums = _PLACE_SUMS.compiled() if is_compiled(how.wide) else None
    if place_sums:
        sums = np.require(sums, requirements="A")  # those from another process may not be aligned
        places = patch.starts, len(patch.rows), patch.row_offsets, bases, patch.widths
        return not place_sums(teams.address(), sums, *places, how.divisor, data)
    _place_by_index(patch, sums, bases, how.divisor, data)
    return bool(np.isfinite(sums).all())


def _place_by_index(patch: Patch, sums: np.ndarray, bases: np.ndarray, divisor: int, data: np.ndarray) -> None:
    for band, mask in _bands(patch):
        length = mask.shape[1]
        addresses = patch.row_offsets[band, None] * patch.widths[:length]
        addresses += bases[:length]
        addresses = addresses[mask]
        data[addresses] = sums[patch.starts[band.start] : patch.starts[band.stop]] / divisor


def _largest_patch(layout: Layout) -> tuple[int, int, int]:
    """The most rows, columns and variables that a patch has."""
    row_layout, column_layout = halves(layout)
    rows = min(row_layout.n_unique, PATCH_ROWS)
    columns = min(column_layout.n_unique, PATCH_COLUMNS)
    variables = min(layout.shape[0], rows * row_layout.order + columns * column_layout.order)
    return rows, columns, variables


def reads_in_place(wide: np.dtype, samples: object) -> bool:
    """Whether these samples are summed with no copy."""
    return is_compiled(wide) and chunks.c_can_read(samples)


def team_bytes(layout: Layout, team: int) -> int:
    """A bound on the scratch memory of a team's kernel."""
    scratch_length, (rows, _, _) = _SCRATCH.compiled(), _largest_patch(layout)
    assert scratch_length
    variables = min(layout.shape[0], (patch_growth(team) * PATCH_ROWS + PATCH_COLUMNS) * layout.order)
    return scratch_length(team, variables, rows) * np.dtype(np.float64).itemsize + team * teams.STACK_BYTES


def samples_held(wide: np.dtype, chunk: int) -> int:
    """How many samples a task converts at a time. C takes a whole slice, however short the chunk."""
    slice_length = _SLICE.compiled() if is_compiled(wide) else None
    return max(chunk, slice_length()) if slice_length else chunk


def bytes_per_sample(layout: Layout, wide: np.dtype) -> int:
    """A bound on what a task holds for each sample of a chunk."""
    rows, columns, variables = _largest_patch(layout)
    converted = _COPIES_OF_A_CHUNK * variables * wide.itemsize
    if is_compiled(wide):
        return converted
    products = (rows + columns) * wide.itemsize
    next_factors = columns * wide.itemsize
    return converted + products + next_factors


def fixed_bytes(layout: Layout, wide: np.dtype, stored: int) -> int:
    """A bound on what the sums for `stored` entries take beside them, whatever the length of the chunks."""
    row_layout, column_layout = halves(layout)
    n_tuples = min(row_layout.n_unique, stored) + min(column_layout.n_unique, stored)
    integers_per_tuple = 2 * column_layout.order + 8  # its variables twice, and its offset, owner, order and so on
    tables = n_tuples * integers_per_tuple * 8

    rows, columns, variables = _largest_patch(layout)
    patch = min(rows * columns, stored, layout.n_unique) * wide.itemsize
    sums = 2 * patch  # the total, and those of one range
    scratch_length = _SCRATCH.compiled() if is_compiled(wide) else None
    if scratch_length:
        return tables + sums + scratch_length(1, variables, rows) * wide.itemsize
    bands = int(patch / _SHORTEST_IN_BAND) + _LOWEST_BAND * columns * wide.itemsize
    return tables + sums + 2 * bands  # their totals, and a product or their addresses
