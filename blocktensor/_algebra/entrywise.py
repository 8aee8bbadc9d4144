"""Work entry by entry. Blocks have no padding, so every stored number is an entry of the tensor."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from blocktensor._checks import first_not_finite, no_overflow, numbers
from blocktensor._storage import generating
from blocktensor._storage.batches import batch_entries
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.symmetry import mirror

_MAP_RTOL = float(np.finfo(np.float32).eps) ** 0.5
"""A user's function may round differently for arrays of different lengths, and may work in single precision."""


def _chunks(tensors: Sequence[Blocks]) -> Iterator[list[np.ndarray]]:
    """The same entries of each tensor, for the blocks of the last."""
    step = batch_entries() // 2  # so that two operands stay in cache
    for runs in zip(*(tensor.runs(tensors[-1].spans) for tensor in tensors), strict=True):
        for at in range(0, len(runs[0]), step):
            yield [run[at : at + step] for run in runs]


@np.errstate(all="ignore")
def combine(function: Callable[..., np.ndarray], scalars: tuple[Any, ...], *tensors: Blocks) -> None:
    """Fill the last of `tensors` by ``function(*the others' entries, *scalars, out=its entries)``."""
    for *operands, target in _chunks(tensors):
        no_overflow(function(*operands, *scalars, out=target))
    if any(tensor.dtype.kind == "c" for tensor in tensors):
        mirror(tensors[-1])  # vectorised complex arithmetic may round differently at the end of an array


def cast(values: np.ndarray, out: np.ndarray) -> np.ndarray:
    out[...] = values
    return out


def add_up(*terms: np.ndarray, out: np.ndarray) -> np.ndarray:
    return cast(functools.reduce(np.add, terms), out)


def real(values: np.ndarray, out: np.ndarray) -> np.ndarray:
    return cast(values.real, out)


def imag(values: np.ndarray, out: np.ndarray) -> np.ndarray:
    return cast(values.imag, out)


@np.errstate(all="ignore")
def applied(f: Callable[..., Any], values: np.ndarray) -> np.ndarray:
    """The checked result of a user's function. It gets a copy of the values, which it may change."""
    try:
        result = generating.call(f, [values.copy()])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"f failed on an array of {values.dtype} entries ({error}); if it takes single numbers, write it with "
            "NumPy functions such as numpy.exp and numpy.where, or wrap it as numpy.vectorize(f, otypes=[float])"
        ) from error
    result = numbers(result, "the result of f")
    if result.shape != values.shape and result.ndim:
        raise ValueError(f"f returned shape {result.shape} for shape {values.shape}; it must work entry by entry")
    return np.broadcast_to(result, values.shape)


def _check_entry_by_entry(f: Callable[..., Any], values: np.ndarray, result: np.ndarray) -> None:
    """Call f again on a few single entries. One like ``x / x.max()`` would depend on how the blocks are cut.

    Both answers are compared as f gave them, since the tensor's dtype may round small ones to zero.
    """
    result = result.astype(np.promote_types(result.dtype, np.float32), copy=False)
    # Below the least normal number, a float keeps too few digits for a relative tolerance.
    allowed = _MAP_RTOL * float(np.abs(result).max()) + float(np.finfo(result.dtype).smallest_normal)
    for k in {int(values.argmin()), int(values.argmax()), len(values) - 1}:
        alone = applied(f, values[k : k + 1])[0]
        if not abs(alone - result[k]) <= allowed:
            raise ValueError(
                f"f must work entry by entry, but f({values[k]}) is {alone} alone and {result[k]} among other "
                "entries; work out sums and extremes beforehand, with A.sum() or A.max()"
            )


@np.errstate(all="ignore")
def mapped(f: Callable[..., Any], source: Blocks, out: Blocks) -> None:
    for values, target in _chunks((source, out)):
        result = applied(f, values)
        if (at := first_not_finite(result)) is not None:
            raise ValueError(f"f({values[at]}) is {result[at]}; NaN and infinity are not accepted")
        if result.dtype.kind == "c" and out.dtype.kind != "c":
            raise ValueError(f'f returned complex values for a {out.dtype} tensor; pass dtype="complex128"')
        no_overflow(cast(result, target))
        _check_entry_by_entry(f, values, result)
    mirror(out)


def reduced(function: Callable[..., Any], combine: Callable[[list[Any]], Any], *tensors: Blocks) -> Any:
    """Apply `function` to each chunk of entries, and combine the results.

    It suits an answer, like the largest entry, that does not depend on how often an entry is stored.
    """
    return combine([function(*chunk) for chunk in _chunks(tensors)])


# Python's `all` and `any` under names of this package, which is what `_names.token` accepts.
def every(truths: Iterable[Any]) -> bool:
    return all(truths)


def some(truths: Iterable[Any]) -> bool:
    return any(truths)


def differ(left: np.ndarray, right: np.ndarray) -> bool:
    return not np.array_equal(left, right)


def holds(test: Callable[..., Any], quantifier: Callable[[Iterable[Any]], bool], *tensors: Blocks) -> bool:
    """Whether `every` or `some` chunk passes. It stops as soon as that is known."""
    return quantifier(test(*chunk) for chunk in _chunks(tensors))
