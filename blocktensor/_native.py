"""Load the compiled kernels, where the install could build them."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import os
from collections.abc import Callable
from typing import Any

import numpy as np

_C_TYPES = {"float64": "double", "float32": "float"}
_NARROW_TO_WIDE = ("portable", "avx2", "avx512")


@functools.cache
def _library() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec("blocktensor._kernels._compiled")
    if spec is None or spec.origin is None:
        return None
    try:
        library = ctypes.CDLL(spec.origin)
    except OSError:  # built for another system
        return None
    library.instruction_set.restype = ctypes.c_char_p
    return library


@functools.cache
def available() -> tuple[str, ...]:
    """The kernels that run here, fastest last."""
    library = _library()
    if library is None:
        return ("numpy",)
    widest = _NARROW_TO_WIDE.index(library.instruction_set().decode())
    return ("numpy", *_NARROW_TO_WIDE[: widest + 1])


def kernel() -> str:
    """Name the kernel in use: "avx512", "avx2" or "portable" if compiled, else "numpy".

    The environment variable ``BLOCKTENSOR_KERNEL`` overrides the choice.
    """
    name = os.environ.get("BLOCKTENSOR_KERNEL") or available()[-1]
    if name not in available():
        raise ValueError(f"BLOCKTENSOR_KERNEL={name} does not run here; use one of {', '.join(available())}")
    return name


def kernel_for(dtype: np.dtype) -> str:
    return kernel() if dtype.kind == "f" else "numpy"


def function(name: str, dtype: np.dtype | None = None) -> Callable[..., int] | None:
    """The C function, taking arrays and integers, or None where NumPy must do the work."""
    isa = kernel() if dtype is None else kernel_for(dtype)
    if isa == "numpy":
        return None
    return _bind(name if dtype is None else f"{name}_{isa}_{_C_TYPES[dtype.name]}")


@functools.cache
def _bind(symbol: str) -> Callable[..., int]:
    compiled = getattr(_library(), symbol)

    def call(*arguments: Any) -> int:
        return compiled(
            *[ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else ctypes.c_int64(a) for a in arguments]
        )

    return call
