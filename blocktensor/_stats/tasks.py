"""The tasks of a moment or a cumulant.

The tensor is cut into *parts* (see `cutting`), and usually one task sums all samples for a part and writes its blocks.
A tensor of few blocks cannot keep many threads busy that way, so the samples are cut as well, into *ranges*:

    sum range 0 ---> add ---> add ---> write
    sum range 1 -----^        ^
    sum range 2 --------------'

The ranges follow from the problem alone, and their sums are always added in order. So the bits are the same whether
they are summed side by side as drawn, or by one task. The pieces of a Dask array are added in the same way.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Node, Ref, Refs, task_name
from blocksched.run.pacing import Chains, Window
from blocksched.run.resources import Worker
from blocktensor._checks import passable
from blocktensor._graph import placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND, FLOPS_PER_SECOND, flop_weight
from blocktensor._graph.feed import Maker, Shard
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.sharing import Sharing
from blocktensor._names import token
from blocktensor._stats import kernels
from blocktensor._stats.cutting import Part, cut, most_unique_in_a_block
from blocktensor._stats.dask_samples import Pieces, as_array
from blocktensor._stats.fitting import PIECES_IN_TURN, Job, Samples, Sizes
from blocktensor._stats.patches import patch_growth
from blocktensor._stats.samples import WithoutColumn
from blocktensor._stats.summing import Summing, is_compiled, reads_in_place, team_bytes
from blocktensor._storage.batches import in_batches_of
from blocktensor._storage.blocks import Blocks, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES, Sink

_LEAST_TASK_FLOPS = 5e7
"""About a millisecond, which a smaller task would spend on being scheduled and on listing its entries."""
_LONG_WORK_FLOPS = 1e11
"""A few seconds on one core."""
_THREADS_FOR_SHORT_WORK, _THREADS_FOR_LONG_WORK = 16, 64
"""What a cut must serve if it decides the bits, and so cannot follow the workers."""
_TASKS_A_THREAD = 4
"""So that the threads end at about the same time."""
_LARGEST_TEAM, _ENTRIES_A_MEMBER = 64, 1 << 16
"""A patch has turns for no more members, and a tensor has large patches only with so many unique entries for each."""
_ROUNDS_OF_RANGES = 8
"""Pieces are cut into ranges until the threads get this many each, so that an uneven last round costs little."""
_HELD_WHOLE_BYTES = 8 * SHARD_BYTES
"""A smaller tensor is formed before it is used, since only its own tasks can share the samples out among threads."""


@dataclass(frozen=True)
class Schedule:
    """How the work is shared out in one run.

    Attributes
    ----------
    parts, workers
        The parts, and for each the worker of a cluster that holds its sums and its blocks.
    side_by_side
        Whether each range has a task of its own. If not, a task sums all ranges of a piece.
    pieces_at_once
        Of a Dask array.
    tasks_at_once
        What the memory limit allows, or None if it allows a task on every thread.
    sharing
        How the tasks of a worker share its threads, if they have teams.
    """

    parts: Sequence[Part]
    workers: Sequence[int | None]
    side_by_side: bool
    pieces_at_once: int
    tasks_at_once: int | None
    sharing: Sharing | None = None


@dataclass(frozen=True, eq=False)
class Formed(Recipe):
    """A moment of the samples, or with `lower` a cumulant; see `cumulants.subtract_products`."""

    source: Samples | Pieces
    summing: Summing
    sizes: Sizes
    lower: tuple[Recipe, ...] = ()

    @property
    def inputs(self) -> tuple[Recipe, ...]:
        return self.lower

    @property
    def client(self) -> Any:
        return self.source.client if isinstance(self.source, Pieces) else None

    @property
    def has_temporaries(self) -> bool:  # type: ignore[override]
        """If its memory is bounded, no other such recipe may be worked on meanwhile."""
        return self.sizes.limited or isinstance(self.source, Pieces)

    @property
    def piece_lengths(self) -> list[int]:
        """Samples in memory count as one piece."""
        if isinstance(self.source, Pieces):
            return [len(rows) for rows in self.source.rows]
        return [len(self.source.values)]

    def _most_tasks(self, samples: int) -> int:
        """How many tasks this many samples are worth."""
        flops = 2 * samples * self.layout.n_unique * flop_weight(self.summing.wide)
        return max(1, int(flops / _LEAST_TASK_FLOPS))

    def _threads_to_serve(self) -> int:
        flops = 2 * sum(self.piece_lengths) * self.layout.n_unique * flop_weight(self.summing.wide)
        return _THREADS_FOR_LONG_WORK if flops >= _LONG_WORK_FLOPS else _THREADS_FOR_SHORT_WORK

    def ranges(self) -> list[list[range]]:
        """The ranges of samples in each piece.

        If the fullest block is a quarter of the work, tasks for blocks keep only four threads busy, and sixteen
        threads need four ranges. Many pieces serve as ranges themselves, so each is cut into fewer.
        """
        lengths = self.piece_lengths
        largest_share = most_unique_in_a_block(self.layout) / self.layout.n_unique
        needed = math.ceil(self._threads_to_serve() * largest_share)
        mean_length = sum(lengths) / len(lengths)
        for_mean_length = min(needed, _ROUNDS_OF_RANGES * needed / len(lengths))
        ranges = []
        for length in lengths:
            count = min(math.ceil(for_mean_length * length / mean_length), self._most_tasks(length))
            ranges.append([range(start, stop) for start, stop in even_spans(length, count)])
        return ranges

    def _parts(self, threads: int, cluster: Sequence[Worker], growth: int = 1) -> Sequence[Part]:
        if not is_compiled(self.summing.wide):  # BLAS rounds differently for different shapes
            tasks = self._threads_to_serve()
        elif threads == 1:
            tasks = 1
        else:
            # No task is smaller than the fullest block, and a finer cut of the others would only make them uneven.
            even_tasks = self.layout.n_unique // most_unique_in_a_block(self.layout)
            tasks = max(min(_TASKS_A_THREAD * threads, even_tasks), placing.SHARDS_A_WORKER * len(cluster))
        worthwhile = self._most_tasks(max(self.piece_lengths))
        return cut(self.layout, min(tasks, worthwhile), growth * self.sizes.most_stored)

    def task_bytes(self, team: int) -> int:
        """A team's parts grow as its patches do."""
        if team == 1:
            return self.sizes.task_bytes
        return patch_growth(team) * self.sizes.task_bytes + team_bytes(self.layout, team)

    def _in_teams(self, build: Build, sink: Sink) -> Schedule | None:
        """Teams pay if C does nearly all of a task: nothing has to be read, converted or saved."""
        resources, source, cluster = build.resources, self.source, build.cluster
        is_all_in_c = isinstance(source, Samples) and reads_in_place(self.dtype, source.values) and sink.keeps
        threads = max((worker.threads for worker in cluster), default=resources.workers)
        largest = min(_LARGEST_TEAM, self.layout.n_unique // _ENTRIES_A_MEMBER)
        if not is_all_in_c or min(threads, largest) < 2 or (resources.remote and not cluster):
            return None
        chains = math.ceil(threads / largest)
        sharing, all_chains = Sharing(threads // chains, chains, chains), chains * max(1, len(cluster))
        growth = patch_growth(sharing.team)
        needed = all_chains * self.task_bytes(sharing.team)
        parts = self._parts(all_chains, cluster, growth)
        is_even = all_chains * parts[0].unique <= self.layout.n_unique
        if not is_even or self.sizes.held_bytes + needed > (build.memory_limit or math.inf):
            return None
        return Schedule(parts, self._workers(parts, cluster), False, PIECES_IN_TURN, None, sharing)

    def _schedule(self, build: Build, ranges: Sequence[Sequence[range]]) -> Schedule:
        threads, tasks_at_once = build.resources.workers, None
        spare_bytes = math.inf
        if build.memory_limit:
            room = build.memory_limit - self.sizes.held_bytes
            tasks_that_fit = max(1, room // self.sizes.task_bytes)
            if tasks_that_fit < threads:
                threads = tasks_at_once = tasks_that_fit
            spare_bytes = room - threads * self.sizes.task_bytes

        parts = self._parts(threads, build.cluster)
        workers = self._workers(parts, build.cluster)
        largest_share = max(part.unique for part in parts) / self.layout.n_unique
        ranges_needed = math.ceil(threads * largest_share)
        if ranges_needed > 1 and sum(map(len, ranges)) > 1:
            ranges_a_piece = max(map(len, ranges))
            # Twice what keeps the threads busy, since a piece stays until its slowest task has ended.
            busy_pieces = min(threads, math.ceil(2 * ranges_needed / ranges_a_piece))
            for pieces_at_once in range(busy_pieces + 1, 1, -1):
                if self._side_by_side_bytes(min(pieces_at_once, len(ranges)), ranges_a_piece) <= spare_bytes:
                    return Schedule(parts, workers, True, pieces_at_once, tasks_at_once)
        return Schedule(parts, workers, False, PIECES_IN_TURN, tasks_at_once)

    def _side_by_side_bytes(self, pieces: int, ranges_a_piece: int) -> int:
        """What summing the ranges of this many pieces side by side needs, beyond `Sizes.held_bytes`."""
        sums = self.layout.n_unique * self.summing.wide.itemsize
        waiting_sums = pieces * ranges_a_piece * sums
        running_sums = sums
        if not isinstance(self.source, Pieces):
            return waiting_sums + running_sums
        further_pieces = max(0, pieces - PIECES_IN_TURN) * self.source.bytes_per_piece
        return waiting_sums + further_pieces

    def _workers(self, parts: Sequence[Part], cluster: Sequence[Worker]) -> Sequence[int | None]:
        """Share out the work in proportion to the workers' threads, and the blocks in proportion to their memory.

        A worker is as full as the fuller of its two shares. Each part, largest first, goes to the worker that is
        then least full.
        """
        if not cluster:
            return [None] * len(parts)
        sizes = placing.sizes_of(self.layout, self.dtype, [part.spans for part in parts])
        loads = np.array([[part.unique for part in parts], sizes], float)
        loads /= loads.sum(axis=1, keepdims=True)
        shares = np.array([[worker.threads for worker in cluster], placing.shares_of(cluster)], float)
        shares /= shares.sum(axis=1, keepdims=True)

        taken = np.zeros_like(shares)
        workers = [0] * len(parts)
        for part in np.argsort(-loads.max(axis=0), kind="stable").tolist():
            fullness = (taken + loads[:, part, None]) / shares
            workers[part] = int(fullness.max(axis=0).argmin())
            taken[:, workers[part]] += loads[:, part]
        return workers

    @property
    def _job(self) -> Job:
        return Job(self.layout, self.dtype, bool(self.lower), self.source)

    def chosen(self, build: Build) -> Recipe:
        """With smaller tasks, if the run has a lower limit than the tensor was made for."""
        limit, sizes = build.memory_limit, self.sizes
        if limit is None or sizes.held_bytes + sizes.task_bytes <= limit:
            return self
        sizes, chunk = self._job.fitted(sizes.held_bytes, limit)
        return dataclasses.replace(self, sizes=sizes, summing=dataclasses.replace(self.summing, chunk=chunk))

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        passable(self.layout, self.dtype)
        ranges = self.ranges()
        schedule = self._in_teams(build, sink) or self._schedule(build, ranges)
        return _Emitter(self, build, sink, ranges, schedule).emit()

    def _is_made_where_used(self, build: Build, once: bool) -> bool:
        if not build.can_hold(self):
            return True
        if not once:
            return False
        if build.memory_limit is not None:
            return True
        # BLAS rounds differently for other shapes, so its entries would not be quite those of the formed tensor.
        return self.nbytes > _HELD_WHOLE_BYTES and is_compiled(self.summing.wide)

    def maker(self, build: Build, once: bool) -> Maker | None:
        source = self.source
        if isinstance(source, Pieces) or not self._is_made_where_used(build, once):
            return None
        chunk = self._job.chunk_within(build.memory_limit)
        lower = [Refs(tuple(shard.key for shard in build.shards(recipe))) for recipe in self.lower]
        key = (task_name("input", token(self.name, build.salt, chunk, [refs.keys for refs in lower])), "samples")
        if key not in build.graph.nodes:
            how = dataclasses.replace(self.summing, chunk=chunk)
            bind = functools.partial(_block_maker, self.layout, self.dtype, how, self.ranges()[0])
            bind = functools.partial(_call_with_samples, bind, _converter(source))
            build.graph.add(Node(key, "input", "samples"), bind, *_add_constants(build, source), *lower)
        flops = 2 * len(source.values) * flop_weight(self.summing.wide)
        return Maker(Ref(key), functools.partial(self._job.scratch, chunk), flops / FLOPS_PER_SECOND)


def _block_maker(
    layout: Layout,
    dtype: np.dtype,
    how: Summing,
    ranges: Sequence[range],
    samples: np.ndarray,
    weights: np.ndarray,
    *lower: list[Blocks],
) -> kernels.BlockMaker:
    return kernels.BlockMaker(layout, dtype, how, ranges, samples, weights, tuple(map(Blocks.join, lower)))


def _add_constants(build: Build, source: Samples) -> tuple[Ref, Ref]:
    """The graph holds a plain array, whose size the scheduler knows."""
    array = source.values.array if isinstance(source.values, WithoutColumn) else source.values
    key = source.key + build.salt
    return build.graph.add_constant(key, array), build.graph.add_constant(f"weights-{key}", source.weights)


class _Emitter:
    """Adds the tasks of one `Formed` to a graph."""

    def __init__(
        self, recipe: Formed, build: Build, sink: Sink, ranges: Sequence[Sequence[range]], schedule: Schedule
    ) -> None:
        self.recipe, self.build, self.graph, self.sink = recipe, build, build.graph, sink
        self.ranges, self.schedule = ranges, schedule
        self.feeds = build.feeds(recipe.lower)
        feed_marks = [feed.mark for feed in self.feeds]
        self.mark = token(recipe.name, build.mark, feed_marks, len(schedule.parts), type(sink).__name__)
        self.convert = _converter(recipe.source)
        self.window = None
        if schedule.tasks_at_once:
            self.window = Window(self.graph, (task_name("gate", self.mark), "task"), schedule.tasks_at_once)
        self.chains: dict[int | None, Chains] = {}
        # Tasks that only sum a range of samples in memory are dealt to the threads of a cluster in turn.
        threads = [(thread, k) for k, worker in enumerate(build.cluster) for thread in range(worker.threads)]
        self.turns = itertools.cycle([k for _, k in sorted(threads)] or [None])

    def emit(self) -> list[Shard]:
        source, summing = self.recipe.source, self.recipe.summing
        n_parts = len(self.schedule.parts)
        totals: list[Key | None] = [None] * n_parts
        if isinstance(source, Pieces):
            users: list[list[Key]] = []
            for piece, samples in enumerate(source.added(self.graph, self.mark, self.schedule.pieces_at_once, users)):
                users.append([self._add_piece(piece, part, samples, totals[part]) for part in range(n_parts)])
                totals = list(users[-1])
        else:
            samples = _add_constants(self.build, source)
            if not self.schedule.side_by_side:
                fill = functools.partial(kernels.fill_from_samples, summing, self.ranges[0])
                fill = functools.partial(_call_with_samples, fill, self.convert)
                return self._add_writes(fill, [samples] * n_parts, len(source.values))
            totals = [self._add_piece(0, part, samples, None) for part in range(n_parts)]
        fill = functools.partial(kernels.fill_from_unique_sums, summing)
        return self._add_writes(fill, [(Ref(total),) for total in totals], 0)

    def _add_piece(self, piece: int, part: int, samples: tuple[Ref, Ref], total: Key | None) -> Key:
        """Add a piece's samples to the running sums of a part, which are `total` so far. Returns their new key."""
        ranges, worker = self.ranges[piece], self.schedule.workers[part]
        if not self.schedule.side_by_side:
            earlier = () if total is None else (Ref(total),)
            return self._add_sum((piece, 0, part), ranges, worker, *samples, *earlier)

        for number, rows in enumerate(ranges):
            # Dask sends the task for a piece to where that piece was read.
            summing_worker = None if isinstance(self.recipe.source, Pieces) else next(self.turns)
            sums = self._add_sum((piece, number, part), [rows], summing_worker, *samples)
            if total is None:
                total = sums
                continue
            node = self._sums_node("add", (piece, number, part), worker)
            node.flops = self.schedule.parts[part].unique
            node.seconds = node.bytes / BYTES_PER_SECOND
            total = self.graph.add(node, kernels.add_sums, Ref(total), Ref(sums))
        assert total is not None
        return total

    def _sums_node(self, name: str, index: tuple[int, int, int], worker: int | None) -> Node:
        """For a task that returns unique sums. `index` has its piece, its range and its part."""
        size = self.schedule.parts[index[-1]].unique * self.recipe.summing.wide.itemsize
        key = (task_name(name, self.mark), *index)
        return Node(key, "reduce", "sums", self.recipe.layout.order, str(index[-1]), bytes=size, worker=worker)

    def _add_sum(self, index: tuple[int, int, int], ranges: Sequence[range], worker: int | None, *inputs: Ref) -> Key:
        part = self.schedule.parts[index[-1]]
        sum_ranges = functools.partial(kernels.unique_sums, self.recipe.summing, self.recipe.layout, part.spans, ranges)
        function = functools.partial(_call_with_samples, sum_ranges, self.convert)
        node = self._sums_node("reduce", index, worker)
        return self._add_paced(node, part, sum(map(len, ranges)), function, *inputs)

    def _add_writes(self, fill: Callable[..., None], inputs: Sequence[Sequence[Ref]], n_samples: int) -> list[Shard]:
        """A task for each part, which sums `n_samples` itself, and calls ``fill(*inputs[part], *lower, out)``."""
        parts = self.schedule.parts
        needs = [((0, feed.layout.n_blocks),) for feed in self.feeds]
        lower = [feed.argument(spans) for feed, spans in zip(self.feeds, needs, strict=True)]
        nodes = self.recipe.nodes("write", self.mark, [part.spans for part in parts], self.sink)
        shards = []
        for node, part, worker, own_inputs in zip(nodes, parts, self.schedule.workers, inputs, strict=True):
            node.worker = worker
            node.seconds = node.bytes / BYTES_PER_SECOND
            write = functools.partial(placing.make_blocks, fill, self.sink, part.spans, needs)
            key = self._add_paced(node, part, n_samples, write, *own_inputs, *lower)
            shards.append(Shard(key, part.spans, worker))
        return shards

    def _add_paced(self, node: Node, part: Part, n_samples: int, function: Callable[..., Any], *inputs: Any) -> Key:
        """Add a task that needs working memory, and so may have to wait for room."""
        node.flops = 2 * n_samples * part.unique
        node.seconds += node.flops * flop_weight(self.recipe.summing.wide) / FLOPS_PER_SECOND
        node.scratch = self.recipe.sizes.task_bytes
        if sharing := self.schedule.sharing:
            if node.worker is not None:
                sharing = sharing.on(self.build.cluster[node.worker].threads)
            node.threads, node.shared_seconds = sharing.team, node.seconds
            node.scratch = self.recipe.task_bytes(sharing.team)
            self.chains.setdefault(node.worker, Chains(sharing.chains)).shortest().append(node)
        if self.window:
            node.after = self.window.wait(node.worker)
            self.window.add([node.key])
        return self.graph.add(node, functools.partial(in_batches_of, self.recipe.sizes.batch, function), *inputs)


def _converter(source: Samples | Pieces) -> Callable[[Any], Any] | None:
    """What turns the value in the graph into the samples that the kernels take, if it is not those already."""
    if isinstance(source, Pieces):
        return functools.partial(as_array, source.dtype)
    if isinstance(source.values, WithoutColumn):
        return functools.partial(WithoutColumn, column=source.values.column)
    return None


def _call_with_samples(
    function: Callable[..., Any], convert: Callable[[Any], Any] | None, value: Any, *arguments: Any
) -> Any:
    return function(convert(value) if convert else value, *arguments)
