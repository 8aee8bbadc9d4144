"""The ways to make a tensor."""

from __future__ import annotations

import bisect
import functools
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._files.store import Path, Reader
from blocktensor._kernels import generate
from blocktensor._lazy.recipes import Filled, token
from blocktensor._storage import dense, packed, tuples
from blocktensor._storage.layout import Layout
from blocktensor._tensors.from_array import filler
from blocktensor._tensors.lazy import LazyBlockTensor
from blocktensor._tensors.memory import BlockTensor, filled


def _made(recipe: Filled, lazy: bool) -> Any:
    return LazyBlockTensor(recipe) if lazy else filled(recipe.layout, recipe.dtype, recipe.fill)


def as_tensor(tensor: Any) -> BlockTensor | LazyBlockTensor:
    return tensor if isinstance(tensor, BlockTensor | LazyBlockTensor) else from_dense(tensor)


def from_dense(
    array: Any,
    block_size: int | None = None,
    *,
    symmetry: Any = None,
    rtol: float | None = None,
    symmetrize: bool = False,
) -> BlockTensor:
    """Store the unique blocks of a dense array, after checking every entry for symmetry.

    Parameters
    ----------
    array : array_like
        It is read a tile at a time, so it may be a memory map. Integers become float64.
    block_size : int, optional
        The default is chosen from the order and the dimension.
    symmetry : tuple of tuples of int, optional
        A partition of the modes into symmetric groups, such as ``((0, 1), (2, 3))``. The default is one group.
    rtol : float, optional
        The largest difference allowed between entries that should be equal, relative to the largest entry.
        The default is ``eps ** (2 / 3)`` of the dtype. The entry whose index is sorted is kept.
    symmetrize : bool
        Average over the permutations instead of checking.

    Raises
    ------
    ValueError
        If the array is not symmetric, is empty, or holds NaN or infinity.
    """
    array = check.numbers(array, "the tensor")
    dtype = check.working_dtype(array.dtype)
    layout = check.checked_layout(array.shape, symmetry, block_size, dtype)
    check.allocate(layout, dtype)
    fill = functools.partial(filler(array, layout, dtype, rtol, symmetrize), array)
    by_tiles = symmetrize and layout.block_entries < dense.SMALL_BLOCK
    return filled(dense.tiles(layout) if by_tiles else layout, dtype, fill).reblock(layout.block_size)


def from_packed(values: Any, order: int, layout: str = "lex", block_size: int | None = None) -> BlockTensor:
    """Build a symmetric tensor from its unique entries, those with ``i0 <= i1 <= ...``.

    Parameters
    ----------
    values : array_like
        A vector. Its length gives the dimension.
    order : int
    layout : {"lex", "colex"}
        In "lex" the last index varies fastest (000, 001, 002, 011, ...), as in
        ``itertools.combinations_with_replacement``. In "colex" the first does (000, 001, 011, 111, 002, ...).
    block_size : int, optional
    """
    order = check.whole_number(order, "order", 1, check.MAX_ORDER)
    check.one_of(layout, "layout", packed.PACKED_ORDERS)
    values = check.numbers(values, "values")
    if values.ndim != 1:
        raise ValueError(
            f"values must be a vector of unique entries, but has shape {values.shape}; use from_dense for a dense array"
        )
    n = bisect.bisect_left(range(len(values) + 1), len(values), key=lambda n: tuples.count(n, order))
    if tuples.count(n, order) != len(values):
        raise ValueError(
            f"{len(values)} values fit no symmetric tensor of order {order}: n = {n - 1} has "
            f"{tuples.count(n - 1, order)} unique entries and n = {n} has {tuples.count(n, order)}; "
            "check the order and the length"
        )
    dtype = check.working_dtype(values.dtype)
    blocked = check.cube_layout(order, n, None, block_size, dtype)
    return filled(blocked, dtype, functools.partial(packed.unpack, check.finite(values, "values"), layout))


def from_function(
    f: Callable[..., Any],
    order: int,
    dim: int,
    block_size: int | None = None,
    *,
    lazy: bool = False,
    dtype: Any = None,
    symmetry: Any = None,
) -> Any:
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
    layout = check.cube_layout(order, dim, symmetry, block_size, np.dtype(float))
    if dtype is None:
        dtype = generate.evaluate(f, [np.zeros((1,) * (layout.order + 1), np.int64)] * layout.order).dtype
    # What f returns may depend on state that no hash can see, so the name is new every time.
    name, fill = f"function-{uuid.uuid4().hex}", functools.partial(generate.fill_from_function, f)
    return _made(Filled(layout, check.working_dtype(dtype), name, fill, seconds_per_entry=2e-8), lazy)


def random(
    order: int,
    dim: int,
    block_size: int | None = None,
    *,
    seed: Any = None,
    dtype: Any = "float64",
    lazy: bool = False,
    symmetry: Any = None,
) -> Any:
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
    layout = check.cube_layout(order, dim, symmetry, block_size, dtype)
    seeds = check.generator(seed).integers(2**64, size=2, dtype=np.uint64).tolist()
    name = f"random-{token(layout, dtype, seeds)}"
    return _made(Filled(layout, dtype, name, functools.partial(generate.fill_random, seeds)), lazy)


def load(path: Path, lazy: bool = False) -> Any:
    """Read a tensor that `save` wrote. Every block is checked against its checksum as it is read.

    Parameters
    ----------
    path : path or fsspec URL
    lazy : bool
        Return a `LazyBlockTensor`, whose tasks read the blocks that they need.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    Raises
    ------
    ValueError
        If the files are damaged, unfinished or of a newer format.
    """
    reader = Reader.open(path)
    name = f"load-{token(reader.place.root, reader.array)}"
    return _made(
        Filled(reader.layout, reader.dtype, name, reader.fill, seconds_per_entry=read_seconds(reader.layout)), lazy
    )


def read_seconds(layout: Layout) -> float:
    """For each entry of a file: its bytes, and a share of opening its chunk."""
    return 2e-9 + 3e-5 / layout.block_entries
