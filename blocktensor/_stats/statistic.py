"""The recipe of a moment or a cumulant.

The tensor is cut into *parts* (see `cutting`), and usually one task sums all samples for a part and writes its blocks.
A tensor of few blocks cannot keep many threads busy that way, so the samples are cut as well, into *ranges*, whose sums
are the terms of a part.

The ranges follow from the problem alone, and their sums are always added in order. So the bits are the same whether
they are summed side by side or by one task.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Node, Ref, Refs, task_name
from blocktensor._checks import passable
from blocktensor._graph import placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND, FLOPS_PER_SECOND, flop_weight, worthwhile_tasks
from blocktensor._graph.cuts import Cut, Part
from blocktensor._graph.feed import Feed, Maker, Shard
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.step import Step
from blocktensor._names import token
from blocktensor._stats import cutting, filling, summing
from blocktensor._stats.cumulants import bytes_of_terms
from blocktensor._stats.patches import PATCH_COLUMNS, PATCH_ROWS, patch_growth
from blocktensor._stats.sources import Samples
from blocktensor._storage.batches import visiting_bytes
from blocktensor._storage.blocks import Spans, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES, Sink

_LONG_WORK_SECONDS = 1.25
_THREADS_FOR_SHORT_WORK, _THREADS_FOR_LONG_WORK = 16, 64
"""What a cut must serve if it decides the bits, and so cannot follow the workers."""
_TASKS_A_THREAD = 4
"""So that the threads end at about the same time."""
_LARGEST_TEAM, _ENTRIES_A_MEMBER = 64, 1 << 16
"""A patch has turns for no more members, and a tensor has large patches only with so many unique entries for each."""
_ROUNDS_OF_RANGES = 8
"""Pieces are cut into ranges until the threads get this many each, so that an uneven last round costs little."""
_WORK_TO_MAPPING = 8
"""Each part maps its samples again. There are only so many that each has this many times as much other work."""
_PIECES_IN_TURN = 2
"""If the pieces of a Dask array are summed one after another, the next is read meanwhile."""
_HELD_WHOLE_BYTES = 8 * SHARD_BYTES
"""A smaller tensor is formed before it is used, since only its own tasks can share the samples out among threads."""

_CHUNK_BYTES, _SHORTEST_FAST_CHUNK, _LONGEST_CHUNK = 4 << 20, 128, 1024
"""Samples are converted in chunks. One of about this many bytes stays in the cache, and these lengths suit a GEMM."""
_SHORTEST_CHUNK = 16
"""Under a memory limit."""
_CHUNK_SHARE = 1 / 8
"""Of the limit, for the chunk of a task that has other work too."""
_MOST_PARTS = 4096
"""Larger tensors get larger parts, since a scheduler handles a few thousand tasks a second."""
_FEWEST_STORED = 1 << 12
"""A smaller part would save next to no memory."""
_NARROW_PARTS = 4
"""Blocks in single precision are first made in double. Their parts are this much smaller, to keep that copy small."""
_WRITINGS = 3
"""Placing and mirroring the sums takes as long as so many copies of the blocks."""


@dataclass(frozen=True, eq=False)
class Statistic(Recipe):
    """A moment of the samples, or their cumulant; see `cumulants.subtract_products`."""

    samples: Samples
    is_cumulant: bool
    has_temporaries = True

    @classmethod
    def of(
        cls, samples: Samples, layout: Layout, dtype: np.dtype, is_cumulant: bool, memory_limit: int | None
    ) -> Statistic:
        is_cumulant = is_cumulant and layout.order > 3  # up to order 3, the cumulant is the central moment
        kind = "cumulant" if is_cumulant else "moment"
        name = f"{kind}-{token(samples.name, layout, dtype, memory_limit)}"
        return cls(layout, dtype, name, samples, is_cumulant, memory_limit=memory_limit)

    @functools.cached_property
    def inputs(self) -> tuple[Recipe, ...]:
        """For a cumulant: the central moment and the cumulant of order 2, then those of order 3, and so on."""
        lower = []
        for order in range(2, self.layout.order - 1) if self.is_cumulant else ():
            layout = Layout.of(self.layout.shape[:order], None, self.layout.block_size)
            for is_cumulant in (False, True):
                lower.append(Statistic.of(self.samples, layout, self._wide, is_cumulant, self.memory_limit))
        return tuple(lower)

    @property
    def own_client(self) -> Any:
        return self.samples.client

    @property
    def _wide(self) -> np.dtype:
        """Sums are in double precision."""
        return np.promote_types(self.dtype, float)

    def _summing(self, chunk: int) -> summing.Summing:
        samples = self.samples
        divisor = 1 if samples.weights.size else samples.count
        return summing.Summing(() if samples.maps else samples.shifts, chunk, self._wide, divisor)

    # Time

    def _summing_seconds(self, count: float, unique: int) -> float:
        patches = math.ceil(2 * unique / (PATCH_ROWS * PATCH_COLUMNS))  # half of a rectangle may be off the staircase
        mapping = patches * self.samples.mapping_flops
        return count * (2 * unique + mapping) * flop_weight(self._wide) / FLOPS_PER_SECOND

    @property
    def seconds(self) -> float:
        writing = _WRITINGS * self.nbytes / BYTES_PER_SECOND
        return self._summing_seconds(self.samples.count, self.layout.n_unique) + writing

    # How finely the work is cut

    @property
    def _threads_to_serve(self) -> int:
        return _THREADS_FOR_LONG_WORK if self.seconds >= _LONG_WORK_SECONDS else _THREADS_FOR_SHORT_WORK

    def _most_tasks(self, most: int) -> int:
        """How many tasks one piece of the samples is worth."""
        return worthwhile_tasks(self._summing_seconds(self.samples.longest_piece, self.layout.n_unique), most)

    @property
    def _most_parts(self) -> int:
        mapping = _WORK_TO_MAPPING * self.samples.mapping_flops
        return max(1, 2 * self.layout.n_unique // mapping) if mapping else _MOST_PARTS

    @functools.cached_property
    def ranges(self) -> list[range]:
        """Of the samples in each piece.

        If the fullest block is a quarter of the work, tasks for blocks keep only four threads busy, and sixteen
        threads need four ranges. Many pieces serve as ranges themselves, so each is cut into fewer.
        """
        largest_share = max(cutting.most_unique_in_a_block(self.layout) / self.layout.n_unique, 1 / self._most_parts)
        needed = math.ceil(self._threads_to_serve * largest_share)
        n_pieces = math.ceil(self.samples.count / self.samples.longest_piece)
        count = self._most_tasks(min(needed, math.ceil(_ROUNDS_OF_RANGES * needed / n_pieces)))
        return [range(*span) for span in even_spans(self.samples.longest_piece, count)]

    def _parts(self, build: Build, threads: int, most_stored: int) -> Sequence[cutting.Part]:
        if not summing.is_compiled(self._wide):  # BLAS rounds differently for different shapes
            tasks = self._threads_to_serve
        elif threads == 1:
            tasks = 1
        else:
            # No task is smaller than the fullest block, and a finer cut of the others would only make them uneven.
            even_tasks = self.layout.n_unique // cutting.most_unique_in_a_block(self.layout)
            tasks = max(min(_TASKS_A_THREAD * threads, even_tasks), placing.SHARDS_A_WORKER * len(build.cluster))
        return cutting.cut(self.layout, self._most_tasks(min(tasks, self._most_parts)), most_stored)

    # Memory

    @property
    def _bytes_per_sample(self) -> int:
        return summing.bytes_per_sample(self.layout, self._wide) + self.samples.bytes_to_make_a_row

    @property
    def _is_read_in_place(self) -> bool:
        return not self.samples.maps and summing.reads_in_place(self._wide, self.samples.rows)

    def _scratch(self, chunk: int, stored: int) -> int:
        """A bound on what a task holds beside its `stored` entries. It first sums them, and then finishes them."""
        layout, wide = self.layout, self._wide
        in_double = 0 if self.dtype == wide else stored * wide.itemsize
        sums = summing.fixed_bytes(layout, wide, stored)
        if not self._is_read_in_place:
            sums += summing.samples_held(wide, chunk) * self._bytes_per_sample
        finishing = visiting_bytes(stored * wide.itemsize)
        if self.is_cumulant:
            finishing += bytes_of_terms(layout)
        return in_double + max(sums, finishing)

    def _sizes(self) -> Iterator[tuple[int, int]]:
        """A task's entries and its chunk, from the fastest to those that take the least memory."""
        most_stored = SHARD_BYTES // self._wide.itemsize
        if self.dtype != self._wide:
            most_stored //= _NARROW_PARTS
        most_stored = min(self.layout.n_entries, max(most_stored, self.layout.n_entries // _MOST_PARTS))
        fewest_stored = max(_FEWEST_STORED, self.layout.block_entries)
        chunk = min(_LONGEST_CHUNK, max(_SHORTEST_FAST_CHUNK, _CHUNK_BYTES // self._bytes_per_sample))
        while True:  # the chunks stay long enough to be fast for as long as the parts can shrink
            yield most_stored, chunk
            can_shrink = most_stored > fewest_stored
            if not self._is_read_in_place and chunk > (_SHORTEST_FAST_CHUNK if can_shrink else _SHORTEST_CHUNK):
                chunk //= 2
            elif can_shrink:
                most_stored = max(fewest_stored, most_stored // 2)
            else:
                return

    # Tasks

    def _cut(self, parts: Sequence[cutting.Part], chunk: int, side_by_side: bool = False) -> Cut:
        """With `side_by_side` each range has a task of its own. Otherwise a task sums all ranges of a piece."""
        samples, how, all_ranges = self.samples, self._summing(chunk), self.ranges
        lower = [((0, recipe.layout.n_blocks),) for recipe in self.inputs]
        sizes = placing.sizes_of(self.layout, self.dtype, [part.spans for part in parts])
        shares = [[own] for own in all_ranges] if side_by_side else [all_ranges]
        tasks = []
        for (spans, unique), size in zip(parts, sizes, strict=True):
            length, writing = samples.longest_piece / len(shares), _WRITINGS * size / BYTES_PER_SECOND
            flops, seconds = round(2 * length * unique), self._summing_seconds(length, unique)
            if not side_by_side and not samples.pieces:
                fill = samples.feeding(functools.partial(filling.from_samples, how, all_ranges))
                tasks.append(Part(fill, lower, spans, flops=flops, seconds=seconds + writing))
                continue
            terms = []
            for ranges in shares:
                term = samples.feeding(functools.partial(filling.sums, how, self.layout, spans, unique, ranges))
                terms.append(Part(term, size=unique * how.wide.itemsize, flops=flops, seconds=seconds))
            tasks.append(Part(functools.partial(filling.from_sums, how), lower, spans, seconds=writing, terms=terms))
        return Cut(
            tasks,
            self._scratch(chunk, max(sizes) // self.dtype.itemsize),
            held=sum({recipe.name: recipe.nbytes for recipe in self.inputs}.values()),
            pieces=samples.pieces,
            pieces_at_once=_PIECES_IN_TURN,
            in_turn=samples.pieces is not None and not side_by_side,
        )

    def _in_teams(self, build: Build, sink: Sink, most_stored: int, chunk: int) -> Iterator[Cut]:
        """Teams pay if C does nearly all of a task: nothing has to be read, converted or saved."""
        resources, cluster = build.resources, build.cluster
        is_all_in_c = self._is_read_in_place and self.dtype == self._wide and sink.keeps
        threads = max((worker.threads for worker in cluster), default=resources.workers)
        largest = min(_LARGEST_TEAM, self.layout.n_unique // _ENTRIES_A_MEMBER)
        if not is_all_in_c or min(threads, largest) < 2 or (resources.remote and not cluster):
            return
        teams_in_a_process = math.ceil(threads / largest)
        team, all_teams = threads // teams_in_a_process, teams_in_a_process * max(1, len(cluster))
        parts = self._parts(build, all_teams, patch_growth(team) * most_stored)
        if team > 1 and all_teams * parts[0].unique <= self.layout.n_unique:  # they are even enough
            cut = self._cut(parts, chunk)
            scratch = patch_growth(team) * cut.scratch + summing.team_bytes(self.layout, team)
            yield dataclasses.replace(cut, scratch=scratch, team=team)

    def _side_by_side(self, parts: Sequence[cutting.Part], chunk: int, threads: int) -> Iterator[Cut]:
        """If the parts are too few or too uneven for the threads."""
        pieces = self.samples.pieces
        ranges_needed = math.ceil(threads * parts[0].unique / self.layout.n_unique)
        n_pieces = len(pieces.lengths) if pieces else 1
        if ranges_needed == 1 or len(self.ranges) * n_pieces == 1:
            return
        cut = self._cut(parts, chunk, side_by_side=True)
        # Twice what keeps the threads busy, since a piece stays until its slowest task has ended.
        at_once = 1 + min(threads, n_pieces, math.ceil(2 * ranges_needed / len(self.ranges)))
        while at_once >= _PIECES_IN_TURN:
            yield dataclasses.replace(cut, pieces_at_once=at_once)
            at_once //= 2

    def _cuts(self, build: Build, sink: Sink, feeds: Sequence[Feed]) -> Iterator[Cut]:
        threads = build.resources.workers
        most_stored, chunk = next(self._sizes())
        yield from self._in_teams(build, sink, most_stored, chunk)
        yield from self._side_by_side(self._parts(build, threads, most_stored), chunk, threads)
        for most_stored, chunk in self._sizes():
            yield self._cut(self._parts(build, threads, most_stored), chunk)

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        passable(self.layout, self.dtype)
        cutting.check_size(self.layout, self.is_cumulant)
        cuts, inputs = functools.partial(self._cuts, build, sink), self.samples.inputs(build)
        step = Step(
            self.name, cuts, self.inputs, inputs, evens_out_work=True, layer="sums", memory_limit=self.memory_limit
        )
        return step.add_blocks(build, sink)

    def _is_made_where_used(self, build: Build, once: bool) -> bool:
        if not build.can_hold(self):
            return True
        if not once:
            return False
        if build.memory_limit is not None:
            return True
        # BLAS rounds differently for other shapes, so its entries would not be quite those of the formed tensor.
        return self.nbytes > _HELD_WHOLE_BYTES and summing.is_compiled(self._wide)

    def maker(self, build: Build, once: bool) -> Maker | None:
        samples, limit = self.samples, build.memory_limit
        if samples.pieces or not self._is_made_where_used(build, once):
            return None
        room = _CHUNK_BYTES if limit is None else min(_CHUNK_BYTES, int(_CHUNK_SHARE * limit))
        chunk = min(_LONGEST_CHUNK, max(_SHORTEST_CHUNK, room // self._bytes_per_sample))
        lower = [Refs(tuple(shard.key for shard in build.shards(recipe))) for recipe in self.inputs]
        key = (task_name("input", token(self.name, build.salt, chunk, [refs.keys for refs in lower])), "samples")
        if key not in build.graph.nodes:
            bind = functools.partial(filling.BlockMaker.of, self.layout, self.dtype, self._summing(chunk), self.ranges)
            build.graph.add(Node(key, "input", "samples"), samples.feeding(bind), *samples.inputs(build), *lower)

        def scratch(parts: Sequence[Spans]) -> int:
            return self._scratch(chunk, max(placing.sizes_of(self.layout, self.dtype, parts)) // self.dtype.itemsize)

        return Maker(Ref(key), scratch, self.seconds / self.layout.n_entries)
