"""The recipe that forms every block of a moment or a cumulant, with tasks that fit the memory limit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._stats import summing
from blocktensor._stats.cumulants import bytes_of_terms
from blocktensor._stats.dask_samples import Pieces
from blocktensor._stats.patches import halves
from blocktensor._stats.samples import WithoutColumn
from blocktensor._stats.tasks import PIECES_IN_TURN, Formed, Samples, Sizes
from blocktensor._storage.batches import visiting_bytes
from blocktensor._storage.layout import Layout, stored_entries
from blocktensor._storage.sink import SHARD_BYTES

# Samples are converted in chunks. One of about this many bytes stays in the cache, and these lengths suit a GEMM.
_CHUNK_BYTES = 4 << 20
_SHORTEST_FAST_CHUNK, _LONGEST_CHUNK = 128, 1024
_SHORTEST_CHUNK = 16
"""Under a memory limit."""
_MOST_PARTS = 4096
"""Larger tensors get larger parts, since a scheduler handles a few thousand tasks a second."""
_MOST_PARTS_UNDER_A_LIMIT = 1 << 16
"""Where smaller parts are the only way to fit, the scheduler may take a minute for them."""
_FEWEST_STORED = 1 << 12
"""A smaller part would save next to no memory."""
_NARROW_PARTS = 4
"""Blocks in single precision are first made in double. Their parts are this much smaller, to keep that copy small."""
_SMALL_OBJECTS_BYTES = 64 << 10
"""For the Python objects of a task."""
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


def _task_bytes(
    layout: Layout, dtype: np.dtype, cumulant: bool, source: Samples | Pieces, most_stored: int, chunk: int
) -> int:
    """A bound on the working memory of a task, which first sums its entries and then finishes its blocks."""
    wide = np.promote_types(dtype, float)
    stored = min(layout.n_entries, max(most_stored, layout.block_entries))
    blocks = stored * dtype.itemsize
    if dtype != wide:
        blocks += stored * wide.itemsize

    samples = summing.samples_held(wide, chunk)
    sums = summing.fixed_bytes(layout, wide, stored) + samples * summing.bytes_per_sample(layout, wide)
    if isinstance(source, Pieces):  # it returns new running sums
        sums += min(stored, layout.n_unique) * wide.itemsize
    elif isinstance(source.values, WithoutColumn):  # it copies whole samples
        sums += samples * layout.shape[0] * source.values.itemsize

    finishing = visiting_bytes(stored * wide.itemsize)
    if cumulant:
        finishing += bytes_of_terms(layout)
    return blocks + max(sums, finishing) + _SMALL_OBJECTS_BYTES


def _fitted(
    layout: Layout, dtype: np.dtype, cumulant: bool, source: Samples | Pieces, held_bytes: int, limit: int | None
) -> tuple[Sizes, int]:
    """The sizes of a task, and the length of its chunks. Under a limit they are such that one task fits.

    The workers have no say in this, so that the bits do not depend on them. They run as many tasks at once as fit.
    """
    wide = np.promote_types(dtype, float)
    task_bytes = functools.partial(_task_bytes, layout, dtype, cumulant, source)
    most_stored = SHARD_BYTES // wide.itemsize
    if dtype != wide:
        most_stored //= _NARROW_PARTS
    most_stored = max(most_stored, layout.n_entries // _MOST_PARTS)
    per_sample = summing.bytes_per_sample(layout, wide)
    chunk = min(_LONGEST_CHUNK, max(_SHORTEST_FAST_CHUNK, _CHUNK_BYTES // per_sample))

    fewest_stored = max(_FEWEST_STORED, layout.n_entries // _MOST_PARTS_UNDER_A_LIMIT)
    while limit is not None and held_bytes + task_bytes(most_stored, chunk) > limit:
        if chunk > _SHORTEST_FAST_CHUNK:
            chunk = max(_SHORTEST_FAST_CHUNK, chunk // 2)
        elif most_stored > fewest_stored:
            most_stored = max(fewest_stored, most_stored // 2)
        elif chunk > _SHORTEST_CHUNK:
            chunk //= 2
        else:
            least = check.exact_bytes(held_bytes + task_bytes(most_stored, chunk))
            remedy = "; raise it, or use a smaller block size or smaller Dask chunks"
            raise check.TooLargeError(
                advice(f"this needs at least {least} of working memory, more than ", option("memory_limit"), remedy)
            )
    return Sizes(most_stored, task_bytes(most_stored, chunk), held_bytes, limit is not None), chunk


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
        sizes, chunk = _fitted(own, stored, bool(lower_tensors), source, held_bytes, options.memory_limit)

        lower = tuple(recipe(*tensor, wide) for tensor in lower_tensors)
        how = summing.Summing(shifts(), chunk, wide, divisor)
        name = f"{kind}-{token(key, own, cumulant, stored, chunk, dataclasses.astuple(sizes), shifts())}"
        return Formed(own, stored, name, source, how, sizes, lower)

    return recipe(layout.order, kind == "cumulant", dtype)
