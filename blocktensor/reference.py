"""The paper's other algorithms for sttsm, written to be read. They serve as oracles and baselines.

Each takes a dense symmetric array A and a matrix X of shape (p, n), and returns the dense result.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._jobs.products import checked_matrix
from blocktensor._storage.symmetry import mirror_array
from blocktensor._tensors.from_array import from_dense

__all__ = ["by_blocks", "dense", "naive", "scalar"]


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
    (A, X, C), b = _operands(A, X), check.whole_number(block_size, "block_size")

    def loop(T: np.ndarray, finished: tuple[slice, ...]) -> None:
        if len(finished) == A.ndim:
            C[finished] = T
            return
        for j in range(0, finished[0].start + 1 if finished else len(X), b):
            loop(np.tensordot(X[j : j + b], T, axes=(1, -1)), (slice(j, j + b), *finished))

    loop(A, ())
    return _mirrored(C)
