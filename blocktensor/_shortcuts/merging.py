"""Two lazy products in a row are one product, with the product of their matrices."""

from __future__ import annotations

import dataclasses

import numpy as np

from blocktensor._graph.recipes import Recipe
from blocktensor._product.problem import Problem
from blocktensor._product.recipe import Product


def _least_entry(matrix: np.ndarray) -> float:
    """The size of the smallest that is not zero."""
    sizes = np.abs(matrix)
    return float(sizes.min(where=sizes > 0, initial=np.inf))


@np.errstate(all="ignore")
def in_turn(first: np.ndarray | None, second: np.ndarray | None, dtype: np.dtype) -> np.ndarray | None:
    """The matrix that does what these do in turn, or None if its entries would leave the range of the dtype."""
    if first is None or second is None:
        return np.ascontiguousarray(second if first is None else first, dtype)
    if _least_entry(first) * _least_entry(second) < float(np.finfo(dtype).smallest_normal):
        return None
    matrix = np.matmul(second, first, dtype=np.promote_types(dtype, float)).astype(dtype, copy=False)
    return matrix if np.isfinite(matrix).all() else None


def merged(first: Recipe, second: Product) -> Product:
    """One product for `second` and the recipe that makes its source, if that is a product and one is cheaper."""
    if type(first) is not Product or first.method != "auto":
        return second
    of_first, of_second = first.by_mode, second.by_mode
    rows = {mode: second.layout.shape[mode] for mode in of_first | of_second}
    source = first.source
    kinds = {mode: second.layout.group_of(mode) for mode in rows}
    problem = Problem.of(source.layout, rows, second.layout.block_size, source.dtype, second.dtype, kinds)
    if problem.target != second.layout:  # as when modes that are left alone would get another block size
        return second

    leaders = [group[0] for group in problem.target.groups if group[0] in rows]
    in_both = [mode for mode in leaders if mode in of_first and mode in of_second]
    matrix_flops = sum(2 * rows[mode] * of_first[mode].size for mode in in_both)
    if matrix_flops + problem.flops >= first.problem.flops + second.problem.flops:
        return second
    of_group = {}
    for mode in leaders:
        matrix = in_turn(of_first.get(mode), of_second.get(mode), second.dtype)
        if matrix is None:
            return second
        of_group[problem.target.group_of(mode)] = matrix
    return dataclasses.replace(
        second,
        source=source,
        problem=problem,
        matrices=tuple(of_group[problem.target.group_of(mode)] for mode in problem.modes),
        memory_limit=second.memory_limit or first.memory_limit,
    )
