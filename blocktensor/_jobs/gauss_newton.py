"""Least squares for the terms of a symmetric CP decomposition, by damped Gauss-Newton steps.

A step changes the term w v^m by m Sym(v^(m-1) (x) d). With the vectors as rows and G = V V', its normal equations are

    G^(m-1) D + (m - 1) (G^(m-2) * V D') V = A V^(m-1) - G^(m-1) (w V),

where powers of G and * go entry by entry. They need one pass over A, and conjugate gradients solve them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Pulls = Callable[[np.ndarray], np.ndarray]
"""A v^(m-1) for each row v, where A has norm 1."""

_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-14
"""Keeps the equations solvable when two terms coincide."""
_LIGHTEST = 1e-4
"""A light term turns far for a small d, so it is damped more: as if it had at least this share of the heaviest."""
_INNER_TOL = 1e-4
_INNER_STEPS = 200


@dataclass(frozen=True)
class Terms:
    """Weights and unit vectors, as rows."""

    weights: np.ndarray
    vectors: np.ndarray

    @classmethod
    def weighed(cls, vectors: np.ndarray, pulls: Pulls, order: int) -> Terms:
        """These vectors with the weights that fit best."""
        overlaps = (vectors @ vectors.T) ** order
        return cls(np.linalg.lstsq(overlaps, np.vecdot(vectors, pulls(vectors)))[0], vectors)

    def mapped(self, matrix: np.ndarray, order: int) -> Terms:
        """The terms of sttsm(A, matrix)."""
        lengths = np.linalg.norm(vectors := self.vectors @ matrix.T, axis=1)
        return Terms(self.weights * lengths**order, vectors / lengths[:, None])

    def moved(self, step: np.ndarray, order: int) -> Terms:
        along = np.vecdot(step, self.vectors)
        weights = self.weights + order * along
        vectors = self.vectors + (step - along[:, None] * self.vectors) / np.where(weights, weights, 1)[:, None]
        return Terms(weights, vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _measured(terms: Terms, pulls: Pulls, order: int) -> tuple[float, np.ndarray]:
    """The squared error, and the right side of the normal equations."""
    weights, vectors = terms.weights, terms.vectors
    own, model = pulls(vectors), (vectors @ vectors.T) ** (order - 1) * weights @ vectors
    return float(1 - weights @ np.vecdot(vectors, 2 * own - model)), own - model


def _step(terms: Terms, residual: np.ndarray, order: int, damping: float) -> tuple[np.ndarray, float]:
    """D, and by how much it promises to lower the squared error."""
    from scipy.sparse.linalg import LinearOperator, cg

    vectors, sizes = terms.vectors, np.abs(terms.weights) + np.finfo(float).tiny
    overlaps, held = vectors @ vectors.T, damping / np.maximum(sizes / sizes.max(), _LIGHTEST)
    cross = overlaps ** (order - 2)
    main = cross * overlaps + np.diag(held)
    inverse = np.linalg.inv(main)

    def operator(times: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        return LinearOperator((vectors.size,) * 2, lambda d: times(d.reshape(vectors.shape)).ravel(), dtype=float)

    normal = operator(lambda d: main @ d + (order - 1) * (cross * (vectors @ d.T)) @ vectors)
    solved = cg(normal, residual.ravel(), rtol=_INNER_TOL, maxiter=_INNER_STEPS, M=operator(inverse.__matmul__))[0]
    step = solved.reshape(vectors.shape)
    return step, order * float(np.vdot(step, residual + held[:, None] * step))


def refined(terms: Terms, pulls: Pulls, order: int, tol: float, max_iter: int) -> tuple[Terms, bool]:
    """The local optimum that these terms lead to, and whether it was reached."""
    (squared, residual), damping = _measured(terms, pulls, order), _FIRST_DAMPING
    for _ in range(max_iter):
        total = 1 + np.abs(terms.weights).sum()
        rounding = order * np.finfo(float).eps * total
        if np.linalg.norm(residual, axis=1).max() <= rounding:
            return terms, True
        step, promised = _step(terms, residual, order, damping)
        if promised * (1 + damping) <= tol**2 * (squared - rounding * total):
            return terms, True
        trial_squared, trial_residual = _measured(trial := terms.moved(step, order), pulls, order)
        # The squared error is a difference, lost in rounding long before the residual is. Then steps are trusted.
        share = (squared - trial_squared + rounding * total) / max(promised, np.finfo(float).tiny ** 0.5)
        if share > 0:
            terms, squared, residual = trial, trial_squared, trial_residual
        damping = max(_LEAST_DAMPING, damping * (0.2 if share > 0.75 else 1 if share > 0.25 else 4))
    return terms, False
