"""Write a tensor in any format: whole, or not at all."""

from __future__ import annotations

import contextlib
import math
import os
import shutil
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from blocksched.atomic import check_folder, replacing
from blocksched.units import format_bytes
from blocktensor import _checks as check
from blocktensor._advice import advice, option, spelt
from blocktensor._files import formats, hdf5, matlab, npy, packed_text, phonopy, spectro, store, tns
from blocktensor._lazy import running
from blocktensor._lazy.recipes import Recipe
from blocktensor._options import RunOptions
from blocktensor._storage import packed, pairs, windows
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._tensors.converting import expand

_BY_ATOM = {"spectro": (2, 3, 4), "phonopy": (2,), "hdf5": (2, 3, 4)}
"""Formats of force constants, with the orders that they hold."""
_SAVED_BY_NAME = (".npy", ".npz", ".txt", ".csv")
"""Under any other name `save` has always made a Zarr group, so it still does."""
_BINARY = ("npy", "npz", "mat", "hdf5")
_TEXT_BYTES = 20


def loose_rtol(rtol: float | None, dtype: np.dtype) -> float:
    """For entries that were printed, or summed in different orders: by default half the digits."""
    return float(np.finfo(dtype).eps) ** 0.5 if rtol is None else check.tolerance(rtol, "rtol")


def _check_layout(blocked: Layout, layout: str) -> None:
    if check.one_of(layout, "layout", pairs.PACKINGS) not in pairs.PAIR_PACKINGS:
        return
    if blocked.groups not in (pairs.PAIRS, ((0, 1, 2, 3),)):
        raise ValueError(
            f"the layout {layout} needs order 4 and the symmetry {pairs.PAIRS}, but this tensor has {blocked.groups}; "
            "use lex or colex"
        )
    if layout == "s8" and len(set(blocked.shape)) > 1:
        raise ValueError(f"the pairs of shape {blocked.shape} cannot be exchanged, as s8 needs; use s4")


def to_packed(recipe: Recipe, layout: str, rtol: float | None, options: RunOptions) -> np.ndarray:
    blocked = recipe.layout
    _check_layout(blocked, layout)
    rtol, count = loose_rtol(rtol, recipe.dtype), blocked.n_unique
    if layout in pairs.PAIR_PACKINGS:
        count = Layout(blocked.shape, pairs.PAIRS, 1).n_unique // (2 if layout == "s8" else 1)
    check.fits_in_memory(count * recipe.dtype.itemsize, "the packed entries", "save the tensor to a .zarr path")
    data = running.compute(recipe, options)
    if layout != "s8":
        return pairs.pack_s4(blocked, data) if layout == "s4" else packed.pack(Blocks.within(blocked, data), layout)
    values, where, gap = pairs.pack_s8(blocked, data)
    if gap > rtol:
        raise ValueError(
            advice(
                f"the pairs cannot be exchanged, as s8 needs: entries {where} and {where[2:] + where[:2]} differ by "
                f"{gap:.2g} of the largest entry. The layout s4 keeps both; to allow more than {rtol:.2g}, raise ",
                spelt("the rtol of to_packed", "--rtol"),
            )
        )
    return values


def check_text(blocked: Layout, layout: str) -> None:
    _check_layout(blocked, layout)
    if len(set(blocked.shape)) > 1 or (len(blocked.groups) > 1 and layout not in pairs.PAIR_PACKINGS):
        hint = ", or use the layout s4" if blocked.groups == pairs.PAIRS and len(set(blocked.shape)) == 1 else ""
        raise ValueError(f"packed text cannot record mode groups; write a .npy or .zarr file{hint}")


def check_new(path: Path, overwrite: bool) -> None:
    check_folder(path)
    if path.exists() and not overwrite:
        raise FileExistsError(advice(f"{path} exists; pass ", option("overwrite", True), " to replace it"))


@contextlib.contextmanager
def new_text(path: Path) -> Iterator[TextIO]:
    with replacing(path) as draft, draft.open("w", encoding="ascii", newline="\n") as file:
        yield file


@dataclass(frozen=True)
class File:
    """A local file to write a tensor to, in any format but Zarr."""

    path: Path
    format: str
    layout: str
    rtol: float | None = None
    count_line: bool = False

    def _check_fit(self, blocked: Layout, dtype: np.dtype) -> None:
        if self.format == "fcidump":
            raise ValueError(
                "a FCIDUMP also holds the one-electron integrals and the number of electrons, which a tensor lacks; "
                "start from a FCIDUMP, or in Python save an Integrals"
            )
        if self.format == "text":
            check_text(blocked, self.layout)
        if dtype.kind == "c" and self.format in ("tns", *_BY_ATOM):
            raise ValueError(f"the {self.format} format holds no complex numbers; write a .npy, .mat or .zarr file")
        if orders := _BY_ATOM.get(self.format):
            if self.format == "spectro" and (named := spectro.order_in(self.path.name)):
                orders = (named,)
            if blocked.order not in orders or len(blocked.groups) > 1 or blocked.shape[0] % 3:
                raise ValueError(
                    f"{self.path} is for force constants: a symmetric tensor of order {' or '.join(map(str, orders))} "
                    f"with three indices for each atom, not one of shape {blocked.shape}; write a .npy or .txt file"
                )
        if self.format == "hdf5":
            hdf5.library()

    def _check_room(self, blocked: Layout, dtype: np.dtype) -> None:
        count = blocked.n_unique if self.format in ("text", "spectro") else math.prod(blocked.shape)
        size = count * (dtype.itemsize if self.format in _BINARY else _TEXT_BYTES)
        if self.format == "mat" and size > matlab.MOST_BYTES:
            raise ValueError(f"{self.path} would need {format_bytes(size)}, but a .mat file takes 2 GB; write .npy")
        if size > (free := shutil.disk_usage(self.path.parent).free):
            raise ValueError(
                f"{self.path} would need {check.exact_bytes(size)}, but the disk has {format_bytes(free)} free; "
                "a .zarr path needs less"
            )
        if self.format in ("npz", "mat"):
            check.fits_in_memory(size * (2 if self.format == "mat" else 1), "the dense array", "write .npy or .zarr")

    def write(self, recipe: Recipe, options: RunOptions) -> None:
        self._check_fit(recipe.layout, recipe.dtype)
        self._check_room(recipe.layout, recipe.dtype)
        if self.format in _BINARY:
            data = running.compute(recipe, options)
            with replacing(self.path) as draft:
                self._write_binary(draft, recipe.layout, data, options)
        else:
            with new_text(self.path) as file:
                self._write_text(file, recipe, options)

    def _write_text(self, file: TextIO, recipe: Recipe, options: RunOptions) -> None:
        order, n = recipe.layout.order, recipe.layout.shape[0]

        def slabs(axis: int, step: int) -> Iterator[np.ndarray]:
            return windows.slabs(recipe.layout, running.compute(recipe, options), axis, step)

        if self.format == "text":
            packed_text.write_packed(file, to_packed(recipe, self.layout, self.rtol, options), order, n, self.layout)
        elif self.format == "tns":
            tns.write_tns(file, recipe.layout.shape, slabs(order - 1, 1))
        elif self.format == "phonopy":
            phonopy.write_force_constants(file, n // 3, slabs(0, 3))
        else:
            if self.count_line:
                spectro.write_count_line(file, n // 3, order)
            spectro.write_spectro(file, slabs(0, 3) if order == 2 else [to_packed(recipe, "colex", None, options)])

    def _write_binary(self, draft: Path, blocked: Layout, data: np.ndarray, options: RunOptions) -> None:
        if self.format == "hdf5":
            hdf5.write_force_constants(draft, blocked.shape, windows.slabs(blocked, data, 0, 3))
        elif self.format == "npy":
            expand(blocked, data, array := npy.create_npy(draft, blocked.shape, data.dtype), options)
            array.flush()
        else:
            expand(blocked, data, whole := np.empty(blocked.shape, data.dtype), options)
            (npy.write_npz if self.format == "npz" else matlab.write_mat)(draft, whole)


def _format_for(path: store.Path) -> str:
    is_url, named = formats.is_url(path), formats.by_name(path) or "zarr"
    if named == "zarr" or Path(path).suffix.lower() in _SAVED_BY_NAME:
        return named
    if not is_url and os.path.exists(file := formats.local(path, named)):
        return named if file.is_file() else "zarr"
    warnings.warn(
        f'{Path(path).name} is saved as a Zarr group. Pass format="{named}" for the format that its name suggests, '
        'or format="zarr" to say that you mean Zarr',
        stacklevel=4,
    )
    return "zarr"


def save(
    recipe: Recipe,
    path: store.Path,
    overwrite: bool,
    options: RunOptions,
    format: str | None = None,
    layout: str | None = None,
    storage_options: store.StorageOptions = None,
) -> None:
    format = _format_for(path) if format is None else check.one_of(format, "format", formats.FORMATS)
    if layout is not None and format != "text" and (format, layout) != ("spectro", "colex"):
        raise ValueError(f"layout is the order of the entries in packed text, so leave it out for {format}")
    if format == "zarr":
        running.save(recipe, path, overwrite, options, storage_options)
        return
    file = formats.local(path, format)
    check_new(file, overwrite)
    File(file, format, "lex" if layout is None else layout).write(recipe, options)
