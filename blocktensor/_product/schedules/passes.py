"""Schedules in which each process that works has all of A: it is shared by threads, copied to each worker, or read.

Work comes in *passes*. A pass forms T^(m-1) for some rows of X, and the branches of those rows read it.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Ref, Refs
from blocksched.run.pacing import Chains, Waits
from blocksched.run.placement import deal
from blocktensor._graph import feed, memory
from blocktensor._graph.costs import BYTES_PER_SECOND, TASK_SECONDS, Cost
from blocktensor._graph.feed import Shard, as_fetch
from blocktensor._graph.sharing import ALONE, Load, Sharing, total_load
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.units import Rows, total_rows
from blocktensor._product.schedules import cutting, schedule, sweep, tasks
from blocktensor._product.schedules.branches import BranchTasks, Sizes, longest_first
from blocktensor._product.schedules.cutting import Cut
from blocktensor._product.schedules.schedule import Conditions, Costs, Schedule
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Range, even_spans
from blocktensor._storage.pool import Pool

LEFTOVER_ROWS = 0.25
"""Leftover rows of up to this share of a pass widen the other passes, instead of making one more."""

REUSED_BYTES = 128 << 20
"""About this much working memory comes from what the process has freed, and need not be cleared."""

LEAST_FORMS = 3
"""Form tasks in a pass on a cluster, so that the first can begin before all of A has arrived."""


@dataclass(frozen=True, eq=False)
class Passes:
    """The ranges of the first mode, dealt into passes with about as many rows and as much work."""

    sizes: Sizes
    count: int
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
    def reducing(self) -> list[Load]:
        return [total_load(map(self.sizes.loads.__getitem__, own)) for own in self.ranges]

    @functools.cached_property
    def seconds(self) -> list[float]:
        return [
            self.forming[width].seconds + own.seconds for width, own in zip(self.widths, self.reducing, strict=True)
        ]

    def written_bytes(self, number: int) -> int:
        return sum(branch.written_bytes for first in self.ranges[number] for branch in self.cut.branches[first])


@dataclass(frozen=True, eq=False)
class InPasses(Schedule):
    passes: Passes
    by_worker: Mapping[int | None, Sequence[int]]
    """The numbers of each process's passes. On one machine the worker is None."""
    passes_at_once: int
    sharing: Sharing
    slabs: int = 0
    """If not 0, each pass streams A once, in so many slabs; see `sweep`. Otherwise tasks read the panels they need."""
    is_frugal: bool = False
    """For the tightest limits: each pass frees its buffers, and has few form tasks, as the graph takes memory too."""

    @property
    def n_passes(self) -> int:
        return len(self.passes.ranges)

    @property
    def choices(self) -> tuple[Any, ...]:
        limits, workers = self.passes.cut.limits, list(self.by_worker)
        return limits, self.n_passes, workers, self.passes_at_once, self.sharing, self.slabs, self.is_frugal

    @property
    def idle_threads(self) -> int:
        return self.conditions.threads_in_a_process - self.sharing.threads

    @property
    def handling_of_a(self) -> str:
        if cluster := self.conditions.cluster:
            return f"{'read by' if self.streams else 'copied to'} {len(self.by_worker)} of the {len(cluster)} workers"
        if self.streams:
            return "read once for each pass" if self.slabs else "read once for each pass and mode"
        return "read once" if self.conditions.can_stream else "shared by the threads"

    def _sharing(self, worker: int | None) -> Sharing:
        return self.sharing.on(self.conditions.threads_of(worker))

    @functools.cached_property
    def _n_forms(self) -> int:
        """In a pass."""
        seconds, at_once = self.passes.widest.seconds, self.sharing.tasks_at_once
        if self.is_frugal:
            longest = cutting.longest_seconds(seconds * self.n_passes)
            return min(math.ceil(seconds / longest), self.method.rest.n_blocks)
        count = math.ceil(seconds / self.passes.cut.limits.task_seconds)
        if not self.method.split_invariant:
            count = max(2 * count, LEAST_FORMS)
        else:
            count = max(count, LEAST_FORMS if len(self.conditions.cluster) > 1 else 1)
            count = -(-count // at_once) * at_once  # so that the chains end together
        return min(count, self.method.rest.n_blocks)

    # Memory

    @functools.cached_property
    def _reading_bytes(self) -> int:
        """What each thread needs to get blocks of A."""
        by_panels = self.streams and not self.slabs
        finding = self.method.finding_bytes if self.streams else 0
        return finding + schedule.reading_bytes(
            self.method.problem, self.conditions, by_panels, self.method.fetch_bytes
        )

    def _working_bytes(self, worker: int | None) -> int:
        method, passes, sharing = self.method, self.passes, self._sharing(worker)
        at_once = min(self.passes_at_once, len(self.by_worker[worker]))
        tables = method.fixed_bytes - method.building_bytes + method.problem.matrix_bytes
        formed = at_once * passes.widest.result
        forms = min(sharing.tasks_at_once, at_once * self._n_forms)
        if self.slabs:
            forms = min(sharing.threads, sweep.CHAINS)
        forming = forms * (passes.widest.scratch + self._reading_bytes + method.team_cost(sharing.team).scratch)
        graph = passes.sizes.graph_bytes(self._n_forms, self.n_passes)
        slabs = 0
        if self.slabs:
            slabs = sweep.slab_bytes(method, self.slabs)
            forming += slabs + forms * method.adding_bytes(max(passes.widths))
            graph += sweep.graph_bytes(self.slabs, self.n_passes)
        pooled, scratch = passes.sizes.pooled_bytes(sharing), passes.sizes.scratch_bytes(sharing)
        if self.conditions.cluster:  # a worker keeps the memory that it frees
            return tables + method.building_bytes + graph + formed + pooled + forming + scratch
        if at_once > 1:
            running = pooled + forming + scratch
        elif len(self.by_worker[worker]) > 1 and not self.is_frugal:
            running = pooled + max(forming, scratch)
        else:
            running = max(forming, pooled + scratch)
        # The first form task builds the tables before it takes any memory, and the others wait for it.
        return tables + graph + max(formed + running, method.building_bytes + slabs + forms * self._reading_bytes)

    # Time

    def _pass_reading_seconds(self) -> float:
        if not self.streams:
            return 0.0
        once = self.conditions.reading_seconds or 0.0
        return once if self.slabs else once * self.method.problem.source.order

    def _forming(self, width: int) -> Load:
        load = Load.of(self.passes.forming[width], self._n_forms)
        return load._replace(seconds=load.seconds + self._pass_reading_seconds())

    def _forming_seconds(self, width: int, worker: int | None) -> float:
        load, sharing = self._forming(width), self._sharing(worker)
        if self.slabs:
            return sweep.pass_seconds(self.method, self.slabs, load.seconds, self.n_passes, sharing.threads)
        return sharing.seconds(load, load.part(1 / load.tasks), self.conditions.remote)

    def _seconds(self, worker: int | None) -> float:
        passes, own, sharing = self.passes, self.by_worker[worker], self._sharing(worker)
        widths = [passes.widths[number] for number in own]
        load = total_load(passes.reducing[number] for number in own)
        if self.passes_at_once > 1:
            seconds = passes.sizes.seconds(total_load([load, *map(self._forming, widths)]), sharing)
        else:
            seconds = sum(count * self._forming_seconds(width, worker) for width, count in Counter(widths).items())
            seconds += len(own) * passes.sizes.seconds(load.part(1 / len(own)), sharing)
        # The system clears new memory, and each frugal pass takes all of its memory anew.
        if self.is_frugal:
            new_bytes = len(own) * self._working_bytes(worker)
        else:
            new_bytes = max(0, self._working_bytes(worker) - REUSED_BYTES)
        return seconds + new_bytes / BYTES_PER_SECOND / (sharing.team * sharing.tasks_at_once)

    def _scheduler_seconds(self) -> float:
        n_tasks = self.n_passes * self._n_forms + self.passes.sizes.n_tasks
        return n_tasks * TASK_SECONDS if self.conditions.remote else 0.0

    def work_out_costs(self) -> Costs:
        conditions, source_bytes = self.conditions, self.method.problem.source_bytes
        is_loaded = conditions.can_stream and not self.streams
        seconds = max(self._scheduler_seconds(), *map(self._seconds, self.by_worker))
        if is_loaded:
            clearing = max(0, source_bytes - REUSED_BYTES) / BYTES_PER_SECOND
            seconds += ((conditions.reading_seconds or 0) + clearing) / conditions.threads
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
            window = out.window(self.passes_at_once, "passes", numbers[0])
            for place, number in enumerate(numbers):
                if place == 0 or self.is_frugal:
                    pool = out.pool(place, worker)
                    branch_tasks = BranchTasks(out, self.passes.sizes, self._sharing(worker), worker, pool)
                forms = self._add_forms(out, number, worker, window.wait(worker), pool)
                shards += self._add_pass(branch_tasks, number, forms)
                window.add(branch_tasks.chains.ends())
        return shards

    def _add_pass(self, branch_tasks: BranchTasks, number: int, forms: list[Key]) -> list[Shard]:
        ranges, shards = self.passes.ranges[number], []
        for branch in longest_first(branch for first in ranges for branch in self.passes.cut.branches[first]):
            select = functools.partial(_rows_of, self.method, ranges, branch.first)
            shards += branch_tasks.add(number, branch, Refs(tuple(forms)), select)
        return shards

    @functools.cached_property
    def _form_costs(self) -> dict[int, dict[Range, Cost]]:
        """By the width of the pass, and by the panels of each task."""
        panels = even_spans(self.method.rest.n_blocks, self._n_forms)
        return {width: {own: self.method.form_cost(width, own) for own in panels} for width in self.passes.forming}

    def _add_forms(self, out: Tasks, number: int, worker: int | None, after: Waits, pool: Ref) -> list[Key]:
        method, passes, source = self.method, self.passes, self.method.problem.source
        reading, sharing = self.conditions.reading_seconds or 0, self._sharing(worker)
        if self.slabs:
            most_at_once = sharing.threads if sharing.threads < self.conditions.threads_of(worker) else None
            return sweep.add_forms(out, method, number, passes.ranges[number], self.slabs, reading, after, most_at_once)
        keys, chains, widest = [], Chains(sharing.chains), self._form_costs[max(passes.widths)]
        for k, (panels, cost) in enumerate(self._form_costs[passes.widths[number]].items()):
            spans = cutting.panel_reads(source, method.problem.modes[0], panels)
            node = out.node("form", (number, k), feed.label(panels), cost, worker, after, team=sharing.team)
            if self.streams:
                node.seconds += reading * sum(stop - start for start, stop in spans) / source.n_blocks
            if not sharing.is_bounded_by(self.conditions.threads_of(worker)):
                chains.shortest().append(node)
            run = functools.partial(_form, method, passes.ranges[number], panels, widest[panels].result)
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
    method, ranges = cut.method, len(cut.branches)
    count = max(1, math.ceil(method.n_rows / cutting.pass_rows(method) - LEFTOVER_ROWS))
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
    """All but the first are those of one thread, so that more threads never need more memory."""
    usual = cutting.cut(method, cutting.fastest_limits(method, conditions), conditions.kernel)
    yield usual
    for cut in cutting.finer_cuts(method, cutting.fastest_limits(method, conditions.alone), conditions.kernel):
        if cut is not usual:
            yield cut
        is_finest = not cut.limits.holds_temporary
        if is_finest and not conditions.cluster:  # only its write tasks can still be made smaller
            smaller = cut.limits._replace(temporary_bytes=cut.limits.temporary_bytes // 2)
            yield cutting.cut(method, smaller, conditions.kernel)


def _able_workers(method: Method, conditions: Conditions, streams: bool) -> list[int]:
    """Those that could hold what every process needs. Of equal workers, those that hold most of A come first."""
    needed = method.fixed_bytes + (0 if streams else method.problem.source_bytes)
    return [k for k in np.argsort(-conditions.source_shares, kind="stable").tolist() if conditions.rooms[k] > needed]


def _dealt(passes: Passes, conditions: Conditions, workers: list[int]) -> dict[int | None, list[int]]:
    if not conditions.cluster:
        return {None: list(range(len(passes.ranges)))}
    dealt = deal(passes.seconds, conditions.worker_threads[workers].tolist())
    return {worker: own for worker, own in zip(workers, dealt, strict=True) if own}


def _slab_counts(passes: Passes, conditions: Conditions, streams: bool) -> list[int]:
    return sweep.slab_counts(passes.cut.method) if streams and not conditions.remote else []


def _variants(passes: Passes, conditions: Conditions, streams: bool, workers: list[int]) -> list[Schedule]:
    method, by_worker = passes.cut.method, _dealt(passes, conditions, workers)
    found: list[Schedule] = []
    for sharing in conditions.sharings(method):
        variant = functools.partial(InPasses, method, conditions, streams, passes, by_worker)
        found.append(variant(1, sharing))
        # Then the next pass's form tasks fill the gaps at the end of this one.
        if sharing.tasks_at_once == conditions.threads_in_a_process > 1 and max(map(len, by_worker.values())) > 1:
            found.append(variant(2, sharing))
        found += [variant(1, sharing, slabs) for slabs in _slab_counts(passes, conditions, streams)]
    return found


def _frugal(passes: Passes, conditions: Conditions, streams: bool) -> list[Schedule]:
    by_worker = _dealt(passes, conditions, [])
    variant = functools.partial(InPasses, passes.cut.method, conditions, streams, passes, by_worker, 1, ALONE)
    return [variant(slabs, is_frugal=True) for slabs in (0, *_slab_counts(passes, conditions, streams))]


def schedules(method: Method, conditions: Conditions, limit: float) -> Iterator[list[Schedule]]:
    """Those whose T^(m-1) alone cannot fit are left out, but for the narrowest, which says what limit would do."""
    most_memory = min(limit, conditions.rooms.max(initial=0) if conditions.cluster else math.inf)
    formed_bytes = cutting.row_bytes(method) * method.n_rows
    able = {streams: _able_workers(method, conditions, streams) for streams in conditions.ways_to_read}
    able = {streams: workers for streams, workers in able.items() if workers or not conditions.cluster}
    for cut in _cuts(method, conditions) if able else ():
        sizes = Sizes(cut, conditions, blocks_stay=conditions.in_place)
        for streams, workers in able.items():
            for count in _counts(cut, conditions, max(1, len(workers))):
                if formed_bytes / count <= most_memory or count == len(cut.branches):
                    processes = max(1, len(workers)) if method.split_invariant else 1  # or the bits would change
                    passes = Passes(sizes, count, processes)
                    yield _variants(passes, conditions, streams, workers)
                    if not conditions.cluster:  # a worker keeps the memory that it frees
                        yield _frugal(passes, conditions, streams)
