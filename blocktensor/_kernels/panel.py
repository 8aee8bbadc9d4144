"""A panel: all blocks along one mode, copied side by side with that mode first."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from blocktensor._storage.blocks import Blocks, Spans, spans_of
from blocktensor._storage.layout import Layout

PANEL_TABLE_ENTRIES = 1 << 11
"""How many source blocks are looked up at once."""


def panel_sources(layout: Layout, mode: int, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each index of the other modes and each block i of `mode`: the stored index, and i's axis in it."""
    along = np.arange(layout.grid[mode])
    index = np.empty((len(rest), len(along), layout.order), np.int64)
    index[..., :mode], index[..., mode + 1 :] = rest[:, None, :mode], rest[:, None, mode:]
    index[..., mode] = along
    group = layout.group_of(mode)
    smaller = (index[..., group] < along[:, None]).sum(axis=-1)
    return layout.sort(index), np.array(group)[smaller]


def panel_spans(layout: Layout, mode: int, start: int, stop: int) -> Spans:
    """The blocks that these panels are made of."""
    sources, _ = panel_sources(layout, mode, layout.without(mode).indices(start, stop))
    return spans_of(layout.rank(sources))


def panel_chunks(layout: Layout, mode: int, start: int, stop: int) -> Iterator[tuple[int, int]]:
    step = max(1, PANEL_TABLE_ENTRIES // layout.grid[mode])
    return ((at, min(stop, at + step)) for at in range(start, stop, step))


def contracted_first(layout: Layout, mode: int) -> dict[int, list[int]]:
    """For each axis on which `mode` may be stored, the transpose to (mode, other modes in order)."""
    group = layout.group_of(mode)
    orders = {}
    for axis in group:
        stored = dict(zip((k for k in group if k != mode), (k for k in group if k != axis), strict=True))
        orders[axis] = [axis] + [stored.get(k, k) for k in range(layout.order) if k != mode]
    return orders


def panels(blocks: Blocks, mode: int, start: int, stop: int, dtype: np.dtype) -> Iterator[np.ndarray]:
    """The n x (entries) panel of each block start..stop-1 of the other modes. They share one buffer."""
    layout = blocks.layout
    rest, n, b = layout.without(mode), layout.shape[mode], layout.block_size
    orders = contracted_first(layout, mode)
    buffer = np.empty(n * rest.block_entries, dtype)
    for chunk in panel_chunks(layout, mode, start, stop):
        index = rest.indices(*chunk)
        sources, axes = panel_sources(layout, mode, index)
        views = blocks.views(sources.reshape(-1, layout.order))
        for box, row_axes in zip(rest.extents(index).tolist(), axes.tolist(), strict=True):
            panel = buffer[: n * math.prod(box)].reshape(n, *box)
            for i, axis in enumerate(row_axes):
                panel[i * b : (i + 1) * b] = next(views).transpose(orders[axis])
            yield panel.reshape(n, -1)
