"""Samples and their weights, from what users hand over."""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor import _labels as labels
from blocktensor._advice import advice, option, options_in
from blocktensor._array_input import not_numbers
from blocktensor._files import arrays, table
from blocktensor._files.tables.notes import Concern
from blocktensor._stats.means import EQUAL

_FRAMES_TO_THE_USER = 5
"""From a function that `checked` calls, up to the caller of `moment`."""


@dataclass(frozen=True, eq=False)
class WithoutColumn:
    """An array less one column, with as much of an array's interface as the kernels use.

    NumPy has no view of that, and a copy of a memory map may not fit. This copies only the rows that are asked for.
    """

    array: np.ndarray
    column: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.array), self.array.shape[1] - 1

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def itemsize(self) -> int:
        return self.array.itemsize

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.delete(self.array[rows], self.column, axis=1)

    def copy(self) -> np.ndarray:
        return self[:]

    def min(self, axis: int, **how: Any) -> np.ndarray:
        assert axis == 0
        return np.delete(self.array.min(axis, **how), self.column)


def _is_column(weights: Any) -> bool:
    return isinstance(weights, str | int | np.integer) and not isinstance(weights, bool)


def _with_way_to_pass_options(message: str | Exception) -> str:
    """`moment` has none of the table's options, so a message that names one must say where it goes."""
    if set(options_in(message)) <= {"weights"}:
        return str(message)
    return f"{message} (these are options of read_table: call that first, and pass its result as the samples)"


def _from_file(path: str | os.PathLike[str], weights: Any) -> tuple[Any, Any]:
    if arrays.is_array(path):
        return arrays.read_array(path, keyword=None), weights
    column = weights if _is_column(weights) else None
    try:
        found, notes = table.read(path, table.TableOptions(weights=column, offers_missing=True))
    except ValueError as error:
        raise ValueError(_with_way_to_pass_options(error)) from None
    for note in notes.at_least(Concern.MATTERS):
        warnings.warn(f"{path}: {_with_way_to_pass_options(note)}", stacklevel=_FRAMES_TO_THE_USER)
    if column is None:
        return found, weights
    return found, found.values.shape[1]  # the reader has put the weights last


def _position_of_weights(samples: Any, width: int, column: str | int) -> int:
    """From 0. A name comes before a number."""
    names = list(labels.along(samples, 1) or ())
    numbered = int(column) - 1 if str(column).isdecimal() and 1 <= int(column) <= width else None
    if width == 1 and (numbered is not None or column in names):
        raise ValueError("the weights are the only column of the samples, which leaves no variable")
    if names.count(column) != 1:
        if numbered is None:
            remedy = f" a weight for each sample, a name that one column has, or a column's number from 1 to {width}"
            raise ValueError(advice(f"the samples have no single column {column!r}; give ", option("weights"), remedy))
        return numbered
    named = names.index(column)
    if numbered not in (None, named) and not isinstance(column, str):
        warnings.warn(
            f"weights={column} was taken for the column labelled {column}, which is number {named + 1}, but in an "
            f"array it means number {column}, counted from 1; to say which, give the columns names that are strings, "
            f"or pass samples.drop(columns={column}) with weights=samples[{column}]",
            stacklevel=_FRAMES_TO_THE_USER,
        )
    return named


def _is_frame(samples: Any) -> bool:
    return hasattr(samples, "iloc") and samples.ndim == 2


def _split(samples: Any, position: int) -> tuple[Any, Any]:
    """The other columns of a DataFrame or a Dask array, and this one."""
    by_position = samples.iloc if _is_frame(samples) else samples
    others = [k for k in range(samples.shape[1]) if k != position]
    return by_position[:, others], by_position[:, position]


def _is_dask_frame(given: Any) -> bool:
    """Or a Series."""
    return (
        type(given).__module__.startswith(("dask.dataframe", "dask_expr"))
        and hasattr(given, "to_dask_array")
        and given.ndim > 0
    )


def _values_of_dask_frame(frame: Any) -> Any:
    by_column = frame.dtypes.items() if frame.ndim == 2 else [(frame.name, frame.dtype)]
    for label, dtype in by_column:
        if getattr(dtype, "kind", "O") not in "biufc":
            raise not_numbers(label, "samples", dtype)
        if not isinstance(dtype, np.dtype) or dtype.kind == "b":  # with others, these would give objects
            frame = frame.astype({label: float} if frame.ndim == 2 else float)
    return frame.values


def _matrix(given: Any) -> Any:
    """An ndarray or a Dask array, with a row for each sample."""
    inner = getattr(given, "data", given) if type(given).__module__.startswith("xarray.") else given
    if _is_dask_frame(inner):
        inner = _values_of_dask_frame(inner)
    streamed = type(inner).__module__.startswith("dask.array") and inner.dtype != object
    array: Any = inner if streamed else check.numbers(given, "samples")
    if streamed and any(map(math.isnan, array.shape)):
        array = array.copy().compute_chunk_sizes()
    if array.ndim not in (1, 2) or 0 in array.shape:
        raise ValueError(
            f"samples must have a row for each sample and a column for each variable, not shape {array.shape}"
        )
    return array[:, None] if array.ndim == 1 else array


def _weights(given: Any, count: int) -> np.ndarray:
    """A copy that sums to one."""
    array = check.numbers(given, "weights")
    if array.shape not in ((count,), (count, 1)):
        raise ValueError(f"weights must hold one number for each of the {count:,} samples, not shape {array.shape}")
    if array.dtype.kind == "c" and array.imag.any():
        raise ValueError("weights must be real, not complex; take their absolute values if those are meant")
    weights = check.finite(array.real.astype(float).reshape(-1), "weights")
    if weights[least := int(weights.argmin())] < 0:
        raise ValueError(f"weights[{least}] is {weights[least]}; weights must not be negative")
    if not weights.any():
        raise ValueError("the weights are all zero; at least one must be positive")
    weights /= weights.max()  # so that their sum cannot overflow
    weights /= weights.sum()
    return weights


def _check_alignment(samples: Any, weights: Any) -> None:
    """Weights go by position, which is not what a user of pandas expects if their labels are in another order."""
    if _is_dask_frame(samples):
        if labels.along(weights, 0):
            index = tuple(samples.index.compute().tolist())
            labels.warn_if_reordered(index, weights, 0, "weights", "samples.index.compute()")
        return
    if not (hasattr(samples, "iloc") and hasattr(weights, "iloc")):
        if labels.along(weights, 0):
            rows = "samples.index" if hasattr(samples, "iloc") else "samples[samples.dims[0]].values"
            labels.warn_if_reordered(labels.along(samples, 0), weights, 0, "weights", rows)
        return
    ours, theirs = samples.index, weights.index
    if hasattr(ours, "equals") and not ours.equals(theirs) and len(ours) == len(theirs) and ours.isin(theirs).all():
        raise ValueError(
            "the weights have the samples' labels in another order; pass weights.reindex(samples.index), "
            "or weights.to_numpy() to go by position"
        )


def checked(samples: Any, weights: Any) -> tuple[Any, np.ndarray, labels.Labels | None]:
    """An ndarray, a `WithoutColumn` or a Dask array; the weights; and the names of the variables, if they have any.

    A Dask array is checked later, as it is read.
    """
    samples, weights = (own.compute() if type(own).__module__ == "dask.delayed" else own for own in (samples, weights))
    if isinstance(samples, str | os.PathLike):
        samples, weights = _from_file(samples, weights)
    names = labels.along(samples, 1)
    if _is_column(weights):
        whole = samples if _is_frame(samples) else _matrix(samples)
        position = _position_of_weights(samples, whole.shape[1], weights)
        names = names and names[:position] + names[position + 1 :]
        if isinstance(whole, np.ndarray):
            check.finite(whole, "samples")
            return WithoutColumn(whole, position), _weights(whole[:, position], len(whole)), names
        samples, weights = _split(whole, position)
    else:
        weights = weights.compute() if _is_dask_frame(weights) else weights
        _check_alignment(samples, weights)
    matrix = _matrix(samples)
    weights = EQUAL if weights is None else _weights(weights, matrix.shape[0])
    if isinstance(matrix, np.ndarray):
        check.finite(matrix, "samples")
    return matrix, weights, names
