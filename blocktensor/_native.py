"""Load the compiled kernels, where the install could build them, and check the arguments of each call."""

from __future__ import annotations

import ctypes
import functools
import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blocktensor._advice import advice, option

INTERFACE = 11
"""As in compiled.c. Raise both when the arguments of a C function change, so that an old build is never called."""
SLOW_FLOPS = 2e10
"""From here on a product takes about a second, so the time that the NumPy kernel loses is felt."""

_SOURCES = Path(__file__).parent
_C_TYPES = {"d": "double", "f": "float", "D": "double", "F": "float"}
_SCALARS: dict[type | None, object] = {int: ctypes.c_int64, float: ctypes.c_double, None: None}
_NARROW_TO_WIDE = ("portable", "avx2", "avx512")


def _built_in(folder: Path) -> str | None:
    spec = PathFinder.find_spec("_compiled", [str(folder)])
    return spec.origin if spec else None


def _source_text(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.rglob("*.[ch]")}


@functools.cache
def _library() -> ctypes.CDLL | str:
    """The library, or why there is none."""
    file = _built_in(_SOURCES)
    if file is None:  # Python started inside a clone imports that, though `pip install .` built elsewhere
        folders = (Path(entry, "blocktensor") for entry in sys.path)
        installed = [folder for folder in folders if _built_in(folder)]
        if not installed:
            return (
                "the C kernel was not built, which needs GCC or Clang at install time; "
                "install one, then reinstall blocktensor with pip's --force-reinstall --no-deps --no-cache-dir"
            )
        file = next((_built_in(folder) for folder in installed if _source_text(folder) == _source_text(_SOURCES)), None)
        if file is None:
            return (
                f"Python imported the source in {_SOURCES}, and the installed C kernel is of another version; "
                "start Python in another folder, or run `pip install .` again"
            )
    try:
        library = ctypes.CDLL(file)
    except OSError as error:
        return f"the C kernel does not load here ({error}); reinstall blocktensor on this system"
    if not hasattr(library, "interface") or library.interface() != INTERFACE:
        return f"{file} was built from older source; reinstall blocktensor, or run `make` in its clone"
    library.instruction_set.restype = ctypes.c_char_p
    return library


@functools.cache
def available() -> tuple[str, ...]:
    """The kernels that run here, fastest last."""
    library = _library()
    if isinstance(library, str):
        return ("numpy",)
    widest = _NARROW_TO_WIDE.index(library.instruction_set().decode())
    return ("numpy", *_NARROW_TO_WIDE[: widest + 1])


def kernel() -> str:
    """Name the kernel in use: "avx512", "avx2" or "portable" if compiled, else "numpy".

    The environment variable ``BLOCKTENSOR_KERNEL`` overrides the choice.

    Examples
    --------
    >>> kernel() in ("avx512", "avx2", "portable", "numpy")
    True
    """
    name = os.environ.get("BLOCKTENSOR_KERNEL") or available()[-1]
    if name not in available():
        raise ValueError(f"BLOCKTENSOR_KERNEL={name} does not run here; use one of {', '.join(available())}")
    return name


def kernel_for(dtype: np.dtype) -> str:
    return kernel() if dtype.char in _C_TYPES else "numpy"


def fallback_reason() -> str | None:
    """Why the NumPy kernel is in use, and the remedy. None if a compiled one is."""
    if kernel() != "numpy":
        return None
    library = _library()
    return library if isinstance(library, str) else "BLOCKTENSOR_KERNEL=numpy asks for it; unset that for the C kernel"


_warned = False


def warn_if_slow(flops: float, stacklevel: int = 1) -> None:
    """Warn at the first large product on a NumPy kernel that nobody asked for. `stacklevel` 1 blames the caller."""
    global _warned
    if flops < SLOW_FLOPS or _warned or os.environ.get("BLOCKTENSOR_KERNEL") or not (reason := fallback_reason()):
        return
    _warned = True
    message = f"blocktensor is using its slower NumPy kernel: {reason}. BLOCKTENSOR_KERNEL=numpy silences this."
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)


def address_of(array: np.ndarray) -> int:
    """`array.ctypes.data` takes several times as long, and holds Python's lock meanwhile."""
    if array.flags.carray and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def no_memory() -> MemoryError:
    return MemoryError(advice("no memory left for a kernel's buffer; set a lower ", option("memory_limit")))


@dataclass(frozen=True)
class Array:
    """A pointer argument. ctypes calls `from_param`, and raises ArgumentError for what C would misread.

    A `dtype` of None is that of a kernel's numbers, or any for a function that has one version.
    `strided` allows gaps between rows, and `optional` allows None.
    """

    dtype: DTypeLike | None = None
    written: bool = False
    strided: bool = False
    optional: bool = False

    def from_param(self, array: np.ndarray | None) -> ctypes.c_void_p | None:
        return None if array is None and self.optional else ctypes.c_void_p(self.address(array))

    def address(self, array: np.ndarray | None) -> int:
        """For an array that C finds through a table. The caller keeps it alive."""
        if not isinstance(array, np.ndarray) or (self.dtype is not None and array.dtype != self.dtype):
            raise TypeError(f"expected {self}, got {getattr(array, 'dtype', type(array))}")
        flags = array.flags
        in_order = flags.c_contiguous or (self.strided and array[:1].flags.c_contiguous)
        if not (in_order and flags.aligned and (flags.writeable or not self.written)):
            raise TypeError(f"expected {self}, got strides {array.strides} and flags {flags}")
        return address_of(array)


class Function:
    """A C function, with its arguments in order: each is `int` (int64_t), `float` (double) or an `Array`.

    `returns` is `int` (int64_t), `float` or None.
    """

    def __init__(self, name: str, returns: type | None = None, /, **arguments: type | Array) -> None:
        self.name, self.returns, self.arguments = name, returns, arguments
        self._bound: dict[tuple[str, np.dtype | None], Callable[..., int]] = {}

    def compiled(self, dtype: np.dtype | None = None) -> Callable[..., int] | None:
        """The function to call, or None where NumPy must do the work.

        With a dtype it is the version for that precision and the instruction set in use, such as form_avx2_double.
        A complex dtype takes the version for its real part.
        """
        key = kernel() if dtype is None else kernel_for(dtype), dtype
        if key[0] == "numpy":
            return None
        return self._bound.get(key) or self._bound.setdefault(key, self._bind(*key))

    def prepared(self, dtype: np.dtype, *arguments: Any) -> Callable[[], int]:
        """A call of the compiled version, to be made many times. Its arguments are checked once, and kept alive."""
        function = self._bind(kernel_for(dtype), dtype)
        kinds, function.argtypes = function.argtypes, None
        ready = [k.from_param(a) if isinstance(k, Array) else k(a) for k, a in zip(kinds, arguments, strict=True)]
        function.alive = arguments
        return functools.partial(function, *ready)

    def _bind(self, isa: str, dtype: np.dtype | None) -> Any:
        def c_type(kind: type | Array | None) -> object:
            if isinstance(kind, Array):
                own = dtype if kind.dtype is None else np.dtype(kind.dtype)
                return replace(kind, dtype=own)
            return _SCALARS[kind]

        library = _library()
        assert not isinstance(library, str)
        function: Any = library[self.name if dtype is None else f"{self.name}_{isa}_{_C_TYPES[dtype.char]}"]
        function.restype = c_type(self.returns)
        function.argtypes = [c_type(kind) for kind in self.arguments.values()]
        return function
