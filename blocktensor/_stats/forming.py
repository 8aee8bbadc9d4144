"""The recipe that forms every block of a moment or a cumulant."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._graph import running
from blocktensor._graph.costs import FLOPS_PER_SECOND
from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._stats import dask_samples, kernels
from blocktensor._stats import samples as inputs
from blocktensor._storage.blocks import Spans
from blocktensor._storage.layout import Layout, stored_entries

# Samples are taken in chunks. One of about this many bytes stays in the cache, and these lengths suit a GEMM.
_CHUNK_BYTES = 4 << 20
_SHORTEST_FAST_CHUNK, _LONGEST_CHUNK = 128, 1024
_SHORTEST_CHUNK = 16
"""Under a memory limit."""
_MOST_RIGHTS = 1 << 20
"""Blocks of half the order. They are listed to cut the work, and a tensor with this many has over 10^10 blocks."""
_FREE_CUMULANT_ORDER = 8
_MOST_CUMULANT_TERMS = 1 << 26
"""Above that order, a cumulant may have this many products to subtract, which take under a minute."""
_ENTRIES_PER_SUBSET = 1000
"""Listing a subset of the modes, at this order and the lower ones, counts as this many entries."""


def check_size(layout: Layout, kind: str) -> None:
    if kernels.count_rights(layout) > _MOST_RIGHTS:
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


def _chunk(layout: Layout, shard_entries: int, workers: int, held: int, limit: int | None) -> tuple[int, int]:
    """How many samples a task takes at a time, and its bytes. `held` bytes of the limit are in use besides."""
    per_sample = 8 * kernels.entries_per_sample(layout)
    sums = 4 * 8 * shard_entries
    indices = 64 * min(layout.n_entries, 1 << 16)
    small_objects = 64 << 10
    fixed = sums + indices + small_objects
    chunk = min(_LONGEST_CHUNK, max(_SHORTEST_FAST_CHUNK, _CHUNK_BYTES // per_sample))
    if limit is not None:
        chunk = min(chunk, ((limit - held) // workers - fixed) // per_sample)
    if chunk < _SHORTEST_CHUNK:
        least = check.exact_bytes(held + workers * (fixed + _SHORTEST_CHUNK * per_sample))
        remedy = "; raise it, or use fewer workers, a smaller block size or smaller Dask chunks"
        raise check.TooLargeError(
            advice(f"this needs at least {least} of working memory, more than ", option("memory_limit"), remedy)
        )
    return chunk, fixed + chunk * per_sample


def _lower_tensors(order: int) -> list[tuple[int, bool]]:
    """What a cumulant is made from: the order of each tensor, and whether it is a cumulant or a central moment."""
    tensors = []
    for lower in range(2, order - 1):
        tensors.append((lower, False))
        tensors.append((lower, lower > 3))  # up to order 3, the cumulant is the central moment
    return tensors


def _needs(lower: Sequence[Filled], spans: Spans) -> list[Spans]:
    """Some blocks of the result need the same blocks of the sums, and all of each lower tensor."""
    return [spans, *(((0, recipe.layout.n_blocks),) for recipe in lower)]


def formed(
    layout: Layout,
    dtype: np.dtype,
    kind: str,
    samples: Any,
    weights: np.ndarray,
    pieces: dask_samples.Pieces | None,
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

    @functools.cache
    def recipe(own_order: int, cumulant: bool, stored: np.dtype) -> Filled:
        """For the result, or for one of the lower tensors that it needs."""
        own = Layout(layout.shape[:own_order], (tuple(range(own_order)),), layout.block_size)
        parts, largest = kernels.shards(own, pieces.most_rows if pieces else count)
        lower_tensors = _lower_tensors(own_order) if cumulant else []

        resources = running.known_resources(None, options) if options.memory_limit else None
        tasks_at_once = len(parts) * pieces.chains(parts) if pieces else len(parts)
        workers = min(resources.workers if resources else 1, tasks_at_once)
        held = sum(stored_entries(dimension, k, layout.block_size) * wide.itemsize for k, _ in lower_tensors)
        if pieces:
            held += pieces.held(parts, own.n_entries * wide.itemsize, workers)
        floats_per_entry = wide.itemsize // 8
        # Before the lower tensors are planned, so that a refusal names the largest need.
        chunk, scratch = _chunk(own, largest, workers * floats_per_entry, held, options.memory_limit)
        scratch *= floats_per_entry

        lower = tuple(recipe(*tensor, wide) for tensor in lower_tensors)
        name = f"{kind}-{token(key, own, cumulant, stored, chunk, shifts())}"
        if pieces:
            sums = dask_samples.Sums(own, wide, f"sums-{name}", pieces, shifts(), chunk, parts, scratch)
            needs = functools.partial(_needs, lower)
            return Filled(
                own, stored, name, kernels.fill_from_sums, "write", operands=(sums, *lower), parts=parts, needs=needs
            )
        fill, array = functools.partial(kernels.fill, shifts(), chunk), samples
        if isinstance(samples, inputs.WithoutColumn):
            fill, array = functools.partial(inputs.call_without_column, fill, samples.column), samples.array
        constants = {key: array, f"weights-{key}": weights}
        flops = 2 * count  # for each entry
        seconds = flops / FLOPS_PER_SECOND
        return Filled(own, stored, name, fill, "write", seconds, flops, constants, lower, True, parts, scratch=scratch)

    return recipe(layout.order, kind == "cumulant", dtype)
