"""Do a chain of work entry by entry in one task for each part, so that the tensors on the way are never whole.

For ``(2 * A + B).norm()`` a task reads some blocks of A and B, forms those blocks of 2 A and of 2 A + B, and returns
their norm.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import Recipe, Stored
from blocktensor._storage.blocks import Blocks

MOST_FUSED = 16
"""A task holds the result of each operation. A longer chain is cut, and the tensor at the cut is made whole."""


@dataclass(frozen=True)
class Operation:
    """The tensor called `name` is made by ``fill(*operands' blocks, out)``. The operands are given by their names."""

    name: str
    dtype: np.dtype
    fill: Callable[..., None]
    operands: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class ByEntry(Filled):
    """A tensor that is made entry by entry. `operations` lead from its operands to it, so the last is its own."""

    operations: tuple[Operation, ...]


@dataclass(frozen=True)
class Chain:
    """Operations that lead from the tensors named in `sources` to those named in `results`."""

    sources: tuple[str, ...]
    operations: tuple[Operation, ...]
    results: tuple[str, ...]

    @property
    def bytes_per_entry(self) -> int:
        """Of the tensors on the way."""
        return sum(operation.dtype.itemsize for operation in self.operations)

    def _results(self, sources: Sequence[Blocks], like: Blocks) -> list[Blocks]:
        """The blocks of each result that `like` has."""
        known = dict(zip(self.sources, sources, strict=True))
        for operation in self.operations:
            out = Blocks.empty(like.layout, like.spans, operation.dtype)
            operation.fill(*(known[name] for name in operation.operands), out)
            known[operation.name] = out
        return [known[name] for name in self.results]

    def then_fill(self, fill: Callable[..., None], *tensors: Blocks) -> None:
        """``fill(*results, out)``, from the sources and `out`."""
        *sources, out = tensors
        fill(*self._results(sources, out), out)

    def then_reduce(self, function: Callable[..., Any], *sources: Blocks) -> Any:
        """``function(*results)``, from sources that have the same blocks."""
        return function(*self._results(sources, sources[0]))


def _is_worth_fusing(recipe: ByEntry, fused_already: int) -> bool:
    """Its operands would be held in its place. So a sum of many products is not fused, or all would be held at once."""
    made = [operand for operand in recipe.operands if operand.reader is None and not isinstance(operand, Stored)]
    return len(made) <= 1 and fused_already + len(recipe.operations) <= MOST_FUSED


def fused(recipes: Sequence[Recipe]) -> tuple[list[Recipe], Chain]:
    """The tensors that a task must read, and the chain that makes `recipes` of them."""
    sources: dict[str, Recipe] = {}
    operations: dict[str, Operation] = {}
    for recipe in recipes:
        if isinstance(recipe, ByEntry) and _is_worth_fusing(recipe, len(operations)):
            sources |= {operand.name: operand for operand in recipe.operands}
            operations |= {operation.name: operation for operation in recipe.operations}
        else:
            sources[recipe.name] = recipe
    chain = Chain(tuple(sources), tuple(operations.values()), tuple(recipe.name for recipe in recipes))
    return list(sources.values()), chain
