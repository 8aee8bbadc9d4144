"""A tensor's norm as a sum over all pairs of its vectors, which are gathered in one place for that."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocksched.graph import Ref
from blocktensor._algebra import reductions, sums
from blocktensor._checks import no_overflow, passable
from blocktensor._graph.build import Build
from blocktensor._graph.costs import FLOPS_PER_SECOND, flop_weight, worthwhile_tasks
from blocktensor._graph.cuts import Cut, Part
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.step import Step
from blocktensor._shortcuts import from_terms, kernels
from blocktensor._shortcuts.choosing import Way, best_shortcut, making_seconds
from blocktensor._shortcuts.terms import Term, terms_of
from blocktensor._storage.batches import visiting_bytes
from blocktensor._storage.blocks import Blocks, Range, even_spans
from blocktensor._storage.layout import Layout

TILE = 384
"""Inner products are taken for this many vectors by as many, which stays in the cache."""
_TILES_HELD = 6
_COPIES_WHILE_GATHERING = 3
"""Of the vectors: as they were read, after their steps, and joined."""
_MOST_TASKS = 16
"""Of one sum over pairs. The workers have no say, so that the bits are fixed."""
_FLOPS_A_POWER = 40
"""Raising an inner product by one power takes as long as this many flops of a matrix product."""
_MOST_CANCELLATION = 1e4
"""A squared norm whose terms add up to more than this many times itself may have fewer than twelve digits."""
_RUN_ENTRIES = 1 << 17
"""A norm that must be taken from the blocks after all makes this many entries at a time."""


class Powers(NamedTuple):
    """The sum of ``sizes[t] * units[t] ** order``. Each row of `units` has length 1, or is zero."""

    sizes: np.ndarray
    units: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Powers]) -> Powers:
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@np.errstate(all="ignore")
def _powers_of(chunker: kernels.Chunker, dimension: int, rows: np.ndarray, weights: np.ndarray) -> Powers:
    parts = [Powers(np.empty(0), np.empty((0, dimension)))]  # all weights may be zero
    for sizes, factors in chunker.chunks(rows, weights):
        largest = np.abs(factors[0]).max(axis=0)  # dividing by it first keeps the squares in range
        scaled = factors[0] / np.where(largest > 0, largest, 1)
        lengths = np.linalg.norm(scaled, axis=0)
        for _ in factors:
            sizes = sizes * (largest * lengths)
        parts.append(Powers(sizes, np.ascontiguousarray((scaled / np.maximum(lengths, 1)).T)))
    return Powers.joined(parts)


@np.errstate(all="ignore")
def _gather(coefficients: Sequence[complex], *terms: list[Powers]) -> Powers:
    scaled = [
        Powers(coefficient * piece.sizes, piece.units)
        for coefficient, pieces in zip(coefficients, terms, strict=True)
        for piece in pieces
    ]
    powers = Powers.joined(scaled)
    no_overflow(powers.sizes)
    return powers


def are_powers(terms: Sequence[Term]) -> bool:
    """Whether their sum is a weighted sum of outer powers."""
    return all(term.is_symmetric and not term.is_cumulant for term in terms)


def count_of(terms: Sequence[Term]) -> int:
    return sum(term.samples.count for term in terms)


def bytes_of_vectors(recipe: Recipe, terms: Sequence[Term]) -> int:
    return count_of(terms) * (recipe.layout.shape[0] + 1) * np.promote_types(recipe.dtype, float).itemsize


def gathered(build: Build, recipe: Recipe, terms: Sequence[Term]) -> Ref:
    """Add the tasks that give the `Powers` of the whole tensor."""
    held, of_terms = _COPIES_WHILE_GATHERING * bytes_of_vectors(recipe, terms), []
    for position, term in enumerate(terms):
        samples, flops = term.samples, term.samples.longest_piece * term.reading_flops
        part = Part(functools.partial(_powers_of, term.chunker, recipe.layout.shape[0]), flops=flops)
        cut = Cut([part], from_terms.scratch(term, 0, recipe.dtype), held, pieces=samples.pieces, pieces_at_once=2)
        of_terms.append(
            _step(("powers", recipe.name, position), cut, samples.inputs(build), "vectors").add_value(build, list)
        )
    cut = Cut([Part(functools.partial(_gather, [term.coefficient for term in terms]))], held=held)
    return _step(("powers", recipe.name), cut, of_terms, "all vectors").add_value(build, reductions.only_result)


def _step(label: Any, cut: Cut, inputs: Sequence[Ref], layer: str) -> Step:
    return Step(label, lambda feeds: [cut], inputs=inputs, layer=layer)


def over_vectors(
    label: Any,
    layer: str,
    inputs: Sequence[Ref],
    functions: Sequence[Callable[..., Any]],
    flops: int,
    scratch: int,
    held: int,
) -> Step:
    """A task for each function, which share these flops."""
    each = flops // len(functions)
    parts = [Part(function, flops=each, seconds=each / FLOPS_PER_SECOND) for function in functions]
    return _step(label, Cut(parts, scratch, held), inputs, layer)


def tile_bytes(count: int, dtype: np.dtype) -> int:
    """What a task needs to go over the pairs of so many vectors."""
    return _TILES_HELD * min(TILE, count) ** 2 * np.promote_types(dtype, float).itemsize


def pair_flops(layout: Layout, count: int) -> int:
    """For the inner products of `count` vectors with each other, and for their powers."""
    return count**2 * (layout.shape[0] + _FLOPS_A_POWER * layout.order // 2)


def shares_of_rows(count: int, flops: int) -> list[range]:
    """For each task, the first row of each of its tiles. They alternate, since later rows may have less work."""
    starts = range(0, count, TILE)
    tasks = worthwhile_tasks(flops / FLOPS_PER_SECOND, min(len(starts), _MOST_TASKS))
    return [starts[task::tasks] for task in range(tasks)]


def cosines(units: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    return units[rows] @ units[columns].conj().T


def power(base: np.ndarray, exponent: int) -> np.ndarray:
    """NumPy's own calls `pow` for each entry, which is many times slower."""
    result = np.ones_like(base)
    for _ in range(exponent):
        result *= base
    return result


def _scale(powers: Powers) -> float:
    return float(np.abs(powers.sizes).max(initial=0)) or 1.0


# |A|^2 = sum_{s,t} sizes[s] conj(sizes[t]) (units[s] . conj(units[t]))^m
def _squares(order: int, starts: range, powers: Powers) -> np.ndarray:
    """Some rows' share of the squared norm, and of a sum to which its rounding is proportional. Both are scaled."""
    sizes, totals = powers.sizes / _scale(powers), np.zeros(2)
    for start in starts:
        rows = slice(start, start + TILE)
        for first in range(0, min(start + 1, len(sizes)), TILE):
            columns = slice(first, first + TILE)
            cosine = cosines(powers.units, rows, columns)
            slope = power(cosine, order - 1)
            square = (sizes[rows] @ (slope * cosine) @ sizes[columns].conj()).real
            bound = np.abs(sizes[rows]) @ np.abs(slope) @ np.abs(sizes[columns])
            totals += np.array([square, bound]) * (1 if first == start else 2)
    return totals


def _norm_unless_it_cancels(powers: Powers, shares: list[np.ndarray]) -> float | None:
    square, bound = np.sum(shares, axis=0)
    if bound > _MOST_CANCELLATION * square:
        return None
    return _scale(powers) * math.sqrt(square)


def _runs(layout: Layout, ranks: Range) -> Iterator[Range]:
    step = max(1, _RUN_ENTRIES // layout.block_entries)
    return ((start, min(start + step, ranks[1])) for start in range(*ranks, step))


def _norm_of_some_blocks(layout: Layout, dtype: np.dtype, ranks: Range, norm: float | None, powers: Powers) -> float:
    """Of the blocks with these ranks, which are made a few at a time. There is nothing to do if `norm` is known."""
    if norm is not None:
        return 0.0
    passable(layout, dtype)
    total, chunk = 0.0, kernels.Chunk(powers.sizes, [powers.units.T] * layout.order)
    for run in _runs(layout, ranks):
        blocks = Blocks.wrap(layout, (run,), kernels.block_sums(layout, (run,), dtype, [chunk]))
        total = math.hypot(total, sums.norm(blocks))
    return total


def _final_norm(norm: float | None, of_blocks: list[float]) -> float:
    return reductions.root_sum_square(of_blocks if norm is None else [norm])


def _norm_of_positive_terms(powers: Powers, shares: list[np.ndarray]) -> float:
    square, _ = np.sum(shares, axis=0)
    return _final_norm(_scale(powers) * math.sqrt(square), [])


def _may_cancel(recipe: Recipe, terms: Sequence[Term]) -> bool:
    """It cannot if every term of the squared norm is positive."""
    if recipe.layout.order % 2 or recipe.dtype.kind == "c":
        return True
    signs = set()
    for term in terms:
        weights = term.samples.weights if term.samples.weights.size else np.ones(1)
        signs |= set(np.unique(np.sign(term.coefficient.real * weights.real)).tolist())
    return {-1, 1} <= signs


def _from_pairs(recipe: Recipe, terms: Sequence[Term], build: Build) -> Ref:
    """Whether the sum over pairs cancels is known only when it has been taken.

    So where it may, the graph also has tasks that take the norm from the blocks. They return at once if they are not
    needed.
    """
    layout, count, name, held = recipe.layout, count_of(terms), recipe.name, bytes_of_vectors(recipe, terms)
    powers, flops = gathered(build, recipe, terms), pair_flops(layout, count)

    def then(function: Callable[..., Any], *inputs: Ref) -> Ref:
        return _step((name, function), Cut([Part(function)]), inputs, "squares").add_value(
            build, reductions.only_result
        )

    functions: list[Callable[..., Any]]
    functions = [functools.partial(_squares, layout.order, starts) for starts in shares_of_rows(count, flops)]
    step = over_vectors(
        (name, "pairs"), "pairs of vectors", [powers], functions, flops, tile_bytes(count, recipe.dtype), held
    )
    squares = step.add_value(build, list)
    if not _may_cancel(recipe, terms):
        return then(_norm_of_positive_terms, powers, squares)
    from_pairs = then(_norm_unless_it_cancels, powers, squares)

    tasks = worthwhile_tasks(2 * count * layout.n_entries / FLOPS_PER_SECOND, _MOST_TASKS)
    functions = [
        functools.partial(_norm_of_some_blocks, layout, recipe.dtype, ranks)
        for ranks in even_spans(layout.n_blocks, tasks)
    ]
    scratch = visiting_bytes(recipe.nbytes) + 2 * layout.block_entries * np.promote_types(recipe.dtype, float).itemsize
    step = over_vectors((name, "blocks"), "blocks, if pairs cancel", [from_pairs, powers], functions, 0, scratch, held)
    return then(_final_norm, from_pairs, step.add_value(build, list))


def norm(build: Build, recipe: Recipe) -> Ref:
    """As `reductions.norm`, which it is if that is cheaper."""
    terms = terms_of(recipe)
    if terms is None or not are_powers(terms) or len(recipe.layout.groups) > 1:
        return reductions.norm(build, recipe)
    reading = sum(term.samples.count * term.reading_flops for term in terms)
    flops = (reading + pair_flops(recipe.layout, count_of(terms))) * flop_weight(np.promote_types(recipe.dtype, float))
    way = Way(flops / FLOPS_PER_SECOND, functools.partial(_from_pairs, recipe, terms))
    if best_shortcut(build, [way], making_seconds(build, recipe), may_not_fit=True) is None:
        return reductions.norm(build, recipe)
    return way.add(build)
