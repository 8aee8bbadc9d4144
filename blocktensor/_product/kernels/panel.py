"""A panel: all blocks along one mode, copied side by side with that mode first."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from blocktensor._storage.blocks import Blocks, Spans, spans_of
from blocktensor._storage.layout import Layout

PANEL_TABLE_ENTRIES = 1 << 11
"""How many source blocks are looked up at once."""
LOOKUP_BYTES = 96
"""For each mode of each block that is looked up: a few NumPy indices, and the same in Python's lists."""


def lookup_bytes(layout: Layout, mode: int, panels: int) -> int:
    """A bound on the temporaries of finding the blocks of this many panels."""
    along, ranks_offsets_and_axes = layout.grid[mode], 4
    at_once = LOOKUP_BYTES * (layout.order + ranks_offsets_and_axes) * min(panels * along, PANEL_TABLE_ENTRIES + along)
    return at_once + LOOKUP_BYTES * panels


def adding_entries(entries: int) -> int:
    """A product of so many entries that is added to part of a matrix, with NumPy's buffers for the three operands."""
    return entries + 3 * min(entries, np.getbufsize())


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


def whole_panels(layout: Layout, mode: int, start: int, stop: int) -> np.ndarray:
    """A row for each of these panels: its rank, and the start and stop of its blocks along `mode`."""
    chosen = np.zeros((stop - start, 3), np.int64)
    chosen[:, 0], chosen[:, 2] = np.arange(start, stop), layout.grid[mode]
    return chosen


def panels_within(blocks: Blocks, mode: int, start: int, stop: int) -> np.ndarray:
    """Like `whole_panels`, for the parts of them that lie in one span of blocks.

    A block's rank grows with its index along `mode`, so a span holds a contiguous part of each panel.
    """
    layout, rest = blocks.layout, blocks.layout.without(mode)
    if (blocks.bounds[1:, 0] != blocks.bounds[:-1, 1]).any():
        raise ValueError(f"expected consecutive blocks, got the spans {blocks.spans}")
    low, high = np.full(stop - start, layout.grid[mode]), np.zeros(stop - start, np.int64)
    for at in range(blocks.bounds[0, 0], blocks.bounds[-1, 1], PANEL_TABLE_ENTRIES):
        index = layout.indices(at, min(blocks.bounds[-1, 1], at + PANEL_TABLE_ENTRIES))
        for axis, others in contracted_first(layout, mode).items():
            panel = rest.rank(index[:, others[1:]]) - start
            wanted = (panel >= 0) & (panel < stop - start)
            np.minimum.at(low, panel[wanted], index[wanted, axis])
            np.maximum.at(high, panel[wanted], index[wanted, axis] + 1)
    return np.column_stack([np.arange(start, stop), low, high])[low < high]


def panel_parts(blocks: Blocks, mode: int, chosen: np.ndarray, dtype: np.dtype) -> Iterator[tuple[slice, np.ndarray]]:
    """For each row of `chosen`: its indices i along `mode`, and the panel's rows for them. They share one buffer."""
    layout = blocks.layout
    rest, n, b = layout.without(mode), layout.shape[mode], layout.block_size
    orders, along = contracted_first(layout, mode), np.arange(layout.grid[mode])
    buffer = np.empty(n * rest.block_entries, dtype)
    for begin, end in panel_chunks(layout, mode, 0, len(chosen)):
        ranks, low, high = chosen[begin:end].T
        index = rest.unrank(ranks)
        sources, axes = panel_sources(layout, mode, index)
        views = blocks.views(sources[(low[:, None] <= along) & (along < high[:, None])])
        for box, row_axes, first, last in zip(
            *(a.tolist() for a in (rest.extents(index), axes, low, high)), strict=True
        ):
            panel = buffer[: n * math.prod(box)].reshape(n, *box)
            for i in range(first, last):
                panel[i * b : (i + 1) * b] = next(views).transpose(orders[row_axes[i]])
            yield slice(first * b, last * b), panel.reshape(n, -1)[first * b : last * b]


def panels(blocks: Blocks, mode: int, start: int, stop: int, dtype: np.dtype) -> Iterator[np.ndarray]:
    """The n x (entries) panel of each block start..stop-1 of the other modes. They share one buffer."""
    return (panel for _, panel in panel_parts(blocks, mode, whole_panels(blocks.layout, mode, start, stop), dtype))
