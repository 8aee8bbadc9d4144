"""Symmetric Tucker approximation."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._jobs.gram import gram_of, gram_part, singular_pairs, unfolding_svd
from blocktensor._jobs.iterating import ConvergenceWarning, symmetric_input
from blocktensor._jobs.products import product
from blocktensor._lazy import reductions, running
from blocktensor._options import RunOptions
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor


@dataclass(frozen=True)
class _Fit:
    """A basis U, and a matrix Y with the Gram matrix of A projected on U in all modes but one.

    Tests use Y and not Y Y^H or the core's norm, in which one variable with large units hides all others.
    """

    basis: np.ndarray
    partial: np.ndarray

    def inside(self) -> np.ndarray:
        return self.basis.conj().T @ self.partial

    def outside(self, basis: np.ndarray) -> float:
        return float(np.linalg.norm(self.partial - basis @ (basis.conj().T @ self.partial)))

    def promise(self, basis: np.ndarray) -> float:
        """What another basis in one mode would add to the core's squared norm."""
        return self.outside(self.basis) ** 2 - self.outside(basis) ** 2

    def gain(self, other: _Fit, order: int, rounding: float) -> float:
        """The rise of the core's squared norm. Where rounding hides it, the trapezoid rule from both ends' slopes."""
        own, others = (float(np.linalg.norm(fit.inside())) ** 2 for fit in (self, other))
        if abs(others - own) > rounding * own:
            return others - own
        return order * (self.promise(other.basis) - other.promise(self.basis)) / 2

    def gradient(self, rounding: float) -> float:
        """The largest pull out of the subspace on one of the core's singular directions, relative to its value."""
        _, values, directions = np.linalg.svd(inside := self.inside(), full_matrices=False)
        pulls = np.linalg.norm((self.partial - self.basis @ inside) @ directions.conj().T, axis=0)
        return float(((pulls - rounding * values[0]) / np.maximum(values, np.finfo(float).eps ** 2)).max())


def _leading(vectors: np.ndarray, rank: int) -> np.ndarray:
    """The first columns, each with its largest entry real and positive."""
    largest = vectors[np.abs(vectors[:, :rank]).argmax(axis=0), np.arange(rank)]
    return vectors[:, :rank] * (np.abs(largest) / largest)


def _nudged(basis: np.ndarray) -> np.ndarray:
    """For a tensor with selection rules, the HOSVD is often a saddle point that no step would leave."""
    noise = np.random.default_rng(0).standard_normal(basis.shape) / np.sqrt(len(basis))
    return np.linalg.qr(basis + 0.01 * noise)[0]


def _climb(
    measured: Callable[[np.ndarray], _Fit], fit: _Fit, order: int, tol: float, rounding: float, steps: int
) -> _Fit:
    rank, shift = fit.basis.shape[1], 0.0
    for step in range(steps + 1):
        if (gradient := fit.gradient(rounding)) <= tol:
            break
        if step == steps:
            message = f"tucker did not converge in {steps} steps (gradient {gradient:.1e}); raise "
            warnings.warn(advice(message, option("max_iter"), " or ", option("tol")), ConvergenceWarning, stacklevel=3)
            break
        # The shift holds each direction near the old one by its own weight; a large one makes a short gradient step.
        held = np.hstack([fit.partial, np.sqrt(shift) * fit.basis @ fit.inside()])
        trial = measured(_leading(singular_pairs(held)[0], rank))
        promised, gain = fit.promise(trial.basis), fit.gain(trial, order, rounding)
        hidden = rounding * np.linalg.norm(fit.partial) * fit.outside(fit.basis)
        fit = trial if gain > 0 else fit
        if promised <= hidden:
            break
        shift = shift / 2 if gain > 0.5 * promised else max(3 * shift, 0.1)
    return fit


def tucker(
    A: Any,
    rank: int,
    *,
    tol: float = 1e-6,
    max_iter: int = 500,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> tuple[BlockTensor, np.ndarray]:
    """Approximate a symmetric tensor by ``sttsm(core, U)`` with a smaller symmetric core.

    It starts from the HOSVD and takes steps of higher-order orthogonal iteration. A step that would not
    improve the fit is shortened, so the fit never gets worse. The result is a local optimum.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
        Fully symmetric, of dimension n. A lazy one is computed as needed.
    rank : int
        From 1 to n.
    tol : float
        Stop when the gradient of ``core.norm() ** 2`` is below this for each of the core's singular directions,
        relative to that direction's own share.
    max_iter : int
        The most steps, each one product with A. With 0 the result is the HOSVD.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    core : BlockTensor
        Of dimension `rank`, in memory.
    U : ndarray
        Of shape (n, rank), with orthonormal columns.

    Warns
    -----
    ConvergenceWarning
        If `max_iter` steps were not enough.
    """
    recipe, options = symmetric_input(A, "tucker", RunOptions.checked(scheduler, workers, memory_limit, progress))
    order, dtype = recipe.layout.order, recipe.dtype
    rank = check.whole_number(rank, "rank", 1, recipe.layout.shape[0])
    tol, max_iter = check.tolerance(tol, "tol"), check.whole_number(max_iter, "max_iter", 0, check.MAX_STEPS)
    rounding = 8 * order * float(np.finfo(dtype).eps)
    with running.resident(recipe, options) as (recipe, options):
        scale = running.evaluate(recipe, options, reductions.norm) or 1.0

        def projected(basis: np.ndarray, first: int) -> BlockTensor:
            matrices = dict.fromkeys(range(first, order), basis.conj().T.astype(dtype))
            return product(LazyBlockTensor(recipe), matrices, None, "auto", options).compute()

        def measured(basis: np.ndarray) -> _Fit:
            partial = projected(basis, 1)
            everything = (0, partial._layout.without(0).n_blocks)
            gram = functools.partial(gram_part, partial._layout, dtype, scale, everything, partial._blocks)
            return _Fit(basis, np.multiply(*unfolding_svd(gram, rank)))

        vectors, values = unfolding_svd(functools.partial(gram_of, recipe, scale, options), rank)
        basis = _leading(vectors, rank)
        if max_iter:
            first = measured(basis)
            # No core has larger singular values than A, so one that has A's is the best.
            if (values[:rank] - np.linalg.svd(first.inside(), compute_uv=False)).max() > rounding * values[0]:
                last = _climb(measured, measured(_nudged(basis)), order, tol, rounding, max_iter)
                basis = last.basis if first.gain(last, order, rounding) > 0 else basis
        return projected(basis, 0), basis.astype(dtype)
