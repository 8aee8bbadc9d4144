"""Check a user's indices, which may be in any order, and say which entries or block they mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from blocktensor._storage.gathering import Box, Points, Selection
from blocktensor._storage.gathering import Indices as Indices
from blocktensor._storage.layout import Layout

MOST_TAKEN = 10**7
"""NumPy lists a range through Python's integers, which for this many takes a second and 400 MB."""


def _in_range(item: Any, length: int, mode: int, what: str) -> np.ndarray:
    if type(item) is int and -length <= item < length:
        return np.array(item % length)
    index = np.asarray(item)
    if index.dtype.kind not in "iu":
        raise IndexError(f"{what} must be an integer, not {item!r}")
    if index.size and (index.min() < -length or index.max() >= length):
        raise IndexError(f"{what} {item} is out of range for mode {mode}, which has {length}")
    return index.astype(np.int64) % length


def _sliced(length: int, item: slice) -> range:
    indices = range(length)[item]
    return indices if len(indices) > 1 else range(indices.start, indices.start + len(indices))  # a step may be huge


def single_entry(layout: Layout, key: Any) -> list[int] | None:
    """The index, if `key` is an integer within range for each mode. Any other key is for `selection`."""
    items = key if isinstance(key, tuple) else (key,)
    if len(items) != layout.order:
        return None
    entry = []
    for item, n in zip(items, layout.shape, strict=True):
        if not (type(item) is int or isinstance(item, np.integer)) or not -n <= item < n:
            return None
        entry.append(int(item) % n)
    return entry


def selection(layout: Layout, key: Any) -> Selection:
    """The entries that `key` selects as it would in NumPy."""
    items = list(key) if isinstance(key, tuple) else [key]
    if any(item is None or getattr(item, "dtype", None) == np.dtype(bool) for item in items):
        raise IndexError("an index must be an integer, not a mask or None; for a mask use take() or numpy.nonzero")
    dots = next((k for k, item in enumerate(items) if item is Ellipsis), len(items))
    del items[dots : dots + 1]
    if len(items) > layout.order:
        raise IndexError(f"{len(items)} indices are too many for a tensor of order {layout.order}")
    items[dots:dots] = [slice(None)] * (layout.order - len(items))
    axes: list[Any] = [
        _sliced(n, item) if isinstance(item, slice) else _in_range(item, n, mode, "index")
        for mode, (item, n) in enumerate(zip(items, layout.shape, strict=True))
    ]
    sliced = [axis for axis in axes if isinstance(axis, range)]
    if not sliced:
        points = Points(axes)
        return Selection(points, points.shape)
    if any(axis.ndim for axis in axes if not isinstance(axis, range)):
        raise IndexError(
            "use integers with either slices or index arrays, not both; a mode with no index counts as a slice. "
            "Give an array for every mode, as numpy.ix_ makes them, or use take() for the same indices in all"
        )
    ranges = tuple(axis if isinstance(axis, range) else range(axis, axis + 1) for axis in axes)
    return Selection(Box(ranges, tuple(range(layout.order))), tuple(map(len, sliced)))


def diagonal(layout: Layout, pattern: Any) -> Selection:
    """The entries whose indices are equal where the pattern's letters are."""
    pattern = "i" * layout.order if pattern is None else pattern
    if not isinstance(pattern, str) or not pattern.isalpha() or len(pattern) != layout.order:
        example = "".join(chr(ord("i") + mode // 2) for mode in range(layout.order))
        raise ValueError(
            f'pattern must have a letter for each of the {layout.order} modes, as in "{example}"; got {pattern!r}'
        )
    lengths: dict[str, int] = {}
    for letter, n in zip(pattern, layout.shape, strict=True):
        if lengths.setdefault(letter, n) != n:
            raise ValueError(
                f"the diagonal {pattern!r} ties modes of unequal lengths in shape {layout.shape}; "
                "give those modes different letters"
            )
    box = Box(tuple(map(range, lengths.values())), tuple(map(list(lengths).index, pattern)))
    return Selection(box, box.shape)


def kept_indices(layout: Layout, indices: Any) -> list[Indices]:
    """For each mode, the indices that a list of them, a mask or a slice stands for."""
    if isinstance(indices, range) and indices[MOST_TAKEN:]:  # any other list is in memory already
        raise ValueError(f"a range of indices may have up to {MOST_TAKEN:,}; take fewer, or pass a slice")
    kept: list[Indices]
    if isinstance(indices, slice):
        kept = [_sliced(n, indices) for n in layout.shape]
    elif np.ma.is_masked(indices):
        raise ValueError("indices has masked entries; drop them first")
    elif (given := np.asarray(indices)).ndim != 1:
        raise ValueError(f"indices must be a list of indices, such as [0, 2], but has shape {given.shape}")
    elif given.dtype == bool:
        if set(layout.shape) != {len(given)}:
            raise ValueError(f"a mask of length {len(given)} does not fit every mode of shape {layout.shape}")
        kept = [np.flatnonzero(given)] * layout.order
    else:
        kept = [_in_range(given, n, mode, "index") if given.size else given for mode, n in enumerate(layout.shape)]
    if not all(map(len, kept)):
        raise ValueError("indices selects nothing; every dimension must be at least 1")
    return kept


def block_index(layout: Layout, key: Any) -> list[int]:
    items = list(key) if np.ndim(key) == 1 else [key]
    if len(items) != layout.order:
        raise IndexError(f"a block index needs {layout.order} integers, one for each mode; got {key!r}")
    return [int(_in_range(item, layout.grid[mode], mode, "block index")) for mode, item in enumerate(items)]
