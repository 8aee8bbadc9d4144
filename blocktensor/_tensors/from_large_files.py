"""Tensors from dense arrays that stay in their files, so that they may be larger than memory."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files.hdf5 import Dataset
from blocktensor._files.npy import open_npy
from blocktensor._graph.filled import Filled
from blocktensor._names import token
from blocktensor._storage import dense_in_windows
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor, filled
from blocktensor._tensors.converting import checked_rtol, filler

_SAMPLE_BYTES = 1 << 20
"""A file larger than this cannot be read and written again within one tick of the file system's clock."""
DECOMPRESSING_SECONDS = 5e-8


@dataclass(frozen=True)
class Version:
    """A file as it was when it was checked. Each task opens it for itself, so that the array never travels."""

    path: Path
    size: int
    written: int

    @classmethod
    def of(cls, path: Path) -> Version:
        status = path.stat()
        return cls(path.resolve(), status.st_size, status.st_mtime_ns)

    def name(self, *options: object) -> str:
        with self.path.open("rb") as file:
            start = np.frombuffer(file.read(_SAMPLE_BYTES), np.uint8)
        return f"load-{token(str(self.path), self.size, self.written, self.path.stat().st_ctime_ns, start, *options)}"

    def check(self) -> None:
        if not self.path.exists() or Version.of(self.path) != self:
            raise ValueError(
                f"{self.path} has changed since it was opened, or this worker does not share the path; load it again"
            )


_Version = Version  # its name in pickles of earlier releases


def _fill_from_npy(version: Version, fill: Callable[[np.ndarray, Blocks], None], out: Blocks) -> None:
    version.check()
    fill(np.asarray(open_npy(version.path)), out)


def from_npy(path: Path, layout: Layout, dtype: np.dtype, rtol: float | None, symmetrize: bool) -> LazyBlockTensor:
    version = Version.of(path)
    fill = functools.partial(
        _fill_from_npy, version, filler(np.asarray(open_npy(path)), layout, dtype, rtol, symmetrize)
    )
    return LazyBlockTensor(Filled(layout, dtype, version.name(layout, bool(symmetrize), rtol), fill))


@contextlib.contextmanager
def finite_windows(dataset: Dataset, dtype: np.dtype) -> Iterator[dense_in_windows.Read]:
    def finite(window: dense_in_windows.Window) -> np.ndarray:
        found = read(window).astype(dtype, copy=False)
        if (inner := check.first_not_finite(found)) is not None:
            index = [part.start + i for part, i in zip(window, inner, strict=True)]
            raise ValueError(f"entry {index} of {dataset.name} is {found[inner]}; NaN and infinity are not accepted")
        return found

    with dataset.reading() as read:
        yield finite


def _fill_from_dataset(version: Version, dataset: Dataset, average: bool, out: Blocks) -> None:
    version.check()
    with finite_windows(dataset, out.dtype) as read:
        dense_in_windows.fill(read, average, out)
    for run in out.runs(out.spans) if average else ():
        check.no_overflow(run)


def _check_symmetry(dataset: Dataset, layout: Layout, dtype: np.dtype, rtol: float) -> None:
    with finite_windows(dataset, dtype) as read:
        gap, where, twin = dense_in_windows.worst_asymmetry(layout, read)
    if not gap <= rtol:
        fitted = "Fitted force constants are often symmetric only to a few digits. "
        partly = advice("If only some modes are symmetric, name them with ", option("symmetry"), ". ")
        raise ValueError(
            advice(
                f"the tensor is not symmetric: entries {where} and {twin} differ the most, by {gap:.2g} of the "
                f"largest entry (rtol is {rtol:.2g}). ",
                fitted if dataset.stored == "atoms" else partly,
                "To average over the permutations, pass ",
                option("symmetrize", True),
                "; to allow more, raise ",
                option("rtol"),
            )
        )


def from_dataset(
    dataset: Dataset, layout: Layout, dtype: np.dtype, rtol: float | None, symmetrize: bool, lazy: bool
) -> BlockTensor | LazyBlockTensor:
    version = Version.of(dataset.path)
    rtol = checked_rtol(rtol, dataset.dtype)
    if not lazy:
        check.allocate(layout, dtype)  # refuses a tensor that cannot fit, before any reading
    if not symmetrize:
        _check_symmetry(dataset, layout, dtype, rtol)
    fill = functools.partial(_fill_from_dataset, version, dataset, symmetrize)
    if lazy:
        name = version.name(dataset.name, layout, bool(symmetrize), rtol)
        return LazyBlockTensor(Filled(layout, dtype, name, fill, seconds_per_entry=DECOMPRESSING_SECONDS))
    return filled(dense_in_windows.coarse(layout), dtype, fill).reblock(layout.block_size)
