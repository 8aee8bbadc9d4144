"""A tensor from the terms of its symmetric CP decomposition."""

from __future__ import annotations

import functools
from typing import Any, Literal, Unpack, overload

import numpy as np

from blocktensor import _checks as check
from blocktensor import _labels as labels
from blocktensor._decompose.powers import fill_sum, sum_scratch
from blocktensor._graph.costs import FLOPS_PER_SECOND
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._options import Run, RunOptions
from blocktensor._pickles.calls import noted
from blocktensor._running import running
from blocktensor._shortcuts.terms import SumOfPowers
from blocktensor._stats.sources import Samples
from blocktensor._storage.layout import Layout
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor

_WRITE_SECONDS = 5e-9
"""For each entry, beside its arithmetic."""


def sum_of_powers(weights: np.ndarray, vectors: np.ndarray, layout: Layout, dtype: np.dtype) -> Recipe:
    """It keeps copies of the factors, in double precision."""
    weights, vectors = (np.array(given, np.promote_types(dtype, float), order="C") for given in (weights, vectors))
    name, flops = f"factors-{token(weights, vectors, layout, dtype)}", 2 * len(weights)
    fill = functools.partial(fill_sum, weights, vectors)
    seconds, scratch = _WRITE_SECONDS + flops / FLOPS_PER_SECOND, functools.partial(sum_scratch, layout, vectors)
    return SumOfPowers(
        layout, dtype, name, fill, "input", seconds, flops, scratch=scratch, vectors=Samples(name, vectors.T, weights)
    )


@overload
def from_factors(
    weights: Any,
    vectors: Any,
    order: int,
    block_size: int | None = None,
    *,
    lazy: Literal[False] = False,
    **run: Unpack[Run],
) -> BlockTensor: ...
@overload
def from_factors(
    weights: Any, vectors: Any, order: int, block_size: int | None = None, *, lazy: Literal[True], **run: Unpack[Run]
) -> LazyBlockTensor: ...
@overload
def from_factors(
    weights: Any, vectors: Any, order: int, block_size: int | None = None, *, lazy: bool, **run: Unpack[Run]
) -> BlockTensor | LazyBlockTensor: ...
def from_factors(
    weights: Any,
    vectors: Any,
    order: int,
    block_size: int | None = None,
    *,
    lazy: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> BlockTensor | LazyBlockTensor:
    """Build the weighted sum of the vectors' outer powers, which undoes `cp`.

    ``A[i, j, ...] = sum of weights[t] * vectors[i, t] * vectors[j, t] * ...``, with no conjugation.

    Parameters
    ----------
    weights : array_like
        Of length r.
    vectors : array_like
        Of shape (n, r), a vector in each column. They are used as they are, of unit length or not.
    order : int
    block_size : int, optional
    lazy : bool
        Return a `LazyBlockTensor`, whose tasks make the blocks. Its products, norm and decompositions are computed
        from the factors, without forming it, where that is cheaper.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    See Also
    --------
    cp

    Examples
    --------
    >>> from_factors([1, -1], [[1, 0], [2, 1]], order=2).to_dense()
    array([[1., 2.],
           [2., 3.]])
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    labels.warn_if_reordered(labels.along(vectors, 1), weights, 0, "weights", "vectors.columns")
    variables = labels.along(vectors, 0)
    weights, vectors = check.numbers(weights, "weights"), check.numbers(vectors, "vectors")
    if weights.ndim != 1:
        raise ValueError(f"weights must be a vector with a number for each term, but has shape {weights.shape}")
    if vectors.shape[1:] != weights.shape:
        turned = "; its transpose would fit, so try vectors.T" if vectors.T.shape[1:] == weights.shape else ""
        raise ValueError(
            f"vectors must have shape (n, {len(weights)}), a column for each weight, not {vectors.shape}{turned}"
        )
    dtype = np.result_type(check.working_dtype(weights.dtype), check.working_dtype(vectors.dtype))
    layout = check.cube_layout(order, len(vectors), None, block_size, dtype)
    if not lazy:
        check.passable(layout, dtype)
        check.allocate(layout, dtype)  # refuses a result that cannot fit, before the factors are scanned
    copies = (weights.size + vectors.size) * np.promote_types(dtype, float).itemsize
    check.fits_in_memory(copies, "a copy of the factors", "pass fewer terms, and add up the tensors")
    recipe = sum_of_powers(check.finite(weights, "weights"), check.finite(vectors, "vectors"), layout, dtype)
    tensor = LazyBlockTensor(recipe, options) if lazy else BlockTensor(layout, running.compute(recipe, options))
    if lazy:
        noted(tensor, "from_factors", [], weights.copy(), vectors.copy(), layout.order, layout.block_size, lazy=True)
    return tensor._labelled([variables] * layout.order)
