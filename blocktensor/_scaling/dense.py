"""The dense baseline: m GEMMs between two buffers, with no permutation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def rotating_chain(A: np.ndarray, X: np.ndarray, buffers: Sequence[np.ndarray]) -> np.ndarray:
    """Each step contracts the last mode and puts the new one first. The second buffer may be A itself."""
    (p, n), T = X.shape, A
    for step in range(A.ndim):
        T = np.matmul(X, T.reshape(-1, n).T, out=buffers[step % 2][: T.size // n * p].reshape(p, -1))
    return T.reshape((p,) * A.ndim)


def batched_chain(A: np.ndarray, X: np.ndarray, buffers: Sequence[np.ndarray]) -> np.ndarray:
    """Each step contracts its mode where it lies."""
    (p, n), T = X.shape, A
    for step in range(A.ndim):
        out = buffers[step % 2][: T.size // n * p]
        if step < A.ndim - 1:
            T = np.matmul(X, T.reshape(p**step, n, -1), out=out.reshape(p**step, p, -1))
        else:
            T = np.matmul(T.reshape(-1, n), X.T, out=out.reshape(-1, p))
    return T.reshape((p,) * A.ndim)


CHAINS = (rotating_chain, batched_chain)
