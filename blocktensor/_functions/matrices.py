"""Check the matrices of a product, and say which goes with which mode."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor import _labels as labels
from blocktensor._advice import advice, spelt
from blocktensor._tensors.base import Tensor
from blocktensor._tensors.from_packed import unpacking_hint


def checked_matrix(given: Any, n: int, name: str = "X", tensor_shape: tuple[int, ...] = ()) -> np.ndarray:
    matrix = check.numbers(given, name)
    if matrix.ndim != 2:
        vector = "; to contract with a vector use ttsv" if matrix.shape == (n,) else ""
        raise ValueError(f"{name} must be a matrix of shape (p, {n}), but has shape {matrix.shape}{vector}")
    if matrix.shape[1] != n:
        turned = advice(
            "; its transpose would fit, so ",
            spelt(f"try {name}.T", "pass --transpose, or leave it out if it was passed"),
        )
        raise ValueError(
            advice(
                f"{name} has shape {matrix.shape}, but the tensor's dimension is {n}, so {name} needs {n} columns",
                turned if matrix.shape[0] == n else unpacking_hint(tensor_shape),
            )
        )
    return check.finite(matrix, name)


def for_modes(tensor: Tensor, modes: Sequence[int], given: Any, n: int, name: str = "X") -> dict[int, np.ndarray]:
    """One matrix with n columns, for each of these modes."""
    matrix = checked_matrix(given, n, name, tensor.shape)
    labels.warn_of_modes(tensor, modes, given, [-1] * len(modes), name)
    return dict.fromkeys(modes, matrix)


def one_matrix(tensor: Tensor, given: Any, modes: range) -> dict[int, np.ndarray]:
    if len({tensor.shape[mode] for mode in modes}) > 1:
        raise ValueError(
            f"one matrix cannot fit modes of different lengths in shape {tensor.shape}; "
            "give sttsm a dict or a list with a matrix for each group or mode, or use ttm"
        )
    return for_modes(tensor, modes, given, tensor.shape[-1])


def _axes(value: Any) -> int:
    """Of an array or of nested lists, found without converting them."""
    if isinstance(value, list | tuple):
        return 1 + (_axes(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))


def _group(key: Any) -> tuple[int, ...] | None:
    try:
        return tuple(sorted(map(operator.index, key if np.iterable(key) else [key])))
    except TypeError:
        return None


def _example(tensor: Tensor) -> str:
    return "{" + ", ".join(f"{group}: X{k}" for k, group in enumerate(tensor._written or tensor.symmetry)) + "}"


def _named_modes(tensor: Tensor, given: Mapping[Any, Any]) -> dict[Any, tuple[int, ...]]:
    """The modes that each key of a dict stands for."""
    order, found = tensor.ndim, {}
    for key in given:
        modes = _group(key) or ()
        found[key] = tuple(mode % order for mode in modes if -order <= mode < order)
        if not modes or len(found[key]) < len(modes):
            raise _wrong_keys(tensor, given, f"{key!r} is no mode from 0 to {order - 1}, nor a tuple of them")
    named = [mode for modes in found.values() for mode in modes]
    if not named:
        raise _wrong_keys(tensor, given, "that names no mode")
    if len(set(named)) < len(named):
        raise _wrong_keys(tensor, given, "that names a mode twice")
    return found


def _wrong_keys(tensor: Tensor, given: Mapping[Any, Any], cause: str) -> ValueError:
    return ValueError(
        f"X has the keys {list(given)}, and {cause}. Give a matrix for each mode that is to be multiplied, or one for "
        f"each group of symmetry {tensor.symmetry}, as in {_example(tensor)}{unpacking_hint(tensor.shape)}"
    )


def _listed_modes(tensor: Tensor, count: int) -> dict[Any, tuple[int, ...]]:
    """The modes that each item of a list stands for."""
    groups = tensor.symmetry
    if count == len(groups):
        if tensor._written:
            warnings.warn(
                f"the matrices of a list go to the groups in sorted order, {groups}, and not as symmetry= listed "
                f"them, {tensor._written}; say which is which with a dict, as in {_example(tensor)}",
                stacklevel=check.level_of_user(),
            )
        return dict(enumerate(groups))
    if count != tensor.ndim:
        raise ValueError(
            f"X lists {count} matrices, but symmetry {groups} needs one, or one for each group, or one for each mode; "
            f"to multiply some modes only, name them in a dict{unpacking_hint(tensor.shape)}"
        )
    return {mode: (mode,) for mode in range(count)}


def by_mode(tensor: Tensor, given: Any) -> dict[int, np.ndarray]:
    """From one matrix, a list with one for each group or for each mode, or a dict from modes to matrices."""
    if isinstance(given, Mapping) and not hasattr(given, "shape"):  # SciPy's dok_array is a dict too
        modes_of = _named_modes(tensor, given)
    elif isinstance(given, list | tuple) and _axes(given) == 3:
        modes_of = _listed_modes(tensor, len(given))
    else:
        return one_matrix(tensor, given, range(tensor.ndim))
    matrices: dict[int, np.ndarray] = {}
    for key, modes in modes_of.items():
        if len({tensor.shape[mode] for mode in modes}) > 1:
            raise ValueError(f"X[{key}] cannot fit modes of different lengths in shape {tensor.shape}; name them apart")
        matrices |= for_modes(tensor, modes, given[key], tensor.shape[modes[0]], f"X[{key}]")
    return matrices


def shared(matrices: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """The same, in the order of the modes, with one array for all that are equal."""
    found: dict[int, np.ndarray] = {}
    for mode, matrix in sorted(matrices.items()):
        found[mode] = next((own for own in found.values() if own is matrix or np.array_equal(own, matrix)), matrix)
    return found
