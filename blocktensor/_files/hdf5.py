"""HDF5: the force constants of phonopy and phono3py, MATLAB's version 7.3, and plain datasets.

A dense array is read a window at a time, and written a chunk at a time.
"""

from __future__ import annotations

import contextlib
import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blocktensor._advice import advice, option, spelt
from blocktensor._checks import fits_in_memory
from blocktensor._files import cell
from blocktensor._files.contents import Compact, Export, Traits
from blocktensor._storage import compact
from blocktensor._storage.dense_in_windows import Read, Window

_FORCE_CONSTANTS = {"force_constants": 2, "fc2": 2, "fc3": 3, "fc4": 4}
"""Datasets of shape (atoms, ..., atoms, 3, ..., 3), with their orders."""
_FORCE_CONSTANTS_FILE = re.compile(r"force_constants|(?<![a-z])fc[234]", re.I)
_UNIT = "physical_unit"
_PLAIN_NAME = "A"
_PYSCF_NAME = "eri_mo"
"""Where `ao2mo.load` looks for the matrix of pairs."""

_MATLAB_NUMBERS = ("double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
_CACHE_BYTES = 16 << 20
_WAYS_TO_OPEN: tuple[dict[str, bool], ...] = ({"locking": False}, {}, {"locking": True}, {"swmr": True})
"""With no lock, where possible: many cluster file systems have none.

But if this process has the file open already, HDF5 opens it again only in the same way.
"""


def library() -> Any:
    try:
        import h5py
    except ImportError:
        raise ValueError("HDF5 files need h5py; run pip install h5py") from None
    return h5py


def _open(path: Path) -> Any:
    for way in _WAYS_TO_OPEN:
        try:
            return library().File(path, "r", rdcc_nbytes=_CACHE_BYTES, **way)
        except OSError as error:
            cause = str(error)
            if not re.search(r"\block(ing|s)?\b|already open|SWMR", cause):
                raise
    raise ValueError(f"{path} is open elsewhere in a way that keeps readers out ({cause}); close it there")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with _open(path) as file:
            yield file
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise ValueError(f"{path} is not a whole HDF5 file ({error}); write or copy it again") from None


@dataclass(frozen=True)
class Dataset:
    """An array in a file. `shape` is that of the tensor that it stands for."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    stored: str
    """One of "plain", "atoms" for force constants, or "reversed" for MATLAB's order of axes."""
    is_compact: bool = False
    """Whether these are force constants for `read_compact`, which cannot be read by windows."""

    def _window_of_atoms(self, dataset: Any, window: Window) -> np.ndarray:
        """Read the atoms that the window touches, join each atom's axis with its Cartesian one, and trim."""
        order = len(window)
        bounds = [part.indices(n)[:2] for part, n in zip(window, self.shape, strict=True)]
        found = dataset[tuple(slice(start // 3, (stop + 2) // 3) for start, stop in bounds)]
        joined = found.transpose([axis for k in range(order) for axis in (k, order + k)])
        joined = joined.reshape([3 * atoms for atoms in found.shape[:order]])
        return joined[tuple(slice(start % 3, start % 3 + stop - start) for start, stop in bounds)]

    def _window(self, dataset: Any, window: Window) -> np.ndarray:
        if self.stored == "plain":
            return dataset[window]
        if self.stored == "atoms":
            return self._window_of_atoms(dataset, window)
        found = dataset[window[::-1]].T
        return found["real"] + 1j * found["imag"] if found.dtype.names else found

    @contextlib.contextmanager
    def reading(self) -> Iterator[Read]:
        if self.is_compact:
            raise ValueError(f"{self.path} holds compact force constants, which are read only as the tensor")
        with _opened(self.path) as file:
            dataset = file[self.name]
            yield lambda window: self._window(dataset, window)

    def mapped(self) -> np.memmap | None:
        """None unless its entries lie in the file as they would in memory."""
        with _opened(self.path) as file:
            offset = file[self.name].id.get_offset() if self.stored == "plain" and not file.userblock_size else None
        if offset is None or offset + math.prod(self.shape) * self.dtype.itemsize > self.path.stat().st_size:
            return None
        return np.memmap(self.path, self.dtype, "r", offset, self.shape)

    def whole(self) -> np.ndarray:
        with self.reading() as read:
            return read((slice(None),) * len(self.shape))


def _described(path: Path, name: str, item: Any) -> Dataset | None:
    """None for what is no array of numbers."""
    if not getattr(item, "shape", None) or name.startswith("#"):  # a group, a scalar, or MATLAB's own records
        return None
    if (kind := item.attrs.get("MATLAB_class")) is not None:
        if np.asarray(kind).astype(str).item() not in _MATLAB_NUMBERS or "MATLAB_empty" in item.attrs:
            return None
        dtype = np.result_type(item.dtype["real"], 1j) if item.dtype.names else item.dtype
        return Dataset(path, name, item.shape[::-1], dtype, "reversed")
    if item.dtype.kind not in "biufc" or "MATLAB_class" in item.parent.attrs:  # the parts of a sparse matrix
        return None
    order = _FORCE_CONSTANTS.get(name.rpartition("/")[2])
    if order and item.ndim == 2 * order and compact.has_atom_axes(item.shape):
        rows, atoms = item.shape[:2]
        return Dataset(path, name, (3 * atoms,) * order, item.dtype, "atoms", is_compact=rows < atoms)
    return Dataset(path, name, item.shape, item.dtype, "plain")


def datasets(path: Path) -> dict[str, Dataset]:
    """The arrays of numbers. Fields of MATLAB's structures are named as in MATLAB."""
    found = {}

    def visit(name: str | bytes, item: Any) -> None:
        if dataset := _described(path.resolve(), str(name), item):
            found[dataset.name.replace("/", ".") if dataset.stored == "reversed" else dataset.name] = dataset

    with _opened(path) as file:
        file.visititems(visit)
    return found


def read_compact(path: Path, dataset: Dataset, given_cell: Any) -> Compact:
    with _opened(path) as file:
        stored = file[dataset.name]
        rows, atoms = stored.shape[:2]
        cells = cell.candidates(path, given_cell, rows, atoms)
        row_atoms = np.ravel(stored.parent["p2s_map"]).astype(int) if "p2s_map" in stored.parent else None
        fits_in_memory(stored.nbytes, "the compact force constants", "use a smaller supercell")
        array = stored[()]
    return Compact(array, cell.matching(cells, len(dataset.shape), rows, atoms, row_atoms))


def traits(path: Path) -> Traits:
    force_constants = any(dataset.stored == "atoms" for dataset in datasets(path).values())
    with _opened(path) as file:
        words = np.ravel(file.get(_UNIT, [])).tolist()
    unit = words[0].decode(errors="replace") if words and isinstance(words[0], bytes) else None
    return Traits(force_constants=force_constants, unit=unit)


def _can_be_force_constants(export: Export) -> bool:
    return export.pack is None and export.has_atoms(compact.ORDERS) and export.dtype.kind != "c"


def check(export: Export) -> None:
    """A tensor that cannot be force constants becomes a plain dataset, unless the file's name promises them."""
    if export.pack is None and _FORCE_CONSTANTS_FILE.search(export.path.name):
        export.check_real("hdf5")
        export.check_has_atoms(compact.ORDERS)
    library()


def _by_atom(export: Export) -> tuple[str, tuple[int, ...]]:
    """The name and shape of the dataset, as phonopy (order 2) and phono3py (order 3) read it."""
    order, atoms = export.layout.order, export.layout.shape[0] // 3
    return "force_constants" if order == 2 else f"fc{order}", (atoms,) * order + (3,) * order


def _unit_said(export: Export) -> str:
    return f", with the {_UNIT} {export.traits.unit}" if export.traits.unit else ""


def _plain_name(export: Export) -> str:
    return _PYSCF_NAME if export.pack and export.packing == "s4" else _PLAIN_NAME


def describe_plain(export: Export) -> str:
    return f"the plain dataset {_plain_name(export)} of shape {export.array_shape}{_unit_said(export)}"


def describe(export: Export) -> str:
    if not _can_be_force_constants(export):
        return describe_plain(export)
    name, shape = _by_atom(export)
    return f"force constants of {shape[0]} atoms: the dataset {name} of shape {shape}{_unit_said(export)}"


def _write_dataset(
    draft: Path, export: Export, name: str, shape: tuple[int, ...], dtype: Any, to_index: Callable[[Any], Any]
) -> None:
    """`to_index` takes positions in the dataset to indices of the tensor, each stacked along axis 0."""
    entries = export.entries()
    with library().File(draft, "w") as file:
        if export.traits.unit:
            file[_UNIT] = np.array([export.traits.unit.encode()])
        # As phono3py does. h5py's own chunks span many atoms, so gzip finds the values that translations repeat.
        dataset = file.create_dataset(name, shape, dtype, compression="gzip")
        for chunk in dataset.iter_chunks():
            dataset[chunk] = entries(to_index(np.mgrid[chunk]))


def _write_packed(draft: Path, export: Export) -> None:
    """The dataset is in one piece, so that tasks can write it through a memory map, and later read it so."""
    with library().File(draft, "w") as file:
        if export.traits.unit:
            file[_UNIT] = np.array([export.traits.unit.encode()])
        dataset = file.create_dataset(_plain_name(export), export.array_shape, export.dtype)
        dataset[(-1,) * dataset.ndim] = 0  # which gives it its place in the file
        offset = dataset.id.get_offset()
    export.fill_file(draft, offset)


def write_plain(draft: Path, export: Export) -> None:
    if export.pack:
        _write_packed(draft, export)
        return
    _write_dataset(draft, export, _PLAIN_NAME, export.layout.shape, export.dtype, lambda position: position)


def write(draft: Path, export: Export) -> None:
    if not _can_be_force_constants(export):
        write_plain(draft, export)
        return
    if not (export.traits.force_constants or _FORCE_CONSTANTS_FILE.search(export.path.name)):
        plain = spelt(option("format", "hdf5-plain"), option("out_format", "hdf5-plain").flags)
        said = (
            f"{export.path} is written as force constants, with three indices for each atom; for a plain dataset pass "
        )
        warnings.warn(advice(said, plain), stacklevel=5)
    name, shape = _by_atom(export)
    order = export.layout.order
    _write_dataset(draft, export, name, shape, "float64", lambda position: 3 * position[:order] + position[order:])
