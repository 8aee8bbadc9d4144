"""Moments and cumulants of samples, by unique blocks."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np

from blocktensor import _checks as check
from blocktensor._graph import running
from blocktensor._names import token
from blocktensor._options import Run, RunOptions
from blocktensor._stats import dask_samples, forming, kernels, unformed
from blocktensor._stats import samples as inputs
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor


def _statistic(
    given: Any, given_weights: Any, order: Any, block_size: Any, kind: str, lazy: bool, options: RunOptions
) -> BlockTensor | LazyBlockTensor:
    """`kind` is "raw" or "central" for a moment, or "cumulant"."""
    check.whole_number(order, "order", 1, check.MAX_ORDER)
    samples, weights, names = inputs.checked(given, given_weights)
    dimension = samples.shape[1]
    dtype = check.working_dtype(samples.dtype, "samples")
    layout = check.cube_layout(order, dimension, None, block_size, dtype)
    forming.check_size(layout, kind)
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

    if lazy:
        recipe = unformed.with_shortcuts(layout, dtype, kind, samples, weights, pieces, shifts(), key, options)
        return LazyBlockTensor(recipe, options)._labelled([names] * layout.order)
    recipe = forming.formed(layout, dtype, kind, samples, weights, pieces, shifts, key, options)
    return BlockTensor(layout, running.compute(recipe, options))._labelled([names] * layout.order)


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
        It is read a few rows at a time, so it may be a memory map, or a Dask array or DataFrame larger than
        memory. The names of its columns become the result's `labels`.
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
        to check it and find its mean. Products, norms and decompositions of a lazy moment are computed from
        the samples, without forming the tensor, where that is cheaper.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    See Also
    --------
    cumulant, read_table

    Examples
    --------
    >>> moment([[1, 0], [-1, 4]], order=2).to_dense()
    array([[ 1., -2.],
           [-2.,  4.]])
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

    See Also
    --------
    moment

    Examples
    --------
    >>> float(cumulant([1, 2, 3, 4], order=4)[0, 0, 0, 0])
    -2.125
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    return _statistic(samples, weights, order, block_size, "cumulant", lazy, options)
