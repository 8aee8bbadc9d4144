"""The pass that swaps recipes for cheaper ones. `Build` offers it each recipe of a run, from the result backwards.

The limit and the workers are known by then, and a tensor that no chosen recipe reads is never formed.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocktensor._algebra import entrywise, operations
from blocktensor._algebra.operations import Taken
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._graph.cuts import Cut, Part, halvings
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.fusing import MOST_FUSED, ByEntry
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.step import Step
from blocktensor._product.recipe import Product
from blocktensor._shortcuts import from_terms, merging, values
from blocktensor._shortcuts.choosing import Way, best_shortcut, making_seconds
from blocktensor._shortcuts.terms import Term, as_mapping, summands, terms_of
from blocktensor._storage.batches import visiting_bytes
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.packed import fill_by_index
from blocktensor._storage.sink import Sink

_LOOKUPS = 10
"""Finding each entry in a dense array takes as long as so many copies of the blocks."""


def _add_weighted(*arguments: Any, out: np.ndarray) -> np.ndarray:
    *operands, coefficients = arguments
    return entrywise.add_up(*map(np.multiply, coefficients, operands), out=out)


def _from_terms(plain: Recipe, terms: Sequence[Term]) -> Recipe | None:
    coefficients = tuple(term.coefficient for term in terms)
    dtype = plain.dtype if coefficients == (1,) else np.promote_types(plain.dtype, float)
    operands = []
    for term in terms:
        if (operand := from_terms.recipe_of(term, plain.layout, dtype, plain.memory_limit)) is None:
            return None
        operands.append(operand)
    if coefficients == (1,):
        return operands[0]
    fill = functools.partial(entrywise.combine, _add_weighted, (coefficients,))
    recipe = operations.by_entry(fill, fill, plain.dtype, *operands)
    return dataclasses.replace(recipe, parts=recipe.even_shards(least=1))  # a small result is worth only one task


def _fill_from_values(values_at_a_point: np.ndarray, out: Blocks) -> None:
    (dense,) = values_at_a_point
    fill_by_index(out, lambda index: dense[tuple(index[: dense.ndim])])


@dataclass(frozen=True, eq=False)
class _FromValues(Recipe):
    """`ttsv`, from the dense array that `evaluate` gives at one point."""

    way: Way
    dense_bytes: int

    @property
    def seconds(self) -> float:
        return self.way.seconds + _LOOKUPS * self.nbytes / BYTES_PER_SECOND

    def _cuts(self, feeds: Sequence[Feed]) -> Iterator[Cut]:
        for all_spans in halvings(self.even_shards(least=1)):
            parts = [Part(_fill_from_values, spans=spans) for spans in all_spans]
            yield Cut(parts, visiting_bytes(self.nbytes), held=self.dense_bytes)

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        step = Step(self.name, self._cuts, inputs=[self.way.add(build)], memory_limit=self.memory_limit)
        return step.add_blocks(build, sink)


def _from_values(build: Build, plain: Product) -> list[Recipe]:
    """If the product is a `ttsv`: it has the same single row in its last modes, and leaves the others alone."""
    order, by_mode = plain.layout.order, plain.by_mode
    keep, row = order - len(by_mode), plain.matrices[0]
    if len(row) > 1 or not all(by_mode.get(mode) is row for mode in range(keep, order)):
        return []
    dense_bytes = math.prod(plain.layout.shape) * plain.dtype.itemsize
    ways = values.shortcuts(build, plain.source, row.T, keep, plain.dtype)
    return [
        _FromValues(plain.layout, plain.dtype, f"{plain.name}-{k}", way, dense_bytes, memory_limit=plain.memory_limit)
        for k, way in enumerate(ways)
    ]


def _shortcuts(build: Build, recipe: Recipe) -> list[Recipe]:
    terms = terms_of(recipe)
    if terms is not None and (found := _from_terms(recipe, terms)):
        return [found]
    return _from_values(build, recipe) if isinstance(recipe, Product) else []


def _is_open_to_change(recipe: Recipe) -> bool:
    """A short sum is left as it is, so that it has the bits of the sum of the formed tensors."""
    if isinstance(recipe, ByEntry):
        return len(summands(recipe)) > MOST_FUSED
    if isinstance(recipe, Taken):
        return summands(recipe)[0][1] is recipe and terms_of(recipe.operands[0]) is not None
    return as_mapping(recipe) is not None


def _way(build: Build, recipe: Recipe) -> Way:
    seconds = recipe.seconds + sum(making_seconds(build, source) for source in recipe.inputs)
    return Way(seconds, lambda trial: trial.shards(recipe))


def cheapest(build: Build, recipe: Recipe) -> Recipe:
    """The recipe to use for this tensor."""
    if not _is_open_to_change(recipe):
        return recipe
    shortcuts = _shortcuts(build, recipe)
    if isinstance(recipe, ByEntry):  # one sum over all samples is less work than many
        return dataclasses.replace(shortcuts[0], name=recipe.name) if shortcuts else recipe
    if type(recipe) is Product:
        recipe = merging.merged(build.chosen(recipe.source), recipe)
    if not shortcuts:
        return recipe
    ways = [_way(build, shortcut) for shortcut in shortcuts]
    best = best_shortcut(build, ways, _way(build, recipe).seconds, recipe.inputs[0], recipe.memory_limit is not None)
    return recipe if best is None else dataclasses.replace(shortcuts[best], name=recipe.name)
