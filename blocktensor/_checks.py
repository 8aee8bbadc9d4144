"""Check what users hand over, before any work. Each error names the cause and the remedy."""

from __future__ import annotations

import inspect
import operator
from typing import Any

import numpy as np

from blocksched.limits import free_memory
from blocksched.units import format_bytes
from blocktensor._advice import advice, option, spelt
from blocktensor._array_input import bytes_to_load, to_array
from blocktensor._storage.alignment import aligned
from blocktensor._storage.layout import Groups, Layout

MAX_ORDER = 32
"""NumPy broadcasts and iterates over at most this many axes."""
MAX_BYTES = 1 << 62
"""Offsets into a tensor must fit int64, with room to add two."""
MAX_DIMENSION = 10**9
"""Only a vector or a matrix can be this long. One vector of this length has 8 GB."""
MAX_WORKERS = 4096
"""Dask's scheduler serves about this many."""
MAX_STEPS = 10**9
"""Of an iteration. At the very least, they would take a day."""
MAX_BLOCK_BYTES = 1 << 36
"""A task holds several blocks."""
MAX_BLOCKS_A_MODE = 10**7
"""Tables that find a block have an item for each."""
MAX_PASS_BYTES, MAX_PASS_BLOCKS = 1 << 50, 1 << 36
"""Of a tensor whose every block is visited. Either takes a core more than a week."""
DTYPES = ("float32", "float64", "complex64", "complex128")
_ALWAYS_FITS = 32 << 20
"""For this many bytes it is not worth asking the system how much is free."""
_CHUNK = 1 << 16
"""Entries that are checked at a time."""


class TooLargeError(ValueError, MemoryError):
    """A tensor or a run needs more memory than there is, or than `memory_limit` allows."""

    _needed: int | None = None
    """The limit that would do for one step, for a caller that holds more beside it."""


def whole_number(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    try:
        number = None if isinstance(value, bool | np.bool_) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least or (most is not None and number > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(advice(name, f" must be a whole number {allowed}, not {value!r}"))
    return number


def optional_number(value: Any, name: str, most: int | None = None) -> int | None:
    return None if value is None else whole_number(value, name, 1, most)


def tolerance(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        raise ValueError(advice(name, f" must be a finite number of at least 0, not {value!r}"))
    return float(value)


def one_of(value: Any, name: str, allowed: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(advice(name, f" must be one of {', '.join(map(repr, allowed))}, not {value!r}"))
    return value


def working_dtype(dtype: Any, name: str = "dtype") -> np.dtype:
    """The dtype in which such numbers are stored."""
    try:
        given = np.dtype(dtype)
    except TypeError:
        raise ValueError(f"{name} must be one of {', '.join(DTYPES)}, not {dtype!r}") from None
    if given.char in "fdFD":  # dtype.name is slow enough to show in a small product
        return np.dtype(given.char)
    if given.kind in "biu":
        return np.dtype("float64")
    if given.name not in (*DTYPES, "float16"):
        raise ValueError(f"{name} has the unsupported type {given}; convert it to one of {', '.join(DTYPES)}")
    return np.dtype("float32" if given.name == "float16" else given.name)


def numbers(value: Any, name: str) -> np.ndarray:
    """The one way in for a user's numbers. It keeps all that `value` says, or refuses.

    An array or a memory map is not copied, so the result may be of integers, strided, unaligned or byte-swapped.
    A Dask array is computed, and a sparse one made dense. Only a DataFrame is checked for NaN; see `finite`.
    """
    fits_in_memory(bytes_to_load(value), f"{name}, as a dense array in memory,", "pass a smaller one")
    array = to_array(value, name)
    working_dtype(array.dtype, name)
    if array.size == 0:
        raise ValueError(f"{name} has the empty shape {array.shape}; every dimension must be at least 1")
    return array


def for_kernel(array: np.ndarray, dtype: np.dtype, copy: bool = False) -> np.ndarray:
    """As C code reads it: contiguous, aligned and in native byte order. Copied only if it must be, or if `copy`."""
    native, copy = dtype.newbyteorder("="), copy or not array.flags.aligned
    size = array.size * dtype.itemsize
    if size > _ALWAYS_FITS and (copy or array.dtype != native or not array.flags.c_contiguous):
        fits_in_memory(size, f"a {dtype} copy of the array of shape {array.shape}", "pass a smaller one")
    return array.astype(native, order="C", copy=copy)


def first_not_finite(array: np.ndarray) -> tuple[int, ...] | None:
    """The index of the first NaN or infinity. It reads a chunk at a time, so a memory map needs no memory."""
    if array.ndim == 0:
        return None if np.isfinite(array) else ()
    if array.ndim > 1 and array.size > _CHUNK * len(array):
        found = ((k, first_not_finite(row)) for k, row in enumerate(array))
        return next(((k, *index) for k, index in found if index is not None), None)
    if not array.size:
        return None
    step = max(1, _CHUNK * len(array) // array.size)
    for start in range(0, len(array), step):
        finite = np.isfinite(array[start : start + step])
        if not finite.all():
            row, *rest = np.argwhere(~finite)[0].tolist()
            return (start + row, *rest)
    return None


def finite(array: np.ndarray, name: str) -> np.ndarray:
    if (index := first_not_finite(array)) is not None:
        raise ValueError(
            f"{name}{list(index) if array.size > 1 else ''} is {array[index]}; NaN and infinity are not accepted, "
            "so replace or remove entries that are not finite"
        )
    return array


def overflow(dtype: np.dtype) -> ValueError:
    wider = " or use float64" if dtype.name in ("float32", "complex64") else ""
    return ValueError(f"the result overflows {dtype}; scale the inputs down{wider}")


def no_overflow(values: np.ndarray) -> np.ndarray:
    """Inputs are finite, so anything else in a result is an overflow."""
    if first_not_finite(values) is not None:
        raise overflow(values.dtype)
    return values


def mode_groups(symmetry: Any, order: int) -> Groups:
    if symmetry is None:
        return (tuple(range(order)),)
    try:
        groups = tuple(sorted(tuple(sorted(map(operator.index, group))) for group in symmetry))
    except TypeError:
        groups = ()
    if not all(groups) or sorted(mode for group in groups for mode in group) != list(range(order)):
        said = f" must name each of the modes 0 to {order - 1} once, in groups such as "
        raise ValueError(advice(option("symmetry"), said, spelt("((0, 1), (2, 3))", "0,1:2,3"), f"; got {symmetry!r}"))
    return groups


def checked_layout(shape: tuple[int, ...], symmetry: Any, block_size: Any, dtype: np.dtype) -> Layout:
    groups = mode_groups(symmetry, whole_number(len(shape), "the order (number of modes)", 1, MAX_ORDER))
    for group in groups:
        if len({shape[mode] for mode in group}) > 1:
            raise ValueError(
                advice(
                    f"modes {group} of shape {shape} have unequal lengths, so they cannot be symmetric; "
                    "if only some modes are, name them with ",
                    spelt("symmetry=", "--symmetry"),
                )
            )
    block_size = optional_number(block_size, "block_size")
    if max(shape) >= MAX_BYTES:  # refused first, since its bytes would have too many digits to print
        dimension(max(shape))
    return addressable(Layout.of(shape, groups, block_size), dtype)


def dimension(length: int) -> None:
    if length > MAX_DIMENSION:
        raise TooLargeError(f"a dimension is above the limit of {MAX_DIMENSION:,}; lower it")


def cube_layout(order: Any, dim: Any, symmetry: Any, block_size: Any, dtype: np.dtype) -> Layout:
    shape = (whole_number(dim, "the dimension"),) * whole_number(order, option("order"), 1, MAX_ORDER)
    return checked_layout(shape, symmetry, block_size, dtype)


def describe(layout: Layout) -> str:
    sizes = f"dimension {layout.shape[0]}" if len(set(layout.shape)) == 1 else f"shape {layout.shape}"
    return f"a tensor of order {layout.order} and {sizes} in blocks of {layout.block_size}"


def addressable(layout: Layout, dtype: np.dtype) -> Layout:
    """The limits on every tensor, lazy or not."""
    if (size := layout.n_entries * dtype.itemsize) >= MAX_BYTES:
        raise TooLargeError(
            f"{describe(layout)} would need {exact_bytes(size)}, more than any memory or disk holds; "
            "lower the order, the dimension or the block size"
        )
    dimension(max(layout.shape, default=1))
    return layout


def readable(layout: Layout, dtype: np.dtype) -> None:
    """The limits on a tensor whose blocks a task reads or makes. Until then a lazy tensor is free of them."""
    if (size := layout.block_entries * dtype.itemsize) > MAX_BLOCK_BYTES:
        raise TooLargeError(
            advice(
                f"{describe(layout)} has {format_bytes(size)} in a block, and the limit is "
                f"{format_bytes(MAX_BLOCK_BYTES)}; make it with a smaller ",
                option("block_size"),
            )
        )
    if max(layout.grid) > MAX_BLOCKS_A_MODE:
        said = f"{describe(layout)} has more than {MAX_BLOCKS_A_MODE:,} blocks along a mode; make it with a larger "
        raise TooLargeError(advice(said, option("block_size")))


def block_fits(layout: Layout, dtype: np.dtype) -> None:
    """For a task that is about to make blocks, in the memory of the machine that it runs on."""
    if (size := layout.block_entries * dtype.itemsize) > _ALWAYS_FITS:
        remedy = advice("make it with a smaller ", option("block_size"))
        fits_in_memory(size, f"one block of {describe(layout)}", remedy)


def passable(layout: Layout, dtype: np.dtype) -> None:
    """The limits on a tensor whose every block is visited."""
    if (size := layout.n_entries * dtype.itemsize) > MAX_PASS_BYTES or layout.n_blocks > MAX_PASS_BLOCKS:
        raise TooLargeError(
            f"{describe(layout)} has {exact_bytes(size)} in {layout.n_blocks:,} blocks, but work on a whole tensor is "
            f"limited to {format_bytes(MAX_PASS_BYTES)} and {MAX_PASS_BLOCKS:,} blocks; use a smaller tensor"
        )
    readable(layout, dtype)


def exact_bytes(size: int) -> str:
    return f"{format_bytes(size)} ({size:,} bytes)"


def fits_in_memory(size: int, what: str, remedy: str) -> None:
    if size > _ALWAYS_FITS and size > (free := free_memory()):
        raise TooLargeError(
            advice(what, f" would need {exact_bytes(size)} of memory, but {format_bytes(free)} is free; ", remedy)
        )


def allocate(layout: Layout, dtype: np.dtype) -> np.ndarray:
    on_disk = spelt("keep it lazy (lazy=True) and save it to a .zarr path", "write it to a .zarr path")
    remedy = advice(on_disk, ", or use a smaller block size")
    fits_in_memory(layout.n_entries * dtype.itemsize, describe(layout), remedy)
    return aligned(layout.n_entries, dtype)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be None, a whole number of at least 0 or a Generator, not {seed!r}") from None


def level_of_user() -> int:
    """The `stacklevel`, for this function's caller, of the first frame outside us and the libraries that call us."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "blocktensor",
        "numpy",
        "dask",
        "contextlib",
        "functools",
    ):
        frame, level = frame.f_back, level + 1
    return level
