"""Schedules in which each process that works has all of A: it is shared by threads, copied to each worker, or read.

Work comes in *passes*. A pass forms T^(m-1) for some rows of X, and the branches of those rows read it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Ref
from blocksched.run.pacing import Waits
from blocksched.run.placement import deal
from blocktensor._graph import feed, memory
from blocktensor._graph.costs import BYTES_PER_SECOND, ROUND_TRIP_SECONDS, TASK_SECONDS, THREAD_TASK_SECONDS, Cost
from blocktensor._graph.feed import Shard, as_fetch
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.units import Rows, total_rows
from blocktensor._product.schedules import cutting, schedule, sweep, tasks
from blocktensor._product.schedules.branches import (
    ONE_AT_A_TIME,
    PACINGS,
    BranchTasks,
    Pacing,
    Sizes,
    elapsed_seconds,
    longest_first,
    reading_tasks,
)
from blocktensor._product.schedules.cutting import Cut
from blocktensor._product.schedules.schedule import Conditions, Costs, Schedule
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Range, even_spans
from blocktensor._storage.pool import Pool

PASS_BYTES = 32 << 20
"""A pass aims to hold this much of T^(m-1) or more, so that a small product reads A once."""

LEFTOVER_ROWS = 0.25
"""Leftover rows of up to this share of a pass widen the other passes, instead of making one more."""

PASS_ROWS = 256
"""A pass aims at no more rows of X, since they would leave the second-level cache."""

REUSED_BYTES = 128 << 20
"""About this much working memory comes from what the process has freed, and need not be cleared."""

LEAST_FORMS = 3
"""Form tasks in a pass, so that the first can begin before all of A has arrived."""


@dataclass(frozen=True, eq=False)
class Passes:
    """The ranges of the first mode, dealt into passes with about as many rows and as much work."""

    sizes: Sizes
    count: int
    threads: int
    """The threads of one process."""
    processes: int = 1
    """Each gets as many of the passes, if their number allows."""

    @property
    def cut(self) -> Cut:
        return self.sizes.cut

    @functools.cached_property
    def ranges(self) -> list[tuple[Rows, ...]]:
        groups = self.processes if self.count % self.processes == 0 else 1
        by_process = self._in_equal_parts(tuple(self.cut.branches), groups)
        return [part for own in by_process for part in self._in_equal_parts(own, self.count // groups)]

    def _in_equal_parts(self, firsts: tuple[Rows, ...], count: int) -> list[tuple[Rows, ...]]:
        most = -(-len(firsts) // count)
        dealt = deal([self.cut.seconds[first] for first in firsts], [1] * count, [most] * count)
        return [tuple(firsts[k] for k in sorted(own)) for own in dealt if own]

    @functools.cached_property
    def widths(self) -> list[int]:
        return [total_rows(own) for own in self.ranges]

    @functools.cached_property
    def forming(self) -> dict[int, Cost]:
        """All of a pass's form tasks together, by its width."""
        method = self.cut.method
        return {width: method.form_cost(width, cutting.all_panels(method)) for width in set(self.widths)}

    @property
    def widest(self) -> Cost:
        return self.forming[max(self.widths)]

    @functools.cached_property
    def panels(self) -> list[Range]:
        """The panels of each form task of a pass."""
        method = self.cut.method
        count = math.ceil(self.widest.seconds / self.cut.limits.task_seconds)
        if not method.split_invariant:
            count = max(2 * count, LEAST_FORMS)
        else:
            least = max(self.threads, LEAST_FORMS) if self.threads * self.processes > 1 else 1
            count = max(count, min(least, int(self.widest.seconds / cutting.SHORTEST_SECONDS)))
            if count > self.threads / 2:  # so that the threads end together
                count = -(-count // self.threads) * self.threads
        return even_spans(method.rest.n_blocks, count)

    @functools.cached_property
    def form_costs(self) -> dict[int, list[Cost]]:
        return {width: [self.cut.method.form_cost(width, own) for own in self.panels] for width in self.forming}

    @functools.cached_property
    def seconds(self) -> list[float]:
        reducing = (sum(map(self.cut.seconds.__getitem__, own)) for own in self.ranges)
        return [self.forming[width].seconds + own for width, own in zip(self.widths, reducing, strict=True)]

    def written_bytes(self, number: int) -> int:
        return sum(top.written_bytes for first in self.ranges[number] for top in self.cut.branches[first])


@dataclass(frozen=True, eq=False)
class InPasses(Schedule):
    passes: Passes
    by_worker: Mapping[int | None, Sequence[int]]
    """The numbers of each process's passes. On one machine the worker is None."""
    passes_at_once: int
    pacing: Pacing
    slabs: int = 0
    """If not 0, each pass streams A once, in so many slabs; see `sweep`. Otherwise tasks read the panels they need."""

    @property
    def n_passes(self) -> int:
        return len(self.passes.ranges)

    @property
    def choices(self) -> tuple[Any, ...]:
        workers = list(self.by_worker)
        return self.passes.cut.limits, self.n_passes, workers, self.passes_at_once, self.pacing, self.slabs

    @property
    def handling_of_a(self) -> str:
        if cluster := self.conditions.cluster:
            return f"{'read by' if self.streams else 'copied to'} {len(self.by_worker)} of the {len(cluster)} workers"
        if self.streams:
            return "read once for each pass" if self.slabs else "read once for each pass and mode"
        return "read once" if self.conditions.can_stream else "shared by the threads"

    def _threads(self, worker: int | None) -> int:
        return self.conditions.threads if worker is None else self.conditions.cluster[worker].threads

    # Memory

    @functools.cached_property
    def _reading_bytes(self) -> int:
        """What each thread needs to get blocks of A."""
        by_panels = self.streams and not self.slabs
        return schedule.reading_bytes(self.method.problem, self.conditions, by_panels, self.method.fetch_bytes)

    def _working_bytes(self, worker: int | None) -> int:
        method, passes, threads = self.method, self.passes, self._threads(worker)
        at_once, forms = min(self.passes_at_once, len(self.by_worker[worker])), len(passes.panels)
        tables = method.fixed_bytes + method.problem.matrix_bytes
        formed = at_once * passes.widest.result
        forming = min(threads, at_once * forms) * (passes.widest.scratch + self._reading_bytes)
        reducing = passes.sizes.working_bytes(self.pacing, threads)
        slabs = sweep.working_bytes(method, self.slabs, self.n_passes) if self.slabs else 0
        graph = passes.sizes.graph_bytes(forms, self.n_passes, may_join=not self.conditions.remote)
        return tables + formed + forming + reducing + slabs + graph

    # Time

    def _pass_reading_seconds(self) -> float:
        if not self.streams:
            return 0.0
        once = self.conditions.reading_seconds or 0.0
        return once if self.slabs else once * self.method.problem.source.order

    def _seconds(self, worker: int | None) -> float:
        passes, own, threads = self.passes, self.by_worker[worker], self._threads(worker)
        work = sum(passes.seconds[number] + self._pass_reading_seconds() for number in own)
        if self.slabs:
            work += sweep.extra_seconds(self.method, self.slabs)
        work += max(0, self._working_bytes(worker) - REUSED_BYTES) / BYTES_PER_SECOND  # the system clears new memory
        gate_seconds = ROUND_TRIP_SECONDS if self.conditions.remote else 0.0
        one_pass = passes.widest.seconds / len(passes.panels) + passes.sizes.chain_seconds + gate_seconds
        by_passes = math.ceil(len(own) / self.passes_at_once) * one_pass
        by_slots = passes.sizes.paced_seconds(self.pacing, threads, gate_seconds) * len(own) / self.n_passes
        return elapsed_seconds(work, by_passes + by_slots, threads)

    def _scheduler_seconds(self) -> float:
        n_tasks = self.n_passes * len(self.passes.panels) + self.passes.sizes.n_tasks
        return n_tasks * (TASK_SECONDS if self.conditions.remote else THREAD_TASK_SECONDS)

    def work_out_costs(self) -> Costs:
        conditions, source_bytes = self.conditions, self.method.problem.source_bytes
        is_loaded = conditions.can_stream and not self.streams
        seconds = max(self._scheduler_seconds(), *map(self._seconds, self.by_worker))
        if is_loaded:
            seconds += (conditions.reading_seconds or 0) / conditions.threads
        if not conditions.cluster:
            return Costs(seconds, memory.bound(self._working_bytes(None) + (source_bytes if is_loaded else 0)))

        working = conditions.worker_threads * float(self._reading_bytes)
        written, is_busy = np.zeros(len(working)), np.zeros(len(working), bool)
        for worker, numbers in self.by_worker.items():
            working[worker], is_busy[worker] = self._working_bytes(worker), True
            if conditions.keeps:
                written[worker] = sum(map(self.passes.written_bytes, numbers))
        own_shards = np.zeros(len(working)) if self.streams else conditions.source_shares
        blocks_of_a = np.where(is_busy & (not self.streams), source_bytes, own_shards)
        received = blocks_of_a - own_shards
        sent = own_shards * np.where(is_busy, is_busy.sum() - 1, is_busy.sum())
        arriving = np.minimum(received, memory.MESSAGE_BYTES)
        return Costs(
            seconds + conditions.sending_seconds(sent, received),
            memory.bound(working.sum() + (blocks_of_a.sum() if is_loaded else 0)),
            schedule.on_workers(working + blocks_of_a + arriving + written, conditions),
            int(received.sum()),
        )

    # Tasks

    def emit(self, out: Tasks) -> list[Shard]:
        shards = []
        for worker, numbers in self.by_worker.items():
            pool = out.pool(0, worker)
            window = out.window(self.passes_at_once, "passes", numbers[0])
            branch_tasks = BranchTasks(out, self.passes.sizes, self.pacing, self._threads(worker), worker, pool)
            for number in numbers:
                written = self._add_pass(
                    out, branch_tasks, number, self._add_forms(out, number, worker, window.wait(worker), pool)
                )
                window.add([shard.key for shard in written])
                shards += written
        return shards

    def _add_pass(self, out: Tasks, branch_tasks: BranchTasks, number: int, forms: list[Key]) -> list[Shard]:
        ranges, shards = self.passes.ranges[number], []
        tops = [top for first in ranges for top in self.passes.cut.branches[first]]
        formed = out.joined(forms, reading_tasks(tops), (number, len(forms)))
        for top in longest_first(tops):
            select = functools.partial(_rows_of, self.method, ranges, top.unit[0])
            shards += branch_tasks.add(number, top, formed, select)
        return shards

    def _add_forms(self, out: Tasks, number: int, worker: int | None, after: Waits, pool: Ref) -> list[Key]:
        method, passes, source = self.method, self.passes, self.method.problem.source
        reading = self.conditions.reading_seconds or 0
        if self.slabs:
            return sweep.add_forms(out, method, number, passes.ranges[number], self.slabs, reading, after)
        keys, widest = [], passes.form_costs[max(passes.widths)]
        for k, (panels, cost) in enumerate(zip(passes.panels, passes.form_costs[passes.widths[number]], strict=True)):
            spans = cutting.panel_reads(source, method.problem.modes[0], panels)
            node = out.node("form", (number, k), feed.label(panels), cost, worker, after)
            if self.streams:
                node.seconds += reading * sum(stop - start for start, stop in spans) / source.n_blocks
            run = functools.partial(_form, method, passes.ranges[number], panels, widest[k].result)
            keys.append(out.graph.add(node, run, out.xs, pool, out.feed.argument(spans)))
        return keys


@tasks.quiet
def _form(
    method: Method,
    ranges: tuple[Rows, ...],
    panels: Range,
    buffer_bytes: int,
    xs: AlignedArrays,
    pool: Pool,
    source: Any,
) -> AlignedArrays:
    """Each pass forms in the memory of an earlier one."""
    return AlignedArrays(
        method.form(ranges, panels, as_fetch(source), xs.content, pool.allocator(panels, buffer_bytes))
    )


def _rows_of(method: Method, ranges: tuple[Rows, ...], wanted: Rows, formed: list[AlignedArrays]) -> list[np.ndarray]:
    matrix, part = method.place_of(ranges, wanted, formed[0].content)
    return [piece.content[matrix][part] for piece in formed]


def default_pass_count(cut: Cut) -> int:
    """Each pass has about `Method.pass_rows` rows of X, within the bounds above."""
    method, ranges = cut.method, len(cut.branches)
    rows = min(PASS_ROWS, max(method.pass_rows, PASS_BYTES // cutting.row_bytes(method)))
    count = max(1, math.ceil(method.n_rows / rows - LEFTOVER_ROWS))
    ranges_in_the_widest = math.ceil(ranges / count)
    return math.ceil(ranges / ranges_in_the_widest)  # fewer passes, if the widest stays the same


def _counts(cut: Cut, conditions: Conditions, workers: int) -> Iterator[int]:
    """Numbers of passes, the default first. More need less memory, and fewer read a streamed A less often."""
    most, default = len(cut.branches), default_pass_count(cut)
    if cut.method.split_invariant:  # as many for each worker
        default = min(most, -(-default // workers) * workers)
    yield default
    count = 1 if conditions.can_stream else default
    while True:
        if count != default:
            yield count
        if count == most:
            return
        ranges_a_pass = -(-most // count)
        count = -(-most // (ranges_a_pass * 3 // 4))


def _cuts(method: Method, conditions: Conditions) -> Iterator[Cut]:
    """The last ones are as for one thread, which need no memory for sharing the work."""
    limits = cutting.fastest_limits(method, conditions)
    yield from cutting.finer_cuts(method, limits, conditions.kernel)
    if (alone := limits._replace(write_seconds=math.inf, piece_bytes=math.inf, scratch_bytes=math.inf)) != limits:
        yield from cutting.finer_cuts(method, alone, conditions.kernel)


def _able_workers(method: Method, conditions: Conditions, streams: bool) -> list[int]:
    """Those that could hold what every process needs. Of equal workers, those that hold most of A come first."""
    needed = method.fixed_bytes + (0 if streams else method.problem.source_bytes)
    return [k for k in np.argsort(-conditions.source_shares, kind="stable").tolist() if conditions.rooms[k] > needed]


def _dealt(passes: Passes, conditions: Conditions, workers: list[int]) -> dict[int | None, list[int]]:
    if not conditions.cluster:
        return {None: list(range(len(passes.ranges)))}
    dealt = deal(passes.seconds, conditions.worker_threads[workers].tolist())
    return {worker: own for worker, own in zip(workers, dealt, strict=True) if own}


def _variants(passes: Passes, conditions: Conditions, streams: bool, workers: list[int]) -> list[Schedule]:
    method, by_worker = passes.cut.method, _dealt(passes, conditions, workers)
    found: list[Schedule] = []
    can_overlap = passes.threads > 1 and max(map(len, by_worker.values())) > 1
    can_sweep = streams and not conditions.remote
    for passes_at_once in (1, 2) if can_overlap else (1,):
        for pacing in (*PACINGS, ONE_AT_A_TIME) if passes.threads > 1 else PACINGS[-1:]:
            for slabs in (0, *sweep.slab_counts(method)) if can_sweep and passes_at_once == 1 else (0,):
                found.append(InPasses(method, conditions, streams, passes, by_worker, passes_at_once, pacing, slabs))
    return found


def schedules(method: Method, conditions: Conditions, limit: float) -> Iterator[list[Schedule]]:
    """Those whose T^(m-1) alone cannot fit are left out, but for the narrowest, which says what limit would do."""
    most_memory = min(limit, conditions.rooms.max(initial=0) if conditions.cluster else math.inf)
    formed_bytes = cutting.row_bytes(method) * method.n_rows
    able = {streams: _able_workers(method, conditions, streams) for streams in conditions.ways_to_read}
    able = {streams: workers for streams, workers in able.items() if workers or not conditions.cluster}
    for cut in _cuts(method, conditions) if able else ():
        sizes = Sizes(cut, blocks_stay=conditions.in_place)
        for streams, workers in able.items():
            for count in _counts(cut, conditions, max(1, len(workers))):
                if formed_bytes / count <= most_memory or count == len(cut.branches):
                    processes = max(1, len(workers)) if method.split_invariant else 1  # or the bits would change
                    passes = Passes(sizes, count, conditions.threads_in_a_process, processes)
                    yield _variants(passes, conditions, streams, workers)
