"""The blocks and the values of one term, straight from its samples."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Ref
from blocktensor._checks import passable
from blocktensor._graph import placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND, FLOPS_PER_SECOND, flop_weight, worthwhile_tasks
from blocktensor._graph.cuts import Cut, Part, halvings
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.step import Step
from blocktensor._names import token
from blocktensor._shortcuts import kernels
from blocktensor._shortcuts.terms import Term
from blocktensor._stats.statistic import Statistic
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

NUMPY_SLOWDOWN = 3
"""NumPy forms the products of vectors before it multiplies, which takes about so many times as long as the flops."""
_WRITINGS = 10
"""Gathering, rounding and mirroring the sums takes as long as so many copies of the blocks."""
_WORK_TO_READING = 64
"""Every task reads all samples. A tensor is cut only so far that a task has this many times as many other flops.

Those of reading wait for memory and are about eight times slower, so reading then takes an eighth of the time.
"""
_CHUNKS_HELD = 4
"""Copies of a chunk of rows: as it is selected, as it is shifted, after a map, and the chunk before."""
_PRODUCTS_HELD = 6
"""Arrays of products that `kernels.outer_sums` and its caller hold, each of which stays in the cache."""
_VALUES_A_TASK = 1 << 19
"""Entries of one task's result, unless a single point has more."""
_LEAST_POINTS_A_TASK = 256
"""Enough to outweigh reading the samples again."""
_ARRAYS_ALONG_POINTS = 4
"""A task holds this many arrays with an entry for each point and each sample of a chunk."""
_COPIES_OF_VALUES = 5
"""The total, a chunk's share, a product, and the product's two factors."""


def _seconds(flops: float, dtype: np.dtype) -> float:
    return NUMPY_SLOWDOWN * flops * flop_weight(np.promote_types(dtype, float)) / FLOPS_PER_SECOND


def scratch(term: Term, entries: int, dtype: np.dtype) -> int:
    """The bytes that a task needs for its chunks and their products, if its result has this many entries."""
    length = term.chunker.present_length
    chunks = _CHUNKS_HELD * term.n_factors * length * term.widest
    products = _PRODUCTS_HELD * min(kernels.cached_entries(), length * (entries + len(term.maps)))
    return (chunks + products) * np.promote_types(dtype, float).itemsize


def _with_pieces(build: Build, term: Term, cut: Cut) -> Iterator[Cut]:
    """Enough pieces at once to keep the threads busy while the next is read, and then the fewest."""
    cut = dataclasses.replace(cut, pieces=term.samples.pieces)
    yield dataclasses.replace(cut, pieces_at_once=1 + math.ceil(build.resources.workers / len(cut.parts)))
    yield dataclasses.replace(cut, in_turn=bool(cut.last_tasks))


def recipe_of(term: Term, layout: Layout, dtype: np.dtype, memory_limit: int | None) -> Recipe | None:
    """The blocks of a term, without its coefficient. None if there is no such shortcut."""
    if term.is_symmetric:
        return Statistic.of(term.samples.after(term.maps[0]), layout, dtype, term.is_cumulant, memory_limit)
    if term.is_cumulant:
        return None
    name = f"terms-{token(term.samples.name, term.maps, layout, dtype, memory_limit)}"
    return UnevenTerm(layout, dtype, name, term, memory_limit=memory_limit)


@dataclass(frozen=True, eq=False)
class UnevenTerm(Recipe):
    """A term whose modes have different maps. It is no moment, so NumPy makes it."""

    term: Term
    has_temporaries = True

    @property
    def own_client(self) -> Any:
        return self.term.samples.client

    @property
    def seconds(self) -> float:
        flops = self.term.samples.count * (self.term.reading_flops + 2 * self.layout.n_entries)
        return _seconds(flops, self.dtype) + _WRITINGS * self.nbytes / BYTES_PER_SECOND

    def _cuts(self, build: Build, feeds: Sequence[Feed]) -> Iterator[Cut]:
        term, layout, wide = self.term, self.layout, np.promote_types(self.dtype, float)
        by_reading = 2 * layout.n_entries // (_WORK_TO_READING * term.reading_flops)
        usual = self.even_shards(least=worthwhile_tasks(self.seconds, min(by_reading, placing.LEAST_SHARDS)))
        for all_spans in halvings(usual):
            sizes, parts = placing.sizes_of(layout, wide, all_spans), []
            for spans, size in zip(all_spans, sizes, strict=True):
                flops = term.samples.longest_piece * (term.reading_flops + 2 * size // wide.itemsize)
                work = Part(None, size=size, flops=flops, seconds=_seconds(flops, wide))
                if term.samples.pieces:
                    sums = functools.partial(kernels.block_sums, layout, spans, wide)
                    share = dataclasses.replace(work, function=functools.partial(kernels.on_chunks, sums, term.chunker))
                    parts.append(Part(kernels.write_blocks, spans=spans, terms=[share]))
                else:
                    parts.append(
                        dataclasses.replace(work, function=functools.partial(kernels.fill, term.chunker), spans=spans)
                    )
            cut = Cut(parts, scratch(term, layout.n_entries, wide) + kernels.COPIES_OF_BLOCKS * max(sizes))
            yield from _with_pieces(build, term, cut) if term.samples.pieces else [cut]

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        passable(self.layout, self.dtype)
        cuts, inputs = functools.partial(self._cuts, build), self.term.samples.inputs(build)
        step = Step(self.name, cuts, inputs=inputs, layer="from vectors", memory_limit=self.memory_limit)
        return step.add_blocks(build, sink)


def _entries_a_point(term: Term, shape: tuple[int, ...]) -> int:
    """Of the sums for one point, if the modes that are kept have this shape."""
    if not term.is_cumulant:
        return math.prod(shape)
    return sum(math.prod(shape[:keep]) for _, keep in kernels.moments_needed(len(term.maps), len(shape)))


def values_seconds(term: Term, shape: tuple[int, ...], points: np.ndarray) -> float:
    for_a_point = 2 * (len(points) + _entries_a_point(term, shape)) + len(term.maps)
    flops = term.samples.count * (term.reading_flops + points.shape[1] * for_a_point)
    return flops * flop_weight(points.dtype) / FLOPS_PER_SECOND


def _values_cuts(build: Build, term: Term, shape: tuple[int, ...], points: np.ndarray, mark: str) -> Iterator[Cut]:
    samples, chunker, itemsize = term.samples, term.chunker, points.itemsize
    entries, count = _entries_a_point(term, shape), points.shape[1]
    sums = kernels.moment_values if term.is_cumulant else kernels.form_values
    function = functools.partial(kernels.on_chunks, functools.partial(sums, shape), chunker)
    length = max(_LEAST_POINTS_A_TASK, kernels.cached_entries() // chunker.length)
    length = max(1, min(length, count, _VALUES_A_TASK // entries))
    while length:
        parts = []
        for start in range(0, count, length):
            own = points[:, start : start + length]
            flops = samples.longest_piece * (term.reading_flops + 2 * own.shape[1] * (len(points) + entries))
            constants = {(f"points-{mark}", start, length): own}
            size, seconds = own.shape[1] * entries * itemsize, flops / FLOPS_PER_SECOND
            part = Part(function, size=size, flops=flops, seconds=seconds, constants=constants)
            parts.append(Part(None, terms=[part]) if samples.pieces else part)
        along_points = _ARRAYS_ALONG_POINTS * length * chunker.present_length * itemsize
        needed = (
            scratch(term, length * entries, points.dtype)
            + along_points
            + _COPIES_OF_VALUES * length * entries * itemsize
        )
        cut = Cut(parts, needed, result=2 * count * entries * itemsize)
        yield from _with_pieces(build, term, cut) if samples.pieces else [cut]
        length //= 2


def _joined(term_order: int, shape: tuple[int, ...], is_cumulant: bool, parts: list[np.ndarray]) -> np.ndarray:
    if is_cumulant:
        parts = [kernels.cumulant_values(term_order, shape, sums) for sums in parts]
    return np.concatenate(parts)


def add_values(build: Build, term: Term, shape: tuple[int, ...], points: np.ndarray) -> Ref:
    """The term without its coefficient, with all but the first modes, of this shape, contracted with each point.

    `points` has a point in each column, in double precision. The result is symmetric only within rounding.
    """
    mark = token(term.samples.name, term.maps, term.is_cumulant, shape, points, build.salt)
    step = Step(
        mark,
        lambda feeds: _values_cuts(build, term, shape, points, mark),
        inputs=term.samples.inputs(build),
        layer="from vectors",
    )
    return step.add_value(build, functools.partial(_joined, len(term.maps), shape, term.is_cumulant))
