"""Dense arrays in HDF5 files, read a window at a time: phonopy's, phono3py's, MATLAB's version 7.3 and plain ones."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blocktensor._files.contents import Export
from blocktensor._files.phonopy import check_full
from blocktensor._storage.windows import Read, Window

FORCE_CONSTANTS = {"force_constants": 2, "fc2": 2, "fc3": 3, "fc4": 4}
"""Datasets of shape (atoms, ..., atoms, 3, ..., 3), with their orders."""

_MATLAB_NUMBERS = ("double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
_CACHE_BYTES = 16 << 20


def library() -> Any:
    try:
        import h5py
    except ImportError:
        raise ValueError('HDF5 files need h5py; run pip install "blocktensor[hdf5]"') from None
    return h5py


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = library()
    try:
        with h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHE_BYTES) as file:
            yield file
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise ValueError(f"{path} is not a whole HDF5 file ({error}); write or copy it again") from None


@dataclass(frozen=True)
class Dataset:
    """An array in a file. `stored` is "plain", "atoms" for force constants, or "reversed" for MATLAB's axes."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    stored: str

    def _window(self, dataset: Any, window: Window) -> np.ndarray:
        if self.stored == "plain":
            return dataset[window]
        if self.stored == "reversed":
            found = dataset[window[::-1]].T
            return found["real"] + 1j * found["imag"] if found.dtype.names else found
        order, bounds = len(window), [part.indices(n)[:2] for part, n in zip(window, self.shape, strict=True)]
        found = dataset[tuple(slice(start // 3, -(-stop // 3)) for start, stop in bounds)]
        joined = found.transpose([axis for k in range(order) for axis in (k, order + k)])
        joined = joined.reshape([3 * atoms for atoms in found.shape[:order]])
        return joined[tuple(slice(start % 3, start % 3 + stop - start) for start, stop in bounds)]

    @contextlib.contextmanager
    def reading(self) -> Iterator[Read]:
        with _opened(self.path) as file:
            dataset = file[self.name]
            yield lambda window: self._window(dataset, window)

    def whole(self) -> np.ndarray:
        with self.reading() as read:
            return read((slice(None),) * len(self.shape))


def _described(path: Path, name: str, item: Any) -> Dataset | None:
    if not getattr(item, "shape", None) or name.startswith("#"):  # a group, a scalar, or MATLAB's own records
        return None
    if (kind := item.attrs.get("MATLAB_class")) is not None:
        if np.asarray(kind).astype(str).item() not in _MATLAB_NUMBERS or "MATLAB_empty" in item.attrs:
            return None
        dtype = np.result_type(item.dtype["real"], 1j) if item.dtype.names else item.dtype
        return Dataset(path, name, item.shape[::-1], dtype, "reversed")
    if item.dtype.kind not in "biufc" or "MATLAB_class" in item.parent.attrs:  # the parts of a sparse matrix
        return None
    order = FORCE_CONSTANTS.get(name.rpartition("/")[2], 0)
    if item.ndim == 2 * order and item.shape[order:] == (3,) * order:
        check_full(*item.shape[:2])
        return Dataset(path, name, tuple(3 * atoms for atoms in item.shape[:order]), item.dtype, "atoms")
    return Dataset(path, name, item.shape, item.dtype, "plain")


def datasets(path: Path) -> dict[str, Dataset]:
    """The arrays of numbers. Fields of MATLAB's structures are named as in MATLAB."""
    found = []
    with _opened(path) as file:
        file.visititems(lambda name, item: found.append(_described(path.resolve(), str(name), item)))
    return {one.name.replace("/", ".") if one.stored == "reversed" else one.name: one for one in found if one}


def check(export: Export) -> None:
    export.check_real("hdf5")
    export.check_has_atoms([2, 3, 4])
    library()


def write(draft: Path, export: Export) -> None:
    """As phonopy (order 2) and phono3py (order 3) read them."""
    order, atoms = export.layout.order, export.layout.shape[0] // 3
    with library().File(draft, "w") as file:
        name = "force_constants" if order == 2 else f"fc{order}"
        dataset = file.create_dataset(name, (atoms,) * order + (3,) * order, "float64")
        for atom, slab in enumerate(export.slabs(0, 3)):
            split = slab.reshape(1, 3, *(atoms, 3) * (order - 1))
            dataset[atom : atom + 1] = split.transpose(*range(0, 2 * order, 2), *range(1, 2 * order, 2))
