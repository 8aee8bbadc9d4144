"""A tensor whose blocks are in memory."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from blocktensor._checks import allocate, checked_layout, fits_in_memory, no_overflow, one_of
from blocktensor._files.store import Path
from blocktensor._kernels import sums
from blocktensor._lazy import running
from blocktensor._lazy.recipes import InMemory
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._storage import dense, packed
from blocktensor._storage.alignment import realigned
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.indexing import block_index, entry_index
from blocktensor._storage.layout import Layout
from blocktensor._tensors.base import Tensor

if TYPE_CHECKING:
    from blocktensor._tensors.lazy import LazyBlockTensor


class BlockTensor(Tensor):
    """A symmetric tensor in memory, stored by its unique blocks. It never changes.

    Make one with `from_dense`, `from_packed`, `from_function`, `random`, `load` or `moment`.
    It supports ``A[i, j, k]`` with indices in any order, slices, ``+``, ``-``, ``*`` and ``/``
    by a number, and ``np.asarray``.
    """

    def __init__(self, layout: Layout, data: np.ndarray) -> None:
        if not isinstance(layout, Layout):
            raise TypeError("make a BlockTensor with from_dense, from_packed, from_function, random or load")
        data = realigned(data)
        data.flags.writeable = False
        self._layout, self._dtype, self._data = layout, data.dtype, data

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockTensor, (self._layout, self._data)

    def __sizeof__(self) -> int:  # dask.sizeof falls back on this
        return self.nbytes

    @functools.cached_property
    def _name(self) -> str:
        return f"blocktensor-{token(self._layout, self._data)}"

    def __dask_tokenize__(self) -> str:
        return self._name

    @property
    def _blocks(self) -> Blocks:
        return Blocks.within(self._layout, self._data)

    @property
    def _recipe(self) -> InMemory:
        """For one run, which needs no name that follows from the entries."""
        return InMemory(self._layout, self._dtype, uuid.uuid4().hex, self._data)

    def __getitem__(self, key: Any) -> Any:
        index = entry_index(self._layout, key)
        return self._data[self._layout.address(list(np.moveaxis(index, -1, 0)))]

    def __len__(self) -> int:
        return self.shape[0]

    def block(self, index: Any) -> np.ndarray:
        """Return a block of the dense tensor, as a read-only view.

        Parameters
        ----------
        index : tuple of int
            The block's index in each mode, in any order.
        """
        wanted = block_index(self._layout, index)
        stored = next(self._blocks.views(self._layout.sort(np.array([wanted]))))
        return stored.transpose(self._layout.stored_axes(wanted))

    def to_dense(self) -> np.ndarray:
        """Return the dense array. One that cannot fit in memory is refused."""
        fits_in_memory(self._dense_bytes, "the dense array", "use to_packed(), block() or indexing")
        out = np.empty(self.shape, self.dtype)
        self._expand(out)
        return out

    def _expand(self, out: np.ndarray) -> None:
        small = self._layout.block_entries < dense.SMALL_BLOCK and self.n_blocks > 1
        dense.expand((self.reblock(dense.tiles(self._layout).block_size) if small else self)._blocks, out)

    def to_packed(self, layout: str = "lex") -> np.ndarray:
        """Return the unique entries as a vector.

        Parameters
        ----------
        layout : {"lex", "colex"}
            Their order; see `from_packed`. With several mode groups, the first varies slowest.
        """
        one_of(layout, "layout", packed.PACKED_ORDERS)
        fits_in_memory(self._layout.n_unique * self.dtype.itemsize, "the packed vector", "use block() or save()")
        return packed.pack(self._blocks, layout)

    def reblock(self, block_size: int | None) -> BlockTensor:
        """Return the same tensor with another block size, or with the default one for None."""
        layout = checked_layout(self.shape, self.symmetry, block_size, self.dtype)
        if layout == self._layout:
            return self
        return filled(layout, self.dtype, functools.partial(packed.reblock, self._layout, self._data))

    def norm(self) -> float:
        """Return the Frobenius norm of the dense tensor."""
        return float(no_overflow(np.array([sums.norm(self._blocks)]))[0])

    def inner(self, other: Any) -> Any:
        """Return the sum of the products of all entries with those of `other`, with no conjugation."""
        left, right = self._pair(other)
        if not isinstance(left, BlockTensor):
            return left.inner(right)
        with np.errstate(all="ignore"):
            return no_overflow(np.ravel(sums.inner(left._blocks, right._blocks)))[0]

    def lazy(self) -> LazyBlockTensor:
        """Return this tensor as a Dask collection, without copying it."""
        from blocktensor._tensors.lazy import LazyBlockTensor

        return LazyBlockTensor(InMemory(self._layout, self._dtype, self._name, self._data))

    def save(self, path: Path, overwrite: bool = False) -> None:
        """Write the blocks as a Zarr group, for `load`.

        Parameters
        ----------
        path : path or fsspec URL
        overwrite : bool
            Replace a tensor saved there. It stays whole until the new one is complete.
        """
        running.save(self._recipe, path, overwrite, RunOptions("threads"))

    def _filled(self, name: Any, fill: Callable[..., None], dtype: np.dtype, *others: Any) -> BlockTensor:
        return filled(self._layout, dtype, functools.partial(fill, *(tensor._blocks for tensor in (self, *others))))

    def _aligned(self, other: Tensor) -> tuple[Any, Any]:
        if isinstance(other, BlockTensor):
            return self, other.reblock(self.block_size)
        return other._aligned(self)[::-1]


def filled(layout: Layout, dtype: np.dtype, fill: Callable[[Blocks], None]) -> BlockTensor:
    data = allocate(layout, dtype)
    fill(Blocks.within(layout, data))
    return BlockTensor(layout, data)
