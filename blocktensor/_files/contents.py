"""What passes between a file format and the tensor classes, so that neither knows the other.

A format's reader takes `ReadOptions` and returns `Contents`. Its writer takes an `Export`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import option
from blocktensor._files.cell import Supercell
from blocktensor._files.store import StorageOptions
from blocktensor._storage.layout import Layout
from blocktensor._storage.pairs import PACKINGS, packed_shape


def loose_rtol(rtol: float | None, dtype: np.dtype) -> float:
    """For entries that were printed, or summed in different orders: by default half the digits."""
    if rtol is None:
        return float(np.finfo(dtype).eps) ** 0.5
    return check.tolerance(rtol, "rtol")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `load`, checked."""

    format: str | None = None
    order: int | None = None
    layout: str | None = None
    symmetry: Any = None
    rtol: float | None = None
    symmetrize: bool = False
    block_size: int | None = None
    variable: str | None = None
    decimal: str | None = None
    cell: Any = None
    storage_options: StorageOptions = None

    def __post_init__(self) -> None:
        check.optional_number(self.block_size, "block_size")
        if self.order is not None:
            check.whole_number(self.order, option("order"), 1, check.MAX_ORDER)
        if self.layout is not None:
            check.one_of(self.layout, "layout", PACKINGS)
        if self.rtol is not None:
            check.tolerance(self.rtol, option("rtol"))
        if self.decimal is not None:
            check.one_of(self.decimal, "decimal", (".", ","))


@dataclass(frozen=True)
class Dense:
    """Every entry, rounded as it was printed. Their symmetry is still to be checked."""

    array: np.ndarray
    notes: Sequence[str] = ()
    """What the user should be warned of."""


@dataclass(frozen=True)
class PackedEntries:
    """Each unique entry once."""

    entries: np.ndarray
    order: int
    packing: str
    notes: Sequence[str] = ()
    lists_equal_entries: bool = False
    """Whether the file may list an entry several times, so that the reader has applied `symmetrize`."""


@dataclass(frozen=True)
class Compact:
    """Force constants with rows only for the atoms of the primitive cell."""

    rows: np.ndarray
    supercell: Supercell
    notes: Sequence[str] = ()


Contents = Dense | PackedEntries | Compact


@dataclass(frozen=True)
class Traits:
    """What a file says besides its entries. A command's output keeps those of its input, where it can."""

    packing: str | None = None
    count_line: bool = False
    """Whether SPECTRO's optional first line is there."""
    force_constants: bool = False
    unit: str | None = None
    """The `physical_unit` of an HDF5 file, by which phonopy converts the values."""


@dataclass(frozen=True)
class Export:
    """A tensor that is to be written. Calling one of its functions computes it."""

    path: Path
    """Where the file will be. The writer is given a draft, which is renamed once it is whole."""
    layout: Layout
    dtype: np.dtype
    packing: str
    traits: Traits
    slabs: Callable[[int, int], Iterator[np.ndarray]]
    """`slabs(axis, step)` gives the dense array, `step` indices of that axis at a time."""
    packed: Callable[[str], np.ndarray]
    """`packed(packing)` gives the unique entries."""
    expand: Callable[[np.ndarray], None]
    """`expand(out)` fills a dense array."""
    entries: Callable[[], Callable[[np.ndarray], np.ndarray]]
    """`entries()` gives a function from indices, with the modes along axis 0, to the entries there."""
    pack: Callable[[np.ndarray], None] | None = None
    """`pack(out)` fills an array with the unique entries. It is given if a format for arrays is to hold those."""

    @property
    def array_shape(self) -> tuple[int, ...]:
        return packed_shape(self.layout, self.packing) if self.pack else self.layout.shape

    def fill_file(self, draft: Path, offset: int) -> None:
        """Write the packed or the dense array from this byte on, through a memory map."""
        array = np.memmap(draft, self.dtype, "r+", offset, self.array_shape)
        if hasattr(os, "posix_fallocate"):  # a full disk would otherwise kill the process as it writes to the map
            with open(draft, "r+b") as file:
                os.posix_fallocate(file.fileno(), 0, draft.stat().st_size)
        (self.pack or self.expand)(array)

    def has_atoms(self, orders: Sequence[int]) -> bool:
        """Whether it could be force constants of one of these orders."""
        return self.layout.order in orders and len(self.layout.groups) == 1 and self.layout.shape[0] % 3 == 0

    def check_has_atoms(self, orders: Sequence[int]) -> None:
        if not self.has_atoms(orders):
            raise ValueError(
                f"{self.path} is for force constants: a symmetric tensor of order {' or '.join(map(str, orders))} "
                f"with three indices for each atom, not one of shape {self.layout.shape}; write a .npy or .txt file"
            )

    def check_real(self, format: str) -> None:
        if self.dtype.kind == "c":
            raise ValueError(f"the {format} format holds no complex numbers; write a .npy, .mat or .zarr file")


def new_text(draft: Path) -> TextIO:
    """A text file that has the same bytes on every system."""
    return draft.open("w", encoding="ascii", newline="\n")
