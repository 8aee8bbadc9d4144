"""Index tables of the packed method. They depend on A's layout and the modes alone, so a process keeps the last few."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._kernels.form import PanelRows
from blocktensor._storage import tuples
from blocktensor._storage.batches import classes, index_chunks
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import ties

KEPT_BYTES = 64 << 20
KEPT_TABLES = 16
_STEP = 1 << 16
"""Entries of a table that are worked out at a time."""


@dataclass(frozen=True)
class Tables:
    """T^(m-1) has its rows block by block, as `rows` says.

    Deeper temporaries have theirs in colex order within each group, and A's first group varies slowest.
    gather[k][r, i] is the row, before contraction k + 1, for row r after it with i inserted.
    `order` lists the rows of T^(m-2) block by block, in which order they read T^(m-1) a block at a time.
    kept[r] is the index of row r of the last temporary, with 0 in the contracted modes.
    """

    rows: PanelRows
    gather: list[np.ndarray]
    order: np.ndarray
    kept: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in (*self.rows, self.order, self.kept, *self.gather))


def _left(source: Layout, done: Sequence[int]) -> list[list[int]]:
    """The modes of each group of A that are not contracted."""
    return [[mode for mode in group if mode not in done] for group in source.groups]


def _group_rows(source: Layout, done: Sequence[int]) -> list[int]:
    pairs = zip(source.groups, _left(source, done), strict=True)
    return [tuples.count(source.shape[group[0]], len(left)) for group, left in pairs]


def row_counts(source: Layout, modes: Sequence[int]) -> list[int]:
    """The rows of the temporary after each contraction."""
    return [math.prod(_group_rows(source, modes[: k + 1])) for k in range(len(modes))]


def table_bytes(source: Layout, modes: Sequence[int]) -> int:
    """A bound on the tables and on the temporaries of building them."""
    rest, rows, entry, wide = source.without(modes[0]), row_counts(source, modes), 4, 8
    gather = entry * sum(source.shape[mode] * count for mode, count in zip(modes[1:], rows[1:], strict=True))
    panel_rows = entry * rows[0] + (wide + entry * rest.order) * (rest.n_blocks + 1)
    order = (entry + wide) * sum(rows[1:2])
    kept = entry * source.order * rows[-1]
    row_of_rank = entry * rows[0] if len(modes) > 1 else 0
    insertions = gather if len(source.groups) > 1 else 0
    one_step = wide * (rest.order + 5) * min(rows[0], max(_STEP, rest.block_entries))
    one_block = 2 * rest.block_entries + wide * rest.order * min(rows[0], rest.block_entries)
    return gather + panel_rows + order + kept + row_of_rank + insertions + one_step + one_block


_lock = threading.Lock()
_kept: dict[tuple[Layout, tuple[int, ...]], Tables] = {}


def tables_for(source: Layout, modes: tuple[int, ...]) -> Tables:
    with _lock:  # a second thread waits, and does not build a copy
        tables = _kept.pop((source, modes), None)
        if tables is None:
            while _kept and (len(_kept) > KEPT_TABLES or sum(old.nbytes for old in _kept.values()) > KEPT_BYTES):
                del _kept[next(iter(_kept))]
            tables = _build(source, modes)
        _kept[source, modes] = tables
        return tables


def _sorted_entries(layout: Layout, box: list[int], tied: list[bool]) -> np.ndarray:
    """Flat positions in a block of the entries whose index is sorted."""
    keep, grid = np.ones(box, bool), np.indices(box, sparse=True)
    for group in layout.groups:
        for before, mode in itertools.pairwise(group):
            if tied[mode]:
                keep &= grid[before] <= grid[mode]
    return np.flatnonzero(keep)


def _by_block(layout: Layout, rows: PanelRows) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Fill `rows`, and yield them a few at a time with their index in each mode."""
    done = 0
    for index in index_chunks(layout, ((0, layout.n_blocks),)):
        extents, tied, sizes = layout.extents(index), ties(layout, index), np.ones(len(index), np.int64)
        for group in layout.groups:
            run = np.zeros(len(index), np.int64)
            for mode in group:  # a run of t tied axes of extent e has count(e, t) sorted entries
                run = run * tied[:, mode] + 1
                sizes = sizes * (extents[:, mode] + run - 1) // run
        starts = rows.first[done : done + len(index) + 1]
        starts[1:], rows.others[done : done + len(index)] = starts[0] + np.cumsum(sizes), index
        for alike in classes(np.column_stack([extents, tied])):
            box = extents[alike[0]].tolist()
            entries = _sorted_entries(layout, box, tied[alike[0]].tolist())
            within, step = np.unravel_index(entries, box), max(1, _STEP // len(entries))
            for at in range(0, len(alike), step):
                chosen = alike[at : at + step]
                own = starts[chosen, None] + np.arange(len(entries))
                rows.inner[own] = entries
                yield own, [index[chosen, k, None] * layout.block_size + offsets for k, offsets in enumerate(within)]
        done += len(index)


def _new_rows(layout: Layout) -> PanelRows:
    others, first = np.empty((layout.n_blocks, layout.order), np.int32), np.zeros(layout.n_blocks + 1, np.int64)
    return PanelRows(others, first, np.empty(layout.n_unique, np.int32))


def _ranked(source: Layout, done: Sequence[int], layout: Layout, rows: PanelRows) -> Iterator[tuple[np.ndarray, ...]]:
    """Like `_by_block` for the `layout` of the modes that are left, but with the rows' ranks in colex order."""
    left = _left(source, done)
    axis = {mode: k for k, mode in enumerate(sorted(mode for group in left for mode in group))}
    for own, index in _by_block(layout, rows):
        ranks = np.zeros(own.shape, np.int64)
        for group, count in zip(left, _group_rows(source, done), strict=True):
            if group:
                ranks = ranks * count + tuples.rank([index[axis[mode]] for mode in group], source.shape[group[0]])
        yield own, ranks


def _gather_tables(source: Layout, modes: tuple[int, ...]) -> list[np.ndarray]:
    """`Tables.gather`, if T^(m-1) too were in colex order."""
    tables: list[np.ndarray] = []
    insertions: dict[int, list[np.ndarray]] = {}
    for k, mode in enumerate(modes[1:], 2):
        g, n, counts = source.groups.index(source.group_of(mode)), source.shape[mode], _group_rows(source, modes[:k])
        length = len(_left(source, modes[:k])[g])
        if g not in insertions:
            insertions[g] = tuples.insertion_tables(n, length)
        table, slower, faster = insertions[g][length], math.prod(counts[:g]), math.prod(counts[g + 1 :])
        if slower * faster > 1:
            others = np.arange(slower)[:, None] * (tuples.count(n, length + 1) * faster) + np.arange(faster)
            table = (others.astype(np.int32)[:, None, :, None] + table[:, None] * np.int32(faster)).reshape(-1, n)
        tables.append(table)
    return tables


def _kept_index(source: Layout, modes: tuple[int, ...]) -> np.ndarray:
    counts = _group_rows(source, modes)
    kept = np.zeros((math.prod(counts), source.order), np.int32)
    for at in range(0, len(kept), _STEP):
        ranks = np.unravel_index(np.arange(at, min(len(kept), at + _STEP)), counts)
        for group, own in zip(_left(source, modes), ranks, strict=True):
            if group:
                kept[at : at + _STEP, group] = tuples.unrank(own, source.shape[group[0]], len(group))
    return kept


def _build(source: Layout, modes: tuple[int, ...]) -> Tables:
    rest = source.without(modes[0])
    rows = _new_rows(rest)
    if len(modes) == 1:
        kept = np.zeros((rest.n_unique, source.order), np.int32)
        for own, index in _by_block(rest, rows):
            for axis, values in enumerate(index):
                kept[own, axis + (axis >= modes[0])] = values
        return Tables(rows, [], np.zeros(0, np.int32), kept)
    row_of = np.empty(rest.n_unique, np.int32)
    for own, ranks in _ranked(source, modes[:1], rest, rows):
        row_of[ranks] = own
    second = rest.without(modes[1] - (modes[1] > modes[0]))
    order = np.zeros(second.n_unique, np.int32)
    for own, ranks in _ranked(source, modes[:2], second, _new_rows(second)) if second.order else ():
        order[own] = ranks
    gather = _gather_tables(source, modes)
    flat = gather[0].reshape(-1)
    for at in range(0, len(flat), _STEP):
        flat[at : at + _STEP] = row_of.take(flat[at : at + _STEP])
    return Tables(rows, gather, order, _kept_index(source, modes))
