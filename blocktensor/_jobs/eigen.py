"""Z-eigenpairs that are local maxima or minima."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._jobs.iterating import ConvergenceWarning, symmetric_input
from blocktensor._jobs.sphere_newton import SAME_POINT, Ascent, Points, unit
from blocktensor._jobs.workspace import pieces, sum_of_pieces
from blocktensor._kernels.sums import add_hessians
from blocktensor._lazy import reductions, running
from blocktensor._lazy.recipes import Build, Recipe
from blocktensor._methods.problem import Fetch, Range
from blocktensor._options import RunOptions
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout

MOST_STARTS = 100_000
_BATCH_BYTES = 16 << 20
"""Of the n x n matrices of the runs that go side by side. A step holds about `_COPIES` such arrays."""
_COPIES = 16
_LOOSEST_TOL = 1e-10
"""Curvature can be judged only this close to a pair. It costs Newton's method a step or two."""
_WIDEST_RANGE = 1e-200
"""Entries below this share of the largest count as zero: their products would underflow."""
_ROUGH = 1e-4
"""A value that rounding may change by more than this share gets a warning."""
_SIGNS = {"both": (1, -1), "max": (1,), "min": (-1,)}


def _extremes(sizes: Any) -> tuple[float, float]:
    """The least and the largest of the sizes that are not zero; zeros if none is."""
    sizes = np.asarray(sizes)
    return float(sizes.min(where=sizes > 0, initial=sizes.max())), float(sizes.max())


def _sizes_part(layout: Layout, blocks: Range, fetch: Fetch) -> tuple[float, float]:
    return _extremes([_extremes(np.abs(piece.buffers[0])) for piece in pieces(layout, blocks, fetch)])


def _entry_sizes(build: Build, recipe: Recipe) -> Any:
    parts = [(functools.partial(_sizes_part, recipe.layout, spans[0]), spans) for spans in recipe.even_shards(1)]
    return reductions.reduction(build, "sizes", [recipe], parts, _extremes)


def _add_hessians(columns: np.ndarray, total: np.ndarray, piece: Blocks) -> None:
    index = piece.layout.indices(*piece.spans[0])
    add_hessians(total[0], piece, index, columns)
    add_hessians(total[1], dataclasses.replace(piece, buffers=[np.abs(piece.buffers[0])]), index, np.abs(columns))


def _hessians(recipe: Recipe, options: RunOptions, scale: float, vectors: np.ndarray) -> np.ndarray:
    """A x^(m-2) and |A| |x|^(m-2), over `scale`, for each row x of `vectors`."""
    layout, add = recipe.layout, functools.partial(_add_hessians, np.ascontiguousarray(vectors.T))
    entries = 2 * len(vectors) * (layout.block_size ** (layout.order - 2) + layout.block_size**2)
    return sum_of_pieces(recipe, options, add, (2, len(vectors), *layout.shape[:2]), entries) / scale


def _distinct(points: Points, tol: float) -> Points:
    """In descending order of value. x and -x are one pair; with an odd order, only if their value is 0."""
    values, kept = points.sign * points.height, []
    slack = points.noise + tol * np.abs(values)
    left = np.argsort(-values, kind="stable")
    while len(left):
        kept.append(k := left[0])
        # On a level ridge the iteration stops anywhere, so one pair stands for it.
        close = (points[k].distance(points.x[left]) <= SAME_POINT) | (points.level[k] & points.level[left])
        left = left[~close | (values[k] - values[left] > 2 * (slack[k] + slack[left]))]
    return points[np.array(kept, int)]


def _starting_vectors(starts: Any, n: int, rng: np.random.Generator) -> np.ndarray:
    given = check.numbers(starts, "starts") if np.ndim(starts) else None
    count = check.whole_number(starts, "starts") if given is None else given.size // len(given)
    if count > MOST_STARTS:
        raise check.TooLargeError(f"{count:,} starts are more than the limit of {MOST_STARTS:,}; use fewer")
    check.fits_in_memory(32 * count * n, f"{count:,} starts", "use fewer")
    if given is None:
        return unit(rng.standard_normal((count, n)))
    if given.ndim > 2 or len(given) != n or given.dtype.kind == "c" or not given.any(axis=0).all():
        raise ValueError(f"starts must be a count, or real nonzero vectors as the columns of an array with {n} rows")
    given = check.finite(given, "starts").astype(float)
    return unit((given / np.abs(given).max(axis=0)).reshape(n, -1).T)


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
        If some runs could not be settled, which are left out, or if rounding leaves a value fewer than four digits.
    """
    recipe, options = symmetric_input(A, "eigenpairs", RunOptions.checked(scheduler, workers, memory_limit, progress))
    if recipe.dtype.kind == "c":
        raise ValueError("Z-eigenpairs are defined for real tensors, but this one is complex")
    check.passable(recipe.layout, recipe.dtype)
    n, order, rng = recipe.layout.shape[0], recipe.layout.order, check.generator(seed)
    directions = _SIGNS[check.one_of(which, "which", tuple(_SIGNS))]
    tol = min(check.tolerance(tol, "tol"), _LOOSEST_TOL)
    max_iter = check.whole_number(max_iter, "max_iter", 1, check.MAX_STEPS)
    first = _starting_vectors(starts, n, rng)
    x, signs = first.repeat(len(directions), axis=0), np.tile(directions, len(first))
    batch = max(1, min(_BATCH_BYTES, (options.memory_limit or _COPIES * _BATCH_BYTES) // _COPIES) // (8 * n * n))
    with running.resident(recipe, options) as (recipe, options):
        least, scale = running.evaluate(recipe, options, _entry_sizes)
        least, scale = (max(least / scale, _WIDEST_RANGE), scale) if scale else (1.0, 1.0)
        ascent = Ascent(functools.partial(_hessians, recipe, options, scale), order, least, tol, max_iter, batch)
        found = [ascent.maxima(x[at : at + batch], signs[at : at + batch], rng) for at in range(0, len(x), batch)]
    if unsettled := len(x) - sum(map(len, found)):
        message = f"{unsettled} of {len(x)} runs did not converge to an extremum in {max_iter} steps and are left out"
        warnings.warn(advice(message, "; raise ", option("max_iter")), ConvergenceWarning, stacklevel=2)
    points = _distinct(Points.join(found), tol)
    values, vectors = np.where(np.abs(points.height) > points.noise, points.sign * points.height, 0), points.x
    if (rough := (values != 0) & (points.noise > _ROUGH * np.abs(values))).any():
        worst = points.noise[rough].max() * scale
        message = (
            f"the terms of A x^m nearly cancel at {rough.sum()} of the pairs, whose values may be off by {worst:.1e}"
        )
        warnings.warn(f"{message}; whiten the variables before forming the tensor", ConvergenceWarning, stacklevel=2)
    if order % 2 == 0:
        vectors = vectors * np.sign(vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)])[:, None]
    return values * scale, vectors.T
