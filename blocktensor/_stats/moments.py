"""Moments and cumulants of samples, by unique blocks."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._graph import running
from blocktensor._graph.costs import FLOPS_PER_SECOND
from blocktensor._graph.filled import Filled
from blocktensor._names import token
from blocktensor._options import Run, RunOptions
from blocktensor._stats import dask_samples, kernels
from blocktensor._stats import samples as inputs
from blocktensor._storage.blocks import Spans
from blocktensor._storage.layout import Layout, stored_entries
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor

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


def _check_size(layout: Layout, kind: str) -> None:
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


def _statistic(
    given: Any, given_weights: Any, order: Any, block_size: Any, kind: str, lazy: bool, options: RunOptions
) -> BlockTensor | LazyBlockTensor:
    """`kind` is "raw" or "central" for a moment, or "cumulant"."""
    check.whole_number(order, "order", 1, check.MAX_ORDER)
    samples, weights = inputs.checked(given, given_weights)
    count, dimension = samples.shape
    dtype = check.working_dtype(samples.dtype, "samples")
    layout = check.cube_layout(order, dimension, None, block_size, dtype)
    _check_size(layout, kind)
    if not lazy:
        check.allocate(layout, dtype)
    wide = np.promote_types(dtype, float)  # sums are in double precision
    centred = kind == "central" or (kind == "cumulant" and layout.order > 1)
    is_dask = not isinstance(samples, np.ndarray | inputs.WithoutColumn)
    if lazy or is_dask:  # the caller may change them before they are used
        samples = samples.copy()
    key = f"samples-{token(samples.name if is_dask else samples, weights) if lazy else uuid.uuid4().hex}"
    pieces = dask_samples.Pieces.of(samples, weights) if is_dask else None

    @functools.cache
    def shifts() -> Sequence[np.ndarray]:
        """What to subtract from each sample."""
        if pieces:  # also when they are not centred, since this pass checks them
            means = pieces.mean_parts(wide, options)
            return means if centred else ()
        return kernels.mean_parts(samples, weights, wide) if centred else ()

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

    result = recipe(layout.order, kind == "cumulant", dtype)
    return LazyBlockTensor(result, options) if lazy else BlockTensor(layout, running.compute(result, options))


@overload
def moment(
    samples: Any,
    order: int,
    center: bool = True,
    block_size: int | None = None,
    *,
    weights: Any = None,
    lazy: Literal[False] = False,
    **run: Unpack[Run],
) -> BlockTensor: ...
@overload
def moment(
    samples: Any,
    order: int,
    center: bool = True,
    block_size: int | None = None,
    *,
    weights: Any = None,
    lazy: Literal[True],
    **run: Unpack[Run],
) -> LazyBlockTensor: ...
@overload
def moment(
    samples: Any,
    order: int,
    center: bool = True,
    block_size: int | None = None,
    *,
    weights: Any = None,
    lazy: bool,
    **run: Unpack[Run],
) -> BlockTensor | LazyBlockTensor: ...
def moment(
    samples: Any,
    order: int,
    center: bool = True,
    block_size: int | None = None,
    *,
    weights: Any = None,
    lazy: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> BlockTensor | LazyBlockTensor:
    """Compute the tensor of joint moments: covariance, coskewness, cokurtosis and so on.

    ``M[i, j, ...]`` is the mean over the samples of ``x[i] * x[j] * ...``. The sum is divided by the
    number of samples, as in ``scipy.stats.moment``, not by one less. Nothing is standardized.

    Parameters
    ----------
    samples : array_like, DataFrame, Dask array or path
        A row for each sample and a column for each variable. A vector is one variable.
        It is read a few rows at a time, so it may be a memory map, or a Dask array larger than memory.
        A path is an array's file, or a table for `read_table`. Numbers that were left out of it get a warning.
    order : int
    center : bool
        Subtract each variable's mean first.
    block_size : int, optional
    weights : array_like, str or int, optional
        One for each sample, none negative. They are scaled to sum to one, and weigh the mean too.
        Or the column of the samples that holds them, by name or by number from 1. A DataFrame's
        label comes first, with a warning if it is also the number of another column.
    lazy : bool
        Return a `LazyBlockTensor`, which keeps a copy of the samples. A Dask array is read once at the call,
        to check it and find its mean.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor or LazyBlockTensor
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    if center not in (True, False):
        raise ValueError(
            f"center must be True or False, not {center!r}; to centre on other values, subtract them first"
        )
    return _statistic(samples, weights, order, block_size, "central" if center else "raw", lazy, options)


@overload
def cumulant(
    samples: Any,
    order: int,
    block_size: int | None = None,
    *,
    weights: Any = None,
    lazy: Literal[False] = False,
    **run: Unpack[Run],
) -> BlockTensor: ...
@overload
def cumulant(
    samples: Any,
    order: int,
    block_size: int | None = None,
    *,
    weights: Any = None,
    lazy: Literal[True],
    **run: Unpack[Run],
) -> LazyBlockTensor: ...
@overload
def cumulant(
    samples: Any, order: int, block_size: int | None = None, *, weights: Any = None, lazy: bool, **run: Unpack[Run]
) -> BlockTensor | LazyBlockTensor: ...
def cumulant(
    samples: Any,
    order: int,
    block_size: int | None = None,
    *,
    weights: Any = None,
    lazy: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> BlockTensor | LazyBlockTensor:
    """Compute the tensor of joint cumulants of the samples' own distribution.

    Order 1 is the mean, and orders 2 and 3 are the central moments. Sums are divided by the number of
    samples, so these are not the unbiased k-statistics. The parameters are those of `moment`.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    Examples
    --------
    >>> float(cumulant([1, 2, 3, 4], order=4)[0, 0, 0, 0])
    -2.125
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    return _statistic(samples, weights, order, block_size, "cumulant", lazy, options)
