"""Moments and cumulants of samples, by unique blocks."""

from __future__ import annotations

import dataclasses
import uuid
from typing import Any, Literal, Unpack, cast, overload

import numpy as np

from blocksched.run.resources import Resources
from blocktensor import _checks as check
from blocktensor._names import token
from blocktensor._options import Run, RunOptions
from blocktensor._pickles.calls import noted
from blocktensor._running import running
from blocktensor._shortcuts import from_terms
from blocktensor._shortcuts.terms import terms_of
from blocktensor._stats import cutting, means
from blocktensor._stats import samples as inputs
from blocktensor._stats.dask_samples import Pieces
from blocktensor._stats.sources import Samples, Shifts
from blocktensor._stats.statistic import Statistic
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
    cutting.check_size(layout, kind == "cumulant")
    if not lazy:
        check.allocate(layout, dtype)
    is_centred = kind == "central" or (kind == "cumulant" and layout.order > 1)
    is_dask = not isinstance(samples, np.ndarray | inputs.WithoutColumn)
    if lazy or is_dask:  # the caller may change them before they are used
        samples = samples.copy()
    name = token(samples.name if is_dask else samples, weights, is_centred) if lazy else uuid.uuid4().hex
    source = Samples(name, Pieces.of(samples, weights) if is_dask else samples, weights)
    recipe = Statistic.of(source, layout, dtype, kind == "cumulant", options.memory_limit)
    _refuse_a_hopeless_limit(recipe, lazy)
    shifts = _mean(recipe, options) if is_centred or is_dask else ()  # for a Dask array, that pass is also the check
    recipe = dataclasses.replace(recipe, samples=dataclasses.replace(source, shifts=shifts if is_centred else ()))
    tensor = LazyBlockTensor(recipe, options) if lazy else BlockTensor(layout, running.compute(recipe, options))
    how = {"block_size": layout.block_size, "weights": weights if weights.size else None, "lazy": True}
    if kind == "cumulant":
        noted(tensor, "cumulant", [], samples, layout.order, **how)
    else:
        noted(tensor, "moment", [], samples, layout.order, is_centred, **how)
    return tensor._labelled([names] * layout.order)


def _refuse_a_hopeless_limit(recipe: Statistic, lazy: bool) -> None:
    """Before the samples are read. A lazy tensor may have a limit that only its shortcuts can keep to."""
    limit = recipe.memory_limit
    if limit is None:
        return
    if lazy and (terms := terms_of(recipe)) and limit >= from_terms.scratch(terms[0], 1, recipe.dtype):
        return
    one_thread = Resources(workers=1, processes=0, memory=limit)
    running.planned(running.new_build(one_thread, limit), lambda build: build.shards(recipe))


def _mean(recipe: Statistic, options: RunOptions) -> Shifts:
    rows, wide = recipe.samples.rows, np.promote_types(recipe.dtype, float)
    if isinstance(rows, Pieces):
        return running.evaluate(recipe, options, lambda build, _: rows.add_means(build, wide))
    return means.mean_parts(cast(np.ndarray, rows), recipe.samples.weights, wide)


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
