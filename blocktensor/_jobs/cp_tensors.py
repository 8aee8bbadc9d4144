"""The passes over a tensor that CP needs, and the smaller or better scaled tensors on which it searches."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blocktensor import _checks as check
from blocktensor._jobs import subspace_power
from blocktensor._jobs.factors import sum_of_powers
from blocktensor._jobs.gauss_newton import Terms
from blocktensor._jobs.gram import gram_of, unfolding_svd
from blocktensor._jobs.products import product
from blocktensor._jobs.workspace import sum_of_pieces
from blocktensor._kernels.algebra import form_values
from blocktensor._kernels.powers import Monomials, add_flattened
from blocktensor._lazy import reductions, running
from blocktensor._lazy.recipes import Recipe
from blocktensor._options import RunOptions
from blocktensor._storage.blocks import Blocks
from blocktensor._tensors.classes import LazyBlockTensor
from blocktensor._tensors.run_keywords import within_limit

_EVEN, _BALANCING_STEPS = 4, 32
"""Balancing ends when the singular values are within this ratio, or after so many products."""
_LEAST_SHARE = 0.8
"""A core with less of A's norm is a poor guide to the terms. With selection rules it may even be zero."""
_SKETCH_COPIES = 8
"""Arrays of the sketch's size that the caller holds at once."""


def _add_pulls(columns: np.ndarray, total: np.ndarray, piece: Blocks) -> None:
    total += form_values(columns, 1, piece)


@dataclass(frozen=True)
class Scaled:
    """A tensor on the workers, divided by its norm. sttsm with `back` takes it to A over A's norm."""

    recipe: Recipe
    options: RunOptions
    norm: float
    back: np.ndarray

    @property
    def order(self) -> int:
        return self.recipe.layout.order

    @property
    def rounding(self) -> float:
        return 16 * self.order * float(np.finfo(self.recipe.dtype).eps)

    @property
    def share(self) -> float:
        """Of A's norm, if this is A or its projection on some orthonormal vectors."""
        return float(np.linalg.norm(self.back[:, 0])) ** self.order

    def singular_pairs(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        return unfolding_svd(functools.partial(gram_of, self.recipe, self.norm, self.options), rank)

    @contextlib.contextmanager
    def changed(self, matrix: np.ndarray) -> Iterator[Scaled]:
        """sttsm with a matrix of orthogonal rows, in double precision."""
        matrices = dict.fromkeys(range(self.order), matrix / self.norm ** (1 / self.order))
        result = product(LazyBlockTensor(self.recipe), matrices, None, "auto", self.options)
        with running.resident(result._recipe, self.options) as (recipe, options):
            norm = running.evaluate(recipe, options, reductions.norm)
            inverse = matrix.T / np.vecdot(matrix, matrix)
            yield Scaled(recipe, options, norm, self.back @ inverse * norm ** (1 / self.order))

    def pulls(self, vectors: np.ndarray) -> np.ndarray:
        layout, add = self.recipe.layout, functools.partial(_add_pulls, np.ascontiguousarray(vectors.T))
        entries = 2 * vectors.size + 3 * len(vectors) * layout.block_size ** (self.order - self.order // 2)
        return sum_of_pieces(self.recipe, self.options, add, vectors.shape[::-1], entries).T / self.norm

    def flattening(self, rank: int, noise: float, rng: np.random.Generator) -> subspace_power.Flattening:
        layout = self.recipe.layout

        def multiply(target: Monomials, source: Monomials, columns: np.ndarray) -> np.ndarray:
            add = functools.partial(add_flattened, target.layout, source.layout, source.to_blocks(columns))
            shape, entries = (target.layout.n_entries, columns.shape[1]), 2 * target.layout.block_entries
            total = sum_of_pieces(self.recipe, self.options, add, shape, entries * columns.shape[1])
            return target.from_blocks(total) / self.norm

        halves = (self.order - self.order // 2, self.order // 2)
        rows, columns = (Monomials(layout.shape[0], k, layout.block_size) for k in halves)
        size = 8 * _SKETCH_COPIES * rows.layout.n_entries * min(rank, len(columns))
        within_limit(size, self.options)
        check.fits_in_memory(size, f"the search for {rank} terms", "use a lower rank")
        return subspace_power.Flattening.sketched(multiply, rows, columns, rank, noise, rng)

    def error(self, terms: Terms) -> float:
        """From the entries of the difference, so that it is exact when it is small."""
        model = sum_of_powers(terms.weights * self.norm, terms.vectors.T, self.recipe.layout, np.dtype(float))
        difference = LazyBlockTensor(self.recipe) - LazyBlockTensor(model)
        return running.evaluate(difference._recipe, self.options, reductions.norm) / self.norm


def cores_of(whole: Scaled, rank: int, stack: contextlib.ExitStack) -> list[Scaled]:
    """A in the space that `rank` vectors can span; and before it, if they are uneven, with its variables balanced.

    Mixed units or correlated variables make the vectors nearly parallel, and a change of variables undoes that.
    It also magnifies noise, so both are tried.
    """
    n = whole.recipe.layout.shape[0]
    vectors, values = whole.singular_pairs(min(rank, n))
    kept = int(np.count_nonzero(values[:rank] > whole.rounding * values[0]))
    plain = balanced = whole if kept == n else stack.enter_context(whole.changed(vectors[:, :kept].T))
    if plain.share < _LEAST_SHARE:
        return [whole]
    vectors, values = vectors if kept == n else np.eye(kept), values[:kept]
    last = stack.enter_context(contextlib.ExitStack())
    for _ in range(_BALANCING_STEPS):
        if not 0 < _EVEN * values[-1] < values[0]:
            break
        with last.pop_all():  # the one before is let go
            balanced = last.enter_context(balanced.changed((vectors * values ** (-1 / whole.order)).T))
        vectors, values = balanced.singular_pairs(kept)
    return [plain] if balanced is plain else [balanced, plain]
