"""From the containers that users hold to a plain array, with nothing lost but rounding to the nearest float.

`numpy.asarray` alone drops masks, and turns mixed columns into objects whose conversion drops imaginary parts.
"""

from __future__ import annotations

import cmath
import functools
import math
import os
import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Where = Callable[[tuple[int, ...]], str]
"""Names the entry at an index, for a message."""

_PLAIN = (int, float, complex, np.number, np.bool_)
_ORDINARY = {bool, int, float, complex, np.float64, np.int64}
_MOST_DEPTH = 64  # NumPy's limit on the number of dimensions
_EXACT_INTEGERS = 2**53
# Rounding errs by 1e-16 of the values, so a spread below this share of them keeps fewer than ten digits.
_LEAST_SPREAD = 1e-6
_NOT_ARRAYS = {
    ("builtins", "dict"): "pandas.DataFrame of it, or a list of its values",
    ("polars", "LazyFrame"): "its collect()",
    ("xarray", "Dataset"): "one of its variables, or its to_dataarray() with the variables along the last axis",
}
"""By package and class, what to pass instead."""


def to_array(value: Any, name: str) -> np.ndarray:
    """`value` as an ndarray. Messages call it `name`.

    An ndarray or a memory map is not copied. The dtype is never `object`, but may be one that is not a number.
    """
    if isinstance(value, str | bytes | os.PathLike):
        raise ValueError(
            f"{name} must be an array of numbers, not {os.fspath(value)!r}; if that is a file, read it first with "
            "load, read_table or numpy.load"
        )
    if getattr(value, "requires_grad", False) is True:
        raise ValueError(
            f"{name} needs gradients, which would be lost here; pass {name}.detach(), or wrap the call in an autograd "
            "function as examples/torch_gradient.py does"
        )
    if remedy := _NOT_ARRAYS.get((type(value).__module__.partition(".")[0], type(value).__name__)):
        raise ValueError(f"{name} must be an array of numbers, not a {type(value).__name__}; pass {remedy}")
    if type(value).__module__.startswith("xarray.") and hasattr(value, "data"):
        return to_array(value.data, name)
    if type(value).__module__.startswith(("dask.", "dask_expr.")) and hasattr(value, "compute"):
        return to_array(value.compute(), name)
    if hasattr(value, "iloc") and hasattr(value, "isna"):
        return _from_pandas(value, name)
    if type(value).__module__.startswith("polars.") and hasattr(value, "get_columns"):
        return _from_polars(value, name)
    if isinstance(value, Sequence) and not isinstance(value, memoryview):
        return _from_sequence(value, name)
    if _is_sparse(value):
        return np.asarray(value.toarray() if hasattr(value, "toarray") else value.todense())
    array = _rectangular(value, name)
    for holder in (value, array):
        mask = getattr(holder, "mask", None)
        if isinstance(mask, np.ndarray | np.bool_) and mask.dtype == bool and mask.any():
            first = tuple(map(int, np.unravel_index(mask.argmax(), mask.shape)))
            raise ValueError(
                f"{name} has masked entries, the first at {_by_index(name)(first)}; fill them or drop them first"
            )
    return _as_numbers(np.asarray(array), _by_index(name))


def bytes_to_load(value: Any) -> int:
    """The memory that `to_array` will need for what is sparse, lazy or on disk; NaN if Dask does not know."""
    package = type(value).__module__.split(".")[0]
    unloaded = (
        _is_sparse(value)
        or package in ("dask", "h5py", "zarr")
        or (package == "xarray" and getattr(value, "chunks", None))
    )
    if unloaded and isinstance(dtype := getattr(value, "dtype", None), np.dtype):
        shape = getattr(value, "shape", ())
        if all(isinstance(n, int | float | np.integer) for n in shape):  # a Dask Series has a delayed length
            return math.prod(shape) * dtype.itemsize
    return 0


def _is_sparse(value: Any) -> bool:
    return hasattr(type(value), "nnz") and hasattr(value, "todense")


def _by_index(name: str) -> Where:
    return lambda index: f"{name}{list(map(int, index)) or ''}"


def _rectangular(value: Any, name: str, dtype: type | None = None) -> np.ndarray:
    try:
        return np.asanyarray(value, dtype)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers ({error})") from None


def _from_sequence(items: Sequence[Any], name: str) -> np.ndarray:
    def unwrapped(items: Sequence[Any], name: str, depth: int) -> Sequence[Any]:
        """With each array inside converted by `to_array`, so that its mask or its missing values are noticed."""
        if depth > _MOST_DEPTH:
            raise ValueError(f"{name.split('[')[0]} must be a rectangular array of numbers, but is nested too deeply")
        if all(issubclass(kind, _PLAIN) for kind in set(map(type, items))):
            return items
        return [one(item, f"{name}[{k}]", depth + 1) for k, item in enumerate(items)]

    def one(item: Any, name: str, depth: int) -> Any:
        if isinstance(item, Sequence) and not isinstance(item, str | bytes):
            return unwrapped(item, name, depth)
        return to_array(item, name) if hasattr(item, "shape") and not isinstance(item, np.generic) else item

    items = unwrapped(items, name, 1)
    array = _rectangular(items, name)
    if array.dtype in (float, complex) and array.size and np.abs(array).max() >= _EXACT_INTEGERS:
        array = _rectangular(items, name, object)  # integers among floats have been rounded
    return _as_numbers(array, _by_index(name))


def _from_pandas(given: Any, name: str) -> np.ndarray:
    frame = given if given.ndim == 2 else given.to_frame()

    def where(label: Any, index: tuple[int, ...]) -> str:
        column = f", column {label!r}" if given.ndim == 2 else ""
        return f"row {frame.index[index[0]]}{column} of {name}"

    columns = []
    for label, series in frame.items():
        if given.ndim == 2 and series.dtype.name in ("category", "str", "string"):
            raise not_numbers(label, name, series.dtype)
        values = series.to_numpy()
        if values.dtype.kind in "biufcO":
            bad = ~np.isfinite(values) if values.dtype.kind in "fc" else series.isna().to_numpy(bool)
            if bad.any():
                row = int(bad.argmax())
                raise ValueError(
                    f"there is {series.iloc[row]} in {where(label, (row,))}; missing values, "
                    "NaN and infinity are not accepted, so fill or drop such rows"
                )
        columns.append(_column(values, label, name, functools.partial(where, label)))
    if len(set(frame.dtypes)) < 2 and all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in frame.dtypes):
        return given.to_numpy()  # no copy
    array = _joined(columns, [functools.partial(where, label) for label in frame.columns])
    nullable = not all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in frame.dtypes)
    if nullable and array.dtype == np.float32:
        array = array.astype(float)
    return array.reshape(given.shape)


def _from_polars(frame: Any, name: str) -> np.ndarray:
    """Column by column, since Polars' own conversion would cast dates to numbers."""
    wheres = [_by_index(f"{name}[{label!r}]") for label in frame.columns]
    pairs = zip(frame.get_columns(), wheres, strict=True)
    return _joined([_column(np.asarray(column), column.name, name, where) for column, where in pairs], wheres)


def _joined(columns: list[np.ndarray], wheres: list[Where]) -> np.ndarray:
    array = np.stack(columns, axis=1) if columns else np.empty((0, 0))
    for column, where in zip(columns, wheres, strict=True):
        if column.dtype.kind in "iu" and array.dtype.kind in "fc":
            _check_rounding(column, where)
    return array


def not_numbers(label: Any, name: str, held: Any) -> ValueError:
    return ValueError(
        f"column {label!r} of {name} holds {held}, not numbers; drop it, or make it the index if it labels the rows"
    )


def _column(values: np.ndarray, label: Any, name: str, where: Where) -> np.ndarray:
    if values.dtype.kind not in "biufcO":
        raise not_numbers(label, name, values.dtype)
    if values.dtype == object and len(values) and all(isinstance(item, str) for item in values):
        raise not_numbers(label, name, "text")
    return _as_numbers(values, where)


def _as_numbers(array: np.ndarray, where: Where) -> np.ndarray:
    """An array of objects as floats or complex numbers. Any other array is returned as it is."""
    if array.dtype != object:
        return array
    kinds = set(map(type, array.flat))
    try:
        values = array.astype(complex) if kinds <= _ORDINARY else None
    except OverflowError:
        values = None
    if values is None:
        values = np.array([_number(item, at, where) for at, item in np.ndenumerate(array)]).reshape(array.shape)
    if values.imag.any() or any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        return values
    if np.isfinite(values).all() and np.abs(values.real).max(initial=0) >= _EXACT_INTEGERS:
        _check_rounding(array, where)
    return values.real.copy()


def _number(item: Any, index: tuple[int, ...], where: Where) -> complex:
    if item is None or np.ma.is_masked(item) or type(item).__name__ in ("NAType", "NaTType"):
        raise ValueError(f"{where(index)} is missing or masked ({item}); fill or drop such entries")
    if isinstance(item, np.longdouble | np.clongdouble) and np.finfo(item.dtype).eps < np.finfo(float).eps:
        raise ValueError(f"{where(index)} has the unsupported type {item.dtype}; convert it to float64 or complex128")
    try:
        if isinstance(item, str | bytes | np.datetime64 | np.timedelta64) or getattr(item, "shape", ()) != ():
            raise TypeError
        number = complex(item)
        may_be_out_of_range = number == 0 or cmath.isinf(number)
        in_range = not may_be_out_of_range or number == item
    except OverflowError:
        in_range = False
    except (TypeError, ValueError):
        raise ValueError(
            f"{where(index)} is {reprlib.repr(item)}, of the unsupported type {type(item).__name__}; "
            "give a rectangular array of numbers"
        ) from None
    if not in_range:
        raise ValueError(f"{where(index)} is beyond the range of float64, about 1e-308 to 1e308; scale the numbers")
    return number


def _check_rounding(exact: np.ndarray, where: Where) -> None:
    """Refuse a column of integers so large and so close together that floats would not keep their differences."""
    if exact.ndim == 0 or exact.size == 0 or max(float(exact.max()), -float(exact.min())) < _EXACT_INTEGERS:
        return
    lows, highs = (np.asarray(extreme(axis=0, keepdims=True)).astype(object) for extreme in (exact.min, exact.max))
    for (_, *rest), low in np.ndenumerate(lows):
        high = highs[(0, *rest)]
        peak = max(float(high), -float(low))
        are_close = low != high and float(high) - float(low) < _LEAST_SPREAD * peak
        if peak < _EXACT_INTEGERS or not are_close:
            continue
        for row, item in enumerate(exact[(slice(None), *rest)].tolist()):
            # Python compares an int with a float exactly, where NumPy would round the int first.
            number = item.item() if isinstance(item, np.generic) else item
            if float(item) != number:
                raise ValueError(
                    f"{where((row, *rest))} is {item}, which float64 would round by too much to tell it from "
                    "the numbers near it; subtract an offset first, or convert them to floats yourself"
                )
