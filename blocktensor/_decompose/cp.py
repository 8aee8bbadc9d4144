"""Symmetric CP: the subspace power method gives a start, and Gauss-Newton steps refine it."""

from __future__ import annotations

import contextlib
import warnings
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._decompose import gauss_newton, gram, subspace_power
from blocktensor._decompose.common import ConvergenceWarning, largest_entries, symmetric_input
from blocktensor._decompose.cp_search import CANCELLING, Fit, Search
from blocktensor._decompose.cp_tensors import UnitTensor, tensors_to_search
from blocktensor._decompose.gauss_newton import Terms
from blocktensor._decompose.workspace import Workspace
from blocktensor._graph.recipes import Recipe
from blocktensor._options import RunOptions
from blocktensor._storage.layout import Layout
from blocktensor._storage.tuples import count

MOST_RANK = 2000
"""Each step inverts a matrix of this size."""
_POOR = 0.5
"""A fit that leaves more of A's norm gets a warning, however good it is for its rank."""
_STANDS_OUT = 1.5
"""The singular values of noise fall far more slowly than by this factor from one to the next."""


def _rest_is_noise(workspace: Workspace, search: Search, rank: int) -> bool:
    """Whether the singular values of A as a matrix fall after the last term's, so that no further term stands out."""
    whole = search.whole
    try:
        workspace.reserve(subspace_power.working_bytes(whole.recipe.layout, rank + 1), "", "")
    except check.TooLargeError:
        return False
    values = whole.flattening(rank + 1, whole.rounding, search.rng).values
    return len(values) > rank and values[rank - 1] > _STANDS_OUT * values[rank]


def _complaint(workspace: Workspace, search: Search, fit: Fit, trusted: bool) -> str | None:
    """The warning that this fit needs, if any."""
    error = f"a relative error of {fit.error:.2g}"
    largest = np.abs(fit.terms.weights).max()
    if largest > CANCELLING:
        return f"cp's terms cancel, with weights {largest:.0e} times the tensor's norm and {error}; try another rank"
    if not fit.converged:
        stopped = f"cp did not converge in {search.max_iter} steps, with {error}"
        return advice(stopped, "; raise ", option("max_iter"), " or try another rank")
    if fit.error > _POOR:
        if _rest_is_noise(workspace, search, len(fit.terms)):
            return f"cp's fit leaves {error}, but no further term stands out; the rest seems to be noise"
        return f"cp's fit is poor, with {error}; unless the rest is noise, the tensor needs a higher rank"
    if (supported := search.supported_terms(fit)) is not None:
        return (
            f"cp's terms cancel in part, and others would fit as well: with {error}, the tensor shows only "
            f"{supported} terms; try rank {supported}"
        )
    if not trusted:
        return f"cp's starts ended at different fits, the best with {error}; another seed or rank may do better"
    return None


def _in_standard_form(terms: Terms, rank: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Heaviest first, with signs fixed, and with weights of 0 for the terms that are not needed."""
    spare, n = rank - len(terms), terms.vectors.shape[1]
    axes = np.zeros((spare, n))
    axes[np.arange(spare), np.arange(spare) % n] = 1
    weights, vectors = np.pad(terms.weights, (0, spare)), np.vstack([terms.vectors, axes])
    if order % 2 == 1:
        signs = np.copysign(1, weights)
        weights = weights * signs
    else:
        signs = np.copysign(1, largest_entries(vectors))
    heaviest = np.argsort(-np.abs(weights), kind="stable")
    return weights[heaviest], (vectors * signs[:, None])[heaviest].T


def _terms_of_a_matrix(workspace: Workspace, recipe: Recipe, rank: int) -> Terms:
    """The terms of a matrix are not unique, and its eigenvectors give the best fit."""
    values, vectors = workspace.eigh(recipe)
    heaviest = np.argsort(-np.abs(values), kind="stable")[:rank]
    rounding = len(values) * np.finfo(recipe.dtype).eps * np.abs(values).max()
    return Terms(np.where(np.abs(values) > rounding, values, 0)[heaviest], vectors.T[heaviest])


def _terms_of_a_tensor(
    workspace: Workspace, recipe: Recipe, rank: int, rng: np.random.Generator, tol: float, max_iter: int
) -> tuple[Terms, str | None]:
    """The terms, and the warning that they need."""
    n, order = recipe.layout.shape[0], recipe.layout.order
    # The search is expected to run on a projection of A, if the rank is below its dimension.
    expected = subspace_power.working_bytes(Layout.of((rank,) * order) if rank < n else recipe.layout, rank)
    arrays = gram.svd_bytes(n, recipe.dtype) + gauss_newton.working_bytes(n, rank) + expected
    what, remedy = f"the search for {rank} terms", "use a lower rank or dimension"
    workspace.reserve(arrays, what, remedy)
    with contextlib.ExitStack() as stack:
        whole = UnitTensor.of_input(workspace, stack.enter_context(workspace.keeping_input(recipe)))
        if whole.norm == 0:
            return Terms(np.zeros(0), np.zeros((0, n))), None
        tensors = tensors_to_search(whole, rank, stack)
        needed = subspace_power.working_bytes(tensors[-1].recipe.layout, rank)
        if needed > expected:
            workspace.reserve(needed - expected, what, remedy)
        flattenings = [tensor.flattening(rank, whole.rounding, rng) for tensor in tensors]
        search = Search(whole, tensors, flattenings, rng, tol, max_iter)
        fit, trusted = search.best_fit(rank)
        return Terms(fit.terms.weights * whole.norm, fit.terms.vectors), _complaint(workspace, search, fit, trusted)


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
        Of length `rank`, by descending size. With an odd order none is negative. If fewer terms are found to
        fit exactly, the others get 0.
    vectors : ndarray
        Of shape (n, rank), with a unit vector in each column. With an even order its largest entry is positive.

    Warns
    -----
    ConvergenceWarning
        If the steps ran out, the terms cancel, the starts disagree, or the error is more than half of A's norm.

    Raises
    ------
    TooLargeError
        If the work does not fit in `memory_limit`, or in the memory of this process or of a worker.

    See Also
    --------
    from_factors, tucker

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
    with Workspace.open("cp", recipe, options) as workspace:
        if order == 2:
            return _in_standard_form(_terms_of_a_matrix(workspace, recipe, rank), rank, order)
        terms, complaint = _terms_of_a_tensor(workspace, recipe, rank, rng, tol, max_iter)
    if complaint:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    return _in_standard_form(terms, rank, order)
