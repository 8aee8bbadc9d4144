"""The algebra of symmetric tensors: outer products, contractions, and a form's values at many points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from blocktensor import _checks as check
from blocktensor._algebra import recipes
from blocktensor._graph import running
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.reductions import LEAST_PARTS
from blocktensor._options import Run, RunOptions, run_options, within_limit
from blocktensor._storage.dense import SMALL_BLOCK
from blocktensor._storage.layout import default_block_size
from blocktensor._storage.sink import SHARD_BYTES
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor
from blocktensor._tensors.construct import as_tensor

if TYPE_CHECKING:
    from dask.delayed import Delayed

MOST_SPLITS = 50_000
"""Terms in each entry of an outer product. Every result up to order 18 is within it."""
MOST_POINTS = 10**8
"""In one call, whose graph then has up to a million tasks."""
_SUMS_BYTES = 32 * SHARD_BYTES
"""The most for the partial sums of one pass over the tensor. A pass takes fewer points if memory is short."""
_POINTS_PER_PASS = 512
"""Enough to outweigh reading the blocks again."""
_PRODUCTS_PER_PASS = 1 << 30
"""Of an entry and a point. A small tensor takes more points in a pass, to outweigh starting its tasks."""

AnyTensor = BlockTensor | LazyBlockTensor
AtHand = BlockTensor | ArrayLike


def _result(recipe: Recipe, options: RunOptions, operand: AnyTensor) -> AnyTensor:
    if isinstance(operand, LazyBlockTensor):
        return LazyBlockTensor(recipe, options)
    return BlockTensor(recipe.layout, running.compute(recipe, options))


def _workable_block_size(tensor: AnyTensor) -> int:
    """The tensor's own block size, unless the blocks are too small to visit one by one."""
    if tensor._layout.block_entries >= SMALL_BLOCK:
        return tensor.block_size
    return max(tensor.block_size, default_block_size(tensor.shape, tensor.symmetry))


@overload
def outer(A: LazyBlockTensor, B: ArrayLike, **run: Unpack[Run]) -> LazyBlockTensor: ...
@overload
def outer(A: ArrayLike, B: LazyBlockTensor, **run: Unpack[Run]) -> LazyBlockTensor: ...
@overload
def outer(A: AtHand, B: AtHand, **run: Unpack[Run]) -> BlockTensor: ...
def outer(
    A: Any,
    B: Any,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> AnyTensor:
    """Return the outer product of two symmetric tensors, averaged over the permutations of all its modes.

    As forms, the result is the product of the two: ``ttsv(C, x) = ttsv(A, x) * ttsv(B, x)``.

    Parameters
    ----------
    A, B : BlockTensor, LazyBlockTensor or ndarray
        Fully symmetric and of one dimension. Either may be a vector.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor or LazyBlockTensor
        Its order is the sum of theirs. It is lazy if either is.

    Examples
    --------
    >>> outer([1, 0], [0, 2]).to_dense()
    array([[0., 1.],
           [1., 0.]])
    """
    left, right = as_tensor(A), as_tensor(B)
    options = run_options(left, Run(scheduler=scheduler, workers=workers, memory_limit=memory_limit, progress=progress))
    for name, tensor in (("A", left), ("B", right)):
        if len(tensor.symmetry) > 1:
            raise ValueError(f"outer needs fully symmetric tensors, but {name} has symmetry {tensor.symmetry}")
    if left.shape[0] != right.shape[0]:
        raise ValueError(f"outer needs tensors of one dimension, but A has shape {left.shape} and B has {right.shape}")
    order, dtype = left.ndim + right.ndim, np.result_type(left.dtype, right.dtype)
    if order > check.MAX_ORDER or math.comb(order, left.ndim) > MOST_SPLITS:
        raise check.TooLargeError(
            f"orders {left.ndim} and {right.ndim} give order {order}, with {math.comb(order, left.ndim):,} terms in "
            f"each entry; the limits are order {check.MAX_ORDER} and {MOST_SPLITS:,} terms"
        )
    layout = check.cube_layout(order, left.shape[0], None, None, dtype)
    if not left._is_lazy and not right._is_lazy:
        check.allocate(layout, dtype)  # refuses a result that cannot fit, before any work
    left, right = left._aligned(right, layout.block_size)
    return _result(recipes.outer(left._recipe, right._recipe, layout, dtype), left._defaults(options, right), left)


def _contracted_modes(shape: tuple[int, ...], other: tuple[int, ...], modes: Any) -> tuple[int, ...]:
    order = len(shape)
    if len(other) > order:
        raise ValueError(f"B has order {len(other)}, more than A's {order}; try contract(B, A)")
    if modes is None:
        modes = range(order - len(other), order)
    elif not np.iterable(modes):
        modes = [modes]
    modes = tuple(check.whole_number(mode, "each of modes", -order, order - 1) % order for mode in modes)
    if len(modes) != len(other) or len(set(modes)) < len(modes):
        raise ValueError(f"modes must name {len(other)} different modes of A, one for each mode of B; got {modes}")
    if (lengths := tuple(shape[mode] for mode in modes)) != other:
        raise ValueError(f"B has shape {other}, but modes {modes} of A, whose shape is {shape}, have lengths {lengths}")
    return modes


@overload
def contract(
    A: LazyBlockTensor, B: ArrayLike, *, modes: Sequence[int] | None = None, **run: Unpack[Run]
) -> LazyBlockTensor | Delayed: ...
@overload
def contract(
    A: ArrayLike, B: LazyBlockTensor, *, modes: Sequence[int] | None = None, **run: Unpack[Run]
) -> LazyBlockTensor | Delayed: ...
@overload
def contract(
    A: AtHand, B: AtHand, *, modes: Sequence[int] | None = None, **run: Unpack[Run]
) -> BlockTensor | np.inexact: ...
def contract(
    A: Any,
    B: Any,
    *,
    modes: Sequence[int] | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> AnyTensor | np.inexact | Delayed:
    """Contract all modes of B with as many of A.

    ``C[i, ...] = sum of A[i, ..., j, k, ...] * B[j, k, ...]``, with no conjugation.

    Parameters
    ----------
    A, B : BlockTensor, LazyBlockTensor or ndarray
        Both may have mode groups.
    modes : list of int, optional
        The mode of A for each mode of B; by default the last ones. It matters only if A has several groups.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor, LazyBlockTensor, number or dask.delayed value
        The other modes of A, with their symmetry, or a number if there are none. It is lazy if A or B is.

    Examples
    --------
    >>> contract(from_packed([1, 2, 3], order=2), [1, 1]).to_dense()
    array([3., 5.])
    """
    left, right = as_tensor(A), as_tensor(B)
    options = run_options(left, Run(scheduler=scheduler, workers=workers, memory_limit=memory_limit, progress=progress))
    modes = _contracted_modes(left.shape, right.shape, modes)
    left, right = left._aligned(right, _workable_block_size(left))
    result = _result(recipes.contracted(left._recipe, right._recipe, modes), left._defaults(options, right), left)
    return result if right.ndim < left.ndim else result[0]


def _checked_points(given: Any, tensor: AnyTensor, keep: int) -> tuple[np.ndarray, np.dtype]:
    """The points, and the dtype of the values at them."""
    points, shape = check.numbers(given, "points"), tensor.shape
    n = shape[-1]
    if len(set(shape[keep:])) > 1:
        raise ValueError(
            f"one point cannot fit modes of different lengths in shape {shape}; raise keep, or use contract"
        )
    if points.ndim != 2 or points.shape[1] != n:
        hint = ""
        if points.shape == (n,):
            hint = "; for a single point use ttsv"
        elif points.ndim == 2 and len(points) == n:
            hint = "; its transpose would fit, so try points.T"
        raise ValueError(f"points must have a row of length {n} for each point, but has shape {points.shape}{hint}")
    if len(points) > MOST_POINTS:
        raise check.TooLargeError(
            f"{len(points):,} points are more than the limit of {MOST_POINTS:,}; pass them in parts"
        )
    dtype = np.result_type(tensor.dtype, check.working_dtype(points.dtype))
    check.fits_in_memory(points.size * dtype.itemsize, "a copy of the points", "pass them in parts")
    return check.finite(points, "points"), dtype


@overload
def evaluate(A: LazyBlockTensor, points: ArrayLike, keep: int = 0, **run: Unpack[Run]) -> Delayed: ...
@overload
def evaluate(A: AtHand, points: ArrayLike, keep: int = 0, **run: Unpack[Run]) -> np.ndarray: ...
def evaluate(
    A: Any,
    points: Any,
    keep: int = 0,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> np.ndarray | Delayed:
    """Give what `ttsv` gives for each of many points, by matrix products.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
    points : array_like
        Of shape (count, n), with a point in each row.
    keep : int
        How many of the first modes are not contracted. For a fully symmetric A of order m, 0 gives the values of
        its form, 1 the gradients over m, and 2 the Hessians over m (m - 1).
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    ndarray or dask.delayed value
        Of shape ``(count, *A.shape[:keep])``; delayed if A is lazy.

    Examples
    --------
    >>> evaluate(from_packed([1, 2, 3], order=2), [[1, 0], [1, 1]])
    array([1., 8.])
    """
    tensor = as_tensor(A)
    options = run_options(
        tensor, Run(scheduler=scheduler, workers=workers, memory_limit=memory_limit, progress=progress)
    )
    keep = check.whole_number(keep, "keep", 0, tensor.ndim)
    points, dtype = _checked_points(points, tensor, keep)
    value_bytes = math.prod(tensor.shape[:keep]) * np.promote_types(dtype, float).itemsize  # for one point
    values_and_copy = 2 * len(points) * value_bytes
    check.fits_in_memory(values_and_copy, f"the values at {len(points):,} points", "pass fewer, or lower keep")
    tensor = tensor.reblock(_workable_block_size(tensor))
    check.passable(tensor._layout, tensor.dtype)
    # Each part of the tensor gives a share of the values, and adding the shares takes two more.
    sums_bytes = value_bytes * (len(tensor._recipe.even_shards(LEAST_PARTS)) + 2)
    if tensor._is_lazy:
        within_limit(sums_bytes, options)
    step = max(_POINTS_PER_PASS, _PRODUCTS_PER_PASS // tensor._layout.n_entries)
    step = max(1, min(step, _SUMS_BYTES // sums_bytes))
    columns = [points[at : at + step].T.astype(dtype, order="C") for at in range(0, len(points), step)]
    return tensor._value(options, recipes.form_values, columns, keep)
