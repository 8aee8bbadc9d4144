"""Index tables of the packed method. They depend on A's layout and the modes alone, so a process keeps the last few."""

from __future__ import annotations

import functools
import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._product.kernels.form import PanelRows
from blocktensor._storage import tuples
from blocktensor._storage.batches import classes, index_chunks
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import ties

KEPT_BYTES = 64 << 20
KEPT_TABLES = 16
_STEP = 1 << 16
"""Entries of a table that are worked out at a time."""
_ENTRY, _WIDE = 4, 8
"""Bytes of an entry of a table, and of one of NumPy's indices."""
_PARTS = 8
"""A table's rows are put in order in place, in so many ranges of columns."""


@dataclass(frozen=True)
class Tables:
    """Every temporary has its rows block by block, so that consecutive rows gather from a few blocks of the one before.

    `rows` are those of T^(m-1).
    gather[k][r, i] is the row, before contraction k + 1, for row r after it with i inserted.
    kept[r] is the index of row r of the last temporary, with 0 in the contracted modes.
    """

    rows: PanelRows
    gather: list[np.ndarray]
    kept: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in (*self.rows, self.kept, *self.gather))


def _left(source: Layout, done: Sequence[int]) -> list[list[int]]:
    """The modes of each group of A that are not contracted."""
    return [[mode for mode in group if mode not in done] for group in source.groups]


def _group_rows(source: Layout, done: Sequence[int]) -> list[int]:
    pairs = zip(source.groups, _left(source, done), strict=True)
    return [tuples.count(source.shape[group[0]], len(left)) for group, left in pairs]


def row_counts(source: Layout, modes: Sequence[int]) -> list[int]:
    """The rows of the temporary after each contraction."""
    return [math.prod(_group_rows(source, modes[: k + 1])) for k in range(len(modes))]


def _gather_bytes(source: Layout, modes: Sequence[int]) -> int:
    rows = row_counts(source, modes)
    return _ENTRY * sum(source.shape[mode] * count for mode, count in zip(modes[1:], rows[1:], strict=True))


def table_bytes(source: Layout, modes: Sequence[int]) -> int:
    rest, rows = source.without(modes[0]), row_counts(source, modes)
    panel_rows = _ENTRY * rows[0] + (_WIDE + _ENTRY * rest.order) * (rest.n_blocks + 1)
    kept = _ENTRY * source.order * rows[-1]
    return _gather_bytes(source, modes) + panel_rows + kept


def building_bytes(source: Layout, modes: Sequence[int]) -> int:
    """A bound on the temporaries of building the tables."""
    rest, rows = source.without(modes[0]), row_counts(source, modes)
    ranks = _ENTRY * (rows[0] + 2 * rows[1]) if len(modes) > 1 else 0
    parts = (
        2 * _ENTRY * -(-source.shape[mode] // _PARTS) * count for mode, count in zip(modes[1:], rows[1:], strict=True)
    )
    insertions = _gather_bytes(source, modes) if len(source.groups) > 1 else 0
    one_step = _WIDE * (rest.order + 5) * min(rows[0], max(_STEP, rest.block_entries))
    one_block = 2 * rest.block_entries + _WIDE * rest.order * min(rows[0], rest.block_entries)
    return ranks + insertions + max(one_step + one_block, *parts, 0)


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


def _listed(source: Layout, done: Sequence[int], kept: np.ndarray | None) -> tuple[PanelRows, np.ndarray]:
    """The rows after these contractions, and which of them has each rank in colex order. It fills `kept`, if given.

    In that order A's first group varies slowest.
    """
    layout, left = functools.reduce(Layout.without, sorted(done, reverse=True), source), _left(source, done)
    rows, modes = _new_rows(layout), sorted(mode for group in left for mode in group)
    ranked = kept is None or len(done) > 1  # a product in one mode gathers nothing
    row_of = np.zeros(layout.n_unique if ranked else 0, np.int32)
    for own, index in _by_block(layout, rows) if modes else ():
        by_mode, ranks = dict(zip(modes, index, strict=True)), np.zeros(own.shape, np.int64)
        if ranked:
            for group, count in zip(left, _group_rows(source, done), strict=True):
                if group:
                    ranks = ranks * count + tuples.rank([by_mode[mode] for mode in group], source.shape[group[0]])
            row_of[ranks] = own
        if kept is not None:
            for mode, values in by_mode.items():
                kept[own, mode] = values
    return rows, row_of


def _gather_tables(source: Layout, modes: tuple[int, ...]) -> list[np.ndarray]:
    """`Tables.gather`, if the rows were in colex order."""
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


def _build(source: Layout, modes: tuple[int, ...]) -> Tables:
    kept = np.zeros((row_counts(source, modes)[-1], source.order), np.int32)
    levels = (_listed(source, modes[:k], kept if k == len(modes) else None) for k in range(1, len(modes) + 1))
    (rows, before), gather = next(levels), _gather_tables(source, modes)
    for table, (_, row_of) in zip(gather, levels, strict=True):
        for part in np.array_split(table, _PARTS, axis=1):
            part[row_of] = before[part]
        before = row_of
    return Tables(rows, gather, kept)
