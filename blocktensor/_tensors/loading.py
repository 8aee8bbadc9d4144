"""Tensors from files."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files import arrays, formats, hdf5, store, values
from blocktensor._files import cell as cells
from blocktensor._files.contents import Compact, Contents, Dense, ReadOptions, loose_rtol
from blocktensor._files.place import without_secrets
from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import read_seconds
from blocktensor._names import token
from blocktensor._pickles import calls
from blocktensor._pickles.calls import noted
from blocktensor._storage import dense_in_windows
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.pairs import GROUPS, ORDERS, PAIR_PACKINGS, PAIRS
from blocktensor._tensors import from_large_files
from blocktensor._tensors import from_packed as packed_input
from blocktensor._tensors.base import written_groups
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor
from blocktensor._tensors.construct import from_dense, made
from blocktensor._tensors.from_force_constants import recipe_for
from blocktensor._tensors.from_packed import from_packed

AnyTensor = BlockTensor | LazyBlockTensor


def _check_cell(name: str, tensor: AnyTensor, cell: Any) -> None:
    """Full force constants need no cell, but one that is given must be theirs."""
    atoms = tensor.shape[0] // 3
    if tensor.shape != (3 * atoms,) * tensor.ndim:
        raise ValueError(
            advice(f"{name} has the shape {tensor.shape}, not of force constants; leave out ", option("cell"))
        )
    cells.matching([cell], tensor.ndim, atoms, atoms)


@dataclass
class Loader:
    """Makes a tensor of what a file holds."""

    options: ReadOptions
    keep_lazy: Callable[[Layout, np.dtype], bool]
    """Whether to leave the blocks of such a tensor to tasks, where the format allows it."""
    unit: str | None = None
    """The physical unit in the file, once it is read."""
    version: Any = None
    """Changes when the file does, if tasks are to read it."""
    _notes: list[str] = field(default_factory=list)
    _used_cell: bool = False

    def read(self, path: store.Path) -> AnyTensor:
        options, name = self.options, without_secrets(str(path))
        format = formats.for_reading(path, options)
        if options.variable is not None and format not in formats.ARRAYS:
            raise ValueError(advice(f"{name} holds one tensor with no name; leave out ", option("variable")))
        tensor = self._from_zarr(path) if format == "zarr" else self._from_file(formats.local(path, format), format)
        if options.cell is not None and not self._used_cell:
            _check_cell(name, tensor, options.cell)
        for note in self._notes:
            warnings.warn(advice(f"{name}: ", note), stacklevel=3)
        if options.order not in (None, tensor.ndim):
            said = f"{name} has order {tensor.ndim}, not {options.order}; correct "
            raise ValueError(advice(said, option("order"), " or leave it out"))
        if options.symmetry is None:
            return tensor
        if check.mode_groups(options.symmetry, tensor.ndim) != tensor.symmetry:
            raise ValueError(advice(f"{name} has the mode groups {tensor.symmetry}; leave out ", option("symmetry")))
        return tensor._as_written(written_groups(options.symmetry))

    def _check_nothing_to_average(self, path: store.Path, groups: Groups) -> None:
        """A file with each entry once is exactly symmetric already, but only within its mode groups."""
        if self.options.symmetrize and len(groups) > 1:
            said = f"{without_secrets(str(path))} has the mode groups {groups}, which reading cannot merge; leave out "
            raise ValueError(advice(said, option("symmetrize")))

    def _from_zarr(self, path: store.Path) -> AnyTensor:
        try:
            reader = store.Reader.open(path, self.options.storage_options)
        except ValueError:
            from_name = formats.by_name(path) or "zarr"
            if self.options.format is None and from_name != "zarr":
                formats.local(path, from_name)  # for a URL, this raises the truer error
            raise
        self._check_nothing_to_average(path, reader.layout.groups)
        self.version = reader.array
        name = f"load-{token(reader.place.root, reader.array)}"
        seconds = read_seconds(reader.layout, reader.place.local)
        recipe = Filled(reader.layout, reader.dtype, name, reader.fill, seconds_per_entry=seconds)
        tensor = made(recipe, self.keep_lazy(reader.layout, reader.dtype))
        return tensor if self.options.block_size is None else tensor.reblock(self.options.block_size)

    def _from_file(self, path: Path, format: str) -> AnyTensor:
        if path.is_file() and path.stat().st_size == 0:
            raise ValueError(f"{path} is empty; write or copy it again")
        read = formats.get(format).read
        with values.named(path):
            if formats.get(format).records_unit:
                self.unit = formats.get(format).traits(path).unit
            if read is None:
                return self._from_array_file(path, format)
            return self._from_contents(path, read(path, self.options))

    def _from_contents(self, path: Path, contents: Contents) -> AnyTensor:
        self._notes += contents.notes
        if isinstance(contents, Compact):
            return self._from_compact(path, contents)
        if isinstance(contents, Dense):
            rtol = loose_rtol(self.options.rtol, contents.array.dtype)
            return self._from_dense(contents.array, self.options.symmetry, rtol)
        if contents.packing in PAIR_PACKINGS and not contents.lists_equal_entries:
            self._check_nothing_to_average(path, PAIRS)
        return from_packed(contents.entries, contents.order, contents.packing, self.options.block_size)

    def _from_compact(self, path: Path, contents: Compact) -> AnyTensor:
        options = self.options
        recipe = recipe_for(contents.rows, contents.supercell, options.block_size, options.rtol, options.symmetrize)
        self._used_cell = True
        if options.cell is None and contents.supercell.source != str(path):
            said = f"the force constants are compact, so the cell was taken from {contents.supercell.source}; "
            self._notes.append(advice(said, "to name the file yourself, pass ", option("cell")))
        tensor = made(recipe, self.keep_lazy(recipe.layout, recipe.dtype))
        how = {"cell": contents.supercell, "rtol": options.rtol, "symmetrize": options.symmetrize, "lazy": True}
        return noted(tensor, "from_force_constants", [], contents.rows, tensor.block_size, **how)

    def _from_dense(self, array: np.ndarray, symmetry: Any, rtol: float | None) -> BlockTensor:
        options = self.options
        return from_dense(array, options.block_size, symmetry=symmetry, rtol=rtol, symmetrize=options.symmetrize)

    def _from_array_file(self, path: Path, format: str) -> AnyTensor:
        """An array is the dense tensor, unless the options ask for more modes than a vector or a matrix has."""
        options = self.options
        array = arrays.open_array(path, format, options.variable, options.order)
        if isinstance(array, hdf5.Dataset) and array.is_compact:
            return self._from_compact(path, hdf5.read_compact(path, array, options.cell))
        self.version = path.stat().st_size, path.stat().st_mtime_ns
        axes, is_vector = len(array.shape), sum(n > 1 for n in array.shape) <= 1
        in_pairs = options.layout in GROUPS
        order = options.order or ORDERS.get(str(options.layout))
        if order is None and is_vector and max(array.shape) > 1 and options.symmetry is None:
            if format == "mat":  # MATLAB has no vectors, only columns
                order = 1
            if options.layout is not None:
                said = "it is read as a vector; if these are unique entries, pass "
                self._notes.append(advice(said, option("order")))
        if order is None or order == axes or axes > 2 or not (is_vector or in_pairs):
            return self._from_dense_file(path, format, array)
        if order == 1:
            return self._from_dense(arrays.in_memory(array).ravel(), options.symmetry, options.rtol)
        if options.layout is None:
            raise ValueError(advice(f"{path} holds a vector; for unique entries pass ", option("layout")))
        shape = (math.prod(array.shape),) if is_vector and options.layout != "s2" else array.shape
        return self._from_packed_file(path, array, shape, order, options.layout)

    def _from_packed_file(
        self, path: Path, array: np.ndarray | hdf5.Dataset, shape: tuple[int, ...], order: int, packing: str
    ) -> AnyTensor:
        """`shape` is the array's without any axes that it need not have."""
        dtype = check.working_dtype(array.dtype, str(path))
        layout = packed_input.layout_of(shape, dtype, order, packing, self.options.block_size)
        self._check_nothing_to_average(path, layout.groups)
        if self.keep_lazy(layout, dtype):
            mapped = array.mapped() if isinstance(array, hdf5.Dataset) else array
            if isinstance(mapped, np.memmap):
                check.finite(mapped, "values")
                return packed_input.from_map(mapped, shape, layout, packing)
            if isinstance(array, hdf5.Dataset):
                return packed_input.from_dataset(array, layout, packing)
        return from_packed(arrays.in_memory(array).reshape(shape), order, packing, self.options.block_size)

    def _from_dense_file(self, path: Path, format: str, array: np.ndarray | hdf5.Dataset) -> AnyTensor:
        options, dtype = self.options, check.working_dtype(array.dtype, str(path))
        symmetry = options.symmetry
        if symmetry is None and len(array.shape) == ORDERS.get(str(options.layout)):
            symmetry = GROUPS[str(options.layout)]
        layout = check.checked_layout(array.shape, symmetry, options.block_size, dtype)
        lazy = self.keep_lazy(layout, dtype)
        if isinstance(array, hdf5.Dataset) and layout.order <= dense_in_windows.MOST_MODES:
            rtol = loose_rtol(options.rtol, dtype) if array.stored == "atoms" else options.rtol
            return from_large_files.from_dataset(array, layout, dtype, rtol, options.symmetrize, lazy)
        if format == "npy" and lazy:
            return from_large_files.from_npy(path, layout, dtype, options.rtol, options.symmetrize)
        return self._from_dense(arrays.in_memory(array), symmetry, options.rtol)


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
    cell: Any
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
    cell: Any = None,
    storage_options: store.StorageOptions = None,
) -> BlockTensor | LazyBlockTensor:
    """Read a tensor from a file, whose format is found from its name or from how it starts.

    Parameters
    ----------
    path : path or fsspec URL
        A folder or a URL is a Zarr group that `save` wrote. Its blocks are checked against their checksums.
    lazy : bool
        Return a `LazyBlockTensor`. From Zarr, and from .npy and HDF5 whether dense or packed, its tasks read the
        blocks that they need, so the tensor may be larger than memory. Other files, and compact force constants, are
        read at once.
    format : {"zarr", "npy", "npz", "mat", "hdf5", "text", "fcidump", "tns", "phonopy", "spectro"}, optional
        Settles any doubt. "text" has the unique entries. "hdf5" covers plain datasets and the force constants of
        phonopy and phono3py. "fcidump" gives the two-electron integrals; see `read_fcidump` for the rest.
    order : int, optional
    layout : {"lex", "colex", "s2", "s4", "s8"}, optional
        As for `from_packed`. Unique entries need both, unless their file says them.
    symmetry, rtol, symmetrize
        As for `from_dense`, for a file that lists equal entries. For force constants and FCIDUMP, which are
        rounded or fitted, the default `rtol` is ``eps ** 0.5``.
    block_size : int, optional
    variable : str, optional
        The array to read, in a .npz, .mat or HDF5 file with several.
    decimal : {".", ","}, optional
        The decimal mark of text, where that is not clear.
    cell : path, Phonopy or Phono3py, optional
        For compact force constants: the YAML file that phonopy or phono3py wrote with them, or the object. By default
        a file of the usual name in the same folder is used, with a warning that names it.
    storage_options : dict, optional
        For the file system of a URL, as in fsspec.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    Raises
    ------
    ValueError
        If the file is damaged, cut short, of a dialect that is not read, or not symmetric.

    See Also
    --------
    read_fcidump, read_table, from_force_constants

    Examples
    --------
    >>> A = random(order=3, dim=5)
    >>> A.save("A.zarr")
    >>> load("A.zarr") == A
    True
    """
    options = ReadOptions(
        format=format,
        order=order,
        layout=layout,
        symmetry=symmetry,
        rtol=rtol,
        symmetrize=symmetrize,
        block_size=block_size,
        variable=variable,
        decimal=decimal,
        cell=cell,
        storage_options=storage_options,
    )
    loader = Loader(options, keep_lazy=lambda *_: lazy)
    tensor = loader.read(path)
    if isinstance(tensor, LazyBlockTensor) and loader.version is not None:
        anywhere = (
            os.fspath(path) if "::" in str(path) or formats.is_url(path) else os.path.realpath(os.path.expanduser(path))
        )
        noted(tensor, "load", [], anywhere, True, **vars(options) | {"cell": None})
        tensor._call = calls.Call(calls.SAME_FILE, [tensor._call], (without_secrets(anywhere), loader.version))
        tensor._file_version = loader.version
    elif lazy:
        tensor = tensor.lazy()
    tensor._unit = loader.unit
    return tensor
