"""Tensors from dense arrays."""

from __future__ import annotations

from typing import Any

from blocktensor import _checks as check
from blocktensor._options import RunOptions
from blocktensor._tensors.base import written_groups
from blocktensor._tensors.classes import BlockTensor
from blocktensor._tensors.converting import stored_data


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
    """
    options = RunOptions.checked(scheduler, workers, None, progress)
    array = check.numbers(array, "the tensor")
    dtype = check.working_dtype(array.dtype)
    symmetry = written_groups(symmetry)
    layout = check.checked_layout(array.shape, symmetry, block_size, dtype)
    return BlockTensor(layout, stored_data(array, layout, dtype, rtol, symmetrize, options))._as_written(symmetry)
