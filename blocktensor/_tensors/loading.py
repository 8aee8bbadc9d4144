"""Tensors from files."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files import arrays, fcidump, formats, hdf5, packed_text, phonopy, spectro, store, values
from blocktensor._files.place import without_secrets
from blocktensor._lazy.filled import Filled
from blocktensor._lazy.recipes import read_seconds
from blocktensor._names import token
from blocktensor._storage import windows
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.pairs import PAIR_LAYOUTS, PAIRS
from blocktensor._tensors import streaming
from blocktensor._tensors.base import written_groups
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor
from blocktensor._tensors.construct import made
from blocktensor._tensors.from_array import from_dense
from blocktensor._tensors.from_unique import from_packed
from blocktensor._tensors.saving import LAYOUTS, loose_rtol


def _warn(path: Path, notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(advice(f"{path}: ", note), stacklevel=6)


@dataclass(frozen=True)
class Request:
    """The options of `load`. `stays` says whether blocks that tasks could read are left in the file."""

    stays: Callable[[Layout, np.dtype], bool]
    format: str | None = None
    order: int | None = None
    layout: str | None = None
    symmetry: Any = None
    rtol: float | None = None
    symmetrize: bool = False
    block_size: int | None = None
    variable: str | None = None
    decimal: str | None = None
    storage_options: store.StorageOptions = None

    def __post_init__(self) -> None:
        check.optional_number(self.block_size, "block_size")
        if self.order is not None:
            check.whole_number(self.order, option("order"), 1, check.MAX_ORDER)
        if self.layout is not None:
            check.one_of(self.layout, "layout", LAYOUTS)
        if self.rtol is not None:
            check.tolerance(self.rtol, option("rtol"))
        if self.decimal is not None:
            check.one_of(self.decimal, "decimal", (".", ","))

    def format_of(self, path: store.Path) -> str:
        """A file that shows no format is packed text if a layout is given."""
        if (format := formats.of_input(path, self.format)) is None and self.layout is None:
            raise formats.unknown(path, "format")
        return format or "text"

    def read(self, path: store.Path) -> BlockTensor | LazyBlockTensor:
        format, name = self.format_of(path), without_secrets(str(path))
        if self.variable is not None and format not in formats.ARRAYS:
            raise ValueError(advice(f"{name} holds one tensor with no name; leave out ", option("variable")))
        tensor = self._zarr(path) if format == "zarr" else self._file(formats.local(path, format), format)
        if self.order not in (None, tensor.ndim):
            said = f"{name} has order {tensor.ndim}, not {self.order}; correct "
            raise ValueError(advice(said, option("order"), " or leave it out"))
        if self.symmetry is None:
            return tensor
        if check.mode_groups(self.symmetry, tensor.ndim) != tensor.symmetry:
            raise ValueError(advice(f"{name} has the mode groups {tensor.symmetry}; leave out ", option("symmetry")))
        return tensor._as_written(written_groups(self.symmetry))

    def _file(self, path: Path, format: str) -> BlockTensor | LazyBlockTensor:
        if format in formats.ARRAYS:
            return self._array(path, format)
        readers = {"text": self._text, "spectro": self._spectro, "phonopy": self._phonopy, "fcidump": self._fcidump}
        return readers[format](path)

    def _check_nothing_to_average(self, path: store.Path, groups: Groups) -> None:
        """A file with each entry once is exactly symmetric already, but only within its mode groups."""
        if self.symmetrize and len(groups) > 1:
            said = f"{without_secrets(str(path))} has the mode groups {groups}, which reading cannot merge; leave out "
            raise ValueError(advice(said, option("symmetrize")))

    def _zarr(self, path: store.Path) -> BlockTensor | LazyBlockTensor:
        try:
            reader = store.Reader.open(path, self.storage_options)
        except ValueError:
            if formats.is_url(path) and self.format is None and (named := formats.by_name(path)) not in (None, "zarr"):
                formats.local(path, str(named))
            raise
        self._check_nothing_to_average(path, reader.layout.groups)
        name, seconds = (
            f"load-{token(reader.place.root, reader.array)}",
            read_seconds(reader.layout, reader.place.local),
        )
        recipe = Filled(reader.layout, reader.dtype, name, reader.fill, seconds_per_entry=seconds)
        tensor = made(recipe, self.stays(reader.layout, reader.dtype))
        return tensor if self.block_size is None else tensor.reblock(self.block_size)

    def _packed(self, path: Path, entries: np.ndarray, order: int, layout: str) -> BlockTensor:
        self._check_nothing_to_average(path, PAIRS if layout in PAIR_LAYOUTS else ())
        with values.named(path):
            return from_packed(entries, order, layout, self.block_size)

    def _dense(self, path: Path, array: np.ndarray, rtol: float | None) -> BlockTensor:
        with values.named(path):
            return from_dense(array, self.block_size, symmetry=self.symmetry, rtol=rtol, symmetrize=self.symmetrize)

    def _text(self, path: Path) -> BlockTensor:
        order, dim, layout = packed_text.declared(path) or (self.order, None, self.layout)
        order = 4 if order is None and layout in PAIR_LAYOUTS else order
        if layout is None:
            lex, colex = option("layout", "lex"), option("layout", "colex")
            how = " (lex is 000 001 002 011, and colex is 000 001 011 111)"
            raise ValueError(advice(f"{path} is packed text, so pass ", lex, " or ", colex, how))
        if order is None:
            raise ValueError(advice(f"{path} is packed text, so pass ", option("order"), ", the number of modes"))
        if self.layout not in (None, layout):
            said = f"the header of {path} says that its layout is {layout}, so pass "
            raise ValueError(advice(said, option("layout", layout)))
        doubt = dim is None and self.format is None and layout not in PAIR_LAYOUTS
        entries, notes = packed_text.read_packed(path, self.decimal, doubt=doubt)
        with values.named(path):
            for dense_order in sorted({2, order}) if doubt and order > 1 else ():
                packed_text.check_not_dense(entries, dense_order)
            if dim is not None:
                notes += packed_text.check_whole(path, len(entries), order, dim, layout)
        tensor = self._packed(path, entries, order, layout)
        _warn(path, notes)
        return tensor

    def _spectro(self, path: Path) -> BlockTensor:
        if packed_text.declared(path):  # its header would pass for a comment, and its layout be lost
            return self._text(path)
        with values.named(path):
            entries, order, notes = spectro.read_spectro(path, self.order, self.decimal)
        if order > 2 and self.layout not in (None, "colex"):
            said = f"{path} is SPECTRO's by its name or its first row, so its layout is colex; leave out "
            raise ValueError(advice(said, option("layout"), ", or pass ", option("format", "text")))
        _warn(path, notes)
        if order > 2:
            return self._packed(path, entries, order, "colex")
        return self._dense(path, entries, loose_rtol(self.rtol, entries.dtype))

    def _phonopy(self, path: Path) -> BlockTensor:
        with values.named(path):
            matrix, notes = phonopy.read_force_constants(path, self.decimal)
        _warn(path, notes)
        return self._dense(path, matrix, loose_rtol(self.rtol, matrix.dtype))

    def _fcidump(self, path: Path) -> BlockTensor:
        dump = fcidump.read_dump(path, loose_rtol(self.rtol, np.dtype(float)), self.symmetrize, self.decimal)
        return from_packed(dump.two_electron, 4, "s8", self.block_size)

    def _array(self, path: Path, format: str) -> BlockTensor | LazyBlockTensor:
        paired = self.layout in PAIR_LAYOUTS
        array = arrays.open_array(path, format, self.variable, self.order)
        order, vector = self.order or (4 if paired else None), sum(n > 1 for n in array.shape) <= 1
        if order is None and vector and max(array.shape) > 1 and self.symmetry is None:
            order = 1 if format == "mat" else None
            if self.layout is not None:
                _warn(path, [advice("it is read as a vector; if these are unique entries, pass ", option("order"))])
        if order not in (None, len(array.shape)) and len(array.shape) <= 2 and (vector or paired):
            found = arrays.in_memory(array)
            if order == 1:  # MATLAB has no vectors, only columns
                return self._dense(path, found.ravel(), self.rtol)
            if self.layout is None:
                raise ValueError(advice(f"{path} holds a vector; for unique entries pass ", option("layout")))
            return self._packed(path, found.ravel() if vector else found, order or 4, self.layout)
        dtype = check.working_dtype(array.dtype, str(path))
        symmetry = PAIRS if paired and self.symmetry is None and len(array.shape) == 4 else self.symmetry
        with values.named(path):
            layout = check.checked_layout(array.shape, symmetry, self.block_size, dtype)
            stays = self.stays(layout, dtype)
            if isinstance(array, hdf5.Dataset) and layout.order <= windows.MOST_MODES:
                rtol = loose_rtol(self.rtol, dtype) if array.stored == "atoms" else self.rtol
                return streaming.from_dataset(array, layout, dtype, rtol, self.symmetrize, stays)
            if format == "npy" and stays:
                return streaming.from_npy(path, layout, dtype, self.rtol, self.symmetrize)
            whole = arrays.in_memory(array)
            return from_dense(whole, self.block_size, symmetry=symmetry, rtol=self.rtol, symmetrize=self.symmetrize)


class _Options(TypedDict, total=False):
    format: str | None
    order: int | None
    layout: str | None
    symmetry: Any
    rtol: float | None
    symmetrize: bool
    block_size: int | None
    variable: str | None
    decimal: str | None
    storage_options: store.StorageOptions


@overload
def load(path: store.Path, lazy: Literal[False] = False, **options: Unpack[_Options]) -> BlockTensor: ...
@overload
def load(path: store.Path, lazy: Literal[True], **options: Unpack[_Options]) -> LazyBlockTensor: ...
@overload
def load(path: store.Path, lazy: bool, **options: Unpack[_Options]) -> BlockTensor | LazyBlockTensor: ...
def load(
    path: store.Path,
    lazy: bool = False,
    *,
    format: str | None = None,
    order: int | None = None,
    layout: str | None = None,
    symmetry: Any = None,
    rtol: float | None = None,
    symmetrize: bool = False,
    block_size: int | None = None,
    variable: str | None = None,
    decimal: str | None = None,
    storage_options: store.StorageOptions = None,
) -> BlockTensor | LazyBlockTensor:
    """Read a tensor from a file, whose format is found from its name or from how it starts.

    Parameters
    ----------
    path : path or fsspec URL
        A folder or a URL is a Zarr group that `save` wrote. Its blocks are checked against their checksums.
    lazy : bool
        Return a `LazyBlockTensor`. From Zarr, .npy and HDF5 its tasks read the blocks that they need, so the
        tensor may be larger than memory. Other files are read at once.
    format : {"zarr", "npy", "npz", "mat", "tns", "hdf5", "text", "spectro", "phonopy", "fcidump"}, optional
        Settles any doubt. "text" has the unique entries. "hdf5" covers the force constants of phonopy and
        phono3py. "fcidump" gives the two-electron integrals; see `read_fcidump` for the rest.
    order : int, optional
    layout : {"lex", "colex", "s4", "s8"}, optional
        As for `from_packed`. Unique entries need both, unless their file says them.
    symmetry, rtol, symmetrize
        As for `from_dense`, for a file that lists equal entries. For force constants and FCIDUMP, which are
        rounded or fitted, the default `rtol` is ``eps ** 0.5``.
    block_size : int, optional
    variable : str, optional
        The array to read, in a .npz, .mat or HDF5 file with several.
    decimal : {".", ","}, optional
        The decimal mark of text, where that is not clear.
    storage_options : dict, optional
        For the file system of a URL, as in fsspec.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    Raises
    ------
    ValueError
        If the file is damaged, cut short, of a dialect that is not read, or not symmetric.
    """
    options = format, order, layout, symmetry, rtol, symmetrize, block_size, variable, decimal, storage_options
    tensor = Request(lambda *_: lazy, *options).read(path)
    return tensor.lazy() if lazy else tensor
