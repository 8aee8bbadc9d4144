"""The algebra of symmetric tensors: outer products, contractions, and a form's values at many points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from blocksched.blas import one_blas_thread
from blocktensor import _checks as check
from blocktensor import _labels as labels
from blocktensor._algebra import evaluation, operations
from blocktensor._algebra.reductions import LEAST_PARTS
from blocktensor._algebra.tensordot import Tensordot
from blocktensor._graph.filled import Filled
from blocktensor._options import Run, RunOptions, run_options, within_limit
from blocktensor._pickles.calls import noted
from blocktensor._running import running
from blocktensor._running.small_calls import is_small_call, made_here
from blocktensor._shortcuts import values
from blocktensor._storage.dense import SMALL_BLOCK
from blocktensor._storage.layout import Layout, default_block_size
from blocktensor._storage.sink import SHARD_BYTES
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor
from blocktensor._tensors.construct import as_tensor, from_dense
from blocktensor._tensors.from_packed import unpacking_hint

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
Axes = int | Sequence[int | Sequence[int]]


def _result(recipe: Filled, options: RunOptions, lazy: bool) -> AnyTensor:
    if lazy:
        return LazyBlockTensor(recipe, options)
    if not is_small_call(recipe.seconds, options):
        return BlockTensor(recipe.layout, running.compute(recipe, options))
    with one_blas_thread():  # as in a task, so that it rounds alike
        return BlockTensor(recipe.layout, made_here(recipe))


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

    See Also
    --------
    tensordot, from_factors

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
    labels.warn_of_modes(left, [0], B, [0], "B")
    left, right = left._aligned(right, layout.block_size)
    recipe = operations.outer(left._recipe, right._recipe, layout, dtype)
    result = _result(recipe, left._defaults(options, right), left._is_lazy)
    return noted(result._labelled([labels.shared(left.labels, right.labels)] * order), "outer", [left, right])


def _contraction(
    left: AnyTensor, left_modes: tuple[int, ...], right: AnyTensor, right_modes: tuple[int, ...], options: RunOptions
) -> AnyTensor | np.inexact | Delayed:
    order = left.ndim + right.ndim - 2 * len(left_modes)
    if order > check.MAX_ORDER:
        raise check.TooLargeError(
            f"the result would have order {order}, and the limit is {check.MAX_ORDER}; sum over more modes"
        )
    pairs = (left, left_modes), (right, right_modes)
    kept = [labels.along(own, mode) for own, summed in pairs for mode in range(own.ndim) if mode not in summed]
    if len(left_modes) == left.ndim < right.ndim:  # the result is the same, and the kernel is faster this way round
        left, left_modes, right, right_modes = right, right_modes, left, left_modes
    # The tensor of higher order keeps its block size, since a larger one could multiply its storage.
    block_size = _workable_block_size(right if right.ndim > left.ndim else left)
    left_layout, right_layout = (Layout(own.shape, own.symmetry, block_size) for own in (left, right))
    layout = Tensordot.of(left_layout, left_modes, right_layout, right_modes).target
    dtype = np.result_type(left.dtype, right.dtype)
    check.addressable(layout, dtype)
    if not left._is_lazy and not right._is_lazy:
        check.allocate(layout, dtype)  # refuses a result that cannot fit, before any work
    left, right = left._aligned(right, block_size)
    recipe = operations.contracted(left._recipe, left_modes, right._recipe, right_modes)
    result = _result(recipe, left._defaults(options, right), left._is_lazy)
    return noted(result._labelled(kept) if order else result[0], "tensordot", [left, right], (left_modes, right_modes))


def _tensordot_operand(given: Any) -> AnyTensor:
    """An array need not be symmetric here. So it counts as symmetric only if it is so exactly."""
    if isinstance(given, BlockTensor | LazyBlockTensor):
        return given
    array = check.numbers(given, "the tensor")
    try:
        tensor = from_dense(array, rtol=0)
    except ValueError:  # if anything else is wrong with it, that is raised again
        tensor = from_dense(array, symmetry=[[mode] for mode in range(array.ndim)])
    return tensor._labelled(labels.of(given))


def _summed_modes(modes: Any, name: str, order: int) -> tuple[int, ...]:
    listed = modes if np.iterable(modes) else [modes]
    checked = tuple(
        check.whole_number(mode, f"each of the axes of {name}", -order, order - 1) % order for mode in listed
    )
    if len(set(checked)) < len(checked):
        raise ValueError(f"axes names a mode of {name} twice, in {modes}; each mode can be summed only once")
    return checked


def _paired_modes(left: tuple[int, ...], right: tuple[int, ...], axes: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The modes that NumPy's `axes` stands for, in tensors of these shapes."""
    if not np.iterable(axes):
        count = check.whole_number(axes, "axes", 0, min(len(left), len(right)))
        axes = range(len(left) - count, len(left)), range(count)
    if len(pair := tuple(axes)) != 2:
        raise ValueError(f"axes must be a number, or the modes of A and of B as in ([1, 2], [0, 1]); got {axes!r}")
    left_modes, right_modes = _summed_modes(pair[0], "A", len(left)), _summed_modes(pair[1], "B", len(right))
    if len(left_modes) != len(right_modes):
        raise ValueError(f"axes must name as many modes of A as of B, but names {left_modes} and {right_modes}")
    for left_mode, right_mode in zip(left_modes, right_modes, strict=True):
        if left[left_mode] != right[right_mode]:
            raise ValueError(
                f"mode {left_mode} of A, whose shape is {left}, cannot be summed with mode {right_mode} of B, whose "
                f"shape is {right}; choose axes that pair modes of equal length"
            )
    return left_modes, right_modes


@overload
def tensordot(A: LazyBlockTensor, B: ArrayLike, axes: Axes = 2, **run: Unpack[Run]) -> LazyBlockTensor | Delayed: ...
@overload
def tensordot(A: ArrayLike, B: LazyBlockTensor, axes: Axes = 2, **run: Unpack[Run]) -> LazyBlockTensor | Delayed: ...
@overload
def tensordot(A: AtHand, B: AtHand, axes: Axes = 2, **run: Unpack[Run]) -> BlockTensor | np.inexact: ...
def tensordot(
    A: Any,
    B: Any,
    axes: Axes = 2,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> AnyTensor | np.inexact | Delayed:
    """Sum the products of two tensors over some pairs of modes, as ``numpy.tensordot`` does, with no conjugation.

    Where the summed modes are symmetric in both tensors, the sum runs over their sorted tuples only.

    Parameters
    ----------
    A, B : BlockTensor, LazyBlockTensor or ndarray
        They may have any mode groups and block sizes. An array that is not exactly symmetric is taken to have no
        symmetry; to give it some, pass it through `from_dense`.
    axes : int, or a pair of lists of int
        A number k pairs the last k modes of A with the first k of B. A pair lists the modes of A and those of B.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor, LazyBlockTensor, number or dask.delayed value
        The other modes of A and then those of B, each with the mode groups that remain of it, or a number if no
        mode is left. It is lazy if A or B is.

    Raises
    ------
    ValueError
        If the paired modes differ in length, or as `TooLargeError` if the result cannot be held.

    See Also
    --------
    contract, outer

    Examples
    --------
    >>> tensordot(random(4, 6), random(3, 6), axes=2).symmetry
    ((0, 1), (2,))
    """
    left, right = _tensordot_operand(A), _tensordot_operand(B)
    options = run_options(left, Run(scheduler=scheduler, workers=workers, memory_limit=memory_limit, progress=progress))
    left_modes, right_modes = _paired_modes(left.shape, right.shape, axes)
    labels.warn_of_modes(left, left_modes, B, right_modes, "B")
    return _contraction(left, left_modes, right, right_modes, options)


def _in_blocks_of(tensor: AnyTensor, given: Any) -> AnyTensor:
    """An array gets the block size that it will need, which saves a copy."""
    if isinstance(given, BlockTensor | LazyBlockTensor):
        return given
    return from_dense(given, _workable_block_size(tensor))


def _contracted_modes(shape: tuple[int, ...], other: tuple[int, ...], modes: Any) -> tuple[int, ...]:
    order = len(shape)
    if len(other) > order:
        raise ValueError(f"B has order {len(other)}, more than A's {order}; try contract(B, A){unpacking_hint(shape)}")
    if modes is None:
        modes = range(order - len(other), order)
    elif not np.iterable(modes):
        modes = [modes]
    modes = tuple(check.whole_number(mode, "each of modes", -order, order - 1) % order for mode in modes)
    if len(modes) != len(other) or len(set(modes)) < len(modes):
        raise ValueError(f"modes must name {len(other)} different modes of A, one for each mode of B; got {modes}")
    if (lengths := tuple(shape[mode] for mode in modes)) != other:
        raise ValueError(
            f"B has shape {other}, but modes {modes} of A, whose shape is {shape}, have lengths {lengths}"
            f"{unpacking_hint(shape)}"
        )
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

    See Also
    --------
    tensordot, ttsv

    Examples
    --------
    >>> contract(from_packed([1, 2, 3], order=2), [1, 1]).to_dense()
    array([3., 5.])
    """
    left = as_tensor(A)
    right = _in_blocks_of(left, B)
    options = run_options(left, Run(scheduler=scheduler, workers=workers, memory_limit=memory_limit, progress=progress))
    modes = _contracted_modes(left.shape, right.shape, modes)
    labels.warn_of_modes(left, modes, B, range(right.ndim), "B")
    return _contraction(left, modes, right, tuple(range(right.ndim)), options)


def _checked_points(given: Any, tensor: AnyTensor, keep: int) -> tuple[np.ndarray, np.dtype]:
    """The points, and the dtype of the values at them."""
    points, shape = check.numbers(given, "points"), tensor.shape
    n = shape[-1]
    if len(set(shape[keep:])) > 1:
        raise ValueError(
            f"one point cannot fit modes of different lengths in shape {shape}; raise keep, or use contract"
        )
    if points.ndim != 2 or points.shape[1] != n:
        if points.shape == (n,):
            hint = "; for a single point use ttsv"
        elif points.ndim == 2 and len(points) == n:
            hint = "; its transpose would fit, so try points.T"
        else:
            hint = unpacking_hint(shape)
        raise ValueError(f"points must have a row of length {n} for each point, but has shape {points.shape}{hint}")
    if len(points) > MOST_POINTS:
        raise check.TooLargeError(
            f"{len(points):,} points are more than the limit of {MOST_POINTS:,}; pass them in parts"
        )
    dtype = np.result_type(tensor.dtype, check.working_dtype(points.dtype))
    check.fits_in_memory(points.size * dtype.itemsize, "a copy of the points", "pass them in parts")
    contracted = range(keep, tensor.ndim)
    labels.warn_of_modes(tensor, contracted, given, [1] * len(contracted), "points")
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

    See Also
    --------
    ttsv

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
    if tensor._is_lazy and tensor._recipe.reader is not None:  # there is no shortcut past its blocks
        within_limit(sums_bytes, options)
    step = max(_POINTS_PER_PASS, _PRODUCTS_PER_PASS // tensor._layout.n_entries)
    step = max(1, min(step, _SUMS_BYTES // sums_bytes))
    points = points.astype(dtype, copy=tensor._is_lazy)  # a lazy result must not see later changes
    columns = [points[at : at + step].T for at in range(0, len(points), step)]
    seconds = evaluation.seconds(tensor._layout, len(points), keep)
    if isinstance(tensor, BlockTensor) and is_small_call(seconds, options):
        with one_blas_thread():
            return evaluation.values_here(tensor._blocks, columns, keep)
    return noted(tensor._value(options, values.add_values, columns, keep), "evaluate", [tensor], points, keep)
