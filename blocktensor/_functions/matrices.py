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


def checked_matrix(given: Any, n: int, name: str = "X") -> np.ndarray:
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
                turned if matrix.shape[0] == n else "",
            )
        )
    return check.finite(matrix, name)


def for_modes(tensor: Tensor, modes: Sequence[int], given: Any, n: int, name: str = "X") -> dict[int, np.ndarray]:
    """One matrix with n columns, for each of these modes."""
    matrix = checked_matrix(given, n, name)
    labels.warn_of_modes(tensor, modes, given, [-1] * len(modes), name)
    return dict.fromkeys(modes, matrix)


def one_matrix(tensor: Tensor, given: Any, modes: range) -> dict[int, np.ndarray]:
    if len({tensor.shape[mode] for mode in modes}) > 1:
        raise ValueError(
            f"one matrix cannot fit modes of different lengths in shape {tensor.shape}; "
            "give sttsm a dict or a list with a matrix for each group, or use ttm"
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


def for_every_mode(tensor: Tensor, given: Any) -> dict[int, np.ndarray]:
    """From one matrix, a list with one for each group, or a dict from group to matrix."""
    groups = tensor.symmetry
    if isinstance(given, Mapping) and not hasattr(given, "shape"):  # SciPy's dok_array is a dict too
        keys = {_group(key): key for key in given}
        if len(given) != len(groups) or set(keys) != set(groups):
            raise ValueError(
                f"X has the keys {list(given)}, but needs one for each group of symmetry {groups}, "
                f"as in {_example(tensor)}; to multiply some modes only, use ttm"
            )
        chosen = [keys[group] for group in groups]
    elif isinstance(given, list | tuple) and _axes(given) == 3:
        if len(given) != len(groups):
            raise ValueError(f"X lists {len(given)} matrices, but symmetry {groups} needs one, or one for each group")
        if tensor._written:
            warnings.warn(
                f"the matrices of a list go to the groups in sorted order, {groups}, and not as symmetry= listed "
                f"them, {tensor._written}; say which is which with a dict, as in {_example(tensor)}",
                stacklevel=3,
            )
        chosen = list(range(len(groups)))
    else:
        return one_matrix(tensor, given, range(tensor.ndim))
    matrices: dict[int, np.ndarray] = {}
    for key, group in zip(chosen, groups, strict=True):
        matrices |= for_modes(tensor, group, given[key], tensor.shape[group[0]], f"X[{key}]")
    return matrices
