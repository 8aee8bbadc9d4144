"""One plain array from a file that may hold several: a dense tensor, a matrix or samples."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files import formats, hdf5, matlab, npy, store, tns, values


def _likely_names(found: Mapping[str, Any], ndim: int | None) -> list[str]:
    """The arrays that may be meant when none is named. Scalars and sizes only describe another array."""
    force_constants = [name for name, one in found.items() if getattr(one, "stored", "") == "atoms"]
    large = [name for name, one in found.items() if math.prod(one.shape) > 1 and not name.endswith(".size")]
    names = force_constants or large or list(found)
    if len(names) == 1:
        return names
    return [name for name in names if len(found[name].shape) == ndim]


def _chosen(path: Path, found: Mapping[str, Any], variable: str | None, ndim: int | None, keyword: str | None) -> Any:
    if variable is None:
        names = _likely_names(found, ndim)
    else:
        names = [name for name in found if name in (variable.lstrip("/"), f"{variable}.data")]
    if len(names) == 1:
        return found[names[0]]
    if not found:
        raise ValueError(f"{path} holds no dense array of numbers; objects, cells and text are not read")
    listed = ", ".join(f"{name} {one.shape}" for name, one in list(found.items())[:20])
    problem = "several arrays" if variable is None else f"no array of numbers named {variable!r}"
    remedy = advice("name one of these with ", option(keyword)) if keyword else "read one of these, and pass the array"
    raise ValueError(advice(f"{path} holds {problem}; ", remedy, f": {listed}"))


def _variables(path: Path, format: str, wanted: str | None) -> Mapping[str, Any]:
    if format == "npz":
        return npy.read_npz(path, wanted)
    with values.named(path):
        return matlab.variables(path) if format == "mat" and not matlab.is_hdf5(path) else hdf5.datasets(path)


def open_array(
    path: Path, format: str, variable: str | None, ndim: int | None, keyword: str | None = "variable"
) -> np.ndarray | hdf5.Dataset:
    """An array in a .npy or HDF5 file stays on disk. Without a `variable`, one with `ndim` axes is preferred.

    `keyword` is the caller's option that names the variable, for messages. It is None if the caller has none.
    """
    if variable is not None and not isinstance(variable, str):
        raise ValueError(f"variable must be the name of an array in the file, not {variable!r}")
    if format in ("npy", "tns"):
        if variable is not None and keyword:
            raise ValueError(advice(f"{path} holds one array with no name; leave out ", option(keyword)))
        with values.named(path):
            return npy.open_npy(path) if format == "npy" else tns.read_tns(path)
    array = _chosen(path, _variables(path, format, variable), variable, ndim, keyword)
    return array if isinstance(array, hdf5.Dataset) else check.numbers(array, str(path))


def in_memory(array: np.ndarray | hdf5.Dataset) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return np.asarray(array)
    size = math.prod(array.shape) * array.dtype.itemsize
    check.fits_in_memory(size, f"the array {array.name} in {array.path}", "save it as .npy, which is read in pieces")
    return array.whole()


def is_array(path: store.Path) -> bool:
    """Whether this is a file for `read_array`."""
    file = Path(os.path.expanduser(path))
    return (formats.of_file(file) if file.is_file() else formats.by_name(file)) in formats.ARRAYS


def read_array(path: store.Path, variable: str | None = None, keyword: str | None = "variable") -> np.ndarray:
    """A matrix or samples, from a .npy, .npz, .mat, .tns or HDF5 file."""
    file = Path(os.path.expanduser(path))
    if (format := formats.of_file(file)) not in formats.ARRAYS:
        raise ValueError(f"{path} is not a .npy, .npz, .mat, .tns or HDF5 file")
    return in_memory(open_array(file, str(format), variable, 2, keyword))
