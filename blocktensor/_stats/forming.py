"""The recipe that forms every block of a moment or a cumulant, with tasks that fit the memory limit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._stats import summing
from blocktensor._stats.dask_samples import Pieces
from blocktensor._stats.fitting import PIECES_IN_TURN, Job, Samples
from blocktensor._stats.patches import halves
from blocktensor._stats.tasks import Formed
from blocktensor._storage.layout import Layout, stored_entries

_MOST_COLUMN_BLOCKS = 1 << 20
"""Blocks of half the order. They are listed to cut the work, and a tensor with this many has over 10^10 blocks."""
_FREE_CUMULANT_ORDER = 8
_MOST_CUMULANT_TERMS = 1 << 26
"""Above that order, a cumulant may have this many products to subtract, which take under a minute."""
_ENTRIES_PER_SUBSET = 1000
"""Listing a subset of the modes, at this order and the lower ones, counts as this many entries."""


def check_size(layout: Layout, kind: str) -> None:
    _, column_layout = halves(layout)
    if column_layout.n_blocks > _MOST_COLUMN_BLOCKS:
        raise check.TooLargeError(
            f"{check.describe(layout)} has {layout.n_blocks:,} blocks, too many to compute; "
            "lower the order, use fewer variables, or raise the block size"
        )
    subsets = 2 ** (layout.order - 1)
    terms = subsets * (layout.n_entries + _ENTRIES_PER_SUBSET)
    if kind == "cumulant" and layout.order > _FREE_CUMULANT_ORDER and terms > _MOST_CUMULANT_TERMS:
        raise check.TooLargeError(
            f"a cumulant of order {layout.order} has {subsets:,} terms for each of {layout.n_entries:,} stored "
            "entries, too many to compute; lower the order or the block size, or use fewer variables"
        )


def _lower_tensors(order: int) -> list[tuple[int, bool]]:
    """What a cumulant is made from: the order of each tensor, and whether it is a cumulant or a central moment."""
    tensors = []
    for lower in range(2, order - 1):
        tensors.append((lower, False))
        tensors.append((lower, lower > 3))  # up to order 3, the cumulant is the central moment
    return tensors


def formed(
    layout: Layout,
    dtype: np.dtype,
    kind: str,
    samples: Any,
    weights: np.ndarray,
    pieces: Pieces | None,
    shifts: Callable[[], Sequence[np.ndarray]],
    key: str,
    options: RunOptions,
) -> Recipe:
    """`kind` is "raw" or "central" for a moment, or "cumulant". `key` names the samples and their weights.

    `pieces` is given for a Dask array. `shifts` returns what to subtract from each sample. It may read all samples,
    so it is called only when the work is known to fit.
    """
    count, dimension = samples.shape
    wide = np.promote_types(dtype, float)  # sums are in double precision
    source = pieces or Samples(samples, weights, key)
    divisor = 1 if weights.size else count
    all_lower = set(_lower_tensors(layout.order)) if kind == "cumulant" else set()
    all_lower_bytes = sum(stored_entries(dimension, order, layout.block_size) * wide.itemsize for order, _ in all_lower)

    @functools.cache
    def recipe(own_order: int, cumulant: bool, stored: np.dtype) -> Formed:
        """For the result, or for one of the lower tensors that it needs."""
        own = Layout(layout.shape[:own_order], (tuple(range(own_order)),), layout.block_size)
        lower_tensors = _lower_tensors(own_order) if cumulant else []
        held_bytes = all_lower_bytes
        if pieces:
            running_sums = own.n_unique * wide.itemsize
            held_bytes += running_sums + min(PIECES_IN_TURN, len(pieces.rows)) * pieces.bytes_per_piece
        # Before the lower tensors are planned, so that a refusal names the largest need.
        sizes, chunk = Job(own, stored, bool(lower_tensors), source).fitted(held_bytes, options.memory_limit)

        lower = tuple(recipe(*tensor, wide) for tensor in lower_tensors)
        how = summing.Summing(shifts(), chunk, wide, divisor)
        name = f"{kind}-{token(key, own, cumulant, stored, chunk, dataclasses.astuple(sizes), shifts())}"
        return Formed(own, stored, name, source, how, sizes, lower)

    return recipe(layout.order, kind == "cumulant", dtype)
