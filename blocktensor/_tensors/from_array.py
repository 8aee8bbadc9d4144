"""Tensors from dense arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._checks import finite, no_overflow, tolerance
from blocktensor._storage import dense
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._tensors.memory import BlockTensor, filled


def default_rtol(dtype: np.dtype) -> float:
    """Loose enough for the rounding of long sums: 3.7e-11 for float64 and 2.4e-5 for float32."""
    return float(np.finfo(dtype).eps) ** (2 / 3) if dtype.kind in "fc" else 0.0


@np.errstate(all="ignore")
def _averaged(array: np.ndarray, out: Blocks) -> None:
    dense.average(array, out)
    for values in out.runs(out.spans):
        no_overflow(values)


@np.errstate(all="ignore")
def filler(
    array: np.ndarray, layout: Layout, dtype: np.dtype, rtol: Any, symmetrize: bool
) -> Callable[[np.ndarray, Blocks], None]:
    rtol = default_rtol(array.dtype) if rtol is None else tolerance(rtol, "rtol")
    finite(array, "tensor")
    if symmetrize:
        return _averaged
    worst, where, scale = dense.worst_asymmetry(array, layout, dtype)
    if worst <= rtol * scale:
        return dense.copy_sorted
    twin = tuple(layout.sort(np.array(where)).tolist())
    groups = dense.symmetry_of(array, rtol * scale, dtype)
    partly = len(groups) < array.ndim and groups != layout.groups
    raise ValueError(
        f"the tensor is not symmetric: entry {where} is {array[where]} but entry {twin} is {array[twin]}, "
        f"the worst difference, {worst / scale:.2g} of the largest entry (rtol is {rtol:.2g}). "
        + (f"It does have symmetry={groups}; pass that to from_dense. " if partly else "")
        + "To average over the permutations, use from_dense with symmetrize=True; to allow more, raise rtol"
    )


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
