"""Open the tensors and tables named on a command line."""

from __future__ import annotations

import dataclasses
from typing import Any

import click
import numpy as np

import blocktensor as bt
from blocksched.limits import free_memory
from blocktensor._advice import advice, for_commands, option
from blocktensor._cli.options import TABLE, pick
from blocktensor._files import arrays, formats
from blocktensor._files import table as tables
from blocktensor._files.contents import ReadOptions, Traits
from blocktensor._files.tables.notes import Concern
from blocktensor._functions.integrals import Integrals, read_fcidump
from blocktensor._storage.layout import Layout
from blocktensor._tensors.loading import Loader

_READ_OPTIONS = [field.name for field in dataclasses.fields(ReadOptions) if field.name != "storage_options"]


def too_large(layout: Layout, dtype: np.dtype) -> bool:
    """Whether to keep a tensor on disk. A product also needs memory for its result and its temporaries."""
    return layout.n_entries * dtype.itemsize > free_memory() / 3


def asks_for_active_space(given: dict[str, Any]) -> bool:
    return given["core"] is not None or given["active"] is not None


def storage_options(name: str, given: dict[str, Any]) -> dict[str, Any] | None:
    return given.get("storage_options") if formats.is_url(name) else None


def read_array(name: str, given: dict[str, Any], keyword: str = "variable") -> np.ndarray:
    """A matrix or samples. `keyword` is the option that names it, in a file with several."""
    if arrays.is_array(name):
        for flag in ("labels", "columns", "table", "footer", "na_values", "thousands"):
            if given[flag] is not None:
                said = f" applies to text files only; choose what to keep before you save {name}"
                raise ValueError(advice(option(flag), said))
        return arrays.read_array(name, given.get(keyword), keyword)
    if given.get(keyword) is not None:
        raise ValueError(f"--{keyword.replace('_', '-')} names an array in a .npz, .mat or HDF5 file, not in {name}")
    return read_table(name, tables.TableOptions(**pick(given, *TABLE))).values


def read_table(name: str, request: tables.TableOptions) -> bt.Table:
    table, notes = tables.read(name, request)
    for concern, note in notes.said:
        prefix = "Warning: " if concern >= Concern.FULL_ROW else ""
        click.echo(f"{prefix}{name}: {for_commands(note)}", err=True)
    return table


class Input:
    """A tensor's file."""

    def __init__(self, name: str, given: dict[str, Any]) -> None:
        self.name, self._given = name, given
        self._options = ReadOptions(**pick(given, *_READ_OPTIONS), storage_options=storage_options(name, given))
        self.format = formats.for_reading(name, self._options)

    def traits(self) -> Traits:
        if self.format == "zarr":
            return Traits()
        return formats.get(self.format).traits(formats.local(self.name, self.format))

    def tensor(self, to_disk: bool = False) -> bt.BlockTensor | bt.LazyBlockTensor:
        """A Zarr store stays lazy. So does a file that can be read in pieces, if it is too large or goes `to_disk`."""
        if self.format == "zarr":  # --block-size is then the result's
            return Loader(dataclasses.replace(self._options, block_size=None), lambda *_: True).read(self.name)
        return Loader(self._options, lambda layout, dtype: to_disk or too_large(layout, dtype)).read(self.name)

    def integrals(self) -> Integrals:
        given = self._given
        if self.format != "fcidump":
            lacks = f"one-electron integrals and a count of electrons, which {self.name} lacks; start from a FCIDUMP"
            if asks_for_active_space(given):
                raise ValueError(f"--core and --active need {lacks}")
            raise ValueError(
                f"a FCIDUMP also holds {lacks}, write text with --out-layout s8, or in Python save an Integrals"
            )
        if given["order"] not in (None, 4):
            raise ValueError(f"{self.name} has order 4, not {given['order']}; correct --order or leave it out")
        if given["cell"] is not None:
            raise ValueError(f"{self.name} holds no force constants; leave out --cell")
        return read_fcidump(self.name, **pick(given, "block_size", "rtol", "symmetrize", "decimal"))
