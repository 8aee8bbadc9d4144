"""Write a tensor in any format: whole, or not at all."""

from __future__ import annotations

import functools
import math
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from blocksched.atomic import check_folder, replacing
from blocksched.units import format_bytes
from blocktensor import _checks as check
from blocktensor._advice import advice, option, spelt
from blocktensor._files import formats, store
from blocktensor._files.contents import Export, Traits, loose_rtol
from blocktensor._graph import running
from blocktensor._graph.recipes import Recipe
from blocktensor._options import RunOptions
from blocktensor._storage import dense_in_windows, packed, pairs
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._tensors.converting import expand

_TEXT_BYTES = 20
"""About this many characters hold a value in full precision."""
ANY_DIFFERENCE = sys.float_info.max
"""An rtol that lets (ij|kl) and (kl|ij) differ by any amount."""


def _packed_count(layout: Layout, packing: str) -> int:
    if packing not in pairs.PAIR_PACKINGS:
        return layout.n_unique
    matrix_of_pairs = Layout(layout.shape, pairs.PAIRS, 1).n_unique
    return matrix_of_pairs if packing == "s4" else matrix_of_pairs // 2


def to_packed(recipe: Recipe, packing: str, rtol: float | None, options: RunOptions) -> np.ndarray:
    layout = recipe.layout
    pairs.check_packing(layout, check.one_of(packing, "layout", pairs.PACKINGS))
    rtol = loose_rtol(rtol, recipe.dtype)
    size = _packed_count(layout, packing) * recipe.dtype.itemsize
    check.fits_in_memory(size, "the packed entries", "save the tensor to a .zarr path")
    data = running.compute(recipe, options)
    if packing in packed.PACKED_ORDERS:
        return packed.pack(Blocks.within(layout, data), packing)
    if packing == "s4":
        return pairs.pack_s4(layout, data)
    values, where, gap = pairs.pack_s8(layout, data)
    if gap > rtol:
        raise ValueError(
            advice(
                f"the pairs cannot be exchanged, as s8 needs: entries {where} and {where[2:] + where[:2]} differ by "
                f"{gap:.2g} of the largest entry. The layout s4 keeps both; to allow more than {rtol:.2g}, raise ",
                spelt("the rtol of to_packed", "--rtol"),
            )
        )
    return values


def _entries(layout: Layout, data: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`index` has the modes along axis 0."""
    stored = layout.sort(index.reshape(layout.order, -1).T)
    return data[layout.address(list(stored.T))].reshape(index.shape[1:])


def check_new(path: Path, overwrite: bool) -> None:
    check_folder(path)
    if path.exists() and not overwrite:
        raise FileExistsError(advice(f"{path} exists; pass ", option("overwrite", True), " to replace it"))


def _check_disk(format: formats.Format, export: Export) -> None:
    count = export.layout.n_unique if format.writes_unique_entries else math.prod(export.layout.shape)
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
            packed=lambda packing: to_packed(recipe, packing, self.rtol, options),
            expand=lambda out: expand(layout, running.compute(recipe, options), out, options),
            entries=lambda: functools.partial(_entries, layout, running.compute(recipe, options)),
        )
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
    format = formats.for_saving(path) if format is None else check.one_of(format, "format", formats.FORMATS)
    if layout is not None and format != "text" and (format, layout) != ("spectro", "colex"):
        raise ValueError(f"layout is the order of the entries in packed text, so leave it out for {format}")
    if unit is not None and not (isinstance(unit, str) and formats.get(format).records_unit):
        raise ValueError(f"unit must be text, and only HDF5 records it; got {unit!r} for {format}")
    if format == "zarr":
        running.save(recipe, path, overwrite, options, storage_options)
        return
    file = formats.local(path, format)
    check_new(file, overwrite)
    traits = Traits(unit=unit or loaded_unit)
    File(file, format, "lex" if layout is None else layout, rtol, traits).write(recipe, options)
