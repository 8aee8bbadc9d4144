"""Z-eigenpairs that are local maxima or minima."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor import _labels as labels
from blocktensor._advice import advice, option
from blocktensor._algebra.sums import add_hessians
from blocktensor._decompose import unformed
from blocktensor._decompose.common import ConvergenceWarning, largest_entries, symmetric_input, unit
from blocktensor._decompose.sphere_newton import SAME_POINT, Points, SphereNewton
from blocktensor._decompose.workspace import Workspace, short_runs
from blocktensor._graph.recipes import Recipe
from blocktensor._options import RunOptions
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout

MOST_STARTS = 100_000
_BATCH_BYTES = 16 << 20
"""Of an n x n matrix for each of the runs that go side by side. A larger batch is no faster."""
_MATRICES_A_RUN = 16
"""Arrays of n x n that a step holds for each run."""
_VECTORS_A_RUN = 8
"""Arrays of length n that are kept for each run: its start and its end, with their copies."""
_FIELDS_A_RUN = 8
"""Single numbers that are kept for each run, in the same copies."""
_LOOSEST_TOL = 1e-10
"""Curvature can be judged only this close to a pair. It costs Newton's method a step or two."""
_WIDEST_RANGE = 1e-200
"""Values below this share of the largest entry are not resolved: products of such numbers would underflow."""
_ROUGH = 1e-4
"""A value that rounding may change by more than this share gets a warning."""
_SIGNS = {"both": (1, -1), "max": (1,), "min": (-1,)}


def _least_and_largest(sizes: Any) -> tuple[float, float]:
    """Of the sizes that are not zero. Both are 0 if there are none."""
    sizes = np.asarray(sizes)
    return float(sizes.min(where=sizes > 0, initial=sizes.max())), float(sizes.max())


def _range_of_entries(blocks: Blocks) -> tuple[float, float]:
    runs = (run for ranks in blocks.spans for run in short_runs(blocks.layout, ranks, blocks))
    return _least_and_largest([_least_and_largest(np.abs(run.buffers[0])) for run in runs])


def _add_hessians(columns: np.ndarray, total: np.ndarray, blocks: Blocks) -> None:
    index = blocks.layout.indices(*blocks.spans[0])
    absolute = dataclasses.replace(blocks, buffers=[np.abs(blocks.buffers[0])])
    add_hessians(total[0], blocks, index, columns)
    add_hessians(total[1], absolute, index, np.abs(columns))


def _scratch_entries(layout: Layout) -> int:
    """What `_add_hessians` holds for each vector."""
    return 2 * (layout.block_size ** (layout.order - 2) + layout.block_size**2)


def _hessians(workspace: Workspace, recipe: Recipe, scale: float, vectors: np.ndarray) -> np.ndarray:
    """A x^(m-2) and |A| |x|^(m-2), over `scale`, for each row x of `vectors`."""
    add = functools.partial(_add_hessians, np.ascontiguousarray(vectors.T))
    shape, entries = (2, len(vectors), *recipe.layout.shape[:2]), len(vectors) * _scratch_entries(recipe.layout)
    return workspace.sum_over_blocks(recipe, add, shape, entries) / scale


def _form_of_blocks(workspace: Workspace, recipe: Recipe) -> unformed.Form:
    least, largest = workspace.by_shard(recipe, _range_of_entries, _least_and_largest)
    if largest == 0:
        least = largest = 1.0
    return unformed.Form(least, largest, functools.partial(_hessians, workspace, recipe, largest))


def _reserve_for_runs(workspace: Workspace, layout: Layout, runs: int) -> None:
    """The memory without which nothing can run: for the ends of all runs, and the steps of one."""
    n = layout.shape[0]
    size = 8 * (runs * _VECTORS_A_RUN * (n + _FIELDS_A_RUN) + _MATRICES_A_RUN * n * n)
    workspace.reserve(size, "the vectors and matrices", "use fewer starts or a lower dimension")


def _reserve_for_a_batch(workspace: Workspace, layout: Layout) -> int:
    """The number of runs that go side by side. They take at most half of the spare memory, with their passes."""
    matrix = 8 * layout.shape[0] ** 2
    in_a_step = _MATRICES_A_RUN * matrix
    in_a_pass = _MATRICES_A_RUN * matrix + 8 * _scratch_entries(layout)
    batch = max(1, min(_BATCH_BYTES // matrix, workspace.spare_bytes // 2 // (in_a_step + in_a_pass)))
    if batch > 1:
        workspace.reserve((batch - 1) * in_a_step, "the matrices", "use a lower dimension")
    return batch


def _distinct(points: Points, tol: float) -> Points:
    """In descending order of value. x and -x are one pair; with an odd order, only if their value is 0."""
    values, kept = points.values, []
    uncertainty = points.noise + tol * np.abs(values)
    left = np.argsort(-points.height, kind="stable")
    while len(left):
        best = left[0]
        kept.append(best)
        same_value = np.abs(values[best] - values[left]) <= 2 * (uncertainty[best] + uncertainty[left])
        same_place = points[best].distance(points.x[left]) <= SAME_POINT
        # On a ridge a run stops anywhere, so one pair stands for all of it.
        both_flat = ~points.strict[best] & ~points.strict[left]
        same_ridge = both_flat & (points.on_ridge[best] | points.on_ridge[left])
        left = left[~(same_value & (same_place | same_ridge))]
    distinct = points[np.array(kept, int)]
    return distinct[np.argsort(-distinct.values, kind="stable")]


def _checked_starts(starts: Any, n: int) -> tuple[int, np.ndarray | None]:
    """How many starts there are, and the array of them if one is given."""
    given = check.numbers(starts, "starts") if np.ndim(starts) else None
    count = check.whole_number(starts, "starts") if given is None else given.size // len(given)
    if count > MOST_STARTS:
        raise check.TooLargeError(f"{count:,} starts are more than the limit of {MOST_STARTS:,}; use fewer")
    if given is None:
        return count, None
    if given.ndim > 2 or len(given) != n or given.dtype.kind == "c" or not given.any(axis=0).all():
        raise ValueError(f"starts must be a count, or real nonzero vectors as the columns of an array with {n} rows")
    return count, check.finite(given, "starts").reshape(n, count)


def _unit_rows(columns: np.ndarray) -> np.ndarray:
    columns = columns.astype(float)
    return unit((columns / np.abs(columns).max(axis=0)).T)  # the first division keeps the squares in range


def _warn_of_lost_digits(points: Points, values: np.ndarray, least: float, largest: float) -> None:
    """The points and values are those of A over its `largest` entry."""
    rough = (values != 0) & (points.noise > _ROUGH * np.abs(values))
    if least < _WIDEST_RANGE * largest and (np.abs(values) < _WIDEST_RANGE).any():
        message = (
            f"the sizes of the entries range from {least:.0e} to {largest:.0e}, so values below "
            f"{_WIDEST_RANGE * largest:.0e} and their vectors may be wrong; give the variables more similar units"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif rough.any():
        message = (
            f"the terms of A x^m nearly cancel at {rough.sum()} of the pairs, whose values may be off by "
            f"{points.noise[rough].max() * largest:.1e}; whiten the variables before forming the tensor"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def eigenpairs(
    A: Any,
    starts: Any = 50,
    *,
    seed: Any = None,
    which: str = "both",
    tol: float = 1e-11,
    max_iter: int = 1000,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Find Z-eigenpairs, ``A x^(m-1) = value * x`` with unit x, that are local maxima or minima of ``A x^m``.

    It takes damped Newton steps from each start. Every pair returned has passed a test of its residual, on the scale
    of its own value, and of its curvature. So variables may differ widely in their units, and a start on a saddle
    moves on. An extremum that no start leads to is not found.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
        Real and fully symmetric, of dimension n. A lazy one is computed as needed.
    starts : int or array_like
        A number of random starts, or starting vectors as the columns of an array with n rows. At most 100,000.
        A matrix needs none: it starts from the eigenvectors that LAPACK finds.
    seed : int or numpy.random.Generator, optional
    which : {"both", "max", "min"}
    tol : float
        The largest entry of the residual, relative to the pair's own value, beyond what rounding leaves.
        More than 1e-10 counts as 1e-10.
    max_iter : int
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    values : ndarray
        In descending order, duplicates merged; one pair stands for a continuum with one value.
        With an odd order, the minima are the maxima negated. A value below the rounding of its terms is 0.
    vectors : ndarray
        ``vectors[:, k]`` belongs to ``values[k]``, as in ``numpy.linalg.eigh``.

    Warns
    -----
    ConvergenceWarning
        If some runs could not be settled, which are left out, if rounding leaves a value fewer than four digits,
        or if a value is below 1e-200 of the largest entry, and so are some entries.

    Raises
    ------
    TooLargeError
        If the work does not fit in `memory_limit`, or in the memory of this process or of a worker.

    See Also
    --------
    cp, ttsv

    Examples
    --------
    >>> values, vectors = eigenpairs(from_packed([2, 0, 1], order=2), seed=0)
    >>> values.round(6)
    array([2., 1.])
    """
    recipe, options = symmetric_input(A, "eigenpairs", RunOptions.checked(scheduler, workers, memory_limit, progress))
    if recipe.dtype.kind == "c":
        raise ValueError("Z-eigenpairs are defined for real tensors, but this one is complex")
    layout, rng = recipe.layout, check.generator(seed)
    n, order = layout.shape[0], layout.order
    wanted = _SIGNS[check.one_of(which, "which", tuple(_SIGNS))]
    tol = min(check.tolerance(tol, "tol"), _LOOSEST_TOL)
    max_iter = check.whole_number(max_iter, "max_iter", 1, check.MAX_STEPS)
    count, given = _checked_starts(starts, n)
    labels.warn_if_reordered(labels.along(A, 0), starts, 0, "starts")
    if order == 2:  # a matrix has one maximum and one minimum
        count = 1
    signs = np.tile(wanted, count)
    with contextlib.ExitStack() as stack:
        workspace = stack.enter_context(Workspace.open("eigenpairs", recipe, options))
        _reserve_for_runs(workspace, layout, len(signs))
        form = unformed.form(workspace, recipe, len(signs))
        if form is None:
            recipe = stack.enter_context(workspace.keeping_input(recipe))
            form = _form_of_blocks(workspace, recipe)
        least, largest, hessians = form
        if order == 2:  # Newton's steps then add the digits that LAPACK loses if the units are mixed
            x = workspace.eigh(recipe)[1].T[np.where(signs > 0, -1, 0)]
        elif given is None:
            x = unit(rng.standard_normal((count, n))).repeat(len(wanted), axis=0)
        else:
            x = _unit_rows(given).repeat(len(wanted), axis=0)
        batch = _reserve_for_a_batch(workspace, layout)
        newton = SphereNewton(hessians, order, max(least / largest, _WIDEST_RANGE), tol, max_iter, batch)
        batches = (slice(at, at + batch) for at in range(0, len(x), batch))
        found = Points.join([newton.maxima(x[rows], signs[rows], rng) for rows in batches])
    if unsettled := len(x) - len(found):
        message = f"{unsettled} of {len(x)} runs did not converge to an extremum in {max_iter} steps and are left out"
        warnings.warn(advice(message, "; raise ", option("max_iter")), ConvergenceWarning, stacklevel=2)
    points = _distinct(found, tol)
    values, vectors = np.where(np.abs(points.height) > points.noise, points.values, 0), points.x
    _warn_of_lost_digits(points, values, least, largest)
    if order % 2 == 0:
        vectors = vectors * np.sign(largest_entries(vectors))[:, None]
    return values * largest, vectors.T
