"""Find what a lazy tensor is the sum of: outer powers of weighted vectors, such as the samples of a moment."""

from __future__ import annotations

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from blocktensor._algebra import entrywise
from blocktensor._algebra.operations import Shuffled, Taken
from blocktensor._graph.filled import Filled
from blocktensor._graph.fusing import ByEntry, Operation
from blocktensor._graph.recipes import Recipe, leading_to
from blocktensor._names import token
from blocktensor._product.recipe import Product
from blocktensor._shortcuts import kernels
from blocktensor._stats.sources import Maps, Samples, Stacked
from blocktensor._stats.statistic import Statistic

_SAFE_COEFFICIENTS = (1e-100, 1e100)
"""Beyond these, a term without its coefficient could leave the range of floats although the tensor does not."""
_LEAST_COEFFICIENT = 1e-290
"""Beside a safe one, as in a sum that decays from day to day. A smaller one would lose its digits."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SumOfPowers(Filled):
    """The weighted sum of these vectors' outer powers."""

    vectors: Samples


@dataclass(frozen=True, eq=False)
class Term:
    """``coefficient * sum_t weights[t] * outer(y_0, y_1, ...)``, where y_k is sample t after the maps of mode k.

    Or it is the cumulant of the samples, with those maps.
    """

    samples: Samples
    maps: tuple[Maps, ...]
    coefficient: complex = 1
    is_cumulant: bool = False

    @property
    def n_factors(self) -> int:
        """Modes that share their maps count as one."""
        return len(set(map(kernels.identity_of, self.maps)))

    @property
    def is_symmetric(self) -> bool:
        return self.n_factors == 1

    def after(self, by_mode: Mapping[int, np.ndarray]) -> Self:
        """With one more map in each of these modes."""
        longer = tuple((*own, by_mode[mode]) if mode in by_mode else own for mode, own in enumerate(self.maps))
        return dataclasses.replace(self, maps=longer)

    @property
    def _distinct_maps(self) -> list[np.ndarray]:
        return [own for maps in {kernels.identity_of(maps): maps for maps in self.maps}.values() for own in maps]

    @property
    def widest(self) -> int:
        """The greatest length that a vector has on its way."""
        return max([self.samples.dimension, *map(len, self._distinct_maps)])

    @functools.cached_property
    def chunker(self) -> kernels.Chunker:
        samples = self.samples
        length = kernels.chunk_length(samples.count, self.widest)
        return kernels.Chunker(samples.rows.dtype, samples.count, samples.shifts, self.maps, length)

    @property
    def reading_flops(self) -> int:
        """To shift one sample and to map it."""
        return 2 * (self.samples.dimension + sum(own.size for own in self._distinct_maps))


def _coefficients_of(operation: Operation) -> list[complex] | None:
    """Of each operand, if the operation is a weighted sum of them."""
    fill = operation.fill
    if not isinstance(fill, functools.partial) or fill.func is not entrywise.combine:
        return None
    function, scalars = fill.args
    if function is np.add:
        return [1, 1]
    if function is np.subtract:
        return [1, -1]
    if function is np.multiply and scalars:
        return [np.asarray(scalars[0]).item()]
    if function is np.divide and scalars:
        return [1 / np.asarray(scalars[0]).item()]
    return None


def _as_sum(recipe: Recipe) -> list[tuple[complex, Recipe]]:
    """The operands with their coefficients, if the recipe is their weighted sum. Otherwise it is empty."""
    if isinstance(recipe, Taken) and _keeps_every_entry(recipe):
        return [(1, recipe.operands[0])]
    if not isinstance(recipe, ByEntry):
        return []
    totals: dict[str, complex] = defaultdict(int, {recipe.operations[-1].name: 1})
    for operation in reversed(recipe.operations):
        if (coefficients := _coefficients_of(operation)) is None:
            return []
        own = totals.pop(operation.name, 0)
        for name, coefficient in zip(operation.operands, coefficients, strict=True):
            totals[name] += own * coefficient
    return [(totals[operand.name], operand) for operand in recipe.operands]


def _keeps_every_entry(recipe: Taken) -> bool:
    source = recipe.operands[0].layout
    pairs = zip(recipe.indices, source.shape, strict=True)
    return recipe.layout.groups == source.groups and all(isinstance(own, range) and own == range(n) for own, n in pairs)


def summands(recipe: Recipe) -> list[tuple[complex, Recipe]]:
    """The tensors that this is the weighted sum of, with their coefficients. It may be itself alone."""
    totals: dict[str, complex] = defaultdict(int, {recipe.name: 1})
    as_sum, found = functools.cache(_as_sum), []
    for own in leading_to(recipe, lambda own: [operand for _, operand in as_sum(own)]):
        for coefficient, operand in as_sum(own):
            totals[operand.name] += totals[own.name] * coefficient
        if not as_sum(own):
            found.append((totals[own.name], own))
    sizes = [abs(coefficient) for coefficient, _ in found]
    least, largest = _SAFE_COEFFICIENTS
    is_safe = least < max(sizes) < largest and all(size > _LEAST_COEFFICIENT for size in sizes)
    return found if is_safe else [(1, recipe)]


def as_mapping(recipe: Recipe) -> tuple[Recipe, dict[int, np.ndarray]] | None:
    """Its source and a map for some modes, if it is that and the user has left the way to it open."""
    if isinstance(recipe, Shuffled) or (type(recipe) is Product and recipe.method == "auto"):
        return recipe.source, recipe.by_mode
    if isinstance(recipe, Taken) and recipe.layout.groups == recipe.operands[0].layout.groups:
        of_group = {group: np.array(recipe.indices[group[0]]) for group in recipe.layout.groups}
        return recipe.operands[0], {mode: indices for group, indices in of_group.items() for mode in group}
    return None


def _own_terms(recipe: Recipe) -> list[Term] | None:
    unmapped = ((),) * recipe.layout.order
    if isinstance(recipe, SumOfPowers):
        return [Term(recipe.vectors, unmapped)]
    if isinstance(recipe, Statistic) and recipe.layout.order > 1 and not recipe.samples.maps:
        return [Term(recipe.samples, unmapped, is_cumulant=recipe.is_cumulant)]
    if isinstance(recipe, Taken) and terms_of(recipe.operands[0]) is None:
        return None  # before its indices are listed
    if (mapping := as_mapping(recipe)) is None or (terms := terms_of(mapping[0])) is None:
        return None
    return [term.after(mapping[1]) for term in terms]


def _stacked(terms: Sequence[Term]) -> Term:
    """A weighted sum of moments is one sum over all their samples."""
    weights = []
    for term in terms:
        samples = term.samples
        own = samples.weights if samples.weights.size else np.full(samples.count, 1 / samples.count)
        weights.append(term.coefficient * own)
    name = token([(term.samples.name, term.coefficient) for term in terms])
    rows = Stacked([(term.samples.rows, term.samples.shifts) for term in terms])
    return Term(Samples(name, rows, np.concatenate(weights)), terms[0].maps)


def terms_of(recipe: Recipe) -> list[Term] | None:
    """None if the tensor is not known to be a sum of terms."""
    alike: dict[Any, list[Term]] = defaultdict(list)
    for coefficient, summand in summands(recipe):
        if (terms := _own_terms(summand)) is None:
            return None
        for term in terms:
            can_be_stacked = not term.is_cumulant and not term.samples.pieces
            kind = tuple(map(kernels.identity_of, term.maps)) if can_be_stacked else len(alike)
            alike[kind].append(dataclasses.replace(term, coefficient=coefficient * term.coefficient))
    return [terms[0] if len(terms) == 1 else _stacked(terms) for terms in alike.values()]
