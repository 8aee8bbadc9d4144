"""Dense arrays in NumPy's format, through memory maps. Nothing is ever unpickled."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np


def open_npy(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(
            f"{path} is not a whole .npy file of numbers ({error}); write it again with numpy.save, from a "
            "numeric array"
        ) from None


def create_npy(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> np.memmap:
    array = np.lib.format.open_memmap(path, mode="w+", dtype=dtype, shape=shape)
    if hasattr(os, "posix_fallocate"):  # a full disk would otherwise kill the process as it writes to the map
        with open(path, "r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    return array
