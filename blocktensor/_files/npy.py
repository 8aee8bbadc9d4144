"""Dense arrays in NumPy's formats: .npy through a memory map, and .npz. Nothing is ever unpickled."""

from __future__ import annotations

import math
import tokenize
import zipfile
from pathlib import Path

import numpy as np

from blocktensor._checks import TooLargeError, fits_in_memory
from blocktensor._files.contents import Export


def open_npy(path: Path) -> np.memmap:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError, TypeError, OverflowError, tokenize.TokenError) as error:
        raise ValueError(
            f"{path} is not a whole .npy file of numbers ({error}); write it again with numpy.save, from a "
            "numeric array"
        ) from None


def write_npy(draft: Path, export: Export) -> None:
    header_bytes = np.lib.format.open_memmap(draft, mode="w+", dtype=export.dtype, shape=export.array_shape).offset
    export.fill_file(draft, header_bytes)


def is_npz(path: Path) -> bool:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            return False
        try:
            return any(name.endswith(".npy") for name in zipfile.ZipFile(file).namelist())
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return False


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray | None:
    """None for an array of objects or text."""
    with archive.open(name) as file:
        version = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        _shape, _fortran_order, dtype = header(file)
        if dtype.kind not in "biufc":
            return None
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(path: Path, wanted: str | None) -> dict[str, np.ndarray]:
    """The arrays of numbers, or only the wanted one if it is there."""
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            names = [name for name in names if name == f"{wanted}.npy"] or names
            size = sum(archive.getinfo(name).file_size for name in names)
            fits_in_memory(size, f"the arrays in {path}", "save the tensor as .npy, which is read in pieces")
            found = {name.removesuffix(".npy"): _member(archive, name) for name in names}
        except TooLargeError:
            raise
        except Exception as error:  # zipfile, zlib and NumPy raise a dozen kinds for a damaged file
            raise ValueError(f"{path} is not a whole .npz file ({error}); write it again with numpy.savez") from None
    if {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
        raise ValueError(f"{path} holds a sparse matrix from scipy.sparse.save_npz; save its toarray() instead")
    return {name: array for name, array in found.items() if array is not None}


def check_npz(export: Export) -> None:
    fits_in_memory(math.prod(export.layout.shape) * export.dtype.itemsize, "the dense array", "write .npy or .zarr")


def write_npz(draft: Path, export: Export) -> None:
    array = np.empty(export.layout.shape, export.dtype)
    export.expand(array)
    with open(draft, "wb") as file:
        np.savez(file, A=array)
