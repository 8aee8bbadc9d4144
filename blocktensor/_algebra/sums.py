"""Sums over all entries of the dense tensor, taken from some of its stored blocks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from blocktensor._storage import tuples
from blocktensor._storage.batches import batches
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.symmetry import multiplicity


def _weighted(blocks: Blocks) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Entries in double precision, a row for each box, and how often each box occurs in the dense tensor."""
    layout, wide = blocks.layout, np.promote_types(blocks.dtype, float)
    for batch in batches(blocks):
        values = batch.read().reshape(len(batch.offsets), -1).astype(wide, copy=False)
        yield values, multiplicity(layout, batch.corners // layout.block_size)


def norm(blocks: Blocks) -> float:
    total = 0.0
    for values, weights in _weighted(blocks):
        sizes = np.abs(values)
        if scale := float(sizes.max()):  # squares of very large or small entries would leave the range
            sizes /= scale
            total = math.hypot(total, scale * math.sqrt(np.einsum("ij,ij->i", sizes, sizes) @ weights))
    return total


def inner(left: Blocks, right: Blocks) -> np.ndarray:
    """Both must be cut into batches alike: the same spans, each in one buffer."""
    pairs = zip(_weighted(left), _weighted(right), strict=True)
    return np.sum([np.einsum("ij,ij->i", a, b) @ weights for (a, weights), (b, _) in pairs])


def total(blocks: Blocks) -> np.ndarray:
    return np.sum([values.sum(axis=1) @ weights for values, weights in _weighted(blocks)])


# out[(i, j, ...), s] = rows[0][i, s] rows[1][j, s] ...
def khatri_rao(rows: list[np.ndarray], out: np.ndarray) -> np.ndarray:
    if len(rows) < 2:
        out[...] = rows[0] if rows else 1
        return out
    head = rows[0]
    for factor in rows[1:-1]:
        head = (head[:, None] * factor).reshape(-1, out.shape[1])
    np.multiply(head[:, None], rows[-1], out=out.reshape(len(head), -1, out.shape[1]))
    return out


# H[s, i, j] = sum_R A[i, j, R] prod_{r in R} v[r, s]
def add_hessians(hessians: np.ndarray, blocks: Blocks, index: np.ndarray, vectors: np.ndarray) -> None:
    layout, b, starts = blocks.layout, blocks.layout.block_size, vectors.shape[1]
    for at, block in zip(index.tolist(), blocks.views(index), strict=True):
        pairs = {(at[k], at[t]): (k, t) for k, t in itertools.combinations(range(layout.order), 2)}
        for (i, j), axes in pairs.items():
            rest = [r for mode, r in enumerate(at) if mode not in axes]
            weight = tuples.count_arrangements(rest)
            rows, columns = block.shape[axes[0]], block.shape[axes[1]]
            matrix = np.moveaxis(block, axes, (0, 1)).reshape(rows * columns, -1)
            products = khatri_rao([vectors[r * b : (r + 1) * b] for r in rest], np.empty((matrix.shape[1], starts)))
            part = (products.T @ matrix.T).reshape(starts, rows, columns) * float(weight)
            hessians[:, i * b : i * b + rows, j * b : j * b + columns] += part
            if i != j:
                hessians[:, j * b : j * b + columns, i * b : i * b + rows] += part.swapaxes(1, 2)
