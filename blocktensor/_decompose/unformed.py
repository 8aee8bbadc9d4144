"""What `tucker` and `eigenpairs` need of a sum of outer powers, from its vectors.

Each function that offers a shortcut returns None if the formed tensor is cheaper, or if the vectors' terms cancel.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocksched.graph import Ref
from blocktensor._algebra import reductions
from blocktensor._decompose import gram
from blocktensor._decompose.factors import sum_of_powers
from blocktensor._decompose.workspace import Workspace
from blocktensor._graph.build import Build
from blocktensor._graph.costs import FLOPS_PER_SECOND, worthwhile_tasks
from blocktensor._graph.recipes import Recipe
from blocktensor._shortcuts import pairs
from blocktensor._shortcuts.choosing import Way, best_shortcut, making_seconds
from blocktensor._shortcuts.pairs import TILE, Powers
from blocktensor._shortcuts.terms import Term, terms_of
from blocktensor._storage.blocks import even_spans
from blocktensor._storage.layout import Layout

_USUAL_STEPS = 20
"""Of Tucker's iteration, and of a run to an eigenpair. Costs are compared for this many."""
_BLOCKS_SLOWDOWN = 2
"""A pass over blocks turns each before it multiplies, and so takes at least this many times as long as its flops."""
_MOST_GRAM_CANCELLATION = 1e6
"""A squared singular value whose terms add up to more than this many times itself may have fewer than ten digits."""
_NO_COMPONENT = 1e-28
"""A direction whose terms are below this share of the largest holds nothing but the rounding of the vectors."""
_PROBES = 8
"""Random points at which a form is tested for cancellation."""
_MOST_FORM_CANCELLATION = 1e4
"""Of a form's terms over its values at those points. A moment of T samples that is all noise has about sqrt(T)."""


def _terms(recipe: Recipe) -> list[Term] | None:
    terms = terms_of(recipe)
    return terms if terms is not None and pairs.are_powers(terms) else None


def _gathered(
    workspace: Workspace,
    recipe: Recipe,
    terms: Sequence[Term],
    unformed_flops: int,
    formed_flops: int,
    bytes_a_task: int,
) -> Powers | None:
    """The vectors in this process, if work on them takes less time than on the formed tensor, and they fit."""
    build = workspace.new_build()

    def add(trial: Build) -> Ref:
        """With a stand-in for the work that follows."""
        powers, scratch = (
            pairs.gathered(trial, recipe, terms),
            bytes_a_task + pairs.tile_bytes(pairs.count_of(terms), recipe.dtype),
        )
        held = 2 * pairs.bytes_of_vectors(recipe, terms)  # the job keeps one copy, and scales another
        return pairs.over_vectors("work", "", [powers], [len], 0, scratch, held).add_value(trial, list)

    formed_seconds = making_seconds(build, recipe) + _BLOCKS_SLOWDOWN * formed_flops / FLOPS_PER_SECOND
    if best_shortcut(build, [Way(unformed_flops / FLOPS_PER_SECOND, add)], formed_seconds, may_not_fit=True) is None:
        return None
    powers = workspace.evaluate(recipe, lambda own, _: pairs.gathered(own, recipe, terms))
    return powers if powers.sizes.any() else None


def _run(
    workspace: Workspace,
    recipe: Recipe,
    layer: str,
    powers: Powers,
    functions: Sequence[Callable[[Powers], Any]],
    flops: int,
    scratch: int,
    combine: Callable[[list[Any]], Any],
) -> Any:
    """A task for each function, and one that combines their results."""

    def add(build: Build, _: Recipe) -> Ref:
        vectors = build.graph.add_constant(f"vectors-{build.salt}", powers)
        return pairs.over_vectors(layer, layer, [vectors], functions, flops, scratch, held=0).add_value(build, combine)

    return workspace.evaluate(recipe, add)


# Tucker


class Hosvd(NamedTuple):
    """The left singular vectors and values of the unfolding of A over `scale`, and the recipe to go on with."""

    recipe: Recipe
    scale: float
    vectors: np.ndarray
    values: np.ndarray | None
    """None if rounding has spoilt them. The vectors are then only a rough start."""


# G = sum_{s,t} a_s conj(a_t)^T (units[s] . conj(units[t]))^(m-1), with a_t = sizes[t] rotation units[t]
def _gram_of_rows(order: int, rotation: np.ndarray | None, starts: range, powers: Powers) -> np.ndarray:
    """Some rows' share of G. One more row has, for G's diagonal, a sum to which its rounding is proportional."""
    n = powers.units.shape[1]
    outer = powers.sizes[:, None] * (powers.units if rotation is None else powers.units @ rotation.T)
    total = np.zeros((n + 1, n), outer.dtype)
    for start in starts:
        rows = slice(start, start + TILE)
        inner, bounds = np.zeros_like(outer[rows]), np.zeros(outer[rows].shape)
        for first in range(0, len(outer), TILE):
            columns = slice(first, first + TILE)
            kernel = pairs.power(pairs.cosines(powers.units, rows, columns), order - 1)
            inner += kernel @ outer[columns].conj()
            bounds += np.abs(kernel) @ np.abs(outer[columns])
        total[:n] += outer[rows].T @ inner
        total[n] += (np.abs(outer[rows]) * bounds).sum(axis=0)
    return total


def _svd(workspace: Workspace, recipe: Recipe, powers: Powers, rank: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """As `gram.unfolding_svd`, and whether the first `rank` values have kept their digits."""
    n, count = recipe.layout.shape[0], len(powers.sizes)
    flops = _gram_flops(recipe.layout, count)
    passes: list[tuple[np.ndarray | None, np.ndarray]] = []

    def gram_matrix(rotation: np.ndarray | None) -> np.ndarray:
        share = functools.partial(_gram_of_rows, recipe.layout.order, rotation)
        functions = [functools.partial(share, starts) for starts in pairs.shares_of_rows(count, flops)]
        scratch = _gram_bytes(recipe, count) + pairs.tile_bytes(count, recipe.dtype)
        total = _run(workspace, recipe, "pairs of vectors", powers, functions, flops, scratch, reductions.total)
        passes.append((rotation, total[n].real))
        matrix = total[:n]
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal().real, 0))  # rounding may leave a square negative
        return matrix

    vectors, values = gram.unfolding_svd(gram_matrix, rank)
    rotation, bounds = passes[-1]
    in_last_pass = vectors if rotation is None else rotation @ vectors
    terms = (np.sqrt(bounds) @ np.abs(in_last_pass)) ** 2
    # A value that is not wanted need only stay below the last one that is.
    accurate = terms <= _MOST_GRAM_CANCELLATION * np.maximum(values, values[rank - 1]) ** 2
    empty = terms <= _NO_COMPONENT * terms.max()
    return vectors, values, bool((accurate | empty).all())


def _gram_bytes(recipe: Recipe, count: int) -> int:
    n = recipe.layout.shape[0]
    return 2 * (count + n) * n * np.promote_types(recipe.dtype, float).itemsize


def _gram_flops(layout: Layout, count: int) -> int:
    return 6 * pairs.pair_flops(layout, count)  # three matrix products, each over the whole square


def hosvd(workspace: Workspace, recipe: Recipe, rank: int, max_iter: int) -> Hosvd | None:
    """Where Tucker starts. Products with the recipe in the result take their own shortcut."""
    if (terms := _terms(recipe)) is None:
        return None
    layout, count = recipe.layout, pairs.count_of(terms)
    n, steps = layout.shape[0], 1 + min(max_iter, _USUAL_STEPS)
    projection = n * Layout.of((rank,) * (layout.order - 1), None, layout.block_size).n_entries
    unformed_flops = _gram_flops(layout, count) + steps * 2 * count * (n * rank + projection)
    formed_flops = 2 * layout.order * layout.n_entries * (n + steps * rank)
    powers = _gathered(workspace, recipe, terms, unformed_flops, formed_flops, _gram_bytes(recipe, count))
    if powers is None:
        return None
    scale = float(np.abs(powers.sizes).max())
    vectors, values, accurate = _svd(workspace, recipe, Powers(powers.sizes / scale, powers.units), rank)
    # Tucker's steps do not cancel. So if A cannot be formed, they are left to mend a rough start.
    if not accurate and (max_iter == 0 or recipe.nbytes <= workspace.resources.memory):
        return None
    workspace.reserve(powers.units.nbytes, "the vectors", "use fewer samples")
    # The gathered vectors stand in for the terms, so that no step reads a Dask array again.
    return Hosvd(
        sum_of_powers(powers.sizes, powers.units.T, layout, recipe.dtype), scale, vectors, values if accurate else None
    )


# Eigenpairs


class Form(NamedTuple):
    """What Newton's method needs of A: the range of its entries, and the Hessians of A over the `largest`."""

    least: float
    largest: float
    hessians: Callable[[np.ndarray], np.ndarray]


# H = sum_t sizes[t] (units[t] . x)^(m-2) units[t] units[t]^T
def _hessians_at(order: int, points: np.ndarray, powers: Powers) -> np.ndarray:
    """For each row of `points`, H and the same sum over absolute values."""
    n = points.shape[1]
    total = np.zeros((2, len(points), n, n))
    for start in range(0, len(powers.sizes), TILE):
        signed = (powers.sizes[start : start + TILE], powers.units[start : start + TILE], points)
        for hessians, (sizes, units, at) in zip(total, (signed, map(np.abs, signed)), strict=True):
            for hessian, weights in zip(hessians, sizes * pairs.power(at @ units.T, order - 2), strict=True):
                hessian += (units.T * weights) @ units
    return total


def _hessians(workspace: Workspace, recipe: Recipe, powers: Powers, points: np.ndarray) -> np.ndarray:
    flops = 4 * powers.units.size * points.size
    spans = even_spans(len(points), worthwhile_tasks(flops / FLOPS_PER_SECOND, workspace.resources.workers))
    functions = [functools.partial(_hessians_at, recipe.layout.order, points[slice(*span)]) for span in spans]
    scratch, join = _hessian_bytes(points.shape[1]), functools.partial(np.concatenate, axis=1)
    return _run(workspace, recipe, "Hessians", powers, functions, flops, scratch, join)


def _hessian_bytes(n: int) -> int:
    """Three arrays for a tile of the vectors, and one product."""
    return 8 * n * (3 * TILE + n)


def _form_cancels(powers: Powers, order: int) -> bool:
    """It is tested with every variable in its own units, so that the large ones hide nothing."""
    spread = np.abs(powers.units).max(axis=0)
    points = np.random.default_rng(0).standard_normal((_PROBES, len(spread)))
    along = points @ (powers.units / np.where(spread > 0, spread, 1)).T
    terms = powers.sizes * pairs.power(along / np.abs(along).max(), order)
    return bool(np.abs(terms).sum() > _MOST_FORM_CANCELLATION * np.abs(terms.sum(axis=1)).sum())


def form(workspace: Workspace, recipe: Recipe, runs: int) -> Form | None:
    """For `runs` runs to an eigenpair. A matrix has no shortcut, since it is its own Hessian."""
    layout = recipe.layout
    if layout.order == 2 or (terms := _terms(recipe)) is None:
        return None
    n, hessians = layout.shape[0], 2 * runs * _USUAL_STEPS
    unformed_flops = hessians * 2 * pairs.count_of(terms) * n * n
    formed_flops = hessians * layout.order * (layout.order - 1) * layout.n_entries
    powers = _gathered(workspace, recipe, terms, unformed_flops, formed_flops, _hessian_bytes(n))
    if powers is None or _form_cancels(powers, layout.order):
        return None
    workspace.reserve(powers.units.nbytes, "the vectors", "use fewer samples")
    # By Hölder's inequality, no entry is larger than the largest of these.
    diagonal = np.abs(powers.sizes) @ pairs.power(np.abs(powers.units), layout.order)
    largest = float(diagonal.max())
    least = float(diagonal.min(where=diagonal > 0, initial=largest))
    scaled = Powers(powers.sizes / largest, powers.units)
    return Form(least, largest, functools.partial(_hessians, workspace, recipe, scaled))
