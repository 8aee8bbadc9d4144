"""Between blocks and a dense array that is never whole in memory, such as one in a compressed file."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from blocktensor._storage.batches import each_block
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.gathering import Box
from blocktensor._storage.layout import Layout
from blocktensor._storage.layout import Window as Window
from blocktensor._storage.symmetry import mirror

Read = Callable[[Window], np.ndarray]

MOST_MODES = 4
"""Every permutation of a window is visited, which is too slow for more."""
_MOST_ENTRIES = 1 << 20
"""In a window. All its permutations are held at once."""
_LEAST_SIDE = 12
"""A smaller window would decompress each chunk of the file many times."""


def coarse(layout: Layout) -> Layout:
    """Windows that are a small part of the array, yet large beside the chunks that a file is compressed in."""
    side = min(round(_MOST_ENTRIES ** (1 / layout.order)), -(-max(layout.shape) // 4))
    return Layout(layout.shape, layout.groups, max(side, _LEAST_SIDE))


def _twins(layout: Layout, index: list[int], read: Read) -> Iterator[tuple[list[int], np.ndarray]]:
    """The window at `index` in each transpose that should leave the array as it is, the array itself first."""
    seen = {}
    modes = list(itertools.chain(*layout.groups))
    for choice in itertools.product(*map(itertools.permutations, layout.groups)):
        axes = [axis for _, axis in sorted(zip(modes, itertools.chain(*choice), strict=True))]
        image = tuple(index[axes.index(mode)] for mode in range(layout.order))
        if image not in seen:
            seen[image] = read(layout.window(image))
        yield axes, seen[image].transpose(axes)


@np.errstate(over="ignore")
def worst_asymmetry(layout: Layout, read: Read) -> tuple[float, tuple[int, ...], tuple[int, ...]]:
    """The largest difference between entries that should be equal, over the largest entry, and their indices."""
    layout, worst, largest = coarse(layout), 0.0, 0.0
    where = twin = (0,) * layout.order
    for index in layout.indices().tolist():
        twins = _twins(layout, index, read)
        own = next(twins)[1]
        largest = max(largest, float(np.abs(own).max()))
        for axes, other in twins:
            if (gaps := np.abs(other - own)).max() > worst:
                inner = np.unravel_index(gaps.argmax(), gaps.shape)
                worst = float(gaps.max())
                where = tuple(i * layout.block_size + int(k) for i, k in zip(index, inner, strict=True))
                twin = tuple(where[axes.index(mode)] for mode in range(layout.order))
    return worst / (max(largest, worst) or 1), where, twin


@np.errstate(over="ignore", invalid="ignore")
def fill(read: Read, average: bool, out: Blocks) -> None:
    """Fill the blocks from the array, or with its mean over the permutations.

    It averages the differences from the sorted entry, so that what is symmetric already keeps its bits.
    """
    transposes = math.prod(math.factorial(len(group)) for group in out.layout.groups)
    for index, block in each_block(out):
        twins = _twins(out.layout, index, read)
        block[...] = next(twins)[1]
        if average:
            block += sum(other - block for _, other in twins) / transposes
    mirror(out)


def slabs(layout: Layout, data: np.ndarray, axis: int, step: int = 1) -> Iterator[np.ndarray]:
    """The dense array, `step` indices of one axis at a time."""
    blocks, ranges = Blocks.within(layout, data), [range(n) for n in layout.shape]
    for at in range(0, layout.shape[axis], step):
        ranges[axis] = range(at, min(at + step, layout.shape[axis]))
        yield Box(tuple(ranges), tuple(range(layout.order))).read(blocks)
