"""Powers v^k = v (x) ... (x) v of vectors: their weighted sum, and a tensor as a matrix between them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from blocktensor._checks import no_overflow
from blocktensor._storage import tuples
from blocktensor._storage.batches import BATCH_ENTRIES, batches, classes, index_chunks
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.packed import unpack
from blocktensor._storage.symmetry import mirror, multiplicity, ties

_SPLITS_AT_ONCE = 1024
"""Whose places in a flattening are looked up together."""


def _products(factors: Sequence[np.ndarray]) -> np.ndarray:
    """out[box, (i, j, ...), t] = factors[0][box, i, t] factors[1][box, j, t] ..."""
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(b), -1, b.shape[2]), factors)


# A[L, R] = sum_t (weights[t] prod_{i in L} vectors[i, t]) prod_{j in R} vectors[j, t]
@np.errstate(all="ignore")
def fill_sum(weights: np.ndarray, vectors: np.ndarray, out: Blocks) -> None:
    half = out.layout.order // 2
    for batch in batches(out):
        boxes, total = len(batch.offsets), np.zeros(batch.shape, vectors.dtype)
        index = [i.reshape(boxes, -1) for i in batch.coordinates()]
        step = max(1, BATCH_ENTRIES // (boxes * int(np.prod(batch.box[half:]))))
        for terms in (slice(at, at + step) for at in range(0, len(weights), step)):
            rows = [vectors[i, terms] for i in index]
            left = _products([weights[None, None, terms], *rows[:half]])
            total += (left @ _products(rows[half:]).mT).reshape(batch.shape)
        batch.write(no_overflow(total.astype(out.dtype, copy=False)))
    mirror(out)


class Monomials:
    """Coordinates for symmetric tensors of one order in which inner products are those of the dense tensors.

    A coordinate is a unique entry, in colex order, times the root of how often it occurs.
    """

    def __init__(self, n: int, order: int, block_size: int) -> None:
        self.layout = Layout.of((n,) * order, None, block_size)
        self.index = tuples.unrank(np.arange(self.layout.n_unique), n, order)
        self.roots = np.sqrt(multiplicity(self.layout, self.index))

    @property
    def dimension(self) -> int:
        return self.layout.shape[0]

    def __len__(self) -> int:
        return len(self.index)

    def of(self, vectors: np.ndarray) -> np.ndarray:
        """The coordinates of v^k for each column v."""
        return functools.reduce(np.multiply, (vectors[i] for i in self.index.T), self.roots[:, None])

    def to_blocks(self, columns: np.ndarray) -> np.ndarray:
        """Each column as the stored entries of a tensor."""
        places = np.empty(self.layout.n_entries)
        unpack(np.arange(len(self), dtype=float), "colex", Blocks.within(self.layout, places))
        return (columns / self.roots[:, None])[places.astype(int)]

    def from_blocks(self, columns: np.ndarray) -> np.ndarray:
        """The reverse of `to_blocks`."""
        return columns[self.layout.address(list(self.index.T))] * self.roots[:, None]


def _splits(tied: Sequence[bool], count: int) -> Iterator[list[int]]:
    """The ways to choose `count` axes of a stored block. Each is given as all the axes, with the chosen ones first.

    An axis is `tied` if it has the same block index as the one before it. The block is symmetric in such axes, so only
    the choices that take the earlier ones are listed: at order m there may be m of them, and not C(m, m / 2).
    """

    def extend(chosen: list[int], others: list[int]) -> Iterator[list[int]]:
        axis = len(chosen) + len(others)
        if axis == len(tied):
            yield chosen + others
            return
        if len(chosen) < count and not (tied[axis] and axis - 1 in others):
            yield from extend([*chosen, axis], others)
        if len(others) < len(tied) - count:
            yield from extend(chosen, [*others, axis])

    return extend([], [])


def _blocks_and_splits(blocks: Blocks, count: int) -> Iterator[tuple[np.ndarray, list[list[int]]]]:
    """The indices of a few blocks that have the same ties, and a few of their splits, until all pairs are given."""
    for index in index_chunks(blocks.layout, blocks.spans):
        tied = ties(blocks.layout, index)
        for alike in classes(tied):
            all_splits = _splits(tied[alike[0]].tolist(), count)
            while splits := list(itertools.islice(all_splits, _SPLITS_AT_ONCE)):
                step = _SPLITS_AT_ONCE // len(splits)
                for at in range(0, len(alike), step):
                    yield index[alike[at : at + step]], splits


# out[L, c] += sum_R A[L, R] columns[R, c], where L and R run over the stored entries of `left` and `right`
def add_flattened(left: Layout, right: Layout, columns: np.ndarray, out: np.ndarray, blocks: Blocks) -> None:
    for index, splits in _blocks_and_splits(blocks, left.order):
        split_index = index[:, splits].reshape(-1, blocks.layout.order)
        lefts, rights = split_index[:, : left.order], split_index[:, left.order :]
        places = zip(
            itertools.product(blocks.views(index), splits),
            left.offset(lefts).tolist(),
            left.extents(lefts).prod(axis=1).tolist(),
            right.offset(rights).tolist(),
            multiplicity(right, rights).tolist(),
            strict=True,
        )
        for (block, axes), first_row, height, first_column, weight in places:
            matrix = block.transpose(axes).reshape(height, -1)
            product = matrix @ columns[first_column : first_column + matrix.shape[1]]
            out[first_row : first_row + height] += weight * product
