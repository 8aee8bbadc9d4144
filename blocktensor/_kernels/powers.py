"""Powers v^k = v (x) ... (x) v of vectors: their weighted sum, and a tensor as a matrix between them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from blocktensor._checks import no_overflow
from blocktensor._storage import tuples
from blocktensor._storage.batches import BATCH_ENTRIES, batches, index_chunks
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.packed import unpack
from blocktensor._storage.symmetry import mirror, multiplicity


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
        return columns[self.layout.address(list(self.index.T))] * self.roots[:, None]


# out[L, c] += sum_R A[L, R] columns[R, c], where L and R run over the stored entries of `left` and `right`
def add_flattened(left: Layout, right: Layout, columns: np.ndarray, out: np.ndarray, blocks: Blocks) -> None:
    order = blocks.layout.order
    for index in index_chunks(blocks.layout, blocks.spans):
        views = list(blocks.views(index))
        for own in map(list, itertools.combinations(range(order), left.order)):
            rest = [axis for axis in range(order) if axis not in own]
            # Of axes with equal block indices, the earlier go to L: the other choices give the same block again.
            later = np.array([axis for axis in own if axis - 1 in rest], int)
            (chosen,) = np.nonzero((index[:, later] > index[:, later - 1]).all(axis=1))
            lefts, rights = index[chosen][:, own], index[chosen][:, rest]
            rows, inner = left.extents(lefts).prod(axis=1), right.extents(rights).prod(axis=1)
            places = zip(
                chosen, left.offset(lefts), rows, right.offset(rights), inner, multiplicity(right, rights), strict=True
            )
            for k, top, height, start, width, weight in places:
                matrix = views[k].transpose(own + rest).reshape(height, width)
                out[top : top + height] += weight * (matrix @ columns[start : start + width])
