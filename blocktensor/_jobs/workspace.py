"""Sums over a tensor's blocks, taken a piece at a time so that a task holds little."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from blocktensor._jobs.iterating import summed
from blocktensor._lazy import reductions
from blocktensor._lazy.recipes import Recipe
from blocktensor._methods.problem import Fetch, Range
from blocktensor._options import RunOptions
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout

_PIECE_ENTRIES = 1 << 17
"""A piece and a copy of it stay in cache."""
_PIECE_BLOCKS = 1024
"""Tiny blocks' views and indices outweigh their entries."""

Add = Callable[[np.ndarray, Blocks], None]
"""Adds some blocks' share to a total."""


def _piece_blocks(layout: Layout) -> int:
    return min(_PIECE_BLOCKS, layout.n_blocks, max(1, _PIECE_ENTRIES // layout.block_entries))


def pieces(layout: Layout, blocks: Range, fetch: Fetch) -> Iterator[Blocks]:
    """These blocks, a few at a time, in a buffer that holds nothing else."""
    step = _piece_blocks(layout)
    for start in range(*blocks, step):
        spans = ((start, min(start + step, blocks[1])),)
        yield Blocks.wrap(layout, spans, next(fetch(spans).runs(spans)))


def _part(add: Add, shape: tuple[int, ...], layout: Layout, blocks: Range, fetch: Fetch) -> np.ndarray:
    total = np.zeros(shape)
    for piece in pieces(layout, blocks, fetch):
        add(total, piece)
    return total


def sum_of_pieces(recipe: Recipe, options: RunOptions, add: Add, shape: tuple[int, ...], entries: int) -> np.ndarray:
    """The real array of this shape that `add` makes of all blocks. It may copy a piece and hold `entries` more."""
    layout = recipe.layout

    def part(blocks: Range) -> reductions.Part:
        return functools.partial(_part, add, shape, layout, blocks), (blocks,)

    held = ((3 if recipe.reader else 1) * _piece_blocks(layout) + 2) * layout.block_entries
    return summed(recipe, options, layout.n_blocks, part, 8 * math.prod(shape), 8 * (held + entries))
