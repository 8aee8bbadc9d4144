"""What a lazy tensor is the sum of, and the recipes that make a small tensor straight from such terms."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from blocksched.graph import Ref
from blocktensor._checks import passable
from blocktensor._graph import placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import FLOPS_PER_SECOND
from blocktensor._graph.feed import Shard
from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._options import RunOptions, within_limit
from blocktensor._storage.blocks import Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink
from blocktensor._unformed import kernels
from blocktensor._unformed.kernels import Chunk, Steps
from blocktensor._unformed.vectors import Part, Vectors, VectorsInMemory, pieces_at_once, summed

_FLOPS_WORTH_A_TASK = 1 << 28
_WORK_TO_READING = 8
"""Every task reads all vectors. A tensor is cut only so far that a task has this many times as much other work."""
_CHUNKS_HELD = 4
"""Copies of a chunk of rows: as it is selected, as it is shifted, after a step, and the chunk before."""
_PRODUCTS_HELD = 6
"""Arrays of products that `kernels.outer_sums` and its caller hold, each of which stays in the cache."""


@dataclass(frozen=True, eq=False)
class Term:
    """``coefficient * sum_t weights[t] * outer(y_0, y_1, ...)``, where y_k is vector t after the steps of mode k."""

    vectors: Vectors
    steps: tuple[Steps, ...]
    coefficient: complex = 1
    is_linear: ClassVar[bool] = True
    """False for a subclass that is another function of the vectors. That needs the same steps in every mode."""

    @property
    def is_symmetric(self) -> bool:
        return len(set(map(kernels.identity_of, self.steps))) == 1

    def after(self, steps: Mapping[int, np.ndarray]) -> Self:
        """With one more step in each of these modes."""
        longer = tuple((*own, steps[mode]) if mode in steps else own for mode, own in enumerate(self.steps))
        return dataclasses.replace(self, steps=longer)

    @property
    def _distinct_steps(self) -> list[np.ndarray]:
        return [step for steps in {kernels.identity_of(own): own for own in self.steps}.values() for step in steps]

    @property
    def _widest(self) -> int:
        """The greatest length that a vector has on its way."""
        return max([self.vectors.dimension, *map(len, self._distinct_steps)])

    @functools.cached_property
    def chunker(self) -> kernels.Chunker:
        vectors = self.vectors
        length = kernels.chunk_length(vectors.count, self._widest)
        return kernels.Chunker(vectors.dtype, vectors.count, vectors.shifts, self.steps, length)

    @property
    def reading_flops(self) -> int:
        """To shift one vector and to take its steps."""
        return 2 * (self.vectors.dimension + sum(step.size for step in self._distinct_steps))

    def flops(self, layout: Layout) -> int:
        """To make all blocks."""
        return self.vectors.count * (self.reading_flops + 2 * layout.n_entries)

    def scratch(self, entries: int, dtype: np.dtype) -> int:
        """The bytes that a task needs beside its result, if that has this many entries."""
        length = self.chunker.present_length
        factors = len(set(map(kernels.identity_of, self.steps)))
        chunks = _CHUNKS_HELD * factors * length * self._widest
        products = _PRODUCTS_HELD * min(kernels.cached_entries(), length * (entries + len(self.steps)))
        return (chunks + products) * np.promote_types(dtype, float).itemsize

    def recipe(self, layout: Layout, dtype: np.dtype, name: str) -> Recipe:
        """The blocks of this term, without its coefficient."""
        passable(layout, dtype)
        vectors = self.vectors
        by_work = self.flops(layout) // _FLOPS_WORTH_A_TASK
        by_reading = 2 * layout.n_entries // (_WORK_TO_READING * self.reading_flops)
        parts = placing.even_parts(layout, dtype, least=min(by_work, by_reading, placing.LEAST_SHARDS))
        if not isinstance(vectors, VectorsInMemory):
            return _FromPieces(layout, dtype, name, self, parts)
        flops_per_entry = self.flops(layout) // layout.n_entries
        return Filled(
            layout,
            dtype,
            name,
            functools.partial(kernels.fill, self.chunker),
            "write",
            seconds_per_entry=flops_per_entry / FLOPS_PER_SECOND,
            flops_per_entry=flops_per_entry,
            constants=vectors.constants,
            parts=parts,
            scratch=functools.partial(self.scratch, layout.n_entries, dtype),
            scratch_per_entry=kernels.COPIES_OF_BLOCKS * np.promote_types(dtype, float).itemsize,
            fits_itself=True,
        )

    @staticmethod
    def sums_at(shape: tuple[int, ...], points: np.ndarray, chunks: Iterable[Chunk]) -> np.ndarray:
        """What some vectors add to the sums that `evaluate` needs. `shape` is that of the modes which it keeps."""
        return kernels.form_values(shape, points, chunks)

    @staticmethod
    def values_from(sums: np.ndarray) -> np.ndarray:
        """The result of `evaluate` without the coefficient, from the total of `sums_at`."""
        return sums


@dataclass(frozen=True, eq=False)
class Terms:
    """A recipe's tensor is the sum of these terms. The recipe itself takes `flops` to make it."""

    terms: tuple[Term, ...]
    flops: int

    @property
    def count(self) -> int:
        """The number of vectors."""
        return sum(term.vectors.count for term in self.terms)

    @property
    def are_powers(self) -> bool:
        """Whether the tensor is a weighted sum of outer powers."""
        return all(term.is_linear and term.is_symmetric for term in self.terms)


def made_of(recipe: Recipe, term: Term) -> Recipe:
    """A recipe that forms a term, with the knowledge that it does."""
    return dataclasses.replace(recipe, terms=Terms((term,), term.flops(recipe.layout)))


def bytes_of_pieces(term: Term, workers: int, sizes: Sequence[int], dtype: np.dtype) -> int:
    """The working memory of `summed` for parts of these sizes, beside the sums themselves."""
    vectors, largest = term.vectors, max(sizes)
    pieces = min(len(vectors.piece_lengths), pieces_at_once(workers, len(sizes)))
    task = term.scratch(largest // dtype.itemsize, dtype) + kernels.COPIES_OF_BLOCKS * largest
    running = min(workers, pieces * len(sizes)) * task
    if isinstance(vectors, VectorsInMemory):
        return running
    piece = max(vectors.piece_lengths) * vectors.dimension * vectors.dtype.itemsize
    return running + pieces * (2 * piece + sum(sizes))  # while a piece is read, its inputs are held too


@dataclass(frozen=True, eq=False)
class _FromPieces(Recipe):
    """The blocks of a term whose vectors come a few pieces at a time."""

    term: Term
    parts: Sequence[Spans]

    @property
    def client(self) -> Any:
        return self.term.vectors.client

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        term, wide = self.term, np.promote_types(self.dtype, float)
        sizes, parts = placing.sizes_of(self.layout, wide, self.parts), []
        for spans, size in zip(self.parts, sizes, strict=True):
            function = functools.partial(kernels.block_sums, self.layout, spans, wide)
            parts.append(Part(function, size, term.reading_flops + 2 * size // wide.itemsize))
        needed = bytes_of_pieces(term, build.resources.workers, sizes, wide)
        within_limit(needed, RunOptions(memory_limit=build.memory_limit))
        totals = summed(build, self.name, term.vectors, term.chunker, parts)

        nodes = self.nodes("write", token(totals[0]), self.parts, sink)
        workers = placing.spread_evenly(sizes, build.cluster)
        shards = []
        for node, spans, total, worker in zip(nodes, self.parts, totals, workers, strict=True):
            node.worker = worker
            shards.append(
                Shard(build.graph.add(node, functools.partial(_write, sink, spans), Ref(total)), spans, worker)
            )
        return shards


def _write(sink: Sink, spans: Spans, sums: np.ndarray) -> Any:
    out = sink.allocate(spans)
    kernels.write_blocks(sums, out)
    return sink.finish(out)
