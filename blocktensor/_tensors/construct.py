"""The ways to make a tensor."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from blocktensor import _checks as check
from blocktensor._kernels import generate
from blocktensor._lazy.filled import Filled
from blocktensor._names import token
from blocktensor._tensors.base import written_groups
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor, filled
from blocktensor._tensors.from_array import from_dense

_FUNCTION_SECONDS = 2e-8
"""A guess for each entry of a user's function: a few NumPy calls on its indices."""


class _Kind(TypedDict, total=False):
    dtype: Any
    symmetry: Any


class _SeededKind(_Kind, total=False):
    seed: Any


def made(recipe: Filled, lazy: bool) -> BlockTensor | LazyBlockTensor:
    return LazyBlockTensor(recipe) if lazy else filled(recipe.layout, recipe.dtype, recipe.fill)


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
    """
    if not callable(f):
        raise ValueError(f"f must be a function of {order} index arrays, not {type(f).__name__}")
    symmetry = written_groups(symmetry)
    layout = check.cube_layout(order, dim, symmetry, block_size, np.dtype(float))
    if dtype is None:
        zero = np.zeros((1,) * (layout.order + 1), np.int64)  # with the axes of a batch of blocks, as f will get them
        dtype = generate.evaluate(f, [zero] * layout.order).dtype
    # What f returns may depend on state that no hash can see, so the name is new every time.
    name, fill = f"function-{uuid.uuid4().hex}", functools.partial(generate.fill_from_function, f)
    dtype = check.working_dtype(dtype)
    recipe = Filled(check.addressable(layout, dtype), dtype, name, fill, seconds_per_entry=_FUNCTION_SECONDS)
    return made(recipe, lazy)._as_written(symmetry)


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
    """
    dtype = check.working_dtype(dtype)
    symmetry = written_groups(symmetry)
    layout = check.cube_layout(order, dim, symmetry, block_size, dtype)
    seeds = check.generator(seed).integers(2**64, size=2, dtype=np.uint64).tolist()
    name = f"random-{token(layout, dtype, seeds)}"
    recipe = Filled(layout, dtype, name, functools.partial(generate.fill_random, seeds))
    return made(recipe, lazy)._as_written(symmetry)
