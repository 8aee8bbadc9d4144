"""Cut a moment into parts of even work, by halving the staircase of its blocks; see `patches` for the words.

A task forms the products of its rows and of its columns, and multiplies each row by each column. The multiplying
outweighs the forming most where a part is square, so each cut goes across the longer side.
"""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blocktensor import _checks as check
from blocktensor._stats.patches import first_ranks, halves
from blocktensor._storage import tuples
from blocktensor._storage.blocks import Spans
from blocktensor._storage.layout import Layout

_MOST_COLUMN_BLOCKS = 1 << 20
"""Blocks of half the order. They are listed to cut the work, and a tensor with this many has over 10^10 blocks."""
_FREE_CUMULANT_ORDER = 8
_MOST_CUMULANT_TERMS = 1 << 26
"""Above that order, a cumulant may have this many products to subtract, which take under a minute."""
_ENTRIES_PER_SUBSET = 1000
"""Listing a subset of the modes, at this order and the lower ones, counts as this many entries."""


def check_size(layout: Layout, is_cumulant: bool) -> None:
    _, column_layout = halves(layout)
    if column_layout.n_blocks > _MOST_COLUMN_BLOCKS:
        raise check.TooLargeError(
            f"{check.describe(layout)} has {layout.n_blocks:,} blocks, too many to compute; "
            "lower the order, use fewer variables, or raise the block size"
        )
    subsets = 2 ** (layout.order - 1)
    terms = subsets * (layout.n_entries + _ENTRIES_PER_SUBSET)
    if is_cumulant and layout.order > _FREE_CUMULANT_ORDER and terms > _MOST_CUMULANT_TERMS:
        raise check.TooLargeError(
            f"a cumulant of order {layout.order} has {subsets:,} terms for each of {layout.n_entries:,} stored "
            "entries, too many to compute; lower the order or the block size, or use fewer variables"
        )


class Part(NamedTuple):
    """The blocks that one task makes, with a span for each column block, and how many unique entries they have."""

    spans: Spans
    unique: int


def _run_lengths(blocks: np.ndarray) -> np.ndarray:
    """For each mode of each block index, how many modes up to this one have the same index."""
    runs = np.ones_like(blocks)
    for mode in range(1, blocks.shape[1]):
        tied = blocks[:, mode] == blocks[:, mode - 1]
        runs[tied, mode] = runs[tied, mode - 1] + 1
    return runs


def _unique_entries(extents: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Of each block. A run of k equal indices has e (e + 1) ... (e + k - 1) / k! sorted tuples, at extent e."""
    return ((extents + runs - 1) / runs).prod(axis=1)


def _before_each(amounts: np.ndarray) -> np.ndarray:
    return np.append(0, amounts.cumsum())


class _Staircase:
    """Counts the entries in a rectangle: a range of row blocks by a range of column blocks."""

    def __init__(self, layout: Layout) -> None:
        row_layout, column_layout = halves(layout)
        row_blocks = row_layout.indices()
        row_extents = row_layout.extents(row_blocks)
        row_runs = _run_lengths(row_blocks)
        rows_in_block = _unique_entries(row_extents, row_runs)
        self.n_row_blocks = len(row_blocks)
        self.rows_before = _before_each(rows_in_block)
        self.stored_rows_before = _before_each(row_extents.prod(axis=1))

        column_blocks = column_layout.indices()
        column_blocks = column_blocks[np.argsort(-column_blocks[:, 0], kind="stable")]
        column_extents = column_layout.extents(column_blocks)
        self.columns_in_block = _unique_entries(column_extents, _run_lengths(column_blocks))
        self.widths = column_extents.prod(axis=1)
        self.first_ranks = first_ranks(layout, column_blocks)

        # A column block is stored with the row blocks before `heights`. From `tied_from` on, these end in the index
        # that it begins with, so that two runs of equal indices join, and only a share of the pairs are sorted.
        first_indices = column_blocks[:, 0]
        row_blocks_below = tuples.counts(layout.grid[0], row_layout.order)
        self.tied_from = row_blocks_below[first_indices]
        self.heights = row_blocks_below[first_indices + 1]
        self.first_runs = (column_blocks == first_indices[:, None]).sum(axis=1)
        self.tied_rows_before = np.zeros((column_layout.order + 1, self.n_row_blocks + 1))
        if row_layout.order:
            extent, last_run = row_extents[:, -1], row_runs[:, -1]
            share = np.ones(self.n_row_blocks)
            for run in range(1, column_layout.order + 1):
                share *= (extent + last_run + run - 1) / (last_run + run) * run / (extent + run - 1)
                self.tied_rows_before[run] = _before_each(rows_in_block * share)

    def _stops(self, rows: range, columns: slice) -> np.ndarray:
        return np.minimum(self.heights[columns], rows.stop)

    def unique(self, rows: range, columns: slice) -> np.ndarray:
        """For each of these column blocks."""
        stops = np.maximum(self._stops(rows, columns), rows.start)
        tied_from = np.minimum(np.maximum(self.tied_from[columns], rows.start), stops)
        runs = self.first_runs[columns]
        apart = self.rows_before[tied_from] - self.rows_before[rows.start]
        tied = self.tied_rows_before[runs, stops] - self.tied_rows_before[runs, tied_from]
        return (apart + tied) * self.columns_in_block[columns]

    def parts(self, rows: range, columns: slice, most_unique: float, most_stored: int) -> Iterator[Part]:
        """Halve a rectangle until its parts are within both bounds, or are single blocks."""
        rows = range(rows.start, min(rows.stop, int(self.heights[columns.start])))
        n_columns = int(np.count_nonzero(self.heights[columns] > rows.start))
        columns = slice(columns.start, columns.start + n_columns)
        stops = self._stops(rows, columns)

        unique_so_far = self.unique(rows, columns).cumsum()
        unique = round(unique_so_far[-1])
        stored_rows = self.stored_rows_before[stops] - self.stored_rows_before[rows.start]
        stored = int(stored_rows @ self.widths[columns])
        count = math.ceil(max(unique / most_unique, stored / most_stored))
        if count == 1 or len(rows) * n_columns == 1:
            firsts = self.first_ranks[columns]
            spans = zip((firsts + rows.start).tolist(), (firsts + stops).tolist(), strict=True)
            yield Part(tuple(sorted(spans)), unique)
            return

        first_half = unique * (count // 2) / count
        height = self.rows_before[rows.stop] - self.rows_before[rows.start]
        is_wide = self.columns_in_block[columns].sum() > height
        if len(rows) == 1 or (is_wide and n_columns > 1):
            middle = columns.start + 1 + int(np.abs(unique_so_far[:-1] - first_half).argmin())
            yield from self.parts(rows, slice(columns.start, middle), most_unique, most_stored)
            yield from self.parts(rows, slice(middle, columns.stop), most_unique, most_stored)
        else:
            middle = self._middle_row_block(rows, columns, first_half)
            yield from self.parts(range(rows.start, middle), columns, most_unique, most_stored)
            yield from self.parts(range(middle, rows.stop), columns, most_unique, most_stored)

    def _middle_row_block(self, rows: range, columns: slice, wanted: float) -> int:
        """The cut above which the unique entries come nearest to `wanted`. It leaves a row block on either side."""

        def excess(middle: int) -> float:
            return float(self.unique(range(rows.start, middle), columns).sum()) - wanted

        cuts = rows[1:]
        first_too_large = bisect.bisect(cuts, 0.0, key=excess)
        neighbours = cuts[max(0, first_too_large - 1) : first_too_large + 1]
        return min(neighbours, key=lambda middle: abs(excess(middle)))


@functools.lru_cache(maxsize=16)
def cut(layout: Layout, tasks: int, most_stored: int) -> tuple[Part, ...]:
    """Parts with at most ``1 / tasks`` of the unique entries and `most_stored` entries each, or with a single block.

    The largest come first, so that threads which take them in order end at about the same time.
    """
    staircase = _Staircase(layout)
    rows = range(staircase.n_row_blocks)
    columns = slice(0, len(staircase.heights))
    parts = staircase.parts(rows, columns, layout.n_unique / tasks, most_stored)
    return tuple(sorted(parts, key=lambda part: -part.unique))


def most_unique_in_a_block(layout: Layout) -> int:
    """The fullest block has its modes spread over the block indices as evenly as their extents allow."""
    extents = layout.extent(0, np.arange(min(layout.grid[0], layout.order))).tolist()
    runs = [0] * len(extents)
    for _ in range(layout.order):
        gains = [(extent + run) / (run + 1) for extent, run in zip(extents, runs, strict=True)]
        runs[gains.index(max(gains))] += 1
    return math.prod(map(tuples.count, extents, runs))
