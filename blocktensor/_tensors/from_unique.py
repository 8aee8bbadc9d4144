"""Tensors from lists of unique entries."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._storage import packed, pairs, tuples
from blocktensor._tensors.classes import BlockTensor, filled


def _dimension(length: int, count: Callable[[int], int], what: str) -> int:
    """The n for which `count(n)` is `length`."""
    n = bisect.bisect_left(range(length + 1), length, key=count)
    if count(n) != length:
        raise ValueError(
            f"{length} values fit no {what}: n = {n - 1} has {count(n - 1)} unique entries and n = {n} has "
            f"{count(n)}; check the order, the layout and the length"
        )
    return n


def _shape(values: np.ndarray, order: int, packing: str) -> tuple[int, ...]:
    if packing in pairs.PAIR_PACKINGS and order != 4:
        raise ValueError(f"the layout {packing} is for two-electron integrals, so the order must be 4, not {order}")
    if packing == "s4" and values.ndim == 2:
        n, m = (_dimension(side, lambda n: tuples.count(n, 2), "side of a matrix of pairs") for side in values.shape)
        return n, n, m, m
    if values.ndim != 1:
        other = "the layout s4 for a matrix of pairs, or " if packing == "s8" else ""
        raise ValueError(
            f"values must be a vector of unique entries, but has shape {values.shape}; "
            f"use {other}from_dense for a dense array"
        )
    what = f"symmetric tensor of order {order}"
    if packing in pairs.PAIR_PACKINGS:
        what += f" in the layout {packing}"
    return (_dimension(len(values), lambda n: pairs.length(n, order, packing), what),) * order


def from_packed(values: Any, order: int, layout: str = "lex", block_size: int | None = None) -> BlockTensor:
    """Build a symmetric tensor from its unique entries, those with ``i0 <= i1 <= ...``.

    Parameters
    ----------
    values : array_like
        A vector, or for "s4" also a matrix. Its length gives the dimension.
    order : int
    layout : {"lex", "colex", "s4", "s8"}
        In "lex" the last index varies fastest (000, 001, 002, 011, ...), as in
        ``itertools.combinations_with_replacement``. In "colex" the first does (000, 001, 011, 111, 002, ...).
        "s4" and "s8" are PySCF's layouts of two-electron integrals, and give the symmetry ``((0, 1), (2, 3))``:
        the matrix of the pairs i >= j, and its lower triangle.
    block_size : int, optional
    """
    order = check.whole_number(order, "order", 1, check.MAX_ORDER)
    check.one_of(layout, "layout", pairs.PACKINGS)
    values = check.numbers(values, "values")
    dtype, groups = check.working_dtype(values.dtype), pairs.PAIRS if layout in pairs.PAIR_PACKINGS else None
    blocked = check.checked_layout(_shape(values, order, layout), groups, block_size, dtype)
    check.finite(values, "values")
    if layout == "s8":
        return filled(blocked, dtype, functools.partial(pairs.unpack_s8, values))
    # The matrix of pairs, row after row, is colex within each of the two groups.
    ordering = "colex" if layout == "s4" else layout
    return filled(blocked, dtype, functools.partial(packed.unpack, values.reshape(-1), ordering))
