"""Which blocks of a tensor are stored, in what order, and where each begins."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._storage import tuples

Groups = tuple[tuple[int, ...], ...]
Window = tuple[slice, ...]
"""A box of the dense tensor, as NumPy's index for it."""

_FEW_BLOCKS = 512
"""A layout with up to this many blocks lists them once, and then looks them up."""


@dataclass(frozen=True)
class Layout:
    """Blocks whose index is sorted within each group, back to back, each in C order.

    Within a group the order is colex; across groups the first varies slowest. Arrays of block
    indices have the modes on their last axis.
    """

    shape: tuple[int, ...]
    groups: Groups
    block_size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "block_size", min(self.block_size, max(self.shape, default=1)))

    @classmethod
    def of(cls, shape: tuple[int, ...], groups: Groups | None = None, block_size: int | None = None) -> Layout:
        groups = (tuple(range(len(shape))),) if groups is None else groups
        return cls(shape, groups, block_size or default_block_size(shape, groups))

    @property
    def order(self) -> int:
        return len(self.shape)

    @functools.cached_property
    def grid(self) -> tuple[int, ...]:
        """The number of blocks along each mode."""
        return tuple(-(-n // self.block_size) for n in self.shape)

    @functools.cached_property
    def n_blocks(self) -> int:
        return math.prod(tuples.count(self.grid[group[0]], len(group)) for group in self.groups)

    @property
    def is_listed(self) -> bool:
        """Whether the blocks are so few that their indices and offsets are looked up by rank."""
        return self.n_blocks <= _FEW_BLOCKS

    @property
    def has_adjacent_groups(self) -> bool:
        """Whether the modes of each group are neighbours."""
        return all(group[-1] - group[0] < len(group) for group in self.groups)

    @functools.cached_property
    def _group_entries(self) -> tuple[int, ...]:
        return tuple(stored_entries(self.shape[g[0]], len(g), self.block_size) for g in self.groups)

    @functools.cached_property
    def n_entries(self) -> int:
        """The entries of the stored blocks. Blocks on a diagonal repeat some, so it may exceed `n_unique`."""
        return math.prod(self._group_entries)

    @property
    def n_unique(self) -> int:
        return math.prod(tuples.count(self.shape[group[0]], len(group)) for group in self.groups)

    @property
    def block_shape(self) -> tuple[int, ...]:
        """The shape of a full block."""
        return tuple(min(n, self.block_size) for n in self.shape)

    @functools.cached_property
    def block_entries(self) -> int:
        return math.prod(self.block_shape)

    def group_of(self, mode: int) -> tuple[int, ...]:
        return next(group for group in self.groups if mode in group)

    def without(self, mode: int) -> Layout:
        """The layout of the other modes."""
        groups = (tuple(k - 1 if k > mode else k for k in group if k != mode) for group in self.groups)
        shape = self.shape[:mode] + self.shape[mode + 1 :]
        return Layout(shape, tuple(sorted(group for group in groups if group)), self.block_size)

    def sort(self, index: np.ndarray) -> np.ndarray:
        """The stored representative of each index."""
        result = np.empty_like(index)
        for group in self.groups:
            result[..., group] = np.sort(index[..., group], axis=-1)
        return result

    def is_sorted(self, index: Sequence[np.ndarray]) -> np.ndarray:
        """Whether each index is its own stored representative. `index` has a broadcastable array for each mode."""
        result = np.ones(index[0].shape, bool)
        for group in self.groups:
            for lower, upper in itertools.pairwise(group):
                result = result & (index[lower] <= index[upper])
        return result

    def window(self, index: Sequence[int]) -> Window:
        """Where the block at this index lies in the dense tensor."""
        return tuple(slice(i * self.block_size, (i + 1) * self.block_size) for i in index)

    def stored_axes(self, index: Sequence[int]) -> list[int]:
        """The transpose that turns the stored block into the block at `index`."""
        axes = [0] * self.order
        for group in self.groups:
            for stored, mode in zip(group, sorted(group, key=index.__getitem__), strict=True):
                axes[mode] = stored
        return axes

    def rank(self, index: np.ndarray) -> np.ndarray:
        """The position of each of these stored blocks in the order of storage."""
        total = np.zeros(index.shape[:-1], np.int64)
        for group in self.groups:
            n = self.grid[group[0]]
            total = total * tuples.count(n, len(group)) + tuples.rank([index[..., k] for k in group], n)
        return total

    def unrank(self, ranks: np.ndarray) -> np.ndarray:
        """The index of the block at each of these positions."""
        return _listed(self)[0][ranks] if self.is_listed else self._unrank(ranks)

    def _unrank(self, ranks: np.ndarray) -> np.ndarray:
        index = np.empty((len(ranks), self.order), np.int64)
        for group in reversed(self.groups):
            n = self.grid[group[0]]
            ranks, within = np.divmod(ranks, tuples.count(n, len(group)))
            index[:, group] = tuples.unrank(within, n, len(group))
        return index

    def indices(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        return self.unrank(np.arange(start, self.n_blocks if stop is None else stop))

    def extents(self, index: np.ndarray) -> np.ndarray:
        """The shape of each block. The last block of a mode may be short."""
        return np.minimum(self.block_size, np.array(self.shape, np.int64) - index * self.block_size)

    def extent(self, mode: int, index: np.ndarray) -> np.ndarray:
        return np.minimum(self.block_size, self.shape[mode] - index * self.block_size)

    def offset(self, index: np.ndarray) -> np.ndarray:
        """Entries stored before each block."""
        return self._offset([index[..., k] for k in range(self.order)]) + np.zeros(index.shape[:-1], np.int64)

    def rank_offset(self, ranks: np.ndarray) -> np.ndarray:
        """`offset` by rank, where the rank may also be one past the end."""
        if self.is_listed:
            return _listed(self)[1][ranks]
        if ranks.shape == (2,) and ranks.tolist() == [0, self.n_blocks]:  # the bounds of a whole tensor
            return np.array([0, self.n_entries])
        inside = self.offset(self.unrank(np.minimum(ranks, self.n_blocks - 1)))
        return np.where(ranks < self.n_blocks, inside, self.n_entries)

    def address(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """Position in the flat storage of entries whose block index is a stored one."""
        index = [c // self.block_size for c in coordinates]
        inner = np.zeros((), np.int64)
        for mode, c in enumerate(coordinates):
            inner = inner * self.extent(mode, index[mode]) + c % self.block_size
        return inner + self._offset(index)

    def entry_address(self, entry: Sequence[int]) -> int:
        """`address` for one entry, whose index may be in any order. It takes far less time in Python's integers."""
        b, stored = self.block_size, list(entry)
        offset, size = 0, 1
        for g, group in enumerate(self.groups):  # as in `_offset`
            later, n = math.prod(self._group_entries[g + 1 :]), self.shape[group[0]]
            ordered = sorted([entry[mode] for mode in group])
            for t in reversed(range(len(group))):
                stored[group[t]] = ordered[t]
                block = ordered[t] // b
                offset += size * math.comb(block + t, t + 1) * min(b, n) ** (t + 1) * later
                size *= min(b, n - block * b)
        inner = 0
        for i, n in zip(stored, self.shape, strict=True):
            within = i % b
            inner = inner * min(b, n - i + within) + within
        return offset + inner

    # Only the last block of a mode is short, so the blocks that first differ from I at position t
    # of a group hold size(I after t) * b^(t+1) * count(I_t, t+1) entries of that group.
    def _offset(self, index: Sequence[np.ndarray]) -> np.ndarray:
        offset, size = np.zeros((), np.int64), np.ones((), np.int64)
        for g, group in enumerate(self.groups):
            later = math.prod(self._group_entries[g + 1 :])
            b = min(self.block_size, self.shape[group[0]])
            for t, mode in reversed(list(enumerate(group))):
                before = tuples.counts(self.grid[mode], t + 1)[index[mode]] * (b ** (t + 1) * later)
                offset = offset + size * before
                if t or g + 1 < len(self.groups):
                    size = size * self.extent(mode, index[mode])
        return offset


@functools.lru_cache(maxsize=128)
def _listed(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Every block's index and offset. For a small tensor, working them out each time would outweigh the arithmetic."""
    index = layout._unrank(np.arange(layout.n_blocks))
    return index, np.append(layout.offset(index), layout.n_entries)


def stored_entries(n: int, order: int, block_size: int) -> int:
    """Entries in the sorted blocks of one group."""
    full, short = divmod(n, block_size)
    return sum(tuples.count(full, k) * block_size**k * short ** (order - k) for k in range(order + 1))


@functools.lru_cache(maxsize=256)
def default_block_size(shape: tuple[int, ...], groups: Groups) -> int:
    """Weigh the repeated entries of large blocks against the handling of many small ones."""
    n = max(shape)
    # Handling a block costs about as much as 4096 entries; less for a tiny tensor, so that it still saves.
    per_block = min(4096, max(16, Layout(shape, groups, 1).n_unique // 64))

    def cost(block_size: int) -> int:
        layout = Layout(shape, groups, block_size)
        return layout.n_entries + per_block * layout.n_blocks

    even_splits = {-(-n // blocks) for blocks in range(1, min(n, 64) + 1)}
    candidates = even_splits | {b for b in (8, 16, 32, 64, 128, 256, 512) if b < n}
    return min(sorted(candidates), key=lambda block_size: cost(block_size) * _weight(block_size))


def _weight(block_size: int) -> int:
    """In percent. Rows that are whole cache lines, or at least whole vectors, are worth some storage."""
    if block_size % 8 == 0:
        return 100
    return 106 if block_size % 4 == 0 else 125


def offset_terms(layout: Layout) -> np.ndarray:
    """The table ``before[mode, block index]``.

    A block's offset is the sum over its modes of that term, times the block's extents in the modes that vary slower.
    """
    before, later = np.zeros((layout.order, max(layout.grid)), np.int64), 1
    for group in reversed(layout.groups):
        n, grid = layout.shape[group[0]], layout.grid[group[0]]
        for t, mode in enumerate(group, 1):
            before[mode, :grid] = tuples.counts(grid, t)[:grid] * (min(layout.block_size, n) ** t * later)
        later *= stored_entries(n, len(group), layout.block_size)
    return before
