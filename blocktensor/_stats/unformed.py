"""Moments and cumulants as terms, so that a small result is made from the samples and not from the blocks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Ref
from blocktensor._algebra import recipes
from blocktensor._graph.build import Build
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._stats.dask_samples import Pieces
from blocktensor._storage.layout import Layout
from blocktensor._unformed.kernels import Chunk
from blocktensor._unformed.rewriting import weighted_sum
from blocktensor._unformed.terms import Term, made_of
from blocktensor._unformed.vectors import Vectors, VectorsInMemory

_HIGHEST_CUMULANT_ORDER = 16
"""With a shortcut. Above it, an entry of `outer` has too many terms."""


@dataclass(frozen=True, eq=False)
class DaskSamples(Vectors):
    source: Pieces

    @property
    def client(self) -> Any:
        return self.source.client

    @property
    def piece_lengths(self) -> Sequence[int]:
        return [len(rows) for rows in self.source.rows]

    def pieces(self, build: Build, mark: str, window: int, users: list[list[Key]]) -> Iterator[tuple[Ref, Ref]]:
        return self.source.added(build.graph, mark, window, users)


# kappa_m = mu_m - sum_k C(m - 1, k - 1) kappa_k mu_(m-k), where the product of two tensors is their `outer`.
# The samples are centred, so the terms with a factor of order 1 vanish.
def _products_to_subtract(order: int) -> list[tuple[int, int, int]]:
    """How often each is subtracted, the order of its cumulant, and that of its moment."""
    return [(math.comb(order - 1, lower - 1), lower, order - lower) for lower in range(2, order - 1)]


def _orders_needed(order: int) -> list[int]:
    """Of the moments that a cumulant is made from."""
    return [*range(2, order - 1), order]


def _cube(layout: Layout, order: int) -> Layout:
    return Layout.of(layout.shape[:order], None, layout.block_size)


@dataclass(frozen=True, eq=False)
class Cumulant(Term):
    """The cumulant of the samples after their steps, which is the cumulant with those steps in every mode."""

    is_linear = False

    def _moment(self, order: int) -> Term:
        return Term(self.vectors, self.steps[:order])

    def flops(self, layout: Layout) -> int:
        return sum(self._moment(order).flops(_cube(layout, order)) for order in _orders_needed(layout.order))

    def recipe(self, layout: Layout, dtype: np.dtype, name: str) -> Recipe:
        wide = np.promote_types(dtype, float)
        moments: dict[int, Recipe] = {}
        cumulants: dict[int, Recipe] = {}
        for order in _orders_needed(layout.order):
            own = _cube(layout, order)
            moments[order] = self._moment(order).recipe(own, wide, f"central-{token(name, order)}")
            coefficients, operands = [1], [moments[order]]
            for times, of_cumulant, of_moment in _products_to_subtract(order):
                coefficients.append(-times)
                operands.append(recipes.outer(cumulants[of_cumulant], moments[of_moment], own, wide))
            stored = dtype if order == layout.order else wide
            cumulants[order] = weighted_sum(tuple(coefficients), operands, stored) if order > 3 else moments[order]
        return cumulants[layout.order]

    @staticmethod
    def sums_at(shape: tuple[int, ...], points: np.ndarray, chunks: Iterable[Chunk]) -> np.ndarray:
        """The moments along each point, with a row for each order from 0."""
        total: Any = 0
        for weights, factors in chunks:
            along = points.T @ factors[0]
            powers = np.broadcast_to(weights, along.shape).astype(along.dtype)
            moments = [powers.sum(axis=1)]
            for _ in factors:
                powers *= along
                moments.append(powers.sum(axis=1))
            total = total + np.array(moments)
        return total

    @staticmethod
    def values_from(sums: np.ndarray) -> np.ndarray:
        cumulants = sums.copy()
        for order in _orders_needed(len(sums) - 1):
            for times, of_cumulant, of_moment in _products_to_subtract(order):
                cumulants[order] -= times * cumulants[of_cumulant] * sums[of_moment]
        return cumulants[-1]


def with_shortcuts(
    formed: Recipe,
    kind: str,
    samples: Any,
    weights: np.ndarray,
    pieces: Pieces | None,
    shifts: Sequence[np.ndarray],
    key: str,
) -> Recipe:
    """`formed` makes the tensor from the other arguments, which are those of `forming.formed`."""
    order = formed.layout.order
    is_cumulant = kind == "cumulant" and order > 3  # up to order 3, the cumulant is the central moment
    if order == 1 or (is_cumulant and order > _HIGHEST_CUMULANT_ORDER):
        return formed
    vectors: Vectors
    if pieces:
        vectors = DaskSamples(key, samples.shape[0], samples.shape[1], samples.dtype, weights, shifts, pieces)
    else:
        vectors = VectorsInMemory.of(key, samples, weights, shifts)
    steps = ((),) * order
    return made_of(formed, Cumulant(vectors, steps) if is_cumulant else Term(vectors, steps))
