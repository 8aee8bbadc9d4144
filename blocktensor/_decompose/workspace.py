"""The workers and the memory of one decomposition, and the passes that it makes over a tensor's blocks.

Three things count against `memory_limit`: the arrays that the job holds between passes, the copies of tensors that it
keeps on the workers, and the pass that is running. A pass gets what the first two leave.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Ref
from blocksched.run.resources import Resources
from blocksched.units import format_bytes
from blocktensor._advice import advice, option
from blocktensor._algebra import reductions
from blocktensor._checks import TooLargeError, describe, exact_bytes, fits_in_memory, passable
from blocktensor._functions.products import product
from blocktensor._graph import memory
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._graph.cuts import Cut, Part
from blocktensor._graph.feed import Feed
from blocktensor._graph.memory import default_limit
from blocktensor._graph.placing import MOST_SHARDS
from blocktensor._graph.recipes import Persisted, Recipe
from blocktensor._graph.step import Step
from blocktensor._options import RunOptions
from blocktensor._running import running
from blocktensor._storage.blocks import Blocks, Fetch, Range, Spans, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor

_MOST_PARTS = 32
"""Of a sum on one machine: enough to keep the threads even."""
_PART_BYTES = 2 << 20
"""A part with fewer bytes of blocks is not worth a task."""
_BLOCKS_TO_RESULT = 4
"""A part should read several times as much as it returns."""
_RUN_ENTRIES = 1 << 17
"""Of a run of blocks that a task works on at once. The run and a copy of it stay in cache."""
_RUN_BLOCKS = 1024
"""The views and indices of more blocks than this would outweigh their entries."""
_EIGH_MATRICES = 6
"""Arrays of n x n: the blocks, the dense matrix, its eigenvectors, and a copy and two more within LAPACK."""

AddBlocks = Callable[[np.ndarray, Blocks], None]
"""Adds the share of some blocks to a total."""


def _blocks_in_a_run(layout: Layout) -> int:
    return min(_RUN_BLOCKS, layout.n_blocks, max(1, _RUN_ENTRIES // layout.block_entries))


def short_runs(layout: Layout, ranks: Range, fetch: Fetch) -> Iterator[Blocks]:
    """The blocks with these ranks, a few at a time, each time in a buffer that holds nothing else."""
    step = _blocks_in_a_run(layout)
    for start in range(*ranks, step):
        spans = ((start, min(start + step, ranks[1])),)
        yield Blocks.wrap(layout, spans, next(fetch(spans).runs(spans)))


def _add_up(add: AddBlocks, shape: tuple[int, ...], layout: Layout, ranks: Range, fetch: Fetch) -> np.ndarray:
    total = np.zeros(shape)
    for run in short_runs(layout, ranks, fetch):
        add(total, run)
    return total


@dataclass
class Workspace:
    """One runner for all the steps of a job, and an account of the memory that the job holds."""

    job: str
    options: RunOptions
    resources: Resources
    reserved: int = 0
    """The bytes that count against `memory_limit` between passes."""
    kept: list[Recipe] = dataclasses.field(default_factory=list)
    """All tensors that the workers keep, A too."""

    @classmethod
    @contextlib.contextmanager
    def open(cls, job: str, recipe: Recipe, options: RunOptions) -> Iterator[Workspace]:
        passable(recipe.layout, recipe.dtype)
        options = options.over(RunOptions(recipe.client))
        with options.runner() as runner:
            yield cls(job, dataclasses.replace(options, scheduler=runner), runner.resources())

    # The account

    @property
    def _limit_left(self) -> int:
        if self.options.memory_limit is None:
            return default_limit(self.resources, self.reserved)
        return self.options.memory_limit - self.reserved

    @property
    def _cluster_room(self) -> int:
        return sum(worker.room for worker in self.resources.cluster)

    @property
    def _kept_bytes(self) -> int:
        return sum(recipe.nbytes for recipe in self.kept)

    @property
    def _room_left(self) -> np.ndarray:
        """Of each worker of a cluster. Tensors are spread in proportion to the workers' room."""
        rooms = np.array([worker.room for worker in self.resources.cluster])
        return rooms - self._kept_bytes * (rooms / max(1, self._cluster_room))

    @property
    def spare_bytes(self) -> int:
        """What a further array may take, whether in this process or on any one worker."""
        return int(self._room_left.min(initial=self._limit_left))

    def _over_the_limit(self, size: int, what: str, remedy: str) -> TooLargeError:
        needs = f"{self.job} needs at least {exact_bytes(self.reserved + size)} of working memory, with {what}"
        if self.options.memory_limit is None:
            return TooLargeError(f"{needs}, but only {format_bytes(self.resources.memory)} is free; {remedy}")
        return TooLargeError(advice(needs, "; raise ", option("memory_limit"), f" to that or more, or {remedy}"))

    def _over_the_room(self, size: float, room: float, what: str, remedy: str) -> TooLargeError:
        return TooLargeError(
            f"{self.job} needs {format_bytes(int(size))} for {what}, but there is room for "
            f"{format_bytes(max(0, int(room)))} before Dask spills; use larger workers or more of them, or {remedy}"
        )

    def _count(self, size: int, what: str, remedy: str) -> None:
        if self.options.memory_limit is not None and size >= self._limit_left:
            raise self._over_the_limit(size + 1, what, remedy)  # a pass needs some memory too
        self.reserved += size

    def reserve(self, size: int, what: str, remedy: str) -> None:
        """Count arrays that this process holds until the job ends, or refuse them."""
        self._count(size, what, remedy)
        fits_in_memory(size, f"{what} of {self.job}", remedy)

    @property
    def _options_left(self) -> RunOptions:
        if self.options.memory_limit is None:
            return self.options
        return dataclasses.replace(self.options, memory_limit=self._limit_left)

    @contextlib.contextmanager
    def _beside_the_reserved(self) -> Iterator[RunOptions]:
        """The options for work that is planned elsewhere. Its refusal must count what this job holds."""
        try:
            yield self._options_left
        except TooLargeError as refusal:
            if refusal._needed is not None:
                raise self._over_the_limit(
                    refusal._needed, "one pass over the tensor", "use a smaller block size"
                ) from None
            if self.options.memory_limit is None:
                raise
            holds = f"{self.job} holds {exact_bytes(self.reserved)} itself, so add that to any limit named here: "
            raise TooLargeError(advice(holds, refusal)) from None

    def new_build(self) -> Build:
        """To weigh shortcuts on."""
        return running.new_build(self.resources, self._options_left.memory_limit)

    def evaluate(self, recipe: Recipe, add: Callable[[Build, Recipe], Ref]) -> Any:
        def beside_the_kept(build: Build, recipe: Recipe) -> Ref:
            build.expect(self.kept if build.cluster else [])
            return add(build, recipe)

        with self._beside_the_reserved() as options:
            return running.evaluate(recipe, options, beside_the_kept)

    # Tensors on the workers

    def _check_room_for(self, recipe: Recipe, remedy: str) -> None:
        room = self._cluster_room - self._kept_bytes
        if self.resources.cluster and recipe.nbytes > room:
            what = f"{describe(recipe.layout)} on the workers"
            raise self._over_the_room(recipe.nbytes, room, what, remedy)

    @contextlib.contextmanager
    def keeping_input(self, recipe: Recipe) -> Iterator[Recipe]:
        """A, made once and left on the workers. If tasks can read it themselves, it is kept only if it is small."""
        if recipe.reader is None:
            if not isinstance(recipe, Persisted):
                self._check_room_for(recipe, "save it to a .zarr path and load that lazily")
            with running.resident(recipe, self.options) as (resident, _):  # the reserved arrays do not exist yet
                self.kept.append(resident)
                yield resident
        elif self.resources.cluster and recipe.nbytes > self._cluster_room // 2:
            yield recipe
        else:
            with running.resident(recipe, self._options_left) as (resident, _):
                if resident is not recipe:  # a copy, which could have been done without
                    self.reserved += recipe.nbytes
                    self.kept.append(resident)
                yield resident

    @contextlib.contextmanager
    def keeping_product(self, recipe: Recipe, matrix: np.ndarray) -> Iterator[Recipe]:
        """sttsm(recipe, matrix), left on the workers. It counts as working memory."""
        tensor, matrices = LazyBlockTensor(recipe), dict.fromkeys(range(recipe.layout.order), matrix)
        copy = product(tensor, matrices, None, "auto", RunOptions())._recipe
        self._check_room_for(copy, "use a lower rank")
        self._count(copy.nbytes, "a copy of the tensor", "use a lower rank")
        with contextlib.ExitStack() as stack:
            stack.callback(self._release, copy.nbytes)
            with self._beside_the_reserved() as options:
                resident, _ = stack.enter_context(running.resident(copy, options))
            self.kept.append(resident)
            stack.callback(self.kept.remove, resident)
            yield resident

    def _release(self, size: int) -> None:
        self.reserved -= size

    # Passes over a tensor

    def product(self, recipe: Recipe, matrices: Mapping[int, np.ndarray]) -> BlockTensor:
        with self._beside_the_reserved() as options:
            return product(LazyBlockTensor(recipe), matrices, None, "auto", options).compute()

    def eigh(self, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
        """LAPACK's eigenvalues and eigenvectors of a real matrix, in double precision."""
        n = recipe.layout.shape[0]
        size = _EIGH_MATRICES * 8 * n * n
        self.reserve(size, "the dense matrix and its eigenvectors", "use a smaller matrix")
        with self._beside_the_reserved() as options:
            dense = BlockTensor(recipe.layout, running.compute(recipe, options)).to_dense()
        values, vectors = np.linalg.eigh(dense.astype(float, copy=False))
        self.reserved -= size
        return values, vectors

    def norm(self, recipe: Recipe) -> float:
        return self.evaluate(recipe, reductions.norm)

    def by_shard(self, recipe: Recipe, function: Callable[[Blocks], Any], combine: Callable[[list[Any]], Any]) -> Any:
        """Combine the results of `function`, a few numbers for each shard."""
        return self.evaluate(recipe, lambda build, own: reductions.by_shard(build, self.job, [own], function, combine))

    def sum_over_blocks(self, recipe: Recipe, add: AddBlocks, shape: tuple[int, ...], entries: int) -> np.ndarray:
        """The real array of this shape that `add` makes of all blocks. It may hold a copy and `entries` more."""
        layout = recipe.layout

        def part(ranks: Range) -> tuple[Callable[..., np.ndarray], Spans]:
            return functools.partial(_add_up, add, shape, layout, ranks), (ranks,)

        run = _blocks_in_a_run(layout) * layout.block_entries
        scratch = 8 * (run + 2 * layout.block_entries + entries)
        if recipe.reader is not None:
            scratch += 2 * 8 * run + memory.making_bytes(layout, recipe.dtype)  # the run before is still held
        return self.sum_of_parts(recipe, layout.n_blocks, part, 8 * math.prod(shape), scratch)

    def sum_of_parts(
        self,
        recipe: Recipe,
        items: int,
        part: Callable[[Range], tuple[Callable[..., np.ndarray], Spans]],
        result: int,
        scratch: int,
    ) -> np.ndarray:
        """The sum over ranges of `items`. For each, `part` gives a function of a fetch, and the blocks that it needs.

        Each returns `result` bytes, and needs `scratch` as it runs. All results may be held at once, so there are fewer
        parts when memory is short.
        """

        def cuts(feeds: Sequence[Feed]) -> Iterator[Cut]:
            count = self._usual_count(recipe, items, result)
            while count:
                seconds = recipe.nbytes / BYTES_PER_SECOND / count
                shares = map(part, even_spans(items, count))
                terms = [Part(function, [spans], size=result, seconds=seconds) for function, spans in shares]
                yield Cut([Part(None, terms=terms)], scratch)
                count //= 2

        step = Step("sum", cuts, [recipe], fetches_in_runs=True)
        return self.evaluate(recipe, lambda build, _: step.add_value(build, reductions.total))

    def _usual_count(self, recipe: Recipe, items: int, result: int) -> int:
        most = _MOST_PARTS
        if self.resources.cluster:  # a part may be sent its blocks, so it must need few of them
            most = min(max(most, recipe.nbytes // SHARD_BYTES), MOST_SHARDS)
        worthwhile = recipe.nbytes // max(_PART_BYTES, _BLOCKS_TO_RESULT * result)
        return max(1, min(items, most, worthwhile))
