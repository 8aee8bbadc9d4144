"""NumPy's functions of a tensor. Those with one number for an answer stay on the blocks; the rest go dense."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from blocktensor._algebra.entrywise import every
from blocktensor._tensors import dense_warning


class OnClassOnly:
    """A special method that NumPy finds, since it looks on the class, and that ``hasattr`` of an instance does not."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: Any, owner: type) -> Callable[..., Any]:
        if instance is not None:
            raise AttributeError(self._method.__name__)
        return self._method


def _is_tensor(kind: type) -> bool:
    return hasattr(kind, "_compared")  # the class of tensors imports this module, so it cannot be named here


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


def _size(a: Any, axis: Any = None) -> int:
    return a.size if axis is None else int(np.prod(np.take(a.shape, axis), dtype=object))


def _vector_norm(x: Any) -> Any:
    return _norm(x)


def _norm(x: Any, ord: Any = None) -> Any:
    if ord is not None and (ord, x.ndim) not in (("fro", 2), (2, 1)):
        return NotImplemented
    return np.finfo(x.dtype).dtype.type(_now(x.norm()))


def _everywhere(tensor: Any, test: Callable[..., Any], first: Any, second: Any) -> Any:
    """Whether ``test(first, second)`` holds for every part of the two, one of which is `tensor`."""
    swapped = first is not tensor
    other = first if swapped else second
    tensor._warn_of_labels(other)
    if isinstance(other, int | float | complex | np.number):
        return _now(tensor._compared(every, functools.partial(_with_number, test, swapped, other)))
    is_plain = type(other) in (np.ndarray, np.memmap) or _is_tensor(type(other))
    if not is_plain or other.shape != tensor.shape:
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
    if isinstance(a1, Sequence) or isinstance(a2, Sequence):
        return NotImplemented
    if getattr(a1, "shape", ()) != getattr(a2, "shape", ()):
        shapes_are_known = all(hasattr(a, "shape") or np.isscalar(a) for a in (a1, a2))
        return False if shapes_are_known else NotImplemented
    return _everywhere(tensor, np.array_equal, a1, a2)


# Each has the parameters of NumPy's function that it serves. A tensor holds no NaN, so np.nansum is np.sum.
_OF_ONE: dict[Any, Callable[..., Any]] = {
    np.size: _size,
    np.linalg.norm: _norm,
    np.linalg.vector_norm: _vector_norm,
    **dict.fromkeys((np.sum, np.nansum), _sum),
    **dict.fromkeys((np.mean, np.nanmean), _mean),
    **dict.fromkeys((np.min, np.amin, np.nanmin), _min),
    **dict.fromkeys((np.max, np.amax, np.nanmax), _max),
}
_OF_TWO: dict[Any, Callable[..., Any]] = {np.allclose: _allclose, np.array_equal: _array_equal}
_NEED_AN_ARRAY = (np.real, np.imag, np.astype, np.flip, np.rollaxis, np.trim_zeros)
"""NumPy's code for these would refuse a tensor, or use its attributes or slices, which need not be arrays."""


def _on_blocks(tensor: Any, function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """NotImplemented if the call has an argument, such as `axis`, that is not served on the blocks."""
    signature = inspect.signature(function)
    given = signature.bind(*args, **kwargs).arguments
    wanted = {
        name: value
        for name, value in given.items()
        if value is not signature.parameters[name].default and not (name == "keepdims" and value is False)
    }
    own = _OF_ONE.get(function) or functools.partial(_OF_TWO[function], tensor)
    is_served = wanted.keys() <= inspect.signature(own).parameters.keys()
    is_an_argument = any(value is tensor for value in wanted.values())  # and not an item of a list
    return own(**wanted) if is_served and is_an_argument else NotImplemented


def call(tensor: Any, function: Any, types: Sequence[type], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Call a NumPy function that has `tensor` among its arguments: on the blocks if it can be, or else densely."""
    reduces = function in _OF_ONE or function in _OF_TWO
    if reduces and (result := _on_blocks(tensor, function, args, kwargs)) is not NotImplemented:
        return result
    with dense_warning.inside(function):
        if not all(issubclass(kind, np.ndarray) or _is_tensor(kind) for kind in types):
            # Another library's array, such as Dask's, has its turn once no tensor is in its way.
            return _with_arrays(function, args, kwargs)
        if function in _NEED_AN_ARRAY:
            return _with_arrays(function, args, kwargs, writeable=True)
        if reduces or function is np.take:  # NumPy would call the tensor's method of that name, which takes no axis
            return _with_arrays(function, args, kwargs)
        if not hasattr(function, "__wrapped__"):
            return NotImplemented
        result = function.__wrapped__(*args, **kwargs)  # NumPy's own code, which calls np.asarray if it needs to
        return _now(result) if function is np.take_along_axis else result  # that one only indexes the tensor


def _with_arrays(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any], writeable: bool = False) -> Any:
    """Call it with dense arrays for tensors. They are read-only by default, or a write to one would seem to succeed."""

    def dense(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(dense, value))
        if not _is_tensor(type(value)):
            return value
        array = np.asarray(value)
        array.flags.writeable = writeable
        return array

    return function(*map(dense, args), **{name: dense(value) for name, value in kwargs.items()})


def ufunc_result(tensor: Any, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
    """A tensor's ``__array_wrap__``: it warns of a large dense operand, and gives what the ufunc would give without it.

    Ufuncs, and the operators that NumPy turns into them, do not go through `call`. They only let the operand of the
    highest priority wrap their result. A tensor passes that on to the next, such as a masked array.
    """
    if context is None:  # as in np.add.reduce
        function, operands, output = np.ufunc.reduce, (tensor,), 0
    else:
        function, operands, output = context[0], context[1][: context[0].nin], context[2]
    if output == 0:
        dense_warning.warn_if_large(function, max(own._dense_bytes for own in operands if _is_tensor(type(own))))
    arrays = [own for own in operands if isinstance(own, np.ndarray)]
    wrapper = max(arrays, key=lambda own: own.__array_priority__, default=array)
    if type(wrapper) is np.ndarray:
        return array[()] if return_scalar else array
    return wrapper.__array_wrap__(array, context, return_scalar)
