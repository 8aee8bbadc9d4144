"""X as a product of matrices that each change a few variables, by block Gauss-Jordan elimination.

After complete pivoting, X = E_K ... E_1. E_k is the identity but for the rows of step k, which give that
step's outputs from the earlier outputs and from the inputs that are left.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

STEPS = 4
"""More would save few flops, make thinner products, and lose more digits."""


def cuts(p: int, n: int, block_size: int) -> list[int]:
    """Where the steps begin and end, at whole blocks. The zeros that pad X to a square all fall in the last step."""
    size = max(p, n)
    inner = {round(k * size / STEPS / block_size) * block_size for k in range(STEPS)}
    return [*sorted(cut for cut in inner if cut < min(p, n)), size]


def _pivots(square: np.ndarray) -> list[np.ndarray]:
    """The rows and the columns in the order in which complete pivoting takes them."""
    from scipy.linalg import get_lapack_funcs

    _, row_swaps, column_swaps, _ = get_lapack_funcs("getc2", [square])(square)
    orders = []
    for swaps in (row_swaps, column_swaps):
        order = np.arange(len(square))
        for k, other in enumerate(swaps):
            order[[k, other]] = order[[other, k]]
        orders.append(order)
    return orders


@dataclass(frozen=True)
class Factors:
    """The factors of X, as one square matrix."""

    inputs: np.ndarray
    """Variable k starts as column inputs[k] of X."""
    outputs: np.ndarray
    """Variable k ends as row outputs[k] of X."""
    steps: list[range]
    """The variables that each step changes."""
    matrix: np.ndarray
    """Its rows steps[k] are the rows in which E_k differs from the identity."""
    growth: float
    """The estimated error of the result in units of rounding, for a tensor of independent entries of one size."""

    @classmethod
    def of(cls, X: np.ndarray, order: int, block_size: int) -> Factors:
        """X must have full rank. It is padded with zeros to a square."""
        bounds = cuts(X.shape[0], X.shape[1], block_size)
        scale = np.abs(X).max()
        steps = list(itertools.starmap(range, itertools.pairwise(bounds)))
        square = np.zeros((bounds[-1],) * 2, np.promote_types(X.dtype, float))
        square[: X.shape[0], : X.shape[1]] = X
        # Order within a step is free, and ascending order keeps neighbours together when the tensor is permuted.
        outputs, inputs = (np.concatenate([np.sort(own[step]) for step in steps]) for own in _pivots(square / scale))
        matrix = square[np.ix_(outputs, inputs)] / scale
        # Sizes are squared, and are for inputs of size 1.
        output_sizes = np.sum(np.abs(matrix) ** 2, axis=1)
        sizes = np.ones(len(matrix))  # of the variables as they stand
        variance = 0.0
        for step in steps:
            own, below = slice(step.start, step.stop), slice(step.stop, None)
            if step is not steps[-1]:
                ratio = np.linalg.solve(matrix[own, own].T, matrix[below, own].T).T
                matrix[below] -= ratio @ matrix[own]
                matrix[below, own] = ratio
            # Entries with an index in this step are rounded at the size of their terms. In each mode the
            # error then reaches the outputs that are done as it is, and the others through the rows below.
            sizes[own] = np.abs(matrix[own]) ** 2 @ sizes
            reach = np.sum(np.abs(matrix[below]) ** 2, axis=0)
            reach[: step.stop] += 1
            shares = sizes * reach / output_sizes.sum()
            variance += shares.sum() ** order - (shares.sum() - shares[own].sum()) ** order
            sizes[own] = output_sizes[own]
            matrix[own, step.start :] *= scale  # those columns meet inputs; the others meet outputs
        return cls(inputs, outputs, steps, matrix.astype(X.dtype), math.sqrt(variance))
