"""Write a tensor in any format: whole, or not at all."""

from __future__ import annotations

import functools
import math
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from blocksched.atomic import check_folder, replacing
from blocksched.units import format_bytes
from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files import formats, store
from blocktensor._files.contents import Export, Traits
from blocktensor._graph.recipes import Recipe
from blocktensor._options import RunOptions
from blocktensor._running import running
from blocktensor._storage import dense_in_windows, pairs
from blocktensor._storage.layout import Layout
from blocktensor._tensors import exporting

_TEXT_BYTES = 20
"""About this many characters hold a value in full precision."""


def _entries(layout: Layout, data: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`index` has the modes along axis 0."""
    stored = layout.sort(index.reshape(layout.order, -1).T)
    return data[layout.address(list(stored.T))].reshape(index.shape[1:])


def check_new(path: Path, overwrite: bool) -> None:
    check_folder(path)
    if path.exists() and not overwrite:
        raise FileExistsError(advice(f"{path} exists; pass ", option("overwrite", True), " to replace it"))


def _check_disk(format: formats.Format, export: Export) -> None:
    count = export.layout.n_unique if format.writes_unique_entries else math.prod(export.array_shape)
    size = count * (_TEXT_BYTES if format.writes_text else export.dtype.itemsize)
    free = shutil.disk_usage(export.path.parent).free
    if size > free:
        raise ValueError(
            f"{export.path} would need {check.exact_bytes(size)}, but the disk has {format_bytes(free)} free; "
            "a .zarr path needs less"
        )


@dataclass(frozen=True)
class File:
    """A local file to write a tensor to, in any format but Zarr."""

    path: Path
    format: str
    packing: str
    rtol: float | None = None
    traits: Traits = field(default_factory=Traits)
    is_packed: bool = False
    """Whether a format for arrays gets the unique entries, and not the dense array."""

    def write(self, recipe: Recipe, options: RunOptions) -> str | None:
        """Returns what was written, where the format leaves a choice."""
        format, layout = formats.get(self.format), recipe.layout
        export = Export(
            self.path,
            layout,
            recipe.dtype,
            self.packing,
            self.traits,
            slabs=lambda axis, step: dense_in_windows.slabs(layout, running.compute(recipe, options), axis, step),
            packed=lambda packing: exporting.to_packed(recipe, packing, self.rtol, options),
            expand=functools.partial(exporting.fill_dense, recipe, options),
            pack=functools.partial(exporting.fill_packed, recipe, self.packing, self.rtol, options)
            if self.is_packed
            else None,
            entries=lambda: functools.partial(_entries, layout, running.compute(recipe, options)),
        )
        if self.is_packed:
            pairs.check_packing(layout, check.one_of(self.packing, "layout", pairs.PACKINGS))
        format.check(export)
        _check_disk(format, export)
        assert format.write is not None
        with replacing(self.path) as draft:
            format.write(draft, export)
        return format.describe(export) if format.describe else None


def save(
    recipe: Recipe,
    path: store.Path,
    overwrite: bool,
    options: RunOptions,
    format: str | None = None,
    layout: str | None = None,
    storage_options: store.StorageOptions = None,
    unit: str | None = None,
    loaded_unit: str | None = None,
    rtol: float | None = None,
) -> None:
    if format is None and layout is not None:
        format = formats.by_name(path)
    format = formats.for_saving(path) if format is None else check.one_of(format, "format", formats.FORMATS)
    is_packed = layout is not None and formats.get(format).takes_layout
    if layout is not None and not is_packed and format != "text" and (format, layout) != ("spectro", "colex"):
        raise ValueError(
            f"layout is the order of the entries in packed text, .npy or HDF5, so leave it out for {format}"
        )
    if unit is not None and not (isinstance(unit, str) and formats.get(format).records_unit):
        raise ValueError(f"unit must be text, and only HDF5 records it; got {unit!r} for {format}")
    if format == "zarr":
        running.save(recipe, path, overwrite, options, storage_options)
        return
    file = formats.local(path, format)
    check_new(file, overwrite)
    traits = Traits(unit=unit or loaded_unit)
    File(file, format, "lex" if layout is None else layout, rtol, traits, is_packed).write(recipe, options)
