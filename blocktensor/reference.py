"""The paper's algorithms for sttsm, written to be read. They serve as oracles and baselines.

Each takes a dense symmetric array A and a matrix X of shape (p, n), and returns the dense result.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._functions.products import checked_matrix
from blocktensor._storage.symmetry import mirror_array
from blocktensor._tensors.construct import from_dense

__all__ = ["by_blocks", "dense", "naive", "partially_symmetric", "scalar"]


def _operands(A: Any, X: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A and X, checked, and room for C."""
    tensor = from_dense(A)
    X = checked_matrix(X, tensor.shape[0])
    dtype = np.result_type(tensor.dtype, check.working_dtype(X.dtype))
    check.fits_in_memory(len(X) ** tensor.ndim * dtype.itemsize, "the dense result", "use blocktensor.sttsm")
    return np.asarray(A, dtype), X.astype(dtype), np.zeros((len(X),) * tensor.ndim, dtype)


def _mirrored(C: np.ndarray) -> np.ndarray:
    mirror_array(C, (tuple(range(C.ndim)),))
    return C


def naive(A: Any, X: Any) -> np.ndarray:
    """Sum over all of A for each unique entry of C."""
    A, X, C = _operands(A, X)
    for j in itertools.combinations_with_replacement(range(len(X)), A.ndim):
        C[j] = sum(A[i] * math.prod(X[j, i]) for i in np.ndindex(A.shape))
    return _mirrored(C)


def scalar(A: Any, X: Any) -> np.ndarray:
    """Loop over sorted indices of C, keeping a temporary for each loop: ``T^(k) = T^(k+1) x_k X[j_k]``."""
    A, X, C = _operands(A, X)

    def loop(T: np.ndarray, finished: tuple[int, ...]) -> None:
        if T.ndim == 0:
            C[finished] = T
            return
        for j in range(finished[0] + 1 if finished else len(X)):
            loop(T @ X[j], (j, *finished))

    loop(A, ())
    return _mirrored(C)


def dense(A: Any, X: Any) -> np.ndarray:
    """Multiply in each mode in turn, using no symmetry."""
    T, X, _ = _operands(A, X)
    for _mode in range(T.ndim):
        T = np.tensordot(X, T, axes=(1, -1))
    return T


def by_blocks(A: Any, X: Any, block_size: int) -> np.ndarray:
    """Loop over sorted blocks of C, with dense temporaries that use no partial symmetry."""
    A, X, C = _operands(A, X)
    b = check.whole_number(block_size, "block_size")

    def loop(T: np.ndarray, finished: tuple[slice, ...]) -> None:
        if len(finished) == A.ndim:
            C[finished] = T
            return
        for j in range(0, finished[0].start + 1 if finished else len(X), b):
            loop(np.tensordot(X[j : j + b], T, axes=(1, -1)), (slice(j, j + b), *finished))

    loop(A, ())
    return _mirrored(C)


Temporary = dict[tuple[int, ...], np.ndarray]
"""T^(k) by the sorted block indices of its k uncontracted modes. Its finished modes are the later axes."""


def partially_symmetric(A: Any, X: Any, block_size: int) -> np.ndarray:
    """The algorithm-by-blocks that `sttsm` runs: only sorted blocks of A, of each temporary and of C are used."""
    A, X, C = _operands(A, X)
    b = check.whole_number(block_size, "block_size")
    order = A.ndim
    grid = range(math.ceil(len(A) / b))

    def rows(i: int) -> slice:
        return slice(i * b, (i + 1) * b)

    def unique(k: int) -> Iterator[tuple[int, ...]]:
        return itertools.combinations_with_replacement(grid, k)

    # T^(k)[I] = sum_i T^(k+1)[sort(I + i)] x X[j, i]. The blocks of that sum are the *panel* I.
    def reduce(T: Temporary, j: int) -> Temporary:
        k = len(next(iter(T))) - 1  # the keys of T have k + 1 indices
        below = {}
        for rest in unique(k):
            stored = [tuple(sorted((*rest, i))) for i in grid]
            panel = np.concatenate([np.moveaxis(T[at], at.index(i), 0) for i, at in enumerate(stored)])
            below[rest] = np.moveaxis(np.tensordot(X[rows(j)], panel, axes=1), 0, k)
        return below

    def form(j: int) -> Temporary:
        """T^(m-1) for block row j of X. It needs all of A, and is all that the blocks of C that end in j need."""
        return reduce({at: A[tuple(map(rows, at))] for at in unique(order)}, j)

    def write(T: Temporary, finished: tuple[int, ...]) -> None:
        """Contract the remaining modes depth first, each with the block rows up to the last one's."""
        if len(finished) == order:
            C[tuple(map(rows, finished))] = T[()]
        else:
            for j in range(finished[0] + 1):
                write(reduce(T, j), (j, *finished))

    for first in range(math.ceil(len(X) / b)):  # a *pass* has several of these
        formed = form(first)
        if order == 1:
            write(formed, (first,))
            continue
        for second in range(first + 1):  # a *unit* has one or more such pairs
            write(reduce(formed, second), (second, first))
    return _mirrored(C)
