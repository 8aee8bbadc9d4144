"""NumPy's functions of a tensor. Those with one number for an answer stay on the blocks; the rest go dense."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from blocktensor._kernels.entrywise import every


class OnClassOnly:
    """A special method that NumPy finds, since it looks on the class, and that ``hasattr`` of an instance does not."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: Any, owner: type) -> Callable[..., Any]:
        if instance is not None:
            raise AttributeError(self._method.__name__)
        return self._method


def _now(value: Any) -> Any:
    """NumPy's functions give numbers, also for a lazy tensor."""
    return value.compute() if hasattr(value, "compute") else value


def _sum(a: Any) -> Any:
    return a.dtype.type(_now(a.sum()))


def _mean(a: Any) -> Any:
    return a.dtype.type(_now(a.sum()) / float(a.size))


def _min(a: Any) -> Any:
    return _now(a.min())


def _max(a: Any) -> Any:
    return _now(a.max())


def _norm(x: Any, ord: Any = None) -> Any:
    if ord is not None and (ord, x.ndim) not in (("fro", 2), (2, 1)):
        return NotImplemented
    return np.finfo(x.dtype).dtype.type(_now(x.norm()))


def _everywhere(tensor: Any, test: Callable[..., Any], first: Any, second: Any) -> Any:
    swapped = first is not tensor
    other = first if swapped else second
    if isinstance(other, int | float | complex | np.number):
        return _now(tensor._compared(every, functools.partial(_with_number, test, swapped, other)))
    if not (type(other) in (np.ndarray, np.memmap) or hasattr(other, "_compared")) or other.shape != tensor.shape:
        return NotImplemented
    return _now(tensor._compared(every, functools.partial(_swapped, test) if swapped else test, other))


def _swapped(test: Callable[..., Any], second: Any, first: Any) -> Any:
    return test(first, second)


def _with_number(test: Callable[..., Any], swapped: bool, number: Any, values: np.ndarray) -> Any:
    return test(number, values) if swapped else test(values, number)


def _allclose(tensor: Any, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    if not all(isinstance(tolerance, int | float | np.number) for tolerance in (rtol, atol)):
        return NotImplemented
    return _everywhere(tensor, functools.partial(np.allclose, rtol=rtol, atol=atol), a, b)


def _array_equal(tensor: Any, a1: Any, a2: Any, equal_nan: bool = False) -> Any:
    if getattr(a1, "shape", ()) != getattr(a2, "shape", ()) and not any(isinstance(a, Sequence) for a in (a1, a2)):
        return False if all(hasattr(a, "shape") or np.isscalar(a) for a in (a1, a2)) else NotImplemented
    return _everywhere(tensor, np.array_equal, a1, a2)


# A tensor holds no NaN.
_OF_ONE: dict[Any, Callable[..., Any]] = {
    np.size: lambda a, axis=None: a.size if axis is None else int(np.prod(np.take(a.shape, axis), dtype=object)),
    np.linalg.norm: _norm,
    np.linalg.vector_norm: lambda x: _norm(x),
    **dict.fromkeys((np.sum, np.nansum), _sum),
    **dict.fromkeys((np.mean, np.nanmean), _mean),
    **dict.fromkeys((np.min, np.amin, np.nanmin), _min),
    **dict.fromkeys((np.max, np.amax, np.nanmax), _max),
}
_OF_TWO: dict[Any, Callable[..., Any]] = {np.allclose: _allclose, np.array_equal: _array_equal}


def _on_blocks(tensor: Any, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    signature = inspect.signature(function)
    given = signature.bind(*args, **kwargs).arguments
    wanted = {
        name: value
        for name, value in given.items()
        if value is not signature.parameters[name].default and not (name == "keepdims" and value is False)
    }
    own = _OF_ONE.get(function) or functools.partial(_OF_TWO[function], tensor)
    if not wanted.keys() <= inspect.signature(own).parameters.keys() or not any(v is tensor for v in wanted.values()):
        return NotImplemented
    return own(**wanted)


def call(tensor: Any, function: Any, types: Sequence[type], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """`tensor` is one of the arguments. NumPy's own code does the rest, but would hand some calls to the tensor's
    method of the same name, which takes no axis and may give a tensor. Those get a dense array.
    """
    known = function in _OF_ONE or function in _OF_TWO
    if known and (result := _on_blocks(tensor, function, args, kwargs)) is not NotImplemented:
        return result
    foreign = not all(issubclass(kind, np.ndarray) or hasattr(kind, "_compared") for kind in types)
    if function in (np.real, np.imag):
        return function(np.asarray(tensor))
    if foreign or known or function is np.take:
        args, kwargs = _dense(args), {name: _dense(value) for name, value in kwargs.items()}
    if foreign:  # such as a Dask array, which has its turn now that no tensor is in its way
        return function(*args, **kwargs)
    return function.__wrapped__(*args, **kwargs) if hasattr(function, "__wrapped__") else NotImplemented


def _dense(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_dense, value))
    if not hasattr(type(value), "_compared"):
        return value
    array = np.asarray(value)
    array.flags.writeable = False  # or a write to the tensor would seem to succeed
    return array
