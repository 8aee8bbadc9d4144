"""The step that swaps a new lazy tensor's recipe for a cheaper one.

Each function takes the plain recipe, which works on the formed tensor, and returns the one to use. That knows its own
`Terms` if its sources know theirs, so the next operation can be rewritten too.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from blocktensor._algebra import entrywise, recipes
from blocktensor._checks import TooLargeError
from blocktensor._graph import memory
from blocktensor._graph.build import Build
from blocktensor._graph.feed import Shard
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._storage.batches import BATCH_SIZES, batches_of
from blocktensor._storage.sink import Sink
from blocktensor._unformed.terms import Terms

_MOST_TERMS = 64
"""Each gets tasks of its own, so a sum of more tensors than this is formed."""
_SAFE_COEFFICIENTS = (1e-100, 1e100)
"""Beyond these, a term without its coefficient could leave the range of floats although the tensor does not."""


@dataclasses.dataclass(frozen=True, eq=False)
class Shortcut(Recipe):
    """`unformed` makes the tensor from vectors. If that does not fit in memory, `plain` makes it from `source`."""

    unformed: Recipe
    plain: Recipe
    source: Recipe

    @property
    def client(self) -> Any:
        return self.unformed.client

    def chosen(self, build: Build) -> Recipe:
        is_bounded = build.memory_limit is not None or bool(build.cluster)
        can_form = self.source.reader is not None or build.can_hold(self.source)
        if is_bounded and can_form:
            try:
                Build(build.resources, build.memory_limit).shards(self.unformed)  # on a graph that is thrown away
            except TooLargeError:
                return self.plain
        return self.unformed

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        return build.emit(self.chosen(build), sink)


def mapped(
    plain: Recipe, source: Recipe, steps: Mapping[int, np.ndarray], flops: int, memory_limit: int | None
) -> Recipe:
    """`plain` takes these steps in some modes of `source`, with this many flops. They can be taken on the vectors."""
    if source.terms is None:
        return plain
    terms = tuple(term.after(steps) for term in source.terms.terms)
    if not all(term.is_linear or term.is_symmetric for term in terms):
        return plain
    layout, dtype = plain.layout, plain.dtype
    formed_flops = source.terms.flops + flops
    unformed_flops = sum(term.flops(layout) for term in terms)
    with batches_of(min(BATCH_SIZES)):
        scratch = memory.bound(max(term.scratch(layout.n_entries, dtype) for term in terms))
    if unformed_flops >= formed_flops or scratch > (memory_limit or scratch):
        return dataclasses.replace(plain, terms=Terms(terms, formed_flops))

    kind = plain.name.partition("-")[0]
    names = [f"{kind}-{token(plain.name, position)}" for position in range(len(terms))]
    coefficients = tuple(term.coefficient for term in terms)
    if coefficients == (1,):
        recipe = terms[0].recipe(layout, dtype, names[0])
    else:
        wide = np.promote_types(dtype, float)
        operands = [term.recipe(layout, wide, name) for term, name in zip(terms, names, strict=True)]
        recipe = weighted_sum(coefficients, operands, dtype)
    name = f"{kind}-{token(plain.name, 'shortcut')}"
    return Shortcut(layout, dtype, name, recipe, plain, source, terms=Terms(terms, unformed_flops))


def _add_weighted(*arguments: Any, out: np.ndarray) -> np.ndarray:
    *operands, coefficients = arguments
    return entrywise.add_up(*map(np.multiply, coefficients, operands), out=out)


def weighted_sum(coefficients: tuple[complex, ...], operands: Sequence[Recipe], dtype: np.dtype) -> Recipe:
    fill = functools.partial(entrywise.combine, _add_weighted, (coefficients,))
    recipe = recipes.by_entry(fill, fill, dtype, *operands)
    return dataclasses.replace(recipe, parts=recipe.even_shards(least=1))  # a small result is worth only one task


def _coefficients(function: Any, scalars: tuple[Any, ...]) -> list[complex] | None:
    """Of each operand, if ``function(*operands, *scalars)`` is a weighted sum of them."""
    if function is np.add:
        return [1, 1]
    if function is np.subtract:
        return [1, -1]
    if function is np.multiply and scalars:
        return [np.asarray(scalars[0]).item()]
    if function is np.divide and scalars:
        return [1 / np.asarray(scalars[0]).item()]
    return None


def combined(plain: Recipe, function: Any, operands: Sequence[Recipe], scalars: tuple[Any, ...]) -> Recipe:
    """`plain` is ``function(*operands, *scalars)``, entry by entry. Multiples and sums keep their operands' terms."""
    known = [operand.terms for operand in operands if operand.terms is not None]
    coefficients = _coefficients(function, scalars)
    if coefficients is None or len(known) < len(operands):
        return plain
    terms = tuple(
        dataclasses.replace(term, coefficient=coefficient * term.coefficient)
        for coefficient, own in zip(coefficients, known, strict=True)
        for term in own.terms
    )
    least, largest = _SAFE_COEFFICIENTS
    if len(terms) > _MOST_TERMS or not all(least < abs(term.coefficient) < largest for term in terms):
        return plain
    return dataclasses.replace(plain, terms=Terms(terms, sum(own.flops for own in known)))
