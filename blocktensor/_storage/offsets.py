"""`Layout.offset` as a table, for compiled code."""

from __future__ import annotations

import numpy as np

from blocktensor._storage import tuples
from blocktensor._storage.layout import Layout, stored_entries


def offset_terms(layout: Layout) -> np.ndarray:
    """The table ``before[mode, block index]``.

    A block's offset is the sum over its modes of that term, times the block's extents in the modes that vary slower.
    """
    before, later = np.zeros((layout.order, max(layout.grid)), np.int64), 1
    for group in reversed(layout.groups):
        n, grid = layout.shape[group[0]], layout.grid[group[0]]
        for t, mode in enumerate(group, 1):
            before[mode, :grid] = tuples.counts(grid, t)[:grid] * (min(layout.block_size, n) ** t * later)
        later *= stored_entries(n, len(group), layout.block_size)
    return before
