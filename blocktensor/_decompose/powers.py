"""Powers v^k = v (x) ... (x) v of vectors: their weighted sum, and a tensor as a matrix between them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from blocktensor._checks import no_overflow
from blocktensor._shortcuts.kernels import Chunk, batch_sums, cached_entries
from blocktensor._storage import tuples
from blocktensor._storage.batches import batch_entries, batches, index_chunks
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.packed import unpack
from blocktensor._storage.symmetry import mirror, multiplicity, ties

_COPIES_OF_A_BATCH, _COPIES_OF_PRODUCTS = 4, 3
"""The sums, a share of them and their rounded copy; the factors' rows and their products."""
_SPLITS_AT_ONCE = 256
"""Whose places in a flattening are looked up together."""


@np.errstate(all="ignore")
def fill_sum(weights: np.ndarray, vectors: np.ndarray, out: Blocks) -> None:
    terms = Chunk(weights, [vectors] * out.layout.order)
    for batch in batches(out):
        batch.write(no_overflow(batch_sums(terms, batch, vectors.dtype).astype(out.dtype, copy=False)))
    mirror(out)


def sum_scratch(layout: Layout, vectors: np.ndarray) -> int:
    """A bound on the bytes that `fill_sum` holds beside the blocks."""
    entries = min(batch_entries(), layout.n_entries)
    products = min(max(cached_entries(), 2 * entries), 2 * entries * vectors.shape[1])
    return (_COPIES_OF_A_BATCH * entries + _COPIES_OF_PRODUCTS * products) * vectors.itemsize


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


@functools.lru_cache(maxsize=64)
def _splits(tied: tuple[bool, ...], count: int) -> list[list[int]]:
    """The ways to choose `count` axes of a stored block. Each is given as all the axes, with the chosen ones first.

    An axis is `tied` if it has the same block index as the one before it. The block is symmetric in each set of tied
    axes, so all that matters is how many of a set are chosen. At a high order that leaves few of the C(m, count) ways.
    """
    firsts = [axis for axis, is_tied in enumerate(tied) if not is_tied]
    partial: list[tuple[list[int], list[int]]] = [([], [])]
    for first, stop in itertools.pairwise([*firsts, len(tied)]):
        partial = [
            ([*chosen, *range(first, cut)], [*others, *range(cut, stop)])
            for chosen, others in partial
            for cut in range(first, stop + 1)
            if len(chosen) + cut - first <= count and len(others) + stop - cut <= len(tied) - count
        ]
    return [chosen + others for chosen, others in partial]


def _split_blocks(blocks: Blocks, count: int) -> Iterator[tuple[list[int], np.ndarray]]:
    """The index and the entries of each block, transposed for each of its splits."""
    for index in index_chunks(blocks.layout, blocks.spans):
        all_tied = ties(blocks.layout, index).tolist()
        for at, tied, block in zip(index.tolist(), all_tied, blocks.views(index), strict=True):
            for axes in _splits(tuple(tied), count):
                yield [at[axis] for axis in axes], block.transpose(axes)


# out[L, c] += sum_R A[L, R] columns[R, c], where L and R run over the stored entries of `left` and `right`
def add_flattened(left: Layout, right: Layout, columns: np.ndarray, out: np.ndarray, blocks: Blocks) -> None:
    remaining = _split_blocks(blocks, left.order)
    while some := list(itertools.islice(remaining, _SPLITS_AT_ONCE)):
        index = np.array([at for at, _ in some])
        lefts, rights = index[:, : left.order], index[:, left.order :]
        places = zip(
            some,
            left.offset(lefts).tolist(),
            left.extents(lefts).prod(axis=1).tolist(),
            right.offset(rights).tolist(),
            multiplicity(right, rights).tolist(),
            strict=True,
        )
        for (_, block), first_row, height, first_column, weight in places:
            matrix = block.reshape(height, -1)
            product = matrix @ columns[first_column : first_column + matrix.shape[1]]
            out[first_row : first_row + height] += weight * product
