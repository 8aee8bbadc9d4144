"""MATLAB's files up to version 7, through SciPy. Version 7.3 is HDF5."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

MOST_BYTES = (1 << 31) - 1024
"""Of one variable, in the version that SciPy writes."""

_HEADER_BYTES = 128
_NUMBERS, _MATRIX, _COMPRESSED, _TEXT = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13), 14, 15, (16, 17, 18)
_NUMERIC_CLASSES, _COMPLEX = range(6, 16), 1 << 11


def is_hdf5(path: Path) -> bool:
    with open(path, "rb") as file:
        start = file.read(10)
    return start.startswith((b"MATLAB 7.", b"\x89HDF"))


def _element_types(file: BinaryIO, order: str, end: int) -> list[int]:
    """Of the elements up to `end`, after checking those inside. SciPy crashes on a type that it does not expect."""
    kinds = []
    while (at := file.tell()) + 8 <= end:
        kind, size = struct.unpack(f"{order}II", file.read(8))
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)  # a small element lies within its tag
        sound = kind in (*_NUMBERS, _MATRIX, _COMPRESSED, *_TEXT) and at + 8 + size <= end
        if sound and kind == _MATRIX and size:
            flags = struct.unpack(f"{order}8xI", file.read(12))[0]
            file.seek(at + 8)
            parts = _element_types(file, order, at + 8 + size)[3:]  # after the flags, the shape and the name
            if flags & 0xFF in _NUMERIC_CLASSES:
                sound = len(parts) == 1 + bool(flags & _COMPLEX) and set(parts) <= set(_NUMBERS)
        if not sound:
            raise ValueError(f"the element at byte {at} is cut short or damaged")
        kinds.append(kind)
        file.seek(at + 8 + size + (0 if kind == _COMPRESSED else -size % 8))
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


def write_mat(path: Path, array: np.ndarray) -> None:
    from scipy.io import savemat

    with open(path, "wb") as file:
        savemat(file, {"A": array}, oned_as="column")
