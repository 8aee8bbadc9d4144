"""Warn when NumPy builds a tensor's dense array on its own, and name the way that stays on the blocks.

``np.asarray(A)`` and ``A.to_dense()`` ask for that array, so they never warn.
"""

from __future__ import annotations

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.units import format_bytes
from blocktensor._checks import level_of_user

LARGE_BYTES = 100_000_000
"""A smaller array is built in a moment, and fits anywhere."""

_WITH_AN_AXIS = "A.to_dask_array(), which makes a chunk at a time"
_ENTRY_BY_ENTRY = "A.map(f), as in A.map(np.exp) or A.map(lambda x: x - 1)"
_PRODUCTS = "contract, ttm or sttsm"
_WAYS_ON_BLOCKS = {
    **dict.fromkeys(("add", "subtract"), "A + B or A - B for two tensors, or A.map(lambda x: x - c) for a number c"),
    "multiply": "A * B or A * c",
    "divide": "A / c for a number c, or A.map(lambda x: c / x)",
    **dict.fromkeys(("matmul", "matvec", "vecmat", "vecdot", "dot", "tensordot", "einsum"), _PRODUCTS),
    **dict.fromkeys(("inner", "vdot"), "A.inner(B) or contract"),
    **dict.fromkeys(("clip", "round", "around", "where", "nan_to_num", "angle"), _ENTRY_BY_ENTRY),
    **dict.fromkeys(("isclose", "equal", "not_equal"), "np.allclose(A, B) or A == B, which give one truth value"),
    **dict.fromkeys(("diagonal", "diag"), "A.diagonal()"),
    **dict.fromkeys(("take", "flip"), "A.take(indices) for the same indices in every mode, or indexing"),
    "absolute": "abs(A)",
    "negative": "-A",
    "conjugate": "A.conj()",
    "real": "A.real",
    "imag": "A.imag",
    "astype": "A.astype(dtype)",
    "copy": "A.copy()",
    "trace": "A.trace()",
    "outer": "blocktensor.outer, which symmetrizes",
}
"""By the name of NumPy's function."""


@dataclass
class _DenseCall:
    function: Any
    has_warned: bool = False


_current: contextvars.ContextVar[_DenseCall | None] = contextvars.ContextVar("numpy_call", default=None)


@contextlib.contextmanager
def inside(function: Any) -> Iterator[None]:
    """Surrounds a call of a NumPy function. One that calls others warns once, under its own name."""
    reset = _current.set(_current.get() or _DenseCall(function))
    try:
        yield
    finally:
        _current.reset(reset)


def is_inside() -> bool:
    return _current.get() is not None


def note_dense(size: int) -> None:
    """A dense array of `size` bytes is about to be built. If a NumPy function is under way, it is warned of."""
    if (call := _current.get()) is not None and not call.has_warned and size > LARGE_BYTES:
        call.has_warned = True
        warn_if_large(call.function, size)


def warn_if_large(function: Any, size: int) -> None:
    if size <= LARGE_BYTES:
        return
    name = function.__name__
    way = _WAYS_ON_BLOCKS.get(name, _ENTRY_BY_ENTRY if isinstance(function, np.ufunc) else _WITH_AN_AXIS)
    warnings.warn(
        f"NumPy's {name} builds the dense array of a tensor, which takes {format_bytes(size)}. To stay on the blocks, "
        f"use {way}. If the dense array is what you want, call A.to_dense() first",
        RuntimeWarning,
        stacklevel=level_of_user(),
    )
