"""Read parts of the dense tensor from its stored blocks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor import _native as native
from blocktensor._storage.blocks import Blocks, Spans, spans_of
from blocktensor._storage.dense_compiled import BLOCKS, check_found, described
from blocktensor._storage.layout import Layout

_ENTRIES_PER_COPY = 64
"""Starting a copy from a block costs about as much as looking up this many entries one by one."""
_COPIES_AT_ONCE = 256
"""Blocks that are located in one call."""
_LOOKUP_OVERHEAD = 64
"""The integers that find an entry take up to this many times its bytes, so few entries are looked up at a time."""
_FEWEST_LOOKUPS, _MOST_LOOKUPS = 256, 1 << 14
_MOST_LISTED = 1 << 14
"""Compiled code gets a list of the indices along each axis. Longer lists would take memory worth counting."""

_INDICES = native.Array(np.int64)
_SELECT_BOXES = native.Function(
    "select_boxes",
    int,
    **BLOCKS,
    axes=int,
    axis_of_mode=_INDICES,
    indices=_INDICES,
    boxes=int,
    start=_INDICES,
    extent=_INDICES,
    offset=_INDICES,
    out=native.Array(written=True),
)

Indices = np.ndarray | range
"""Along one mode. A slice stays a range, since a list of its indices could take gigabytes."""


def can_select(indices: Sequence[Indices]) -> bool:
    """Whether `select_boxes` can run here, for these indices along each axis."""
    return sum(map(len, indices)) <= _MOST_LISTED and _SELECT_BOXES.compiled() is not None


def select_boxes(
    blocks: Blocks,
    indices: Sequence[Indices],
    axes: Sequence[int],
    corners: np.ndarray,
    extents: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """Read boxes of the array along whose axis ``axes[k]`` the index of mode k runs over ``indices[axes[k]]``.

    `corners` and `extents` have a row for each box. The boxes go to `offsets` in `out`, each with no gaps.
    """
    compiled = _SELECT_BOXES.compiled()
    assert compiled is not None and out.dtype == blocks.dtype
    lists = [np.arange(own.start, own.stop, own.step) if isinstance(own, range) else own for own in indices]
    starts = corners + list(itertools.accumulate(map(len, lists[:-1]), initial=0))
    selection = len(lists), np.array(axes), np.concatenate(lists, dtype=np.int64)
    check_found(compiled(*described(blocks), *selection, len(starts), starts, extents, offsets, out))


def dense_blocks(blocks: Blocks, index: np.ndarray) -> Iterator[np.ndarray]:
    """A view of the dense tensor's block at each index, which may be in any order."""
    for at, stored in zip(index.tolist(), blocks.views(blocks.layout.sort(index)), strict=True):
        yield stored.transpose(blocks.layout.stored_axes(at))


def holding(layout: Layout, index: np.ndarray) -> Spans:
    """The stored blocks that stand for these blocks of the dense tensor."""
    return spans_of(layout.rank(layout.sort(index)))


def in_order(layout: Layout, coordinates: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`Layout.sort`, for indices given as an array for each mode. For so few, exchanges are quicker than np.sort."""
    index = list(coordinates)
    for group in layout.groups:
        for longest in range(1, len(group)):
            for t in reversed(range(longest)):
                low, high = group[t : t + 2]
                index[low], index[high] = np.minimum(index[low], index[high]), np.maximum(index[low], index[high])
    return index


class Lookup:
    """Reads entries by their coordinates, which are a broadcastable array for each mode.

    An entry whose block is not among the given ones gets an arbitrary value. So a caller may ask for a whole block on a
    diagonal, and use only the entries whose index is sorted.
    """

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._begins, self._ends = blocks.layout.rank_offset(blocks.bounds.ravel()).reshape(-1, 2).T

    def __call__(self, coordinates: Sequence[np.ndarray], required: np.ndarray | None = None) -> np.ndarray:
        """Where `required` is true, an entry outside the blocks is an error."""
        blocks = self._blocks
        address = blocks.layout.address(coordinates)
        span = np.searchsorted(self._begins[1:], address, side="right") if len(self._begins) > 1 else 0
        if required is not None and (required & ((address < self._begins[span]) | (address >= self._ends[span]))).any():
            raise KeyError("a task asked for a block that it was not given")
        address = address + blocks.shift[span]
        if len(blocks.buffers) == 1:
            return blocks.buffers[0].take(address, mode="clip")
        values, which = np.empty(address.shape, blocks.dtype), blocks.which[span]
        for k in np.unique(which):
            values[which == k] = blocks.buffers[k].take(address[which == k], mode="clip")
        return values


@dataclass(frozen=True, eq=False)
class Points:
    """Entries at any indices. The arrays, one for each mode, broadcast to the result's shape."""

    coordinates: Sequence[np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(axis.shape for axis in self.coordinates))

    def chunks(self) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Places in the flattened result, and the coordinates there."""
        shape = self.shape
        size, axes = math.prod(shape), [np.broadcast_to(axis, shape) for axis in self.coordinates]
        step = min(_MOST_LOOKUPS, max(_FEWEST_LOOKUPS, size // _LOOKUP_OVERHEAD))
        for at in range(0, size, step):
            yield slice(at, at + step), [axis.flat[at : at + step] for axis in axes]

    def read(self, blocks: Blocks) -> np.ndarray:
        out, lookup = np.empty(self.shape, blocks.dtype), Lookup(blocks)
        for place, coordinates in self.chunks():
            out.reshape(-1)[place] = lookup(in_order(blocks.layout, coordinates))
        return out


@dataclass(frozen=True)
class Box:
    """Slices and diagonals: the index of mode k runs over ``ranges[axes[k]]``, along that axis of the result."""

    ranges: tuple[range, ...]
    axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ranges))

    def within(self, window: Sequence[slice]) -> Box:
        return Box(tuple(own[part] for own, part in zip(self.ranges, window, strict=True)), self.axes)

    def cuts(self, block_size: int) -> list[list[int]]:
        """For each axis, the places at which its index enters another block, and its two ends."""
        return [_cuts(own, block_size) for own in self.ranges]

    def spans(self, layout: Layout) -> Spans:
        """The blocks that `read` needs."""
        b = layout.block_size
        met = np.meshgrid(*([own[at] // b for at in _cuts(own, b)[:-1]] for own in self.ranges), copy=False)
        return holding(layout, np.stack([met[axis].ravel() for axis in self.axes], axis=-1))

    def read(self, blocks: Blocks) -> np.ndarray:
        if can_select(self.ranges):
            out, corner = np.empty(self.shape, blocks.dtype), np.zeros((1, len(self.ranges)), np.int64)
            select_boxes(blocks, self.ranges, self.axes, corner, np.array([self.shape]), np.zeros(1, np.int64), out)
            return out
        b = blocks.layout.block_size
        cuts = self.cuts(b)
        blocks_met = math.prod(len(own) - 1 for own in cuts)
        if math.prod(self.shape) <= _ENTRIES_PER_COPY * blocks_met:
            along = np.ix_(*(np.arange(own.start, own.stop, own.step) for own in self.ranges))
            return Points([along[axis] for axis in self.axes]).read(blocks)
        out, labels = np.empty(self.shape, blocks.dtype), list(range(len(self.ranges)))
        pieces = itertools.product(*map(_pieces, self.ranges, cuts, itertools.repeat(b)))
        while some := list(itertools.islice(pieces, _COPIES_AT_ONCE)):
            index = np.array([[piece[axis][0] for axis in self.axes] for piece in some])
            for piece, block in zip(some, dense_blocks(blocks, index), strict=True):
                _, inside, place = zip(*piece, strict=True)
                # The einsum only takes diagonals, and is a view.
                out[place] = np.einsum(block, self.axes, labels)[inside]
        return out


def _cuts(indices: range, block_size: int) -> list[int]:
    cuts = [0]
    while cuts[-1] < len(indices):
        inside = indices[cuts[-1]] % block_size
        room = block_size - 1 - inside if indices.step > 0 else inside
        cuts.append(min(len(indices), cuts[-1] + 1 + room // abs(indices.step)))
    return cuts


def _pieces(indices: range, cuts: list[int], block_size: int) -> list[tuple[int, slice, slice]]:
    """Each block that the indices meet, their places in it, and their places in the result."""
    pieces = []
    for start, stop in itertools.pairwise(cuts):
        block, first = divmod(indices[start], block_size)
        end = first + (stop - start) * indices.step
        pieces.append((block, slice(first, end if end >= 0 else None, indices.step), slice(start, stop)))
    return pieces


@dataclass(frozen=True)
class Selection:
    """Entries, and the shape that the caller gets them in: without the axes of single indices."""

    where: Box | Points
    shape: tuple[int, ...]

    def read(self, blocks: Blocks) -> np.ndarray:
        return self.where.read(blocks).reshape(self.shape)[()]
