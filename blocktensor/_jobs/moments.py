"""Moments and cumulants of samples, by unique blocks."""

from __future__ import annotations

import functools
import uuid
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._kernels import moments as kernels
from blocktensor._lazy import running
from blocktensor._lazy.recipes import Filled
from blocktensor._methods.problem import FLOPS_PER_SECOND
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._storage.layout import Layout, stored_entries
from blocktensor._tensors.lazy import LazyBlockTensor
from blocktensor._tensors.memory import BlockTensor

_LEAST_CHUNK = 16


def _from_frame(frame: Any) -> np.ndarray:
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biufc":
            raise ValueError(
                f"column {name!r} of the samples holds {dtype}, not numbers; drop it, or make it the index "
                "if it labels the rows"
            )
    plain = all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in frame.dtypes)
    array = check.numbers(frame.to_numpy() if plain else frame.to_numpy(float, na_value=np.nan), "samples")
    if (at := check.first_not_finite(array)) is not None:
        raise ValueError(
            f"the samples have {array[at]} in row {frame.index[at[0]]}, column {frame.columns[at[1]]!r}; NaN and "
            "infinity are not accepted, so fill or drop such rows"
        )
    return array


def _samples(given: Any) -> np.ndarray:
    if hasattr(given, "columns") and hasattr(given, "iloc"):
        return _from_frame(given)
    array = check.numbers(given, "samples")
    if array.ndim not in (1, 2):
        raise ValueError(
            f"samples must have a row for each sample and a column for each variable, not shape {array.shape}"
        )
    return check.finite(array.reshape(len(array), -1), "samples")


def _chunk(layout: Layout, shard_entries: int, workers: int, lower: int, limit: int | None) -> int:
    """How many samples to take at a time: fewer than is fastest only if the limit demands it."""
    each = 8 * kernels.entries_per_sample(layout)
    fixed = 8 * 4 * shard_entries + 64 * min(layout.n_entries, 1 << 16) + (64 << 10)
    chunk = min(1024, max(128, (4 << 20) // each))
    if limit is None:
        return chunk
    if (allowed := ((limit - lower) // workers - fixed) // each) < _LEAST_CHUNK:
        least = lower + workers * (fixed + _LEAST_CHUNK * each)
        raise check.TooLargeError(
            f"this needs at least {check.exact_bytes(least)} of working memory, more than memory_limit; "
            "raise it, or use fewer workers or a smaller block size"
        )
    return min(chunk, allowed)


def _statistic(given: Any, order: Any, block_size: Any, kind: str, lazy: bool, options: RunOptions) -> Any:
    samples = _samples(given)
    dtype = check.working_dtype(samples.dtype)
    layout = check.cube_layout(order, samples.shape[1], None, block_size, dtype)
    if not lazy:
        check.allocate(layout, dtype)
    samples = samples.copy() if lazy else samples
    key = f"samples-{token(samples) if lazy else uuid.uuid4().hex}"
    wide = np.promote_types(dtype, float)
    shifts = kernels.mean_parts(samples, wide) if kind == "central" or (kind == "cumulant" and layout.order > 1) else ()

    @functools.cache
    def recipe(k: int, cumulant: bool, stored: np.dtype) -> Filled:
        own = Layout(layout.shape[:k], (tuple(range(k)),), layout.block_size)
        parts, largest = kernels.shards(own, len(samples))
        # Central moments and cumulants of orders 2 to k - 2; they are the same up to order 3.
        needs = [(t, own_kind and t > 3) for t in range(2, k - 1) for own_kind in (False, True) if cumulant]
        held = sum(stored_entries(layout.shape[0], t, layout.block_size) * wide.itemsize for t, _ in needs)
        limit, scale = options.memory_limit, wide.itemsize // 8
        workers = min(len(parts), running.expected_resources(None, options).workers) if limit else 1
        chunk = _chunk(own, largest, workers * scale, held, limit)  # first, so that a refusal names the largest need
        lower = [recipe(*need, wide) for need in needs]
        name, flops = f"{kind}-{token(key, own, cumulant, stored, chunk)}", 2 * len(samples)
        fill = functools.partial(kernels.fill, shifts, chunk)
        return Filled(
            own, stored, name, fill, "write", flops / FLOPS_PER_SECOND, flops, {key: samples}, tuple(lower), True, parts
        )

    result = recipe(layout.order, kind == "cumulant", dtype)
    return LazyBlockTensor(result, options) if lazy else BlockTensor(layout, running.compute(result, options))


def moment(
    samples: Any,
    order: int,
    center: bool = True,
    block_size: int | None = None,
    *,
    lazy: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> Any:
    """Compute the tensor of joint moments: covariance, coskewness, cokurtosis and so on.

    ``M[i, j, ...]`` is the mean over the samples of ``x[i] * x[j] * ...``. The sum is divided by the
    number of samples, as in ``scipy.stats.moment``, not by one less. Nothing is standardized.

    Parameters
    ----------
    samples : array_like or DataFrame
        A row for each sample and a column for each variable. A vector is one variable.
        It is read a few rows at a time, so it may be a memory map.
    order : int
    center : bool
        Subtract each variable's mean first.
    block_size : int, optional
    lazy : bool
        Return a `LazyBlockTensor`, which keeps a copy of the samples.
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
    return _statistic(samples, order, block_size, "central" if center else "raw", lazy, options)


def cumulant(
    samples: Any,
    order: int,
    block_size: int | None = None,
    *,
    lazy: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> Any:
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
    return _statistic(samples, order, block_size, "cumulant", lazy, options)
