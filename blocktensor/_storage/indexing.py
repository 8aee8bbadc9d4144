"""Find entries and blocks by an index in any order."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from blocktensor._checks import fits_in_memory
from blocktensor._storage.layout import Layout


def _in_range(item: Any, length: int, mode: int, what: str) -> np.ndarray:
    index = np.asarray(item)
    if index.dtype.kind not in "iu":
        raise IndexError(f"{what} must be an integer, not {item!r}")
    if index.size and (index.min() < -length or index.max() >= length):
        raise IndexError(f"{what} {item} is out of range for mode {mode}, which has {length}")
    return index.astype(np.int64) % length


def entry_index(layout: Layout, key: Any) -> np.ndarray:
    """The sorted index, along the last axis, of each entry that `key` selects as it would in NumPy."""
    items = list(key) if isinstance(key, tuple) else [key]
    dots = next((k for k, item in enumerate(items) if item is Ellipsis), len(items))
    del items[dots : dots + 1]
    if len(items) > layout.order:
        raise IndexError(f"{len(items)} indices are too many for a tensor of order {layout.order}")
    items[dots:dots] = [slice(None)] * (layout.order - len(items))
    axes = [
        np.arange(n)[item] if isinstance(item, slice) else _in_range(item, n, mode, "index")
        for mode, (item, n) in enumerate(zip(items, layout.shape, strict=True))
    ]
    sliced = [mode for mode, item in enumerate(items) if isinstance(item, slice)]
    if sliced and sum(axis.ndim > 0 for axis in axes) > len(sliced):
        raise IndexError("use integers with either slices or index arrays, not both")
    for position, mode in enumerate(sliced):
        axes[mode] = axes[mode].reshape(-1, *[1] * (len(sliced) - position - 1))
    size = math.prod(np.broadcast_shapes(*(axis.shape for axis in axes)))
    fits_in_memory(size * 32 * (layout.order + 1), f"selecting {size:,} entries", "select fewer at a time")
    return layout.sort(np.stack(np.broadcast_arrays(*axes), axis=-1))


def block_index(layout: Layout, key: Any) -> list[int]:
    items = list(key) if np.ndim(key) == 1 else [key]
    if len(items) != layout.order:
        raise IndexError(f"a block index needs {layout.order} integers, one for each mode; got {key!r}")
    return [int(_in_range(item, layout.grid[mode], mode, "block index")) for mode, item in enumerate(items)]
