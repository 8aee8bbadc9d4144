"""Two-electron integrals (ij|kl) in PySCF's layouts.

The pair i >= j has the number i(i+1)/2 + j. "s4" is the matrix of pairs, and "s8" its lower triangle by the same rule.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from blocktensor._storage import tuples
from blocktensor._storage.batches import BATCH_ENTRIES, index_chunks
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.packed import PACKED_ORDERS, fill_by_index

PAIR_PACKINGS = ("s4", "s8")
PACKINGS = (*PACKED_ORDERS, *PAIR_PACKINGS)
"""The orders in which unique entries may be listed. Users choose one with `layout=`, but a `Layout` is of blocks."""
PAIRS = ((0, 1), (2, 3))


def length(n: int, order: int, packing: str) -> int:
    """The number of packed entries of a tensor of dimension n."""
    if packing not in PAIR_PACKINGS:
        return tuples.count(n, order)
    return tuples.count(n, 2) ** 2 if packing == "s4" else tuples.count(tuples.count(n, 2), 2)


def pair_number(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    larger = np.maximum(first, second)
    return larger * (larger + 1) // 2 + np.minimum(first, second)


def unpack_s8(values: np.ndarray, out: Blocks) -> None:
    fill_by_index(out, lambda index: values[pair_number(pair_number(*index[:2]), pair_number(*index[2:]))])


def _entries(layout: Layout, data: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Part of the matrix of pairs."""
    a, b = tuples.unrank(rows, layout.shape[0], 2).T[:, :, None]
    c, d = tuples.unrank(columns, layout.shape[2], 2).T[:, None, :]
    if layout.groups != PAIRS:  # all four modes are symmetric, so merge the two sorted pairs
        inner = np.maximum(a, c), np.minimum(b, d)
        a, b, c, d = np.minimum(a, c), np.minimum(*inner), np.maximum(*inner), np.maximum(b, d)
    return data[layout.address([a, b, c, d])]


def _some_rows(count: int, width: int) -> Iterator[np.ndarray]:
    step = max(1, BATCH_ENTRIES // width)
    return (np.arange(at, min(count, at + step)) for at in range(0, count, step))


def pack_s4(layout: Layout, data: np.ndarray) -> np.ndarray:
    height, width = tuples.count(layout.shape[0], 2), tuples.count(layout.shape[2], 2)
    matrix = np.empty((height, width), data.dtype)
    for rows in _some_rows(height, width):
        matrix[rows] = _entries(layout, data, rows, np.arange(width))
    return matrix


@np.errstate(over="ignore")
def pack_s8(layout: Layout, data: np.ndarray) -> tuple[np.ndarray, tuple[int, ...], float]:
    """The triangle, the entry that differs most from its twin with the pairs exchanged, and by how much.

    The difference is relative to the largest entry.
    """
    n, count = layout.shape[0], tuples.count(layout.shape[0], 2)
    values, worst, where, largest = np.empty(tuples.count(count, 2), data.dtype), 0.0, np.zeros(2, np.int64), 0.0
    for rows in _some_rows(count, count):
        columns = np.arange(rows[-1] + 1)
        lower, upper = _entries(layout, data, rows, columns), _entries(layout, data, columns, rows).T
        values[tuples.count(rows[0], 2) : tuples.count(len(columns), 2)] = lower[rows[:, None] >= columns]
        largest = max(largest, float(np.abs(lower).max()), float(np.abs(upper).max()))
        if (gaps := np.abs(lower - upper)).max() > worst:
            row, column = divmod(int(gaps.argmax()), len(columns))
            worst, where = float(gaps.max()), np.array([rows[row], column])
    return values, tuple(tuples.unrank(where, n, 2).ravel().tolist()), worst / (largest or 1)


def check_packing(layout: Layout, packing: str) -> None:
    """Refuse s4 or s8 for a tensor that does not have their symmetry."""
    if packing not in PAIR_PACKINGS:
        return
    if layout.groups not in (PAIRS, ((0, 1, 2, 3),)):
        raise ValueError(
            f"the layout {packing} needs order 4 and the symmetry {PAIRS}, but this tensor has {layout.groups}; "
            "use lex or colex"
        )
    if packing == "s8" and len(set(layout.shape)) > 1:
        raise ValueError(f"the pairs of shape {layout.shape} cannot be exchanged, as s8 needs; use s4")


@np.errstate(over="ignore")
def exchange_gap(layout: Layout, data: np.ndarray) -> float:
    """The largest difference between (ij|kl) and (kl|ij), relative to the largest entry. The shape is a cube."""
    if layout.groups != PAIRS:
        return 0.0
    blocks, gap = Blocks.within(layout, data), 0.0
    for indices in index_chunks(layout, blocks.spans):
        indices = indices[pair_number(*indices.T[:2]) >= pair_number(*indices.T[2:])]
        if len(indices):
            for block, twin in zip(blocks.views(indices), blocks.views(indices[:, [2, 3, 0, 1]]), strict=True):
                gap = max(gap, float(np.abs(block - twin.transpose(2, 3, 0, 1)).max()))
    largest = float(max(data.max(), -data.min()))
    return gap / largest if largest else 0.0
