"""Between blocks and a dense array, a tile at a time, so that the array may be a memory map."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from blocktensor._storage import boxes, tuples
from blocktensor._storage.batches import each_block, index_chunks
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.packed import fill_by_index
from blocktensor._storage.symmetry import mirror, mirror_array, permutation_sum, tied_axes

TILE_ENTRIES = 1 << 16
"""A tile is a block of a size that fits in cache."""
SMALL_BLOCK = 256
"""Smaller blocks are too many to visit one by one; they are handled through tiles."""


def tiles(layout: Layout) -> Layout:
    """The same tensor in blocks that fit in cache."""
    return Layout(layout.shape, layout.groups, max(2, int(TILE_ENTRIES ** (1 / layout.order))))


def _images(layout: Layout, index: list[int], array: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each block of `array` that a stored block stands for: its index, and a view turned like the stored one."""
    image = list(index)
    for choice in itertools.product(*(tuples.arrangements(tuple(index[k] for k in g)) for g in layout.groups)):
        for mode, i in zip(itertools.chain(*layout.groups), itertools.chain(*choice), strict=True):
            image[mode] = i
        axes = layout.stored_axes(image)
        yield image, array[layout.window(image)].transpose(sorted(range(layout.order), key=axes.__getitem__))


def expand(blocks: Blocks, out: np.ndarray) -> None:
    for index, block in each_block(blocks):
        for _, view in _images(blocks.layout, index, out):
            view[...] = block


def copy_sorted(array: np.ndarray, out: Blocks) -> None:
    """Fill the blocks with the array's entries whose index is sorted."""
    if array.shape != out.layout.shape:  # a task may open a file anew, and compiled code trusts the shape
        raise ValueError(f"the array had shape {out.layout.shape}, but now has {array.shape}; was its file replaced?")
    if array.dtype == out.dtype and boxes.worthwhile(out.layout):
        strides = np.array(array.strides)
        for chunk in index_chunks(out.layout, out.spans):
            corners = chunk * out.layout.block_size
            source = array.ctypes.data + corners @ strides, np.broadcast_to(strides, chunk.shape)
            boxes.copy(array.itemsize, out.layout.extents(chunk), boxes.places(out, corners), source)
    elif out.layout.block_entries < SMALL_BLOCK:
        fill_by_index(out, lambda index: array[tuple(index)])
        return
    else:
        for index, block in each_block(out):
            block[...] = array[out.layout.window(index)]
    mirror(out)


def average(array: np.ndarray, out: Blocks) -> None:
    """Fill the blocks with the array's mean over the permutations.

    It averages the differences from the sorted entry, so that what is symmetric already keeps its bits.
    """
    copy_sorted(array, out)
    for index, block in each_block(out):
        total, images, tied = np.zeros_like(block), 0, tied_axes(out.layout, index)
        for _, view in _images(out.layout, index, array):
            total += view - block
            images += 1
        terms = images * math.prod(math.factorial(len(axes)) for axes in tied)
        block += permutation_sum(total, tied) / float(terms)
    mirror(out)


def worst_asymmetry(array: np.ndarray, layout: Layout, dtype: np.dtype) -> tuple[float, tuple[int, ...], float]:
    """The largest difference of a finite array's entry from its sorted twin, its index, and the largest entry."""
    layout = tiles(layout)
    worst, where, scale = 0.0, (0,) * layout.order, 0.0
    for index in (i for chunk in index_chunks(layout, ((0, layout.n_blocks),)) for i in chunk.tolist()):
        stored = array[layout.window(index)].astype(dtype, order="C")
        mirror_array(stored, tied_axes(layout, index))
        scale = max(scale, float(np.abs(stored).max()))
        for image, view in _images(layout, index, array):
            gaps = np.abs(view - stored)
            if (difference := float(gaps.max())) > worst:
                inner = np.unravel_index(gaps.argmax(), gaps.shape)
                axes = layout.stored_axes(image)
                worst = difference
                where = tuple(i * layout.block_size + int(inner[k]) for i, k in zip(image, axes, strict=True))
    return worst, where, scale


def symmetry_of(array: np.ndarray, tolerance: float, dtype: np.dtype) -> Groups:
    """The groups of modes that can be exchanged."""

    def exchangeable(first: int, second: int) -> bool:
        pair = np.moveaxis(array, (first, second), (0, 1))
        return len(pair) == pair.shape[1] and all(
            np.abs(pair[a, :a].astype(dtype) - pair[:a, a]).max() <= tolerance for a in range(1, len(pair))
        )

    groups: list[list[int]] = []
    for mode in range(array.ndim):
        if home := next((group for group in groups if exchangeable(group[0], mode)), None):
            home.append(mode)
        else:
            groups.append([mode])
    return tuple(map(tuple, groups))
