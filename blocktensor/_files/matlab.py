"""MATLAB's files up to version 7, through SciPy. Version 7.3 is HDF5."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from blocksched.units import format_bytes
from blocktensor._checks import fits_in_memory
from blocktensor._files.contents import Export

_MOST_BYTES = (1 << 31) - 1024
"""Of one variable, in the version that SciPy writes."""

_HEADER_BYTES = 128

# A file is a list of elements, each with a tag of 8 bytes that gives its type and size. These are the types.
_NUMBERS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_MATRIX = 14
_COMPRESSED = 15
_TEXT = (16, 17, 18)

# In the flags of a matrix
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX = 1 << 11


def is_hdf5(path: Path) -> bool:
    with open(path, "rb") as file:
        start = file.read(10)
    return start.startswith((b"MATLAB 7.", b"\x89HDF"))


def _element_types(file: BinaryIO, byte_order: str, end: int) -> list[int]:
    """Check the elements up to byte `end`, and return their types. SciPy crashes on one that it does not expect."""
    kinds = []
    while (at := file.tell()) + 8 <= end:
        kind, size = struct.unpack(f"{byte_order}II", file.read(8))
        if kind >> 16:  # a small element lies within its tag
            kind, size = kind & 0xFFFF, 0
        sound = kind in (*_NUMBERS, _MATRIX, _COMPRESSED, *_TEXT) and at + 8 + size <= end
        if sound and kind == _MATRIX and size:
            flags = struct.unpack(f"{byte_order}8xI", file.read(12))[0]
            file.seek(at + 8)
            parts = _element_types(file, byte_order, at + 8 + size)[3:]  # after the flags, the shape and the name
            if flags & 0xFF in _NUMERIC_CLASSES:
                expected = 2 if flags & _COMPLEX else 1
                sound = len(parts) == expected and set(parts) <= set(_NUMBERS)
        if not sound:
            raise ValueError(f"the element at byte {at} is cut short or damaged")
        kinds.append(kind)
        padding = 0 if kind == _COMPRESSED else -size % 8
        file.seek(at + 8 + size + padding)
    return kinds


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The value if it is numbers, or else those in its fields. A Tensor Toolbox tensor has them in `data`."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(value, MatlabFunction | MatlabOpaque) or not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())


def variables(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with open(path, "rb") as file:
        if (header := file.read(_HEADER_BYTES)).startswith(b"# Created by Octave"):
            raise ValueError(f"{path} is in Octave's text format; write it again with save -v7")
        try:
            if header.endswith((b"\x01IM", b"\x00MI")):  # version 5, in either byte order
                _element_types(file, "<" if header.endswith(b"IM") else ">", path.stat().st_size)
            file.seek(0)
            found = loadmat(file)
        except Exception as error:  # SciPy raises a dozen kinds for a damaged file
            raise ValueError(
                f"{path} is not a whole MATLAB file ({error}); write it again with save, and without -ascii"
            ) from None
    return dict(pair for name, value in found.items() if not name.startswith("__") for pair in _arrays(name, value))


def check(export: Export) -> None:
    size = math.prod(export.layout.shape) * export.dtype.itemsize
    if size > _MOST_BYTES:
        raise ValueError(f"{export.path} would need {format_bytes(size)}, but a .mat file takes 2 GB; write .npy")
    fits_in_memory(2 * size, "the dense array", "write .npy or .zarr")  # SciPy makes a copy


def write(draft: Path, export: Export) -> None:
    from scipy.io import savemat

    array = np.empty(export.layout.shape, export.dtype)
    export.expand(array)
    with open(draft, "wb") as file:
        savemat(file, {"A": array}, oned_as="column")
