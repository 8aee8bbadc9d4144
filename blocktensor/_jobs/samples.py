"""Samples and their weights, from what users hand over."""

from __future__ import annotations

import math
import os
import warnings
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files import arrays, table
from blocktensor._files.tables.notes import Concern
from blocktensor._kernels.moments import EQUAL

_CALLER = 5
"""Frames from `_from_file` up to the caller of `moment`."""


def _is_column(weights: Any) -> bool:
    return isinstance(weights, str | int | np.integer) and not isinstance(weights, bool)


def _from_file(path: str | os.PathLike[str], weights: Any) -> tuple[Any, Any]:
    if arrays.is_array(path):
        return arrays.read_array(path), weights
    try:
        found, notes = table.read(path, table.TableOptions(weights=weights if _is_column(weights) else None))
    except ValueError as error:
        raise ValueError(f"{error}{_where_to_pass(str(error))}") from None
    for note in notes.at_least(Concern.MATTERS):
        warnings.warn(f"{path}: {note}{_where_to_pass(note)}", stacklevel=_CALLER)
    return found, found.values.shape[1] if _is_column(weights) else weights


def _where_to_pass(message: str) -> str:
    return " (these are options of read_table, whose result may be the samples)" * ("=" in message)


def _split(samples: Any, column: str | int) -> tuple[Any, Any]:
    """The other columns, and this one."""
    names = list(() if getattr(samples, "columns", None) is None else samples.columns)
    frame = hasattr(samples, "iloc") and samples.ndim == 2
    samples = samples if frame else _matrix(samples)
    width = samples.shape[1]
    if names.count(column) == 1:
        position = names.index(column)
    elif str(column).isdecimal() and 1 <= int(column) <= width:
        position = int(column) - 1
    else:
        remedy = f" a weight for each sample, a name that one column has, or a column's number from 1 to {width}"
        raise ValueError(advice(f"the samples have no single column {column!r}; give ", option("weights"), remedy))
    if width == 1:
        raise ValueError("the weights are the only column of the samples, which leaves no variable")
    indexed = samples.iloc if frame else samples
    return indexed[:, [k for k in range(width) if k != position]], indexed[:, position]


def _matrix(given: Any) -> Any:
    """An ndarray or a Dask array, with a row for each sample."""
    inner = given.data if type(given).__module__.startswith("xarray.") else given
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


def checked(samples: Any, weights: Any) -> tuple[Any, np.ndarray]:
    """The entries of a Dask array are left to be checked as they are read."""
    if isinstance(samples, str | os.PathLike):
        samples, weights = _from_file(samples, weights)
    if _is_column(weights):
        samples, weights = _split(samples, weights)
    if hasattr(samples, "iloc") and hasattr(weights, "iloc"):
        ours, theirs = samples.index, weights.index
        if hasattr(ours, "equals") and not ours.equals(theirs) and len(ours) == len(theirs) and ours.isin(theirs).all():
            raise ValueError(
                "the weights have the samples' labels in another order; pass weights.reindex(samples.index), "
                "or weights.to_numpy() to go by position"
            )
    matrix = _matrix(samples)
    weights = EQUAL if weights is None else _weights(weights, matrix.shape[0])
    return check.finite(matrix, "samples") if isinstance(matrix, np.ndarray) else matrix, weights
