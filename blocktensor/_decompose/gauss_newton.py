"""Least squares for the terms of a symmetric CP decomposition, by damped Gauss-Newton steps.

A step changes the term w v^m by m Sym(v^(m-1) (x) d). With the vectors as rows and G = V V', its normal equations are

    G^(m-1) D + (m - 1) (G^(m-2) * V D') V = A V^(m-1) - G^(m-1) (w V),

where powers of G and * go entry by entry. They need one pass over A, and conjugate gradients solve them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from blocktensor._decompose.common import unit

Contract = Callable[[np.ndarray], np.ndarray]
"""Gives A v^(m-1) for each row v, where A has norm 1."""

_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-14
"""Keeps the equations solvable when two terms coincide."""
_LIGHTEST = 1e-4
"""A light term turns far for a small d, so it is damped more: as if it had at least this share of the heaviest."""
_CG_TOL, _CG_STEPS = 1e-4, 200
"""A rough solution is enough, since the next step corrects it."""
_TINY = np.finfo(float).tiny


def working_bytes(n: int, rank: int) -> int:
    """A bound on what `refined` holds, beside the passes over A."""
    overlaps_and_inverse = 8 * rank * rank
    vectors_and_steps = 16 * rank * n
    return 8 * (overlaps_and_inverse + vectors_and_steps)


@dataclass(frozen=True)
class Terms:
    """Weights, and unit vectors as rows."""

    weights: np.ndarray
    vectors: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def with_best_weights(cls, vectors: np.ndarray, contract: Contract, order: int) -> Terms:
        overlaps = (vectors @ vectors.T) ** order
        return cls(np.linalg.lstsq(overlaps, np.vecdot(vectors, contract(vectors)))[0], vectors)

    def transformed(self, matrix: np.ndarray, order: int) -> Terms:
        """The terms of sttsm(A, matrix)."""
        vectors = self.vectors @ matrix.T
        lengths = np.linalg.norm(vectors, axis=1)
        return Terms(self.weights * lengths**order, vectors / lengths[:, None])

    def moved(self, step: np.ndarray, order: int) -> Terms:
        """The part of each d along its vector changes the weight, and the rest turns the vector."""
        along = np.vecdot(step, self.vectors)
        weights = self.weights + order * along
        across = step - along[:, None] * self.vectors
        return Terms(weights, unit(self.vectors + across / np.where(weights == 0, 1, weights)[:, None]))

    def least_needed(self, order: int) -> int:
        """The term whose removal changes the sum least, once the others have new weights to make up for it."""
        overlaps = (self.vectors @ self.vectors.T) ** order + _LEAST_DAMPING * np.eye(len(self))
        return int(np.argmin(self.weights**2 / np.abs(np.linalg.inv(overlaps).diagonal())))


def _error_and_residual(terms: Terms, contract: Contract, order: int) -> tuple[float, np.ndarray]:
    """The squared error, and the right side of the normal equations."""
    weights, vectors = terms.weights, terms.vectors
    of_tensor = contract(vectors)
    of_terms = (vectors @ vectors.T) ** (order - 1) * weights @ vectors
    return float(1 - weights @ np.vecdot(vectors, 2 * of_tensor - of_terms)), of_tensor - of_terms


def _step(terms: Terms, residual: np.ndarray, order: int, damping: float) -> tuple[np.ndarray, float]:
    """D, and by how much it promises to lower the squared error."""
    from scipy.sparse.linalg import LinearOperator, cg

    vectors, sizes = terms.vectors, np.abs(terms.weights) + _TINY
    dampings = damping / np.maximum(sizes / sizes.max(), _LIGHTEST)
    overlaps = vectors @ vectors.T
    cross = overlaps ** (order - 2)
    main = cross * overlaps + np.diag(dampings)
    inverse = np.linalg.inv(main)

    def operator(times: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        return LinearOperator((vectors.size,) * 2, lambda d: times(d.reshape(vectors.shape)).ravel(), dtype=float)

    equations = operator(lambda d: main @ d + (order - 1) * (cross * (vectors @ d.T)) @ vectors)
    preconditioner = operator(lambda d: inverse @ d)
    solution, _ = cg(equations, residual.ravel(), rtol=_CG_TOL, maxiter=_CG_STEPS, M=preconditioner)
    step = solution.reshape(vectors.shape)
    return step, order * float(np.vdot(step, residual + dampings[:, None] * step))


def _next_damping(damping: float, gain_ratio: float) -> float:
    """Levenberg and Marquardt's rule. `gain_ratio` is the share of its promise that the last step kept."""
    if gain_ratio > 0.75:
        return max(_LEAST_DAMPING, damping * 0.2)
    if gain_ratio > 0.25:
        return damping
    return damping * 4


def refined(terms: Terms, contract: Contract, order: int, tol: float, max_iter: int) -> tuple[Terms, bool]:
    """The local optimum that these terms lead to, and whether it was reached."""
    squared_error, residual = _error_and_residual(terms, contract, order)
    damping = _FIRST_DAMPING
    for _ in range(max_iter):
        size = 1 + np.abs(terms.weights).sum()
        residual_rounding = order * np.finfo(float).eps * size
        error_rounding = residual_rounding * size
        if np.linalg.norm(residual, axis=1).max() <= residual_rounding:
            return terms, True
        step, promised = _step(terms, residual, order, damping)
        if promised * (1 + damping) <= tol**2 * (squared_error - error_rounding):
            return terms, True
        trial = terms.moved(step, order)
        trial_error, trial_residual = _error_and_residual(trial, contract, order)
        # The squared error is a difference, lost in rounding long before the residual is. Then steps are trusted.
        gain_ratio = (squared_error - trial_error + error_rounding) / max(promised, _TINY**0.5)
        if gain_ratio > 0:
            terms, squared_error, residual = trial, trial_error, trial_residual
        damping = _next_damping(damping, gain_ratio)
    return terms, False
