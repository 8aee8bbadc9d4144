"""What `tucker` and `eigenpairs` need of a sum of outer powers, from its vectors.

Each function that offers a shortcut returns None if the formed tensor is cheaper, or if the vectors' terms cancel.
"""

from __future__ import annotations

import dataclasses
import functools
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocksched.graph import Node, Ref, Refs, task_name
from blocktensor._decompose import gram
from blocktensor._decompose.workspace import Workspace
from blocktensor._graph import reductions, running
from blocktensor._graph.build import Build
from blocktensor._graph.costs import FLOPS_PER_SECOND
from blocktensor._graph.recipes import Recipe
from blocktensor._storage.blocks import even_spans
from blocktensor._storage.layout import Layout
from blocktensor._unformed import pairs
from blocktensor._unformed.pairs import TILE, Powers
from blocktensor._unformed.terms import Term, Terms
from blocktensor._unformed.vectors import VectorsInMemory

_USUAL_STEPS = 20
"""Of Tucker's iteration, and of a run to an eigenpair. Costs are compared for this many."""
_MOST_GRAM_CANCELLATION = 1e6
"""A squared singular value whose terms add up to more than this many times itself may have fewer than ten digits."""
_NO_COMPONENT = 1e-28
"""A direction whose terms are below this share of the largest holds nothing but the rounding of the vectors."""
_PROBES = 8
"""Random points at which a form is tested for cancellation."""
_MOST_FORM_CANCELLATION = 1e4
"""Of a form's terms over its values at those points. A moment of T samples that is all noise has about sqrt(T)."""
_FLOPS_WORTH_A_TASK = 1 << 26


def _gathered(
    workspace: Workspace, recipe: Recipe, unformed_flops: int, formed_flops: int, bytes_a_task: int
) -> Powers | None:
    """The vectors in this process, if work on them takes fewer flops than on the formed tensor, and they fit."""
    known, workers = recipe.terms, workspace.resources.workers
    assert known is not None
    if not known.are_powers or unformed_flops >= known.flops + formed_flops:
        return None
    if pairs.working_bytes(recipe, known, workers) + workers * bytes_a_task > workspace.spare_bytes:
        return None
    powers = running.evaluate(recipe, workspace.options, pairs.gathered)
    return powers if powers.sizes.any() else None


def _run(
    workspace: Workspace,
    recipe: Recipe,
    layer: str,
    powers: Powers,
    functions: Sequence[Callable[[Powers], Any]],
    flops: int,
    combine: Callable[[list[Any]], Any],
) -> Any:
    """A task for each function, and one that combines their results."""

    def emit(build: Build, _: Recipe) -> Ref:
        vectors, keys = build.graph.add_constant(f"vectors-{build.salt}", powers), []
        for position, function in enumerate(functions):
            node = Node((task_name("form", build.salt), position), "form", layer, flops=flops // len(functions))
            node.seconds = node.flops / FLOPS_PER_SECOND
            keys.append(build.graph.add(node, function, vectors))
        node = Node((task_name("reduce", build.salt), 0), "reduce", "total")
        return Ref(build.graph.add(node, combine, Refs(tuple(keys))))

    return running.evaluate(recipe, workspace.options, emit)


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
        total = _run(workspace, recipe, "pairs of vectors", powers, functions, flops, reductions.total)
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


def _gram_flops(layout: Layout, count: int) -> int:
    return 6 * pairs.pair_flops(layout, count)  # three matrix products, each over the whole square


def hosvd(workspace: Workspace, recipe: Recipe, rank: int, max_iter: int) -> Hosvd | None:
    """Where Tucker starts. Products with the recipe in the result take their own shortcut."""
    if recipe.terms is None:
        return None
    layout, count = recipe.layout, recipe.terms.count
    n, steps = layout.shape[0], 1 + min(max_iter, _USUAL_STEPS)
    projection = n * Layout.of((rank,) * (layout.order - 1), None, layout.block_size).n_entries
    unformed_flops = _gram_flops(layout, count) + steps * 2 * count * (n * rank + projection)
    formed_flops = 2 * layout.order * layout.n_entries * (n + steps * rank)
    itemsize = np.promote_types(recipe.dtype, float).itemsize
    powers = _gathered(workspace, recipe, unformed_flops, formed_flops, 2 * (count + n) * n * itemsize)
    if powers is None:
        return None
    scale = float(np.abs(powers.sizes).max())
    vectors, values, accurate = _svd(workspace, recipe, Powers(powers.sizes / scale, powers.units), rank)
    # Tucker's steps do not cancel. So if A cannot be formed, they are left to mend a rough start.
    if not accurate and (max_iter == 0 or recipe.nbytes <= workspace.resources.memory):
        return None
    workspace.reserve(powers.units.nbytes, "the vectors", "use fewer samples")
    # The gathered vectors stand in for the terms, so that no step reads a Dask array again.
    term = Term(VectorsInMemory.of(uuid.uuid4().hex, powers.units, powers.sizes), ((),) * layout.order)
    return Hosvd(
        dataclasses.replace(recipe, terms=Terms((term,), recipe.terms.flops)),
        scale,
        vectors,
        values if accurate else None,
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
    spans = even_spans(len(points), max(1, min(workspace.resources.workers, flops // _FLOPS_WORTH_A_TASK)))
    functions = [functools.partial(_hessians_at, recipe.layout.order, points[slice(*span)]) for span in spans]
    return _run(workspace, recipe, "Hessians", powers, functions, flops, functools.partial(np.concatenate, axis=1))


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
    if recipe.terms is None or layout.order == 2:
        return None
    n, hessians = layout.shape[0], 2 * runs * _USUAL_STEPS
    unformed_flops = hessians * 2 * recipe.terms.count * n * n
    formed_flops = hessians * layout.order * (layout.order - 1) * layout.n_entries
    powers = _gathered(workspace, recipe, unformed_flops, formed_flops, 8 * n * (3 * TILE + n))
    if powers is None or _form_cancels(powers, layout.order):
        return None
    workspace.reserve(powers.units.nbytes, "the vectors", "use fewer samples")
    # By Hölder's inequality, no entry is larger than the largest of these.
    diagonal = np.abs(powers.sizes) @ pairs.power(np.abs(powers.units), layout.order)
    largest = float(diagonal.max())
    least = float(diagonal.min(where=diagonal > 0, initial=largest))
    scaled = Powers(powers.sizes / largest, powers.units)
    return Form(least, largest, functools.partial(_hessians, workspace, recipe, scaled))
