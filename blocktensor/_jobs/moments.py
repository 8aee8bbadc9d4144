"""Moments and cumulants of samples, by unique blocks."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._jobs import samples as inputs
from blocktensor._kernels import moments as kernels
from blocktensor._lazy import running, streaming
from blocktensor._lazy.filled import Filled
from blocktensor._methods.timing import FLOPS_PER_SECOND
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._storage.blocks import Spans
from blocktensor._storage.layout import Layout, stored_entries
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor
from blocktensor._tensors.run_keywords import Run

_LEAST_CHUNK = 16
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
    """How many samples to take at a time, fewer than is fastest only if the limit demands it; and a task's bytes."""
    each = 8 * kernels.entries_per_sample(layout)
    fixed = 8 * 4 * shard_entries + 64 * min(layout.n_entries, 1 << 16) + (64 << 10)
    chunk = min(1024, max(128, (4 << 20) // each))
    if limit is not None and (chunk := min(chunk, ((limit - held) // workers - fixed) // each)) < _LEAST_CHUNK:
        least = check.exact_bytes(held + workers * (fixed + _LEAST_CHUNK * each))
        remedy = "; raise it, or use fewer workers, a smaller block size or smaller Dask chunks"
        raise check.TooLargeError(
            advice(f"this needs at least {least} of working memory, more than ", option("memory_limit"), remedy)
        )
    return chunk, fixed + chunk * each


def _needs(lower: Sequence[Filled], spans: Spans) -> list[Spans]:
    return [spans, *(((0, recipe.layout.n_blocks),) for recipe in lower)]


def _statistic(
    given: Any, given_weights: Any, order: Any, block_size: Any, kind: str, lazy: bool, options: RunOptions
) -> BlockTensor | LazyBlockTensor:
    check.whole_number(order, "order", 1, check.MAX_ORDER)
    samples, weights = inputs.checked(given, given_weights)
    dtype, streamed = check.working_dtype(samples.dtype, "samples"), not isinstance(samples, np.ndarray)
    layout = check.cube_layout(order, samples.shape[1], None, block_size, dtype)
    _check_size(layout, kind)
    if not lazy:
        check.allocate(layout, dtype)
    wide, count = np.promote_types(dtype, float), samples.shape[0]
    centred = kind == "central" or (kind == "cumulant" and layout.order > 1)
    samples = samples.copy() if lazy or streamed else samples
    key = f"samples-{token(samples.name if streamed else samples, weights) if lazy else uuid.uuid4().hex}"
    pieces = streaming.Pieces.of(samples, weights) if streamed else None

    @functools.cache
    def shifts() -> Sequence[np.ndarray]:
        if pieces:  # also when they are not centred, since this pass checks them
            means = pieces.mean_parts(wide, options)
            return means if centred else ()
        return kernels.mean_parts(samples, weights, wide) if centred else ()

    @functools.cache
    def recipe(k: int, cumulant: bool, stored: np.dtype) -> Filled:
        own = Layout(layout.shape[:k], (tuple(range(k)),), layout.block_size)
        parts, largest = kernels.shards(own, pieces.most_rows if pieces else count)
        # Central moments and cumulants of orders 2 to k - 2; they are the same up to order 3.
        needs = [(t, own_kind and t > 3) for t in range(2, k - 1) for own_kind in (False, True) if cumulant]
        held = sum(stored_entries(layout.shape[0], t, layout.block_size) * wide.itemsize for t, _ in needs)
        limit, scale = options.memory_limit, wide.itemsize // 8
        resources = running.known_resources(None, options) if limit else None
        workers = resources.workers if resources else 1
        workers = min(workers, len(parts) * (pieces.chains(parts) if pieces else 1))
        held += pieces.held(parts, own.n_entries * wide.itemsize, workers) if pieces else 0
        # First, so that a refusal names the largest need.
        chunk, scratch = _chunk(own, largest, workers * scale, held, limit)
        lower = tuple(recipe(*need, wide) for need in needs)
        name, flops = f"{kind}-{token(key, own, cumulant, stored, chunk, shifts())}", 2 * count
        if pieces:
            sums = streaming.Sums(own, wide, f"sums-{name}", pieces, shifts(), chunk, parts, scratch * scale)
            wanted = functools.partial(_needs, lower)
            return Filled(
                own, stored, name, kernels.fill_from_sums, "write", operands=(sums, *lower), parts=parts, needs=wanted
            )
        fill, constants = functools.partial(kernels.fill, shifts(), chunk), {key: samples, f"weights-{key}": weights}
        cost = flops / FLOPS_PER_SECOND, flops
        return Filled(own, stored, name, fill, "write", *cost, constants, lower, True, parts, scratch=scratch * scale)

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
        A path is an array's file, or a table for `read_table`, whose notes become warnings if they matter.
    order : int
    center : bool
        Subtract each variable's mean first.
    block_size : int, optional
    weights : array_like, str or int, optional
        One for each sample, none negative. They are scaled to sum to one, and weigh the mean too.
        Or the column of the samples that holds them, by name or by number from 1.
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
