"""Symmetric Tucker approximation."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._decompose import gram, unformed
from blocktensor._decompose.common import ConvergenceWarning, largest_entries, symmetric_input
from blocktensor._decompose.workspace import Workspace
from blocktensor._graph.recipes import Recipe
from blocktensor._options import RunOptions
from blocktensor._product.problem import Problem
from blocktensor._tensors.classes import BlockTensor

_ROUNDINGS_A_MODE = 8
"""The error, in units of the dtype's precision, that a product is taken to add for each mode."""
_NUDGE = 0.01
"""The length of the random change of each starting vector."""
_FIRST_SHIFT = 0.1
"""Of a step that follows one which fell short of its promise."""


@dataclass(frozen=True)
class _Fit:
    """A basis U, and a matrix Y that stands for A projected on U in all modes but the first.

    Y has n columns at most, and the same Gram matrix Y Y^H as the unfolding of that projection. The tests below use Y
    itself, since in Y Y^H or in the core's norm one variable with large units would hide all the others.
    """

    basis: np.ndarray
    projection: np.ndarray

    def core(self) -> np.ndarray:
        """U^H Y, which has the singular values of the core's unfolding."""
        return self.basis.conj().T @ self.projection

    def outside(self, basis: np.ndarray) -> float:
        """The norm of the part of Y that lies outside the span of `basis`."""
        return float(np.linalg.norm(self.projection - basis @ (basis.conj().T @ self.projection)))

    def promise(self, basis: np.ndarray) -> float:
        """What another basis in one mode would add to the core's squared norm."""
        return self.outside(self.basis) ** 2 - self.outside(basis) ** 2

    def gain(self, other: _Fit, order: int, rounding: float) -> float:
        """The rise of the core's squared norm. Where rounding hides it, the trapezoid rule from both ends' slopes."""
        before, after = (float(np.linalg.norm(fit.core())) ** 2 for fit in (self, other))
        if abs(after - before) > rounding * before:
            return after - before
        return order * (self.promise(other.basis) - other.promise(self.basis)) / 2

    def gradient(self, rounding: float) -> float:
        """The largest part of Y outside the basis along one of the core's singular directions, over its value."""
        core = self.core()
        _, values, directions = np.linalg.svd(core, full_matrices=False)
        outside = np.linalg.norm((self.projection - self.basis @ core) @ directions.conj().T, axis=0)
        return float(((outside - rounding * values[0]) / np.maximum(values, np.finfo(float).eps ** 2)).max())


def _leading(vectors: np.ndarray, rank: int) -> np.ndarray:
    """The first columns, each with its largest entry real and positive."""
    largest = largest_entries(vectors[:, :rank].T)
    return vectors[:, :rank] * (np.abs(largest) / largest)


def _is_the_best(fit: _Fit, values: np.ndarray, rounding: float) -> bool:
    """No core has larger singular values than A's `values`, so one that has those is the best."""
    of_core = np.linalg.svd(fit.core(), compute_uv=False)
    shortfall = values[: len(of_core)] - of_core
    return bool(shortfall.max() <= rounding * values[0])


def _nudged(basis: np.ndarray) -> np.ndarray:
    """If symmetry makes many of A's entries zero, the HOSVD is often a saddle point that no step would leave."""
    noise = np.random.default_rng(0).standard_normal(basis.shape) / np.sqrt(len(basis))
    return np.linalg.qr(basis + _NUDGE * noise).Q


def _iterated(
    fit_of: Callable[[np.ndarray], _Fit], fit: _Fit, order: int, tol: float, rounding: float, max_iter: int
) -> _Fit:
    """The local optimum that higher-order orthogonal iteration reaches from `fit`."""
    rank, shift = fit.basis.shape[1], 0.0
    for step in range(max_iter + 1):
        gradient = fit.gradient(rounding)
        if gradient <= tol:
            break
        if step == max_iter:
            message = f"tucker did not converge in {max_iter} steps (gradient {gradient:.1e}); raise "
            warnings.warn(advice(message, option("max_iter"), " or ", option("tol")), ConvergenceWarning, stacklevel=3)
            break
        # The shift holds each direction near the old one by its own weight; a large one makes a short gradient step.
        shifted = np.hstack([fit.projection, np.sqrt(shift) * fit.basis @ fit.core()])
        trial = fit_of(_leading(gram.singular_pairs(shifted)[0], rank))
        promised, gain = fit.promise(trial.basis), fit.gain(trial, order, rounding)
        lost_in_rounding = promised <= rounding * np.linalg.norm(fit.projection) * fit.outside(fit.basis)
        if gain > 0:
            fit = trial
        if lost_in_rounding:
            break
        shift = shift / 2 if gain > promised / 2 else max(3 * shift, _FIRST_SHIFT)
    return fit


def _working_bytes(recipe: Recipe, rank: int, max_iter: int) -> int:
    """A bound on what `tucker` holds, beside its products and its passes over A."""
    layout, dtype = recipe.layout, recipe.dtype
    svd = gram.svd_bytes(layout.shape[0], dtype)
    if max_iter == 0:
        return svd
    projection = Problem.of(layout, dict.fromkeys(range(1, layout.order), rank), None, dtype, dtype).target
    wide_svd = 2 * svd  # a step takes that of an n x 2n matrix, and holds three fits
    return wide_svd + projection.n_entries * dtype.itemsize + gram.gram_scratch(projection, dtype)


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

    Raises
    ------
    TooLargeError
        If the work does not fit in `memory_limit`, or in the memory of this process or of a worker.

    See Also
    --------
    cp, eigenpairs

    Examples
    --------
    >>> A = from_factors([2], [[0.6], [0.8], [0]], order=3)
    >>> core, U = tucker(A, rank=1)
    >>> bool((sttsm(core, U) - A).norm() < 1e-12)
    True
    """
    recipe, options = symmetric_input(A, "tucker", RunOptions.checked(scheduler, workers, memory_limit, progress))
    order, dtype = recipe.layout.order, recipe.dtype
    rank = check.whole_number(rank, "rank", 1, recipe.layout.shape[0])
    tol, max_iter = check.tolerance(tol, "tol"), check.whole_number(max_iter, "max_iter", 0, check.MAX_STEPS)
    rounding = _ROUNDINGS_A_MODE * order * float(np.finfo(dtype).eps)
    with contextlib.ExitStack() as stack:
        workspace = stack.enter_context(Workspace.open("tucker", recipe, options))
        workspace.reserve(
            _working_bytes(recipe, rank, max_iter), "the bases and projections", "use a lower rank or dimension"
        )
        if shortcut := unformed.hosvd(workspace, recipe, rank, max_iter):
            recipe, scale, vectors, values = shortcut
        else:
            recipe = stack.enter_context(workspace.keeping_input(recipe))
            scale = workspace.norm(recipe) or 1.0
            vectors, values = gram.unfolding_svd(functools.partial(gram.gram_matrix, workspace, recipe, scale), rank)

        def projected(basis: np.ndarray, first_mode: int) -> BlockTensor:
            return workspace.product(recipe, dict.fromkeys(range(first_mode, order), basis.conj().T.astype(dtype)))

        def fit_of(basis: np.ndarray) -> _Fit:
            tensor = projected(basis, first_mode=1)
            panels = (0, tensor._layout.without(0).n_blocks)
            gram_matrix = functools.partial(gram.gram_of_panels, tensor._layout, dtype, scale, panels, tensor._blocks)
            vectors, values = gram.unfolding_svd(gram_matrix, rank)
            return _Fit(basis, vectors * values)

        basis = _leading(vectors, rank)
        if max_iter > 0:
            hosvd = fit_of(basis)
            if values is None or not _is_the_best(hosvd, values, rounding):
                last = _iterated(fit_of, fit_of(_nudged(basis)), order, tol, rounding, max_iter)
                if hosvd.gain(last, order, rounding) > 0:
                    basis = last.basis
        return projected(basis, first_mode=0), basis.astype(dtype)
