"""Z-eigenpairs by the shifted power method."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._jobs.iterating import ConvergenceWarning, summed, symmetric_input
from blocktensor._kernels.sums import add_hessians
from blocktensor._lazy import reductions, running
from blocktensor._lazy.recipes import Recipe
from blocktensor._methods.problem import FETCH_BYTES, Fetch, Range
from blocktensor._options import RunOptions
from blocktensor._storage.layout import Layout

_BATCH_BYTES = 32 << 20
_TRUSTED_STEP = 0.1
_POWER_STEPS = 40
"""After so many, a run is crawling over a flat region, and Newton's steps take over."""
_SIGNS = {"both": (1, -1), "max": (1,), "min": (-1,)}


def _hessians_part(layout: Layout, vectors: np.ndarray, blocks: Range, fetch: Fetch) -> np.ndarray:
    hessians = np.zeros((vectors.shape[1], *layout.shape[:2]))
    step = min(1024, max(1, FETCH_BYTES // (8 * layout.block_entries)))
    for start in range(*blocks, step):
        span = (start, min(start + step, blocks[1]))
        add_hessians(hessians, fetch((span,)), layout.indices(*span), vectors)
    return hessians


def _hessians(recipe: Recipe, vectors: np.ndarray, options: RunOptions) -> np.ndarray:
    """A x^(m-2) for each row x of `vectors`."""
    layout, columns = recipe.layout, np.ascontiguousarray(vectors.T)

    def part(blocks: Range) -> reductions.Part:
        return functools.partial(_hessians_part, layout, columns, blocks), (blocks,)

    b, fetching = layout.block_size, min(recipe.nbytes, FETCH_BYTES) if recipe.reader else 0
    scratch = 8 * (3 * layout.block_entries + 2 * len(vectors) * (b ** (layout.order - 2) + b * b)) + 2 * fetching
    return summed(recipe, options, layout.n_blocks, part, 8 * vectors.size * layout.shape[0], scratch)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


# x <- A x^(m-1) + shift x, normalized, with the least shift that makes the shifted form convex at x
# (Kolda and Mayo's adaptive shift). `damping` adds to it after a step that went downhill.
def _power_step(h: np.ndarray, x: np.ndarray, order: int, damping: np.ndarray) -> np.ndarray:
    spectrum = np.linalg.eigvalsh(h)
    size = np.abs(spectrum).max(axis=1)
    shift = np.maximum(0, 1e-6 * size - (order - 1) * spectrum[:, 0]) + damping * size
    return _unit(np.matvec(h, x) + shift[:, None] * x)


def _curvature(h: np.ndarray, x: np.ndarray, order: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """How the form bends down on the sphere at x, along which axes, and the scale of that."""
    along = x[:, :, None] * x[:, None, :]
    across = np.eye(x.shape[1]) - along
    size = np.abs(h).max(axis=(1, 2))[:, None, None]
    bending = across @ (values[:, None, None] * across - (order - 1) * h) @ across + size * along
    curvature, axes = np.linalg.eigh(bending)
    return curvature, axes, size[:, 0]


def _newton_step(
    h: np.ndarray, x: np.ndarray, order: int, values: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The power method slows down near a maximum; this finishes it. Also says where a maximum is near."""
    curvature, axes, size = _curvature(h, x, order, values)
    floor = 1e-9 * size
    step = np.matvec(axes, np.vecmat(residual, axes) / np.maximum(np.abs(curvature), floor))
    length = np.linalg.norm(step, axis=1) / _TRUSTED_STEP
    return _unit(x + step / np.maximum(length, 1)[:, None]), (curvature[:, 0] > -floor[:, 0]) & (length < 1)


def _climb(
    hessians: Any, x: np.ndarray, signs: np.ndarray, order: int, tol: float, max_iter: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From each row of x, climb sign * A x^m.

    Returns the values, NaN where it did not converge; the vectors; and whether each lies on a level ridge.
    """
    found, level, active = np.full(len(x), np.nan), np.zeros(len(x), bool), np.arange(len(x))
    h, damping = hessians(x) * signs[:, None, None], np.zeros(len(x))
    for step in range(max_iter + 1):
        here = x[active]
        values = np.vecdot(here, np.matvec(h, here))
        residual = np.matvec(h, here) - values[:, None] * here
        size = np.linalg.norm(h, axis=(1, 2))
        done = np.linalg.norm(residual, axis=1) <= np.maximum(tol * size, 1e-13)
        found[active[done]] = (values * signs[active])[done]
        curvature, _, scale = _curvature(h[done], here[done], order, values[done])
        level[active[done]] = (np.abs(curvature) <= 1e-8 * scale).any(axis=1)
        active, here, h, values, residual, size = (a[~done] for a in (active, here, h, values, residual, size))
        if not len(active) or step == max_iter:
            break
        polished, near = _newton_step(h, here, order, values, residual)
        safe = near | (step >= _POWER_STEPS)
        trial = np.where(
            (safe & (damping[active] == 0))[:, None], polished, _power_step(h, here, order, damping[active])
        )
        trial_h = hessians(trial) * signs[active, None, None]
        uphill = np.vecdot(trial, np.matvec(trial_h, trial)) >= values - 1e-13 * size - 1e-15
        x[active[uphill]], h[uphill] = trial[uphill], trial_h[uphill]
        damping[active] = np.where(uphill, 0, 2 * damping[active] + 1)
    return found, x, level | (np.abs(found) < 1e-12)


def _distinct(values: np.ndarray, vectors: np.ndarray, level: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """x and -x are one pair. With an odd order they have opposite values, and are merged only if those are 0."""
    if order % 2 == 0:
        vectors = vectors * np.sign(vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)])[:, None]
    kept: list[int] = []
    for k in np.argsort(-values, kind="stable"):
        same_value = np.abs(values[kept] - values[k]) <= 1e-8
        # On a level ridge the iteration stops anywhere, so one pair stands for it.
        if not (same_value & ((np.abs(vectors[kept] @ vectors[k]) > 1 - 1e-6) | (level[kept] & level[k]))).any():
            kept.append(k)
    return values[kept], vectors[kept]


def _starting_vectors(starts: Any, n: int, seed: Any) -> np.ndarray:
    rng = check.generator(seed)
    if np.ndim(starts) == 0:
        return _unit(rng.standard_normal((check.whole_number(starts, "starts"), n)))
    given = check.finite(check.numbers(starts, "starts"), "starts")
    if given.ndim > 2 or len(given) != n or given.dtype.kind == "c" or not given.any(axis=0).all():
        raise ValueError(f"starts must be a count, or real nonzero vectors as the columns of an array with {n} rows")
    return _unit((given / np.abs(given).max(axis=0)).reshape(n, -1).T.astype(float))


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

    It runs the power method with an adaptive shift from each start, and finishes with Newton's method.
    Saddle points are not found, and nor is an extremum that no start leads to.

    Parameters
    ----------
    A : BlockTensor, LazyBlockTensor or ndarray
        Real and fully symmetric, of dimension n. A lazy one is computed as needed.
    starts : int or array_like
        A number of random starts, or starting vectors as the columns of an array with n rows.
    seed : int or numpy.random.Generator, optional
    which : {"both", "max", "min"}
    tol : float
        The residual at which to stop, relative to the norm of ``A x^(m-2)``.
    max_iter : int
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    values : ndarray
        In descending order, duplicates merged; one pair stands for a continuum with one value.
        With an odd order, the minima are the maxima negated.
    vectors : ndarray
        ``vectors[:, k]`` belongs to ``values[k]``, as in ``numpy.linalg.eigh``.

    Warns
    -----
    ConvergenceWarning
        If some starts did not converge. They are left out.
    """
    recipe, options = symmetric_input(A, "eigenpairs", RunOptions.checked(scheduler, workers, memory_limit, progress))
    if recipe.dtype.kind == "c":
        raise ValueError("Z-eigenpairs are defined for real tensors, but this one is complex")
    n, order = recipe.layout.shape[0], recipe.layout.order
    directions = _SIGNS[check.one_of(which, "which", tuple(_SIGNS))]
    tol, max_iter = check.tolerance(tol, "tol"), check.whole_number(max_iter, "max_iter")
    first = _starting_vectors(starts, n, seed)
    x, signs = np.tile(first, (len(directions), 1)), np.repeat(directions, len(first))
    batch = max(1, min(_BATCH_BYTES, (options.memory_limit or 16 * _BATCH_BYTES) // 16) // (8 * n * n))
    values, level = np.empty(len(x)), np.empty(len(x), bool)
    with running.resident(recipe, options) as (recipe, options):
        scale = running.evaluate(recipe, options, reductions.norm) or 1.0

        def hessians(vectors: np.ndarray) -> np.ndarray:
            return _hessians(recipe, vectors, options) / scale

        for at in range(0, len(x), batch):
            own = slice(at, at + batch)
            values[own], x[own], level[own] = _climb(hessians, x[own], signs[own], order, tol, max_iter)
    converged = ~np.isnan(values)
    if not converged.all():
        message = f"{(~converged).sum()} of {len(x)} runs did not converge in {max_iter} steps and are left out"
        warnings.warn(f"{message}; raise max_iter", ConvergenceWarning, stacklevel=2)
    values, vectors = _distinct(values[converged], x[converged], level[converged], order)
    return values * scale, vectors.T
