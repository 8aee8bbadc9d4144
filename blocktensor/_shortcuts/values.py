"""A tensor's values at some points, from those of what it is made of. All but its first `keep` modes are contracted."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from blocksched.graph import Ref
from blocktensor._algebra import evaluation, reductions
from blocktensor._algebra.operations import Outer
from blocktensor._checks import no_overflow
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND, FLOPS_PER_SECOND
from blocktensor._graph.cuts import Cut, Part
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.step import Step
from blocktensor._product.recipe import Product
from blocktensor._shortcuts import from_terms, kernels, merging
from blocktensor._shortcuts.choosing import MARGIN, Way, best_shortcut, making_seconds
from blocktensor._shortcuts.terms import Term, as_mapping, summands, terms_of
from blocktensor._storage.layout import Groups
from blocktensor._storage.symmetry import mirror_array

_COPIES = 2
"""Of the result, beside itself, while it is put together from other values."""
_POINTS_A_PASS = 512
"""Enough to outweigh reading a formed tensor's blocks again."""


def _finished(function: Callable[..., np.ndarray], groups: Groups, dtype: np.dtype, *inputs: np.ndarray) -> np.ndarray:
    values = np.require(function(*inputs), dtype, "W")
    mirror_array(np.moveaxis(values, 0, -1), groups)
    return no_overflow(values)


def _weighted_sum(coefficients: Sequence[complex], *values: np.ndarray) -> np.ndarray:
    total = coefficients[0] * values[0]
    for coefficient, own in zip(coefficients[1:], values[1:], strict=True):
        total += coefficient * own
    return total


def _of_outer(orders: tuple[int, int], keep: int, of_left: int, *values: np.ndarray) -> np.ndarray:
    """`values` are so many of the left tensor's and then the right one's, with any numbers of modes kept."""
    left, right = ({own.ndim - 1: own for own in side} for side in (values[:of_left], values[of_left:]))
    return kernels.outer_values(left, right, *orders, keep)


def _mapped_back(matrices: Sequence[np.ndarray | None], values: np.ndarray) -> np.ndarray:
    for axis, matrix in enumerate(matrices, 1):
        if matrix is not None:
            values = np.moveaxis(np.tensordot(values, matrix, (axis, 1)), -1, axis)
    return np.array(values, order="C")


class _Question:
    """The values of a tensor. `points` has a point in each column, in double precision."""

    def __init__(self, build: Build, recipe: Recipe, points: np.ndarray, keep: int, dtype: np.dtype) -> None:
        self.build, self.recipe, self.points, self.keep, self.dtype = build, recipe, points, keep, dtype
        self.shape = recipe.layout.shape[:keep]

    def _about(self, recipe: Recipe, keep: int, points: np.ndarray | None = None) -> _Question:
        return _Question(self.build, recipe, self.points if points is None else points, keep, self.points.dtype)

    @functools.cached_property
    def formed(self) -> Way:
        recipe, count = self.recipe, self.points.shape[1]
        seconds = making_seconds(self.build, recipe) + evaluation.seconds(recipe.layout, count, self.keep)
        columns = [self.points[:, at : at + _POINTS_A_PASS] for at in range(0, count, _POINTS_A_PASS)]
        return Way(seconds, lambda build: evaluation.add_values(build, recipe, columns, self.keep))

    @functools.cached_property
    def shortcuts(self) -> list[Way]:
        ways = (self._from_terms(), self._from_summands(), self._from_factors(), self._from_source())
        return [way for way in ways if way is not None]

    @functools.cached_property
    def fastest(self) -> Way:
        faster = [way for way in self.shortcuts if MARGIN * way.seconds < self.formed.seconds]
        return min(faster, key=lambda way: way.seconds, default=self.formed)

    def _combined(self, function: Callable[..., np.ndarray], ways: Sequence[Way], flops: int = 0) -> Way:
        """The way that takes all these, and then calls a function with their values."""
        size = self.points.shape[1] * math.prod(self.shape) * self.points.itemsize
        seconds = len(ways) * size / BYTES_PER_SECOND + flops / FLOPS_PER_SECOND
        finish = functools.partial(
            _finished, function, evaluation.kept_groups(self.recipe.layout, self.keep), self.dtype
        )

        def add(build: Build) -> Ref:
            inputs = [way.add(build) for way in ways]
            sizes = sorted(build.graph.nodes[own.key].bytes for own in inputs)
            part = Part(finish, size=size, flops=flops, seconds=seconds)
            # The largest input is about as large as the result, and like that is left out of the limit.
            cut = Cut([part], held=sum(sizes[:-1]), result=sizes[-1] + _COPIES * size)
            step = Step((self.recipe.name, self.keep, self.dtype), lambda feeds: [cut], inputs=inputs, layer="values")
            return step.add_value(build, reductions.only_result)

        return Way(seconds + sum(way.seconds for way in ways), add)

    def _of_term(self, term: Term) -> Way:
        add = functools.partial(from_terms.add_values, term=term, shape=self.shape, points=self.points)
        return Way(from_terms.values_seconds(term, self.shape, self.points), add)

    def _from_terms(self) -> Way | None:
        terms = terms_of(self.recipe)
        if terms is None or any(term.is_cumulant and not term.is_symmetric for term in terms):
            return None
        weighted = functools.partial(_weighted_sum, [term.coefficient for term in terms])
        return self._combined(weighted, list(map(self._of_term, terms)))

    def _from_summands(self) -> Way | None:
        """Not if all of them would be formed, since their difference may then have more digits than their values'."""
        found = summands(self.recipe)
        if found[0][1] is self.recipe or terms_of(self.recipe) is not None:
            return None
        questions = [self._about(summand, self.keep) for _, summand in found]
        if all(own.fastest is own.formed for own in questions):
            return None
        weighted = functools.partial(_weighted_sum, [coefficient for coefficient, _ in found])
        return self._combined(weighted, [own.fastest for own in questions])

    def _from_factors(self) -> Way | None:
        if not isinstance(self.recipe, Outer):
            return None
        left, right = self.recipe.operands
        orders = left.layout.order, right.layout.order
        kept_of_left = kernels.kept_of_left(*orders, self.keep)
        ways = [self._about(left, own).fastest for own in kept_of_left]
        ways += [self._about(right, self.keep - own).fastest for own in kept_of_left]
        return self._combined(functools.partial(_of_outer, orders, self.keep, len(kept_of_left)), ways)

    # sttsm(A, X) at y is A at X^T y, with X in the modes that are kept.
    def _from_source(self) -> Way | None:
        recipe, keep = self.recipe, self.keep
        if not isinstance(recipe, Product) or as_mapping(recipe) is None:
            return None
        matrices = [recipe.by_mode.get(mode) for mode in range(recipe.layout.order)]
        if len(set(map(id, matrices[keep:]))) != 1:
            return None
        points = merging.in_turn(matrices[-1], self.points.T, self.points.dtype)
        if points is None:
            return None
        longest = max(self.shape + recipe.source.layout.shape[:keep], default=1)
        flops = 2 * len(points) * (len(self.points) * points.shape[1] + keep * longest ** (keep + 1))
        of_source = self._about(recipe.source, keep, np.ascontiguousarray(points.T)).fastest
        return self._combined(functools.partial(_mapped_back, matrices[:keep]), [of_source], flops)


def shortcuts(build: Build, recipe: Recipe, points: np.ndarray, keep: int, dtype: np.dtype) -> list[Way]:
    """The ways to an array of this dtype with a row for each of the points, which are columns."""
    return _Question(build, recipe, points.astype(np.promote_types(dtype, float), copy=False), keep, dtype).shortcuts


def add_values(build: Build, recipe: Recipe, columns: evaluation.Columns, keep: int) -> Ref:
    """As `evaluation.add_values`, which it is if there is no better way."""
    if not recipe.inputs and terms_of(recipe) is None:
        return evaluation.add_values(build, recipe, columns, keep)
    points = np.concatenate(columns, axis=1)
    ways = shortcuts(build, recipe, points, keep, points.dtype)
    formed_seconds = making_seconds(build, recipe) + evaluation.seconds(recipe.layout, points.shape[1], keep)
    if (best := best_shortcut(build, ways, formed_seconds)) is None:
        return evaluation.add_values(build, recipe, columns, keep)
    return ways[best].add(build)
