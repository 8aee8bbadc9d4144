"""Blocks from packed entries that can only be read a window at a time, as from a compressed file."""

from __future__ import annotations

import itertools
import math

import numpy as np

from blocktensor._storage import pairs
from blocktensor._storage.batches import batch_entries, each_block
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.dense_in_windows import Read
from blocktensor._storage.packed import fill_by_index
from blocktensor._storage.symmetry import mirror


def fill(read: Read, shape: tuple[int, ...], packing: str, out: Blocks) -> None:
    """`shape` is that of the array in the file: a matrix of pairs, or a vector with any further axes of length 1."""
    if packing in pairs.MATRICES and shape == pairs.packed_shape(out.layout, packing):
        _from_matrix(read, out)
    else:
        fill_by_index(out, lambda index: _gathered(read, shape, pairs.places(out.layout, packing, index)))


def _gathered(read: Read, shape: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    """The entries of a vector at these places. Those that lie within a batch of each other are read together."""
    wanted, inverse = np.unique(places, return_inverse=True)
    found = []
    for own in np.split(wanted, np.flatnonzero(np.diff(wanted // batch_entries())) + 1):
        window = tuple(slice(own[0], own[-1] + 1) if n == math.prod(shape) else slice(0, 1) for n in shape)
        found.append(read(window).reshape(-1)[own - own[0]])
    return np.concatenate(found)[inverse].reshape(places.shape)


def _from_matrix(read: Read, out: Blocks) -> None:
    """Blocks that differ only in their last two indices share their rows, so these are read once for all."""
    size = out.layout.block_size
    for leading, same_rows in itertools.groupby(each_block(out), key=lambda item: item[0][:-2]):
        blocks, columns = [], []
        for index, block in same_rows:
            k, l = (index[axis] * size + np.arange(block.shape[axis]) for axis in (-2, -1))  # noqa: E741
            blocks.append(block if block.ndim == 4 else block[:, None])
            columns.append(pairs.pair_number(k[:, None], l))
        left, right = int(columns[0].min()), int(columns[-1].max()) + 1
        height, step = len(blocks[0]), max(1, batch_entries() // (right - left))
        for j in range(blocks[0].shape[1]):
            first, count = leading[0] * size, height
            if len(leading) == 2:  # the pairs i <= j are neighbours
                last = leading[1] * size + j
                first, count = int(pairs.pair_number(first, last)), min(height, last - first + 1)
            for top in range(0, count, step):
                rows = read((slice(first + top, first + min(top + step, count)), slice(left, right)))
                for block, own in zip(blocks, columns, strict=True):
                    block[top : top + len(rows), j] = rows[:, own - left]
    mirror(out)
