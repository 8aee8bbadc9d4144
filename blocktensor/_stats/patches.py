"""The unique entries of some blocks of a symmetric tensor, as a matrix with a staircase for its edge.

A sorted index is split in two halves: a *row* and a *column*, each a sorted tuple. A row and a column make a sorted
index if the row's last variable is at most the column's first. With the rows in rising order of their last variable,
and the columns in falling order of their first, each row has a prefix of the columns. For order 4 and 3 variables:

              22  11  12  00  01  02
        00     x   x   x   x   x   x
        01     x   x   x
        11     x   x   x
        02     x
        12     x
        22     x

Blocks are split likewise, into a *row block* and a *column block*. The stored blocks that share a column block lie
back to back, in the order of their row blocks.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blocktensor._storage import tuples
from blocktensor._storage.batches import classes
from blocktensor._storage.blocks import Spans, even_spans, joined_ranges
from blocktensor._storage.layout import Layout

PATCH_ROWS = 256
"""Their products for a slice of the samples stay in the second-level cache."""
PATCH_COLUMNS = 1024
"""Enough that forming the rows' products is a small part of the work. A patch's sums then take 2 MB."""
MEMBERS_A_PATCH, MOST_GROWTH = 4, 4
"""Such a patch has work for so many members of a team. For more it grows taller, up to this many times."""


@dataclass(frozen=True)
class Patch:
    """A rectangle of the staircase, whose sums are formed in one pass over the samples.

    Attributes
    ----------
    variables
        The variables that occur in it.
    rows, columns
        A tuple for each, of positions in `variables`.
    starts
        Its entries are listed row by row. Row r has those from ``starts[r]`` to ``starts[r + 1]``.
    row_offsets, column_offsets, column_spans, widths
        The entry in row r and column c is stored in the span ``column_spans[c]``, at
        ``row_offsets[r] * widths[c] + column_offsets[c]``.
    """

    variables: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    row_offsets: np.ndarray
    column_offsets: np.ndarray
    column_spans: np.ndarray
    widths: np.ndarray

    @property
    def size(self) -> int:
        return int(self.starts[-1])


@functools.lru_cache(maxsize=64)
def halves(layout: Layout) -> tuple[Layout, Layout]:
    """The layouts of the row blocks and of the column blocks."""

    def of_order(order: int) -> Layout:
        groups = (tuple(range(order)),) if order else ()
        return Layout(layout.shape[:order], groups, layout.block_size)

    row_order = layout.order // 2
    return of_order(row_order), of_order(layout.order - row_order)


def _sorted_tuples(blocks: np.ndarray, dimension: int, block_size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every sorted tuple in the blocks at these indices, the number of its block, and its offset in that block."""
    owners = np.arange(len(blocks))
    offsets = np.zeros(len(blocks), np.int64)
    found = np.zeros((len(blocks), blocks.shape[1]), np.int64)
    for mode in range(blocks.shape[1]):
        corner = blocks[owners, mode] * block_size
        stop = np.minimum(corner + block_size, dimension)
        start = np.maximum(corner, found[:, mode - 1]) if mode else corner
        counts = stop - start
        owners = owners.repeat(counts)
        found = found.repeat(counts, axis=0)
        found[:, mode] = joined_ranges(start, counts)
        offsets = (offsets * (stop - corner) - corner).repeat(counts) + found[:, mode]
    return found, owners, offsets


def first_ranks(layout: Layout, column_blocks: np.ndarray) -> np.ndarray:
    """The rank of the first stored block that has each of these column blocks."""
    row_layout, _ = halves(layout)
    return layout.rank(np.hstack([np.zeros((len(column_blocks), row_layout.order), int), column_blocks]))


def by_column_block(layout: Layout, spans: Spans) -> Spans:
    """The same blocks, in spans that have one column block each."""
    row_layout, column_layout = halves(layout)
    starts, stops = np.array(spans, np.int64).T
    first, last = (column_layout.rank(layout.unrank(ranks)[:, row_layout.order :]) for ranks in (starts, stops - 1))
    later_columns = column_layout.unrank(joined_ranges(first + 1, last - first))
    cuts = first_ranks(layout, later_columns)
    starts, stops = np.sort(np.append(starts, cuts)), np.sort(np.append(stops, cuts))
    return tuple(zip(starts.tolist(), stops.tolist(), strict=True))


def patch_growth(team: int) -> int:
    return min(MOST_GROWTH, -(-team // MEMBERS_A_PATCH))


def patches(layout: Layout, spans: Spans, team: int = 1) -> Iterator[Patch]:
    """Patches that hold each unique entry of these blocks once. Each span must have one column block."""
    row_layout, _ = halves(layout)
    bounds = np.array(spans, np.int64)
    row_blocks, column_blocks = np.hsplit(layout.unrank(bounds[:, 0]), [row_layout.order])
    tops = row_layout.rank(row_blocks)
    bottoms = tops + bounds[:, 1] - bounds[:, 0]
    # A span that ends with its column block can share a rectangle with longer ones, since the rest is not stored.
    heights = tuples.counts(layout.grid[0], row_layout.order)[column_blocks[:, 0] + 1]
    for top in np.unique(tops).tolist():
        own = tops == top
        bottoms[own & (bottoms == heights)] = bottoms[own].max()
    for members in classes(np.column_stack([tops, bottoms])):
        rows = row_layout.indices(int(tops[members[0]]), int(bottoms[members[0]]))
        yield from _patches_of_rectangle(layout, rows, column_blocks[members], members, patch_growth(team) * PATCH_ROWS)


def _patches_of_rectangle(
    layout: Layout, row_blocks: np.ndarray, column_blocks: np.ndarray, span_numbers: np.ndarray, most_rows: int
) -> Iterator[Patch]:
    """`span_numbers` has the position of each column block's span."""
    row_layout, column_layout = halves(layout)
    dimension, block_size = layout.shape[0], layout.block_size

    rows, row_owners, row_offsets = _sorted_tuples(row_blocks, dimension, block_size)
    row_block_sizes = row_layout.extents(row_blocks).prod(axis=1)
    row_offsets += (row_block_sizes.cumsum() - row_block_sizes)[row_owners]
    last_variables = rows.max(axis=1, initial=0)
    row_order = np.argsort(last_variables, kind="stable")

    columns, column_spans, column_offsets = _sorted_tuples(column_blocks, dimension, block_size)
    widths = column_layout.extents(column_blocks).prod(axis=1)
    column_order = np.argsort(-columns[:, 0], kind="stable")
    lengths = np.searchsorted(-columns[column_order, 0], -last_variables[row_order], side="right")

    for top, bottom in even_spans(len(rows), -(-len(rows) // most_rows)):
        longest = int(lengths[top])
        for left, right in even_spans(longest, -(-longest // PATCH_COLUMNS)):
            own_lengths = np.minimum(lengths[top:bottom], right) - left
            own_lengths = own_lengths[own_lengths > 0]
            own_rows = row_order[top : top + len(own_lengths)]
            own_columns = column_order[left:right]

            occurs = np.zeros(dimension, bool)
            occurs[rows[own_rows]] = True
            occurs[columns[own_columns]] = True
            variables, position = np.flatnonzero(occurs), occurs.cumsum() - 1
            yield Patch(
                variables=variables,
                rows=position[rows[own_rows]],
                columns=position[columns[own_columns]],
                starts=np.append(0, own_lengths.cumsum()),
                row_offsets=row_offsets[own_rows],
                column_offsets=column_offsets[own_columns],
                column_spans=span_numbers[column_spans[own_columns]],
                widths=widths[column_spans[own_columns]],
            )
