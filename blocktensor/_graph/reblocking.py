"""The blocks of one size that overlap those of another."""

from __future__ import annotations

import numpy as np

from blocktensor._storage.batches import index_chunks
from blocktensor._storage.blocks import Spans, joined_ranges, spans_of, union
from blocktensor._storage.layout import Layout


def overlapping(source: Layout, target: Layout, spans: Spans) -> Spans:
    """The stored blocks of `source` that share an entry with these blocks of `target`."""
    return union(_overlapping(source, target, index) for index in index_chunks(target, spans))


def _overlapping(source: Layout, target: Layout, index: np.ndarray) -> Spans:
    corners = index * target.block_size
    # Each row stands for a box of the source's blocks, from `first` to `last` in every mode.
    first = corners // source.block_size
    last = (np.minimum(corners + target.block_size, target.shape) - 1) // source.block_size
    # Mode by mode, split each box into one for each index along that mode. The mode that varies fastest in storage is
    # not split, since the blocks along it have consecutive ranks.
    fastest, *others = (mode for group in reversed(source.groups) for mode in group)
    for mode in [*reversed(others), fastest]:
        if later := [k for k in source.group_of(mode) if k > mode]:  # a stored index is sorted
            last[:, mode] = np.minimum(last[:, mode], first[:, later[0]])
        counts = last[:, mode] - first[:, mode] + 1
        if mode != fastest:
            along = joined_ranges(first[:, mode], counts)
            first, last = first.repeat(counts, axis=0), last.repeat(counts, axis=0)
            first[:, mode] = along
    return spans_of(source.rank(first), counts)


def needs(source: Layout, target: Layout, spans: Spans) -> list[Spans]:
    """`overlapping`, in the form that tasks take: an item for each operand."""
    return [overlapping(source, target, spans)]
