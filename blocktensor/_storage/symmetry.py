"""Make blocks symmetric in the axes that share a block index."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from blocksched import teams
from blocktensor import _native as native
from blocktensor._storage.batches import Batch, batch_entries, classes, index_chunks
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.dense_compiled import BLOCKS, described
from blocktensor._storage.layout import Groups, Layout

_MIRROR = native.Function("mirror", team=int, **BLOCKS)


def tied_axes(layout: Layout, index: Sequence[int]) -> Groups:
    """The sets of axes in which the block at a stored index is symmetric."""
    runs = (tuple(run) for group in layout.groups for _, run in itertools.groupby(group, index.__getitem__))
    return tuple(run for run in runs if len(run) > 1)


def ties(layout: Layout, index: np.ndarray) -> np.ndarray:
    """Whether each mode has the same index as the one before it in its group."""
    tied = np.zeros(index.shape, bool)
    for group in layout.groups:
        tied[:, group[1:]] = index[:, group[1:]] == index[:, group[:-1]]
    return tied


def multiplicity(layout: Layout, index: np.ndarray) -> np.ndarray:
    """How many blocks of the dense tensor each stored block stands for."""
    tied, total = ties(layout, index), np.ones(len(index))
    for group in layout.groups:
        # The group's length, factorial, over the factorial of the length of each run of equal indices.
        run = np.zeros(len(index))
        for t, mode in enumerate(group):
            run = np.where(tied[:, mode], run + 1, 1)
            total = total * (t + 1) / run
    return total


# B[i] = B[sort(i)], by the exchanges of a sorting network taken in reverse
def mirror_array(array: np.ndarray, tied: Groups) -> None:
    for axes in tied:
        for longest in range(1, len(axes)):
            for t in reversed(range(longest)):
                pair = np.moveaxis(array, axes[t : t + 2], (0, 1))
                for a in range(1, len(pair)):
                    pair[a, :a] = pair[:a, a]


@functools.lru_cache(maxsize=64)
def _sorted_position(n: int, length: int) -> np.ndarray:
    """For each entry of a flattened cube with `length` axes, the position of the entry at its sorted index."""
    position = np.arange(n**length, dtype=np.int32).reshape((n,) * length)
    mirror_array(position, (tuple(range(length)),))
    return position.ravel()


def block_tables(blocks: Blocks) -> Iterator[tuple[np.ndarray, ...]]:
    """For some blocks at a time: their indices, offsets in the buffer, extents and `ties`."""
    layout = blocks.layout
    for index in index_chunks(layout, blocks.spans):
        yield index, blocks.locate(index)[1], layout.extents(index), ties(layout, index)


def mirror(blocks: Blocks) -> None:
    """Overwrite every entry of freshly made blocks with the one at its sorted index, bit for bit."""
    layout, (data,) = blocks.layout, blocks.buffers
    adjacent = layout.has_adjacent_groups
    if layout.block_size == 1:
        return
    if adjacent and (compiled := _MIRROR.compiled()):
        compiled(teams.address(), *described(blocks, written=True))
        return
    for index, offsets, extents, tied in block_tables(blocks):
        for rows in classes(np.column_stack([extents, tied])):
            if axes := tied_axes(layout, index[rows[0]].tolist()):
                _mirror_alike(data, offsets[rows], tuple(extents[rows[0]].tolist()), axes, adjacent)


def _mirror_alike(data: np.ndarray, offsets: np.ndarray, box: tuple[int, ...], tied: Groups, adjacent: bool) -> None:
    """Mirror blocks of one shape and the same tied axes. `adjacent` says that each group's modes are neighbours."""
    size = math.prod(box)
    if size > batch_entries():
        for at in offsets:
            mirror_array(data[at : at + size].reshape(box), tied)
        return
    step = batch_entries() // size
    for at in range(0, len(offsets), step):
        batch = Batch(data, offsets[at : at + step], np.empty(0), box)
        values = batch.read()
        if adjacent:  # one lookup is quicker than many exchanges
            for axes in tied:
                position = _sorted_position(box[axes[0]], len(axes))
                values = values.reshape(-1, len(position), math.prod(box[axes[-1] + 1 :])).take(position, axis=1)
        else:
            mirror_array(values, tuple(tuple(k + 1 for k in axes) for axes in tied))
        batch.write(values.reshape(batch.shape))


# sum over permutations of axes 0..t = (1 + sum_{s<t} exchange(s, t)) (sum over permutations of axes 0..t-1)
def permutation_sum(array: np.ndarray, groups: Groups) -> np.ndarray:
    for axes in groups:
        for t in range(1, len(axes)):
            total = array + array.swapaxes(axes[0], axes[t])
            for s in range(1, t):
                total += array.swapaxes(axes[s], axes[t])
            array = total
    return array
