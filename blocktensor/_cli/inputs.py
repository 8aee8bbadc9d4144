"""Open the tensors and tables named on a command line."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np

import blocktensor as bt
from blocksched.limits import free_memory
from blocktensor import _checks as check
from blocktensor._advice import for_commands
from blocktensor._cli.messages import in_flags
from blocktensor._cli.options import TABLE, pick
from blocktensor._files import packed_text
from blocktensor._files.npy import open_npy
from blocktensor._lazy.recipes import Filled
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._tensors.from_array import filler

FORMATS = (".npy", ".txt", ".zarr")


def format_of(name: str) -> str:
    suffix = Path(name).suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(
            f"cannot tell the format of {name}; end its name in .npy (dense), .txt (unique entries) or .zarr (blocks)"
        )
    return suffix


def too_large(layout: Layout, dtype: np.dtype) -> bool:
    return layout.n_entries * dtype.itemsize > free_memory() / 3


def _report(name: str, notes: Iterable[str]) -> None:
    for note in notes:
        click.echo(f"{name}: " + in_flags(for_commands(note)), err=True)


def read_array(name: str, given: dict[str, Any]) -> np.ndarray:
    """A matrix or samples."""
    if Path(name).suffix.lower() == ".npy":
        if given["labels"] is not None:
            raise ValueError(f"--labels applies to text files only; drop the columns before you save {name}")
        return open_npy(Path(name))
    table = bt.read_table(name, **pick(given, *TABLE))
    _report(name, table.notes)
    return table.values


def _packed(name: str, given: dict[str, Any]) -> bt.BlockTensor:
    order, dim, layout = packed_text.declared(name) or (given["order"], None, None)
    if given["layout"] is None:
        advice = f"its header says {layout}" if layout else "lex is 000 001 002 011, and colex is 000 001 011 111"
        raise ValueError(f"{name} is packed text, so pass --layout lex or --layout colex ({advice})")
    if order is None:
        raise ValueError(f"{name} is packed text, so pass --order, the number of modes")
    if layout not in (None, given["layout"]):
        raise ValueError(f"the header of {name} says that its layout is {layout}, so pass --layout {layout}")
    values, notes = packed_text.read_packed(name, given["decimal"])
    _report(name, notes)
    tensor = bt.from_packed(values, order, given["layout"], given["block_size"])
    if dim not in (None, tensor.shape[0]):
        raise ValueError(f"{name} has {len(values)} values, not what its header's dim={dim} needs; it may be cut short")
    return tensor


def _fill_from_file(path: Path, fill: Any, out: Blocks) -> None:
    fill(open_npy(path), out)


def _dense(name: str, given: dict[str, Any], to_disk: bool) -> Any:
    path = Path(name).absolute()
    array = check.numbers(open_npy(path), name)
    dtype = check.working_dtype(array.dtype)
    layout = check.checked_layout(array.shape, given["symmetry"], given["block_size"], dtype)
    if not (to_disk or too_large(layout, dtype)):
        return bt.from_dense(array, **pick(given, "block_size", "symmetry", "rtol", "symmetrize"))
    # Each task maps the file for itself, so that the array never travels.
    fill = functools.partial(_fill_from_file, path, filler(array, layout, dtype, given["rtol"], given["symmetrize"]))
    return bt.LazyBlockTensor(Filled(layout, dtype, f"npy-{uuid.uuid4().hex}", fill))


def read_tensor(name: str, given: dict[str, Any], to_disk: bool = False) -> Any:
    """Lazy if it is in blocks on disk, or dense and either too large or bound `to_disk`."""
    suffix = ".txt" if Path(name).suffix.lower() in (".csv", ".dat") else format_of(name)
    if suffix != ".npy" and (given["symmetry"] or given["symmetrize"] or given["rtol"] is not None):
        raise ValueError(f"--symmetry, --symmetrize and --rtol apply to a .npy tensor only, not to {name}")
    if suffix == ".zarr":
        tensor = bt.load(name, lazy=True)
    else:
        tensor = _packed(name, given) if suffix == ".txt" else _dense(name, given, to_disk)
    if given["order"] not in (None, tensor.ndim):
        raise ValueError(f"{name} has order {tensor.ndim}, not {given['order']}; correct --order or leave it out")
    return tensor
