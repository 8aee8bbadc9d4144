"""Symmetric CP: the subspace power method gives a start, and Gauss-Newton steps refine it."""

from __future__ import annotations

import contextlib
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._jobs import subspace_power
from blocktensor._jobs.cp_tensors import Scaled, cores_of
from blocktensor._jobs.gauss_newton import Terms, refined
from blocktensor._jobs.iterating import ConvergenceWarning, symmetric_input
from blocktensor._jobs.sphere_newton import unit
from blocktensor._lazy import reductions, running
from blocktensor._options import RunOptions
from blocktensor._storage.tuples import count
from blocktensor._tensors.classes import BlockTensor

MOST_RANK = 2000
"""Each step inverts a matrix of this size."""
_ATTEMPTS = 12
_AGREEING = 4
"""So many attempts that end at the least error are taken to show that it is the optimum."""
_SAME_ERROR = 1e-4
_SURELY_GOOD, _GOOD = 1.1, 2
"""Errors over that of the flattening, which is the least to hope for: to stop at once, and to give no warning."""
_EXACT = 10
"""An error within this many roundings of A's entries is none."""
_NEGLIGIBLE = 1e-8
"""An error that needs no warning, even if other starts might lower it."""
_UNRESOLVED = 1e-14
"""What rounding adds to a difference of squares near 1."""
_POOR = 0.5
"""A fit that leaves more of A's norm gets a warning, however good it is for its rank."""
_CANCELLING = 1e3
"""Weights this far above A's norm are the sign of a rank that has no best fit."""


@dataclass(frozen=True)
class _Fit:
    terms: Terms
    converged: bool
    error: float


def _attempt(whole: Scaled, core: Scaled, vectors: np.ndarray, tol: float, max_iter: int) -> _Fit:
    order = whole.order
    terms, converged = refined(Terms.weighed(vectors, core.pulls, order), core.pulls, order, tol, max_iter)
    if core is not whole:
        terms, converged = refined(terms.mapped(core.back, order), whole.pulls, order, tol, max_iter)
    return _Fit(terms, converged, whole.error(terms))


def _search(
    whole: Scaled, cores: list[Scaled], rank: int, rng: np.random.Generator, tol: float, max_iter: int
) -> tuple[_Fit, bool]:
    """The best fit from several starts, and whether there is reason to think that none is much better."""
    flats = [core.flattening(rank, whole.rounding, rng) for core in cores]
    # As a matrix, a sum of `rank` terms has at most that rank, so it misses what the flattening's leading part does.
    held = np.linalg.norm(flats[-1].values) * cores[-1].share
    hope, fits = math.sqrt(max(0, 1 - held**2 - _UNRESOLVED)), []
    for number in range(_ATTEMPTS):
        core, flat = cores[number % len(cores)], flats[number % len(cores)]
        if number < len(cores) or flat.separates(rank):
            vectors = subspace_power.terms(flat, rng)
        else:
            vectors = unit(rng.standard_normal((rank, core.back.shape[1])))
        fits.append(_attempt(whole, core, vectors, tol, max_iter))
        limit = min(fit.error for fit in fits) * (1 + _SAME_ERROR) + whole.rounding
        equal = [fit for fit in fits if fit.error <= limit]
        best = max(equal, key=lambda fit: fit.converged)
        good = len(equal) >= _AGREEING or best.error <= _SURELY_GOOD * hope + _EXACT * whole.rounding
        if good and (best.converged or len(fits) >= _AGREEING):
            return best, True
    return best, best.error <= _GOOD * hope + _NEGLIGIBLE


def _complaint(fit: _Fit, trusted: bool, max_iter: int) -> str | None:
    error = f"a relative error of {fit.error:.2g}"
    if (largest := np.abs(fit.terms.weights).max()) > _CANCELLING:
        return f"cp's terms cancel, with weights {largest:.0e} times the tensor's norm and {error}; try another rank"
    if not fit.converged:
        return advice(
            f"cp did not converge in {max_iter} steps, with {error}; raise ", option("max_iter"), " or try another rank"
        )
    if fit.error > _POOR:
        return f"cp's fit is poor, with {error}; the tensor needs a higher rank"
    if not trusted:
        return f"cp's starts ended at different fits, the best with {error}; another seed or rank may do better"
    return None


def _in_standard_form(terms: Terms, rank: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Heaviest first, with signs fixed, and with weights of 0 for the terms that are not needed."""
    spare, n = rank - len(terms.weights), terms.vectors.shape[1]
    weights, vectors = np.pad(terms.weights, (0, spare)), np.vstack([terms.vectors, np.eye(n)[np.arange(spare) % n]])
    signs = np.copysign(1, weights if order % 2 else vectors[np.arange(rank), np.abs(vectors).argmax(axis=1)])
    heaviest = np.argsort(-np.abs(weights), kind="stable")
    return (weights * signs**order)[heaviest], (vectors * signs[:, None])[heaviest].T


def cp(
    A: Any,
    rank: int,
    *,
    seed: Any = None,
    tol: float = 1e-6,
    max_iter: int = 300,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Write a symmetric tensor as a weighted sum of outer powers of unit vectors, or come as close as that rank can.

    ``from_factors(weights, vectors, A.ndim)`` is the fit. The subspace power method finds the terms, and Gauss-Newton
    steps lower the error in the Frobenius norm. Unless the fit is plainly the best, it tries several starts.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
        Real and fully symmetric, of order m and dimension n. A lazy one is computed as needed.
    rank : int
        The number of terms. It may exceed n, up to ``math.comb(n + m - 2, m - 1)`` and to 2,000.
    seed : int or numpy.random.Generator, optional
    tol : float
        Stop when a step would change the fit by less than this share of its error.
    max_iter : int
        The most steps of one refinement, each one pass over A.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    weights : ndarray
        Of length `rank`, by descending size. With an odd order none is negative. Terms that are not needed get 0.
    vectors : ndarray
        Of shape (n, rank), with a unit vector in each column. With an even order its largest entry is positive.

    Warns
    -----
    ConvergenceWarning
        If the steps ran out, the terms cancel, the starts disagree, or the error is more than half of A's norm.

    Examples
    --------
    >>> weights, vectors = cp(from_packed([1, 0, 1, 0], order=3), rank=2, seed=0)
    >>> (weights**2).round(12)
    array([2., 2.])
    """
    recipe, options = symmetric_input(A, "cp", RunOptions.checked(scheduler, workers, memory_limit, progress))
    if recipe.dtype.kind == "c":
        raise ValueError("cp needs a real tensor, but this one is complex; decompose its real and imaginary parts")
    n, order, rng = recipe.layout.shape[0], recipe.layout.order, check.generator(seed)
    name = f"the rank of a tensor of order {order} and dimension {n}"
    rank = check.whole_number(rank, name, 1, min(count(n, order - 1), MOST_RANK))
    tol, max_iter = check.tolerance(tol, "tol"), check.whole_number(max_iter, "max_iter", 1, check.MAX_STEPS)
    if order == 2:  # the terms are not unique, and the eigenvectors give the best fit
        values, vectors = np.linalg.eigh(
            BlockTensor(recipe.layout, running.compute(recipe, options)).to_dense().astype(float)
        )
        heaviest = np.argsort(-np.abs(values), kind="stable")[:rank]
        return _in_standard_form(Terms(values[heaviest], vectors.T[heaviest]), rank, order)
    with contextlib.ExitStack() as stack:
        recipe, options = stack.enter_context(running.resident(recipe, options))
        whole = Scaled(recipe, options, running.evaluate(recipe, options, reductions.norm), np.eye(n))
        if not whole.norm:
            return _in_standard_form(Terms(np.zeros(0), np.zeros((0, n))), rank, order)
        fit, trusted = _search(whole, cores_of(whole, rank, stack), rank, rng, tol, max_iter)
    if complaint := _complaint(fit, trusted, max_iter):
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    return _in_standard_form(Terms(fit.terms.weights * whole.norm, fit.terms.vectors), rank, order)
