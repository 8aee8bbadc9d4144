"""Symmetric Tucker approximation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._jobs.gram import gram_of, gram_part
from blocktensor._jobs.iterating import ConvergenceWarning, symmetric_input
from blocktensor._jobs.products import product
from blocktensor._lazy import reductions, running
from blocktensor._options import RunOptions
from blocktensor._storage.blocks import Blocks
from blocktensor._tensors.lazy import LazyBlockTensor
from blocktensor._tensors.memory import BlockTensor


def _leading(gram: np.ndarray, rank: int) -> np.ndarray:
    """The leading eigenvectors, each with its largest entry real and positive."""
    vectors = np.linalg.eigh(gram)[1][:, : -rank - 1 : -1]
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(rank)]
    return vectors * (np.abs(largest) / largest)


def _nudged(basis: np.ndarray) -> np.ndarray:
    """For a tensor with selection rules, the HOSVD is often a saddle point that no step would leave."""
    noise = np.random.default_rng(0).standard_normal(basis.shape) / np.sqrt(len(basis))
    return np.linalg.qr(basis + 0.01 * noise)[0]


def _climb(
    measured: Callable[[np.ndarray], tuple[np.ndarray, float]],
    basis: np.ndarray,
    tol: float,
    rounding: float,
    steps: int,
) -> tuple[np.ndarray, float]:
    (gram, fit), rank, shift = measured(basis), basis.shape[1], 0.0
    for step in range(steps + 1):
        pull = gram @ basis
        gradient = float(np.linalg.norm(pull - basis @ (basis.conj().T @ pull)))
        if gradient <= max(tol, rounding) * fit:
            break
        if step == steps:
            message = f"tucker did not converge in {steps} steps (gradient {gradient / fit:.1e})"
            warnings.warn(f"{message}; raise max_iter or tol", ConvergenceWarning, stacklevel=3)
            break
        # The shift holds the new subspace near the old one; a large one makes this a short gradient step.
        trial = _leading(gram + shift * (basis @ basis.conj().T), rank)
        promised = float(np.vdot(trial, gram @ trial).real) - fit
        trial_gram, trial_fit = measured(trial)
        gain = trial_fit - fit
        if gain > 0:
            basis, gram, fit = trial, trial_gram, trial_fit
        if promised <= rounding * fit:
            break
        shift = shift / 2 if gain > 0.5 * promised else max(3 * shift, 0.1 * fit / rank)
    return basis, fit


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
        Stop when the gradient of ``core.norm() ** 2``, relative to that value, is below this.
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
    tol, max_iter = check.tolerance(tol, "tol"), check.whole_number(max_iter, "max_iter", 0)
    rounding = 8 * order * float(np.finfo(dtype).eps)
    with running.resident(recipe, options) as (recipe, options):
        scale = running.evaluate(recipe, options, reductions.norm) or 1.0

        def projected(basis: np.ndarray, first: int) -> BlockTensor:
            matrices = dict.fromkeys(range(first, order), basis.conj().T.astype(dtype))
            return product(LazyBlockTensor(recipe), matrices, None, "auto", options).compute()

        def measured(basis: np.ndarray) -> tuple[np.ndarray, float]:
            """The Gram matrix of A projected in all modes but one, and the share of A's squared norm in the core."""
            partial = projected(basis, 1)
            everything = (0, partial._layout.without(0).n_blocks)
            gram = gram_part(partial._layout, dtype, scale, everything, Blocks.within(partial._layout, partial._data))
            return gram, float(np.vdot(basis, gram @ basis).real)

        whole = gram_of(recipe, scale, options)
        basis = _leading(whole, rank)
        # No core holds more than the HOSVD's subspace does in one mode alone.
        bound = float(np.vdot(basis, whole @ basis).real)
        if max_iter and (fit := measured(basis)[1]) < bound * (1 - rounding):
            climbed, climbed_fit = _climb(measured, _nudged(basis), tol, rounding, max_iter)
            basis = climbed if climbed_fit > fit else basis
        return projected(basis, 0), basis.astype(dtype)
