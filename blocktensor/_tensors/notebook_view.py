"""A tensor in a notebook: its facts, beside a drawing of the blocks that are stored."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np

from blocksched.report import cards
from blocksched.units import format_bytes
from blocktensor._storage.layout import Layout

_MOST_CELLS = {1: 24, 2: 16, 3: 8}
"""Along a side, by the number of modes drawn, so that each cell can be seen."""

_SIDE, _MARGIN = 120, 2
_DEPTH = 0.45
"""How far right and up the third mode leads, for each step along it."""

_FRONT, _TOP, _RIGHT = "#8fc1e8", "#c5e0f5", "#5f9fd1"
Point = tuple[float, float, float]


def tensor_html(name: str, layout: Layout, dtype: np.dtype) -> str:
    stored, dense = layout.n_entries * dtype.itemsize, math.prod(layout.shape) * dtype.itemsize
    facts = {
        "shape": layout.shape,
        "dtype": dtype,
        "symmetry": "full" if len(layout.groups) == 1 else layout.groups,
        "block size": layout.block_size,
        "stored blocks": f"{layout.n_blocks:,} of {math.prod(layout.grid):,}",
        "bytes": f"{format_bytes(stored)}, {dense / stored:,.1f}x less than dense ({format_bytes(dense)})",
    }
    return cards.card(name, cards.facts(facts), _drawing(layout) if layout.order else "")


def _stored_cells(layout: Layout, cells: list[int]) -> set[tuple[int, ...]]:
    """The cells of the drawing whose index is sorted within each group, padded to three modes."""
    pairs = [(a, b) for group in layout.groups for a, b in itertools.pairwise(group) if b < len(cells)]
    grid = itertools.product(*map(range, cells))
    return {(*cell, 0, 0)[:3] for cell in grid if all(cell[a] <= cell[b] for a, b in pairs)}


def _drawing(layout: Layout) -> str:
    """The first mode runs down, the second right and the third back. The dashed frame is the dense tensor."""
    shape = layout.shape[:3]
    most, solid = _MOST_CELLS[len(shape)], len(shape) == 3
    steps = [layout.block_size * -(-blocks // most) for blocks in layout.grid[:3]]
    # A short mode is stretched to a quarter of the longest, or it could not be seen.
    lengths = [_SIDE * max(0.25, n / max(shape)) for n in shape]
    cuts = [
        [at / n * side for at in (*range(0, n, step), n)] for n, step, side in zip(shape, steps, lengths, strict=True)
    ]
    stored = _stored_cells(layout, [len(own) - 1 for own in cuts])
    flat: list[list[float]] = [[0, _SIDE / 8], [0, 0]]  # the modes that a vector or a matrix lacks
    rows, columns, slabs = cuts + flat[len(shape) - 1 :]
    back = _DEPTH * slabs[-1]

    def polygon(corners: Iterable[Point], looks: str) -> str:
        points = (f"{_MARGIN + x + _DEPTH * z:.1f},{_MARGIN + back + y - _DEPTH * z:.1f}" for y, x, z in corners)
        return f'<polygon points="{" ".join(points)}" {looks}/>'

    def faces(top: float, bottom: float, left: float, right: float, near: float, far: float) -> list[list[Point]]:
        return [
            [(top, left, near), (top, right, near), (bottom, right, near), (bottom, left, near)],
            [(top, left, near), (top, right, near), (top, right, far), (top, left, far)],
            [(top, right, near), (bottom, right, near), (bottom, right, far), (top, right, far)],
        ][: 3 if solid else 1]

    shapes = []
    for i, j, k in sorted(stored, key=lambda cell: (-cell[2], -cell[0], cell[1])):  # the farthest first
        own = faces(*rows[i : i + 2], *columns[j : j + 2], *slabs[k : k + 2])
        covers = (i, j, k - 1), (i - 1, j, k), (i, j + 1, k)
        for face, cover, fill in zip(own, covers, (_FRONT, _TOP, _RIGHT), strict=False):
            if cover not in stored:
                shapes.append(polygon(face, f'fill="{fill}"'))
    frame = faces(0, rows[-1], 0, columns[-1], 0, slabs[-1])
    shapes += (polygon(face, 'fill="none" stroke="#8a949e" stroke-dasharray="3 3"') for face in frame)
    caption = "stored blocks"
    if layout.order > 3:
        caption += " of the first three modes"
    if max(steps) > layout.block_size:
        caption += ", several to a cell"
    width, height = columns[-1] + back + 2 * _MARGIN, rows[-1] + back + 2 * _MARGIN
    return (
        f'<svg width="{width:.0f}" height="{height:.0f}" role="img" aria-label="{caption}" stroke="#2f5f86" '
        f'stroke-width="0.6">{"".join(shapes)}</svg><div style="font-size:85%;opacity:0.7">{caption}</div>'
    )
