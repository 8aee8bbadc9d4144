"""A tensor's norm as a sum over all pairs of its vectors, which are gathered in one place for that."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blocksched.graph import Key, Node, Ref, Refs, task_name
from blocktensor._algebra import sums
from blocktensor._checks import no_overflow, passable
from blocktensor._graph import memory, reductions
from blocktensor._graph.build import Build
from blocktensor._graph.costs import FLOPS_PER_SECOND
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._storage.batches import batch_bytes
from blocktensor._storage.blocks import Blocks, Range, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._unformed import kernels
from blocktensor._unformed.terms import Terms

TILE = 384
"""Inner products are taken for this many vectors by as many, which stays in the cache."""
_TILES_HELD = 6
_COPIES_WHILE_GATHERING = 3
"""Of the vectors: as they were read, after their steps, and joined."""
_MOST_TASKS = 16
"""Of one sum over pairs. The workers have no say, so that the bits are fixed."""
_FLOPS_WORTH_A_TASK = 1 << 28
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


def _pieces_of_terms(build: Build, recipe: Recipe) -> list[Refs]:
    """For each term, tasks that give the `Powers` of its pieces, without its coefficient."""
    assert recipe.terms is not None
    found = []
    for position, term in enumerate(recipe.terms.terms):
        mark, lengths = token("powers", recipe.name, position, build.mark), term.vectors.piece_lengths
        function = functools.partial(_powers_of, term.chunker, recipe.layout.shape[0])
        users: list[list[Key]] = []
        for piece, arguments in enumerate(term.vectors.pieces(build, mark, len(lengths), users)):
            node = Node((task_name("form", mark), piece), "form", "vectors", flops=lengths[piece] * term.reading_flops)
            users.append([build.graph.add(node, function, *arguments)])
        found.append(Refs(tuple(key for (key,) in users)))
    return found


def gathered(build: Build, recipe: Recipe) -> Ref:
    """Add the tasks that give the `Powers` of the whole tensor."""
    assert recipe.terms is not None
    coefficients = [term.coefficient for term in recipe.terms.terms]
    node = Node((task_name("reduce", token("powers", recipe.name, build.mark)), 0), "reduce", "all vectors")
    node.bytes = _bytes_of_vectors(recipe, recipe.terms)
    return Ref(build.graph.add(node, functools.partial(_gather, coefficients), *_pieces_of_terms(build, recipe)))


def _bytes_of_vectors(recipe: Recipe, known: Terms) -> int:
    return known.count * (recipe.layout.shape[0] + 1) * np.promote_types(recipe.dtype, float).itemsize


def working_bytes(recipe: Recipe, known: Terms, workers: int) -> int:
    """To gather the vectors, and to go over their pairs."""
    itemsize = np.promote_types(recipe.dtype, float).itemsize
    as_read = sum(term.vectors.count * term.vectors.dimension * term.vectors.dtype.itemsize for term in known.terms)
    tiles = _TILES_HELD * min(TILE, known.count) ** 2 * itemsize
    blocks = min(batch_bytes(), 8 * recipe.nbytes) + 2 * recipe.layout.block_entries * itemsize
    gathering = as_read + _COPIES_WHILE_GATHERING * _bytes_of_vectors(recipe, known)
    return memory.bound(gathering + min(workers, _MOST_TASKS) * max(tiles, blocks))


def pair_flops(layout: Layout, count: int) -> int:
    """For the inner products of `count` vectors with each other, and for their powers."""
    return count**2 * (layout.shape[0] + _FLOPS_A_POWER * layout.order // 2)


def shares_of_rows(count: int, flops: int) -> list[range]:
    """For each task, the first row of each of its tiles. They alternate, since later rows may have less work."""
    starts = range(0, count, TILE)
    tasks = max(1, min(len(starts), _MOST_TASKS, flops // _FLOPS_WORTH_A_TASK))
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


@np.errstate(all="ignore")
def _norm_of_blocks(
    layout: Layout,
    dtype: np.dtype,
    ranks: Range,
    coefficients: Sequence[complex],
    norm: float | None,
    *terms: list[Powers],
) -> float:
    """Of the blocks with these ranks, which are made a few at a time. There is nothing to do if `norm` is known."""
    if norm is not None:
        return 0.0
    passable(layout, dtype)
    total = 0.0
    for run in _runs(layout, ranks):
        of_each_term = []
        for coefficient, pieces in zip(coefficients, terms, strict=True):
            chunks = (kernels.Chunk(piece.sizes, [piece.units.T] * layout.order) for piece in pieces)
            of_each_term.append(coefficient * kernels.block_sums(layout, (run,), dtype, chunks))
        total = math.hypot(total, sums.norm(Blocks.wrap(layout, (run,), functools.reduce(np.add, of_each_term))))
    return total


def _final_norm(norm: float | None, of_blocks: list[float]) -> float:
    return float(no_overflow(np.array([math.hypot(*of_blocks) if norm is None else norm]))[0])


def _may_cancel(recipe: Recipe, known: Terms) -> bool:
    """It cannot if every term of the squared norm is positive."""
    if recipe.layout.order % 2 or recipe.dtype.kind == "c":
        return True
    signs = set()
    for term in known.terms:
        weights = term.vectors.weights if term.vectors.weights.size else np.ones(1)
        signs |= set(np.unique(np.sign(term.coefficient.real * weights.real)).tolist())
    return {-1, 1} <= signs


def _is_cheaper(build: Build, recipe: Recipe, known: Terms) -> bool:
    if not known.are_powers or len(recipe.layout.groups) > 1:
        return False
    rooms = [worker.room for worker in build.cluster]
    limit = min([build.memory_limit or memory.default_limit(build.resources, 0), *rooms])
    if working_bytes(recipe, known, build.resources.workers) > limit:
        return False
    reading = sum(term.vectors.count * term.reading_flops for term in known.terms)
    return reading + pair_flops(recipe.layout, known.count) < known.flops


def norm(build: Build, recipe: Recipe) -> Ref:
    """As `reductions.norm`, which it is if that is cheaper.

    Whether the sum over pairs cancels is known only when it has been taken. So where it may, the graph also has tasks
    that take the norm from the blocks. They return at once if they are not needed.
    """
    known, layout, graph = recipe.terms, recipe.layout, build.graph
    if known is None or not _is_cheaper(build, recipe, known):
        return reductions.norm(build, recipe)
    powers, mark = gathered(build, recipe), token("norm from pairs", recipe.name, build.mark)
    build.promise(working_bytes(recipe, known, build.resources.workers))
    flops = pair_flops(layout, known.count)
    shares, squares = shares_of_rows(known.count, flops), []
    for position, starts in enumerate(shares):
        node = Node((task_name("form", mark), position), "form", "pairs of vectors", flops=flops // len(shares))
        node.seconds = node.flops / FLOPS_PER_SECOND
        squares.append(graph.add(node, functools.partial(_squares, layout.order, starts), powers))
    node = Node((task_name("reduce", mark), 0), "reduce", "squares")
    if not _may_cancel(recipe, known):
        return Ref(graph.add(node, _norm_of_positive_terms, powers, Refs(tuple(squares))))
    from_pairs = Ref(graph.add(node, _norm_unless_it_cancels, powers, Refs(tuple(squares))))

    coefficients, pieces = [term.coefficient for term in known.terms], _pieces_of_terms(build, recipe)
    mark, of_blocks = token(mark, "from blocks"), []
    tasks = max(1, min(_MOST_TASKS, known.flops // _FLOPS_WORTH_A_TASK))
    for position, ranks in enumerate(even_spans(layout.n_blocks, tasks)):
        node = Node((task_name("form", mark), position), "form", "blocks, if pairs cancel")
        function = functools.partial(_norm_of_blocks, layout, recipe.dtype, ranks, coefficients)
        of_blocks.append(graph.add(node, function, from_pairs, *pieces))
    node = Node((task_name("reduce", mark), 0), "reduce", "total")
    return Ref(graph.add(node, _final_norm, from_pairs, Refs(tuple(of_blocks))))


def _norm_of_positive_terms(powers: Powers, shares: list[np.ndarray]) -> float:
    square, _ = np.sum(shares, axis=0)
    return _final_norm(_scale(powers) * math.sqrt(square), [])
