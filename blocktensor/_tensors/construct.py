"""The ways to make a tensor."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable
from copy import deepcopy
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from blocksched.run.sealed import UsersFunction
from blocktensor import _checks as check
from blocktensor import _labels as labels
from blocktensor._graph.filled import Filled
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._pickles.calls import noted
from blocktensor._storage import generating
from blocktensor._storage.layout import Layout
from blocktensor._tensors.base import written_groups
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor, filled
from blocktensor._tensors.converting import stored_data

_FUNCTION_SECONDS = 2e-8
"""A guess for each entry of a user's function: a few NumPy calls on its indices."""


class _Kind(TypedDict, total=False):
    dtype: Any
    symmetry: Any


class _SeededKind(_Kind, total=False):
    seed: Any


def made(recipe: Filled, lazy: bool) -> BlockTensor | LazyBlockTensor:
    return LazyBlockTensor(recipe) if lazy else filled(recipe.layout, recipe.dtype, recipe.fill)


def _cube(layout: Layout) -> tuple[int, int, int]:
    """Its order, dimension and block size."""
    return layout.order, layout.shape[0], layout.block_size


def as_tensor(tensor: Any) -> BlockTensor | LazyBlockTensor:
    return tensor if isinstance(tensor, BlockTensor | LazyBlockTensor) else from_dense(tensor)


@overload
def from_function(
    f: Callable[..., Any],
    order: int,
    dim: int,
    block_size: int | None = None,
    *,
    lazy: Literal[False] = False,
    **options: Unpack[_Kind],
) -> BlockTensor: ...
@overload
def from_function(
    f: Callable[..., Any],
    order: int,
    dim: int,
    block_size: int | None = None,
    *,
    lazy: Literal[True],
    **options: Unpack[_Kind],
) -> LazyBlockTensor: ...
@overload
def from_function(
    f: Callable[..., Any], order: int, dim: int, block_size: int | None = None, *, lazy: bool, **options: Unpack[_Kind]
) -> BlockTensor | LazyBlockTensor: ...
def from_function(
    f: Callable[..., Any],
    order: int,
    dim: int,
    block_size: int | None = None,
    *,
    lazy: bool = False,
    dtype: Any = None,
    symmetry: Any = None,
) -> BlockTensor | LazyBlockTensor:
    """Build a tensor from a formula for its entries, evaluated on the stored blocks only.

    Parameters
    ----------
    f : callable
        Takes `order` integer arrays of one shape and returns the entries at those indices. It must be
        symmetric, which is checked on a sample, and a lazy tensor may call it again for the same indices.
    order, dim : int
    block_size : int, optional
    lazy : bool
        Return a `LazyBlockTensor`, whose tasks call `f`.
    dtype : dtype, optional
        Without it, `f` is called for one entry to find out, also when `lazy`.
    symmetry : tuple of tuples of int, optional
        See `from_dense`.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    See Also
    --------
    from_blocks, from_dense, random

    Examples
    --------
    >>> from_function(lambda i, j: 1.0 + i + j, order=2, dim=2).to_dense()
    array([[1., 2.],
           [2., 3.]])
    """
    if not callable(f):
        raise ValueError(f"f must be a function of {order} index arrays, not {type(f).__name__}")
    symmetry = written_groups(symmetry)
    layout = check.cube_layout(order, dim, symmetry, block_size, np.dtype(float))
    if dtype is None:
        zero = np.zeros((1,) * (layout.order + 1), np.int64)  # with the axes of a batch of blocks, as f will get them
        dtype = generating.evaluate(f, [zero] * layout.order).dtype
    # What f returns may depend on state that no hash can see, so the name is new every time.
    name, fill = f"function-{uuid.uuid4().hex}", UsersFunction(functools.partial(generating.fill_from_function, f))
    dtype = check.working_dtype(dtype)
    recipe = Filled(check.addressable(layout, dtype), dtype, name, fill, seconds_per_entry=_FUNCTION_SECONDS)
    tensor = made(recipe, lazy)._as_written(symmetry)
    return noted(tensor, "from_function", [], f, *_cube(layout), lazy=True, dtype=dtype.name, symmetry=layout.groups)


@overload
def random(
    order: int, dim: int, block_size: int | None = None, *, lazy: Literal[False] = False, **options: Unpack[_SeededKind]
) -> BlockTensor: ...
@overload
def random(
    order: int, dim: int, block_size: int | None = None, *, lazy: Literal[True], **options: Unpack[_SeededKind]
) -> LazyBlockTensor: ...
@overload
def random(
    order: int, dim: int, block_size: int | None = None, *, lazy: bool, **options: Unpack[_SeededKind]
) -> BlockTensor | LazyBlockTensor: ...
def random(
    order: int,
    dim: int,
    block_size: int | None = None,
    *,
    seed: Any = None,
    dtype: Any = "float64",
    lazy: bool = False,
    symmetry: Any = None,
) -> BlockTensor | LazyBlockTensor:
    """Build a tensor whose unique entries are uniform in [-1, 1).

    Parameters
    ----------
    order, dim : int
    block_size : int, optional
    seed : int or numpy.random.Generator, optional
        One seed gives one tensor, whatever the block size, and lazy or not.
    dtype : dtype
        For a complex one, the real and imaginary parts are both uniform.
    lazy : bool
        Return a `LazyBlockTensor`, whose tasks make the blocks.
    symmetry : tuple of tuples of int, optional
        See `from_dense`.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    See Also
    --------
    from_function

    Examples
    --------
    >>> A = random(order=3, dim=12, block_size=3, seed=0)
    >>> A.shape, A.n_blocks
    ((12, 12, 12), 20)
    """
    dtype = check.working_dtype(dtype)
    symmetry = written_groups(symmetry)
    layout = check.cube_layout(order, dim, symmetry, block_size, dtype)
    generator = check.generator(seed)
    before = deepcopy(generator) if lazy else None
    seeds = generator.integers(2**64, size=2, dtype=np.uint64).tolist()
    name = f"random-{token(layout, dtype, seeds)}"
    recipe = Filled(layout, dtype, name, functools.partial(generating.fill_random, seeds))
    tensor = made(recipe, lazy)._as_written(symmetry)
    return noted(tensor, "random", [], *_cube(layout), seed=before, dtype=dtype.name, lazy=True, symmetry=layout.groups)


def from_dense(
    array: Any,
    block_size: int | None = None,
    *,
    symmetry: Any = None,
    rtol: float | None = None,
    symmetrize: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> BlockTensor:
    """Store the unique blocks of a dense array, after checking every entry for symmetry.

    Parameters
    ----------
    array : array_like
        It is read a piece at a time, so it may be a memory map. Integers become float64.
    block_size : int, optional
        The default is chosen from the order and the dimension.
    symmetry : tuple of tuples of int, optional
        A partition of the modes into symmetric groups, such as ``((0, 1), (2, 3))``. The default is one group.
    rtol : float, optional
        The largest difference allowed between entries that should be equal, relative to the largest entry.
        The default is ``eps ** (2 / 3)`` of the dtype. The entry whose index is sorted is kept.
    symmetrize : bool
        Average over the permutations instead of checking.
    scheduler, workers, progress
        Run options; see `sttsm`. The array is read where it lies, by `workers` threads of this process,
        or by one for "sync".

    Raises
    ------
    ValueError
        If the array is not symmetric, is empty, or holds NaN or infinity.

    See Also
    --------
    from_packed, from_function, load

    Examples
    --------
    >>> from_dense([[1, 2], [2, 3]]).to_packed()
    array([1., 2., 3.])
    """
    options = RunOptions.checked(scheduler, workers, None, progress)
    given, array = array, check.numbers(array, "the tensor")
    dtype = check.working_dtype(array.dtype)
    symmetry = written_groups(symmetry)
    layout = check.checked_layout(array.shape, symmetry, block_size, dtype)
    by_mode = _labels_of_groups(given, layout)
    tensor = BlockTensor(layout, stored_data(array, layout, dtype, rtol, symmetrize, options))
    return tensor._as_written(symmetry)._labelled(by_mode)


def _labels_of_groups(given: Any, layout: Layout) -> list[labels.Labels | None]:
    """For each mode. Those of one group stand for the same variables."""
    by_mode: list[labels.Labels | None] = [None] * layout.order
    for group in layout.groups:
        found = {own: mode for mode in reversed(group) if (own := labels.along(given, mode))}
        if len(found) > 1:
            first, mode = labels.along(given, min(found.values())), max(found.values())
            labels.warn_if_reordered(
                first, given, mode, "A", "A.index" if hasattr(given, "iloc") else "A[A.dims[0]].values"
            )
            continue
        for mode in group:
            by_mode[mode] = next(iter(found), None)
    return by_mode
