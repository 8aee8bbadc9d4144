"""Check a dense array, and choose the function that fills blocks from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from blocktensor._checks import finite, no_overflow, tolerance
from blocktensor._storage import dense
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout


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
