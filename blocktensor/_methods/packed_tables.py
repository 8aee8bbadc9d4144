"""Index tables of the packed method. They depend on A's layout alone, so a process keeps the last few."""

from __future__ import annotations

import threading
from dataclasses import dataclass

import numpy as np

from blocktensor._storage import tuples
from blocktensor._storage.batches import classes, index_chunks
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import ties

KEPT_BYTES = 64 << 20
_STEP = 1 << 16


@dataclass(frozen=True)
class Tables:
    """T^(m-1) has its rows block by block; deeper temporaries have theirs in colex order.

    Block q has rows first[q]..first[q+1]-1, and row r is entry inner[r] of its block.
    gather[k][r, i] is the row of T^(k+1) for row r of T^(k) with i inserted.
    `order` lists the rows of T^(m-2) block by block, in which order they read T^(m-1) a block at a time.
    """

    first: np.ndarray
    inner: np.ndarray
    gather: list[np.ndarray]
    order: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in (self.first, self.inner, self.order, *self.gather))


def table_bytes(rest: Layout) -> int:
    """A bound on the tables and on the temporaries of building them."""
    n, k = rest.shape[0], rest.order
    gather = (4 * n + 20) * sum(tuples.count(n, t) for t in range(k))
    building = 4 * rest.n_unique + 40 * min(rest.n_unique, max(_STEP, rest.block_entries)) + 2 * rest.block_entries
    return gather + 4 * rest.n_unique + 16 * rest.n_blocks + building + 8 * k * min(rest.n_unique, rest.block_entries)


_lock = threading.Lock()
_kept: dict[Layout, Tables] = {}


def tables_for(rest: Layout) -> Tables:
    with _lock:  # a second thread waits, and does not build a copy
        tables = _kept.pop(rest, None)
        if tables is None:
            while _kept and (len(_kept) > 16 or sum(old.nbytes for old in _kept.values()) > KEPT_BYTES):
                del _kept[next(iter(_kept))]
            tables = _build(rest)
        _kept[rest] = tables
        return tables


def _sorted_entries(box: list[int], tied: list[bool]) -> np.ndarray:
    """Flat positions in a block of the entries whose index is sorted."""
    keep, grid = np.ones(box, bool), np.indices(box, sparse=True)
    for k in np.flatnonzero(tied):
        keep &= grid[k - 1] <= grid[k]
    return np.flatnonzero(keep)


def _rows_by_block(rest: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`first` and `inner` of `Tables`, and the row for each colex rank."""
    n, b = rest.shape[0], rest.block_size
    first, inner = np.zeros(rest.n_blocks + 1, np.int64), np.empty(rest.n_unique, np.int32)
    row_of, done = np.empty(rest.n_unique, np.int32), 0
    for index in index_chunks(rest, ((0, rest.n_blocks),)):
        extents, tied = rest.extents(index), ties(rest, index)
        kinds = list(classes(np.column_stack([extents, tied])))
        starts, sizes = first[done : done + len(index) + 1], np.ones(len(index), np.int64)
        run = np.zeros(len(index), np.int64)
        for k in range(rest.order):  # a run of t tied axes of extent e has count(e, t) sorted entries
            run = run * tied[:, k] + 1
            sizes = sizes * (extents[:, k] + run - 1) // run
        starts[1:] = starts[0] + np.cumsum(sizes)
        for alike in kinds:
            box = extents[alike[0]].tolist()
            entries = _sorted_entries(box, tied[alike[0]].tolist())
            within, step = np.unravel_index(entries, box), max(1, _STEP // len(entries))
            for at in range(0, len(alike), step):
                chosen = alike[at : at + step]
                rows = starts[chosen, None] + np.arange(len(entries))
                ranks = np.zeros(rows.shape, np.int64)
                for k, offsets in enumerate(within):
                    ranks += tuples.counts(n, k + 1)[index[chosen, k, None] * b + offsets]
                inner[rows], row_of[ranks] = entries, rows
        done += len(index)
    return first, inner, row_of


def _build(rest: Layout) -> Tables:
    first, inner, row_of = _rows_by_block(rest)
    order = np.argsort(_rows_by_block(rest.without(0))[2]) if rest.order > 1 else np.zeros(1)
    gather = tuples.insertion_tables(rest.shape[0], rest.order - 1)
    flat = gather[-1].reshape(-1)
    for at in range(0, len(flat), _STEP):
        flat[at : at + _STEP] = row_of.take(flat[at : at + _STEP])
    return Tables(first, inner, gather, order.astype(np.int32))
