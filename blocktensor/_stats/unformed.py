"""Moments and cumulants as terms, so that a small result is made from the samples and not from the blocks."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Ref
from blocktensor._algebra import recipes
from blocktensor._checks import TooLargeError
from blocktensor._graph.build import Build
from blocktensor._graph.feed import Shard
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._stats import forming
from blocktensor._stats.dask_samples import Pieces
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink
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


@dataclass(frozen=True, eq=False)
class _OverItsLimit(Recipe):
    """A tensor that cannot be formed within the memory limit that it was made with, though its shortcuts can run.

    Its forming is planned, and so refused, only if a run needs its blocks. That run may bring a higher limit.
    """

    formed: Callable[[RunOptions], Recipe]
    memory_limit: int
    vectors: Vectors

    @property
    def client(self) -> Any:
        return self.vectors.client

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        options = RunOptions("threads", build.resources.workers, build.memory_limit or self.memory_limit)
        return build.emit(self.formed(options), sink)


def with_shortcuts(
    layout: Layout,
    dtype: np.dtype,
    kind: str,
    samples: Any,
    weights: np.ndarray,
    pieces: Pieces | None,
    shifts: Sequence[np.ndarray],
    key: str,
    options: RunOptions,
) -> Recipe:
    """As `forming.formed`, but the recipe knows its terms."""
    known_shifts: Callable[[], Sequence[np.ndarray]] = functools.partial(list, shifts)
    formed = functools.partial(forming.formed, layout, dtype, kind, samples, weights, pieces, known_shifts, key)
    is_cumulant = kind == "cumulant" and layout.order > 3  # up to order 3, the cumulant is the central moment
    if layout.order == 1 or (is_cumulant and layout.order > _HIGHEST_CUMULANT_ORDER):
        return formed(options)

    vectors: Vectors
    if pieces:
        vectors = DaskSamples(key, samples.shape[0], samples.shape[1], samples.dtype, weights, shifts, pieces)
    else:
        vectors = VectorsInMemory.of(key, samples, weights, shifts)
    steps = ((),) * layout.order
    term = Cumulant(vectors, steps) if is_cumulant else Term(vectors, steps)
    try:
        return made_of(formed(options), term)
    except TooLargeError:
        if options.memory_limit is None or options.memory_limit < term.scratch(1, dtype):
            raise
        name = f"{kind}-{token(key, layout, options.memory_limit, shifts)}"
        return made_of(_OverItsLimit(layout, dtype, name, formed, options.memory_limit, vectors), term)
