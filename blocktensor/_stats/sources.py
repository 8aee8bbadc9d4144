"""Weighted samples, as the tasks of a moment or of a shortcut read them."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Ref
from blocktensor._graph.build import Build
from blocktensor._names import token
from blocktensor._stats import chunks
from blocktensor._stats.dask_samples import Pieces, as_array
from blocktensor._stats.samples import WithoutColumn

Maps = tuple[np.ndarray, ...]
"""What is done to each sample, in order. A matrix multiplies it, and a list of indices selects from it."""

Shifts = Sequence[np.ndarray]
"""What is subtracted from each sample, one after another: nothing, or what `means.mean_parts` returns."""

_COPIES_OF_ROWS = 3
"""`Stacked` holds the rows that it is asked for as they are shifted, joined and mapped."""


def mapped_columns(columns: np.ndarray, maps: Maps) -> np.ndarray:
    for own in maps:
        columns = own @ columns if own.ndim == 2 else columns[own]
    return columns


@dataclass(frozen=True, eq=False)
class Stacked:
    """The rows of some arrays, each less its own shifts, and then mapped.

    It has as much of an array's interface as the kernels use, and makes only the rows that they ask for.
    """

    members: Sequence[tuple[Any, Shifts]]
    maps: Maps = ()

    @functools.cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(len(rows) for rows, _ in self.members)]

    def __len__(self) -> int:
        return self._starts[-1]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.maps[-1]) if self.maps else self.members[0][0].shape[1]

    @functools.cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(float, *{own.dtype for own in (*self.maps, *(rows for rows, _ in self.members))})

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    def __sizeof__(self) -> int:  # dask.sizeof falls back on this
        return sum(len(rows) * rows.shape[1] * rows.itemsize for rows, _ in self.members)

    def __getitem__(self, wanted: slice) -> np.ndarray:
        start, stop, _ = wanted.indices(len(self))
        found = []
        for k in range(bisect.bisect(self._starts, start) - 1, bisect.bisect_left(self._starts, stop)):
            (rows, shifts), first = self.members[k], self._starts[k]
            own = rows[max(0, start - first) : stop - first]
            found.append(chunks.less_shifts(own, shifts, np.promote_types(own.dtype, float)))
        joined = found[0] if len(found) == 1 else np.concatenate(found)
        return mapped_columns(joined.T, self.maps).T.astype(self.dtype, copy=False)


@dataclass(frozen=True, eq=False)
class Samples:
    """A row for each sample, less the `shifts`, and then mapped. Empty `weights` mean that each has 1 / count."""

    name: str
    rows: np.ndarray | WithoutColumn | Stacked | Pieces
    weights: np.ndarray
    shifts: Shifts = ()
    maps: Maps = ()

    def after(self, maps: Maps) -> Samples:
        return dataclasses.replace(self, name=token(self.name, maps), maps=(*self.maps, *maps)) if maps else self

    @property
    def count(self) -> int:
        return self.rows.shape[0]

    @property
    def dimension(self) -> int:
        """Before the maps."""
        return self.rows.shape[1]

    @property
    def pieces(self) -> Pieces | None:
        return self.rows if isinstance(self.rows, Pieces) else None

    @property
    def longest_piece(self) -> int:
        """Samples in memory count as one piece."""
        return max(self.pieces.lengths) if self.pieces else self.count

    @property
    def client(self) -> Any:
        return self.pieces.client if self.pieces else None

    @property
    def mapping_flops(self) -> int:
        """For one sample."""
        return 2 * (self.dimension + sum(own.size for own in self.maps)) if self.maps else 0

    @property
    def bytes_to_make_a_row(self) -> int:
        """What the kernels' request for one row takes, if they do not get a plain array."""
        if self.maps or isinstance(self.rows, Stacked):
            itemsize = np.result_type(float, self.rows.dtype, *self.maps).itemsize
            return _COPIES_OF_ROWS * max([self.dimension, *map(len, self.maps)]) * itemsize
        return self.dimension * self.rows.itemsize if isinstance(self.rows, WithoutColumn) else 0

    def inputs(self, build: Build) -> list[Ref]:
        """The rows and the weights in the graph, unless they come in pieces. The scheduler knows an array's size."""
        if self.pieces:
            return []
        rows = self.rows.array if isinstance(self.rows, WithoutColumn) else self.rows
        keys = f"samples-{token(self.name, build.salt)}", f"weights-{token(self.name, build.salt)}"
        return [build.graph.add_constant(keys[0], rows), build.graph.add_constant(keys[1], self.weights)]

    def feeding(self, kernel: Callable[..., Any]) -> Callable[..., Any]:
        """A task that takes the rows as the graph has them, and passes them on to a kernel as its first argument.

        With maps they are shifted already.
        """
        convert: Callable[[Any], Any] | None = None
        if isinstance(self.rows, Pieces):
            convert = functools.partial(as_array, self.rows.dtype)
        elif isinstance(self.rows, WithoutColumn):
            convert = functools.partial(WithoutColumn, column=self.rows.column)
        return functools.partial(_with_rows, kernel, convert, self.shifts, self.maps)


def _with_rows(
    kernel: Callable[..., Any], convert: Callable[..., Any] | None, shifts: Shifts, maps: Maps, rows: Any, *others: Any
) -> Any:
    if convert:
        rows = convert(rows)
    return kernel(Stacked([(rows, shifts)], maps) if maps else rows, *others)
