"""Between blocks and the list of unique entries."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from blocktensor._storage import tuples
from blocktensor._storage.batches import batches
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import mirror

PACKED_ORDERS = ("lex", "colex")


def packed_rank(layout: Layout, coordinates: Sequence[np.ndarray], ordering: str) -> np.ndarray:
    """Position among the unique entries. An unsorted index gives some other valid position."""
    total = np.zeros((), np.int64)
    for group in layout.groups:
        n = layout.shape[group[0]]
        total = total * tuples.count(n, len(group)) + tuples.rank([coordinates[k] for k in group], n, ordering)
    return total


def fill_by_index(out: Blocks, entries: Callable[[list[np.ndarray]], np.ndarray]) -> None:
    """Fill blocks from a function of their entries' indices. Its values are used only where the index is sorted."""
    for batch in batches(out):
        batch.write(entries(batch.coordinates()))
    mirror(out)


def unpack(values: np.ndarray, ordering: str, out: Blocks) -> None:
    fill_by_index(out, lambda index: values[packed_rank(out.layout, index, ordering)])


def pack(blocks: Blocks, ordering: str) -> np.ndarray:
    layout = blocks.layout
    values = np.empty(layout.n_unique, blocks.dtype)
    for batch in batches(blocks):
        index = batch.coordinates()
        keep = np.broadcast_to(layout.is_sorted(index), batch.shape)
        values[packed_rank(layout, index, ordering)[keep]] = batch.read()[keep]
    return values
