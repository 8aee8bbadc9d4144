"""The tensors on which `cp` works: A, and smaller or better scaled copies in which the terms are easier to find."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blocktensor._algebra import sums
from blocktensor._algebra.kernels import form_values
from blocktensor._checks import TooLargeError
from blocktensor._decompose.gauss_newton import Terms
from blocktensor._decompose.gram import gram_matrix, unfolding_svd
from blocktensor._decompose.powers import Monomials, add_flattened, fill_sum
from blocktensor._decompose.subspace_power import Flattening
from blocktensor._decompose.workspace import Workspace
from blocktensor._graph.recipes import Recipe
from blocktensor._storage.batches import BATCH_ENTRIES
from blocktensor._storage.blocks import Blocks

_BALANCED_RATIO = 4
"""A tensor is balanced when the singular values of its unfolding are within this ratio."""
_MOST_BALANCING_STEPS = 32
_LEAST_SHARE = 0.8
"""A projection with less of A's norm is a poor guide to the terms. If many of A's entries are zero, it may be zero."""
_BATCHES_OF_A_SUM = 5
"""Arrays of a batch's size that `fill_sum` holds."""
_ROUNDINGS_A_MODE = 16
"""The error, in units of the dtype's precision, that an entry is taken to have for each of its modes."""


def _add_contractions(columns: np.ndarray, total: np.ndarray, blocks: Blocks) -> None:
    total += form_values(columns, 1, blocks)


def _add_squared_error(
    weights: np.ndarray, columns: np.ndarray, norm: float, total: np.ndarray, blocks: Blocks
) -> None:
    difference = Blocks.empty(blocks.layout, blocks.spans, np.dtype(float))
    fill_sum(weights, columns, difference)
    difference.buffers[0] -= blocks.buffers[0]
    total += (sums.norm(difference) / norm) ** 2


def rounding_of(order: int, dtype: np.dtype) -> float:
    """The relative error that rounding leaves in a tensor's entries."""
    return _ROUNDINGS_A_MODE * order * float(np.finfo(dtype).eps)


@dataclass(frozen=True)
class UnitTensor:
    """A tensor on the workers. All methods treat it as divided by its norm."""

    workspace: Workspace
    recipe: Recipe
    norm: float
    to_input: np.ndarray
    """sttsm with this matrix gives A over its norm, or the part of that which this tensor holds."""
    from_input: np.ndarray
    """This matrix takes the direction of a vector of A to its direction here."""

    @classmethod
    def of_input(cls, workspace: Workspace, recipe: Recipe) -> UnitTensor:
        identity = np.eye(recipe.layout.shape[0])
        return cls(workspace, recipe, workspace.norm(recipe), identity, identity)

    @property
    def order(self) -> int:
        return self.recipe.layout.order

    @property
    def dimension(self) -> int:
        return self.recipe.layout.shape[0]

    @property
    def rounding(self) -> float:
        return rounding_of(self.order, self.recipe.dtype)

    @property
    def share_of_input(self) -> float:
        """The share of A's norm that it holds, if it is A or a projection of A."""
        return float(np.linalg.norm(self.to_input[:, 0])) ** self.order

    def singular_pairs(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        return unfolding_svd(functools.partial(gram_matrix, self.workspace, self.recipe, self.norm), rank)

    @contextlib.contextmanager
    def transformed(self, matrix: np.ndarray) -> Iterator[UnitTensor]:
        """sttsm with a matrix whose rows are orthogonal, in double precision."""
        with self.workspace.keeping_product(self.recipe, matrix / self.norm ** (1 / self.order)) as recipe:
            norm = self.workspace.norm(recipe)
            inverse = matrix.T / np.vecdot(matrix, matrix)
            to_input = self.to_input @ inverse * norm ** (1 / self.order)
            yield UnitTensor(self.workspace, recipe, norm, to_input, matrix @ self.from_input)

    def contract(self, vectors: np.ndarray) -> np.ndarray:
        """A v^(m-1) for each row v."""
        add = functools.partial(_add_contractions, np.ascontiguousarray(vectors.T))
        half_a_block = self.recipe.layout.block_size ** (self.order - self.order // 2)
        entries = 2 * vectors.size + 3 * len(vectors) * half_a_block
        return self.workspace.sum_over_blocks(self.recipe, add, vectors.T.shape, entries).T / self.norm

    def flattening(self, rank: int, noise: float, rng: np.random.Generator) -> Flattening:
        def multiply(rows: Monomials, columns: Monomials, matrix: np.ndarray) -> np.ndarray:
            width, stored = matrix.shape[1], columns.to_blocks(matrix)
            add = functools.partial(add_flattened, rows.layout, columns.layout, stored)
            entries = 2 * rows.layout.block_entries * width
            if self.workspace.resources.remote:  # each task has its own copy of the matrix
                entries += stored.size
            total = self.workspace.sum_over_blocks(self.recipe, add, (rows.layout.n_entries, width), entries)
            return rows.from_blocks(total) / self.norm

        return Flattening.sketched(multiply, self.recipe.layout, rank, noise, rng)

    def error(self, terms: Terms) -> float:
        """The norm of the tensor less the terms. It is summed entry by entry, so it is accurate even if it is tiny."""
        columns = np.ascontiguousarray(terms.vectors.T)
        add = functools.partial(_add_squared_error, terms.weights * self.norm, columns, self.norm)
        entries = _BATCHES_OF_A_SUM * min(BATCH_ENTRIES, self.recipe.layout.n_entries * len(terms))
        return math.sqrt(self.workspace.sum_over_blocks(self.recipe, add, (1,), entries)[0])


def _balanced(tensor: UnitTensor, vectors: np.ndarray, values: np.ndarray, stack: contextlib.ExitStack) -> UnitTensor:
    """The tensor in variables that make its singular values about equal. It starts with these singular pairs."""
    latest = stack.enter_context(contextlib.ExitStack())
    for _ in range(_MOST_BALANCING_STEPS):
        if not 0 < _BALANCED_RATIO * values[-1] < values[0]:
            break
        with contextlib.ExitStack() as new:
            try:
                tensor = new.enter_context(tensor.transformed((vectors * values ** (-1 / tensor.order)).T))
            except TooLargeError:  # the copy only makes the search easier
                break
            latest.close()
            latest.push(new.pop_all())
        vectors, values = tensor.singular_pairs(tensor.dimension)
    return tensor


def tensors_to_search(whole: UnitTensor, rank: int, stack: contextlib.ExitStack) -> list[UnitTensor]:
    """The last is A, projected on the space that `rank` vectors can span. A balanced copy of it may come first.

    Mixed units or correlated variables make the vectors nearly parallel, and balancing undoes that.
    It also magnifies noise, so both are tried. The copies stay on the workers until `stack` closes.
    """
    vectors, values = whole.singular_pairs(min(rank, whole.dimension))
    kept = int(np.count_nonzero(values[:rank] > whole.rounding * values[0]))
    projected = whole
    if kept < whole.dimension:
        with contextlib.ExitStack() as new:
            projected = new.enter_context(whole.transformed(vectors[:, :kept].T))
            if projected.share_of_input < _LEAST_SHARE:
                return [whole]
            stack.push(new.pop_all())
        vectors, values = np.eye(kept), values[:kept]
    balanced = _balanced(projected, vectors, values, stack)
    return [projected] if balanced is projected else [balanced, projected]
