"""Schedules in which a process that works has all of A: it is shared by threads, copied to each worker, or read.

Work comes in *passes*. A pass forms T^(m-1) for some rows of X, and its units reduce that and write blocks of C.
Passes in one *lane* run one after another, with at most `window` units or bands under way.
On a cluster a lane is a worker.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocksched.graph import Key, Ref, Refs
from blocksched.run.pacing import Waits, Window
from blocksched.run.placement import deal
from blocktensor._graph import feed, memory
from blocktensor._graph.costs import Cost
from blocktensor._graph.feed import Shard
from blocktensor._product.methods.method import Formed, Method, Rows, Unit
from blocktensor._product.problem import Matrices
from blocktensor._product.schedules import cutting, schedule, sweep, tasks
from blocktensor._product.schedules.cutting import Cut
from blocktensor._product.schedules.schedule import Conditions, Schedule
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.blocks import Range
from blocktensor._storage.spare import Allocate, Owner, borrowed

UNGATED_BYTES = cutting.UNIT_BYTES // 2
"""If all of T^(m-2) is this small, gates cost more than they save."""
UNGATED_BYTES_ON_A_CLUSTER = 1 << 30
"""There a gate costs a round trip to the scheduler."""
UNITS_TO_END_TOGETHER = 6
"""With fewer units a thread in a pass, a second lane keeps the threads busy while the last ones finish."""


@dataclass(frozen=True)
class Passes:
    """The rows of X of each pass, and what the passes cost."""

    method: Method
    units: Cut
    band: int | None
    rows: list[tuple[Rows, ...]]
    threads: int

    @functools.cached_property
    def widths(self) -> list[int]:
        return [sum(first.size for first in own) for own in self.rows]

    @functools.cached_property
    def bands(self) -> list[tuple[Rows, ...]]:
        return [tuple(rows for first in own for rows in cutting.bands(first, self.band)) for own in self.rows]

    @functools.cached_property
    def forming(self) -> dict[int, Cost]:
        return {width: self.method.form_cost(width, cutting.all_panels(self.method)) for width in set(self.widths)}

    @functools.cached_property
    def forms(self) -> list[Range]:
        return cutting.form_ranges(self.method, self.forming[max(self.widths)].seconds, self.threads)

    @functools.cached_property
    def steps(self) -> list[dict[Unit, list[cutting.Costed]]]:
        """The units of each pass, the longest first, each with its bands."""
        listed = ([unit for first in own for unit in self.units[first]] for own in self.rows)
        ordered = (sorted(own, key=lambda unit: -unit.seconds) for own in listed)
        return [{whole.unit: cutting.in_bands(self.method, whole, self.band) for whole in own} for own in ordered]

    @functools.cached_property
    def costed(self) -> list[list[cutting.Costed]]:
        return [list(itertools.chain(*own.values())) for own in self.steps]

    @functools.cached_property
    def loads(self) -> list[float]:
        return [self.forming[w].seconds + cutting.load(own) for w, own in zip(self.widths, self.costed, strict=True)]

    def working(self, own: list[int], threads: int, lanes: int, window: int | None, reading: int, keeps: bool) -> float:
        """A bound on the working memory of a process that does the passes `own`."""
        method, problem = self.method, self.method.problem
        widest = self.forming[max(self.widths[k] for k in own)]

        def under_way(units: list[cutting.Costed]) -> float:
            alive = min(len(units), window or len(units))
            writing = (memory.writing_bytes(problem.target, problem.dtype, unit.write, keeps) for unit in units)
            running = map(max, (unit.reduce.scratch for unit in units), writing)
            reduced = memory.largest((unit.reduce.result for unit in units), alive)
            begun = memory.largest((unit.write.result for unit in units if self.band and not keeps), alive)
            return reduced + begun + memory.largest(running, min(alive, threads))

        forming = min(threads, len(self.forms) * lanes) * (widest.scratch + reading)
        reducing = memory.largest((under_way(self.costed[k]) for k in own), lanes)
        running = max(forming, reducing) if lanes == 1 else forming + reducing
        units = sum(len(self.costed[k]) for k in own)
        graph = memory.graph_bytes(len(own) * len(self.forms) + 2 * units, len(self.forms) * units)
        return method.fixed_bytes + problem.matrix_bytes + lanes * widest.result + running + graph

    def add_forms(
        self, out: Tasks, number: int, worker: int | None, after: Waits, reading: float, allocators: list[Allocate]
    ) -> list[Key]:
        method, source, keys = self.method, self.method.problem.source, []
        for k, (blocks, cost) in enumerate(zip(self.forms, self._form_costs[self.widths[number]], strict=True)):
            spans = cutting.panel_reads(source, method.problem.modes[0], blocks)
            node = out.node("form", (number, k), feed.label(blocks), cost, worker, after)
            if reading:
                node.seconds += reading * sum(stop - start for start, stop in spans) / source.n_blocks
            forming = functools.partial(method.form, self.bands[number], blocks, allocate=allocators[k])
            run = functools.partial(tasks.form, forming)
            keys.append(out.graph.add(node, run, out.xs, out.feed.argument(spans)))
        return keys

    @functools.cached_property
    def _form_costs(self) -> dict[int, list[Cost]]:
        return {width: [self.method.form_cost(width, blocks) for blocks in self.forms] for width in self.forming}

    def add_units(
        self, out: Tasks, number: int, worker: int | None, width: int | None, formed: Refs
    ) -> tuple[list[Shard], Window]:
        """At most `width` are under way. They take turns with memory, which need not grow if it begins large."""
        method, graph, counter = self.method, out.graph, itertools.count()
        sizes = sorted((costed.reduce.result for costed in self.costed[number]), reverse=True)[:width]
        window, shards = out.window(len(sizes), number, after=()), []
        for whole, bands in self.steps[number].items():
            spans = method.spans(whole)
            begun: list[Ref] = []
            for place, costed in enumerate(bands, 1):
                unit, k, last = costed.unit, next(counter), place == len(bands)
                title = costed.label(method.problem.target.block_size) + f".{place}" * (len(bands) > 1)
                node = out.node("reduce", (number, k), title, costed.reduce, worker, window.wait(worker))
                reducing = functools.partial(_reduce, method, unit, self.bands[number], sizes[-1])
                reduced = graph.add(node, functools.partial(tasks.reduce, reducing), out.xs, formed)
                node = out.node("write", (number, k), title, costed.write, worker)
                node.bytes *= last
                run = functools.partial(tasks.write, functools.partial(method.write, unit), out.sink, spans, last=last)
                window.add([graph.add(node, run, out.xs, Ref(reduced), *begun)])
                begun = [Ref(node.key)]
            shards.append(Shard(node.key, spans, worker))
        return shards, window

    def emit(
        self, lanes: Sequence[tuple[int | None, list[int], int | None]], reading: float, slabs: int, out: Tasks
    ) -> list[Shard]:
        """Each lane has a worker, its passes and a window. A is read in `slabs` for each pass, if that is not 0."""
        method = self.method
        shards: list[Shard] = []
        for worker, numbers, width in lanes:
            after, owners = out.after, [Owner() for _ in self.forms]  # each pass forms in the memory of the one before
            for number in numbers:
                if slabs:
                    forms = sweep.add_forms(out, method, number, self.bands[number], slabs, reading, after)
                else:
                    last = number == numbers[-1]
                    allocators: list[Allocate] = [functools.partial(borrowed, owner=own, last=last) for own in owners]
                    forms = self.add_forms(out, number, worker, after, reading, allocators)
                written, window = self.add_units(out, number, worker, width, Refs(tuple(forms)))
                shards += written
                if number != numbers[-1]:
                    after = window.drained(worker)
        return shards


def _reduce(
    method: Method, unit: Unit, rows: tuple[Rows, ...], room: int, pieces: list[Formed], xs: Matrices
) -> object:
    return method.reduce(unit, [list(method.by_range(rows, own))[rows.index(unit.first)] for own in pieces], xs, room)


def _pass_counts(most: int, fastest: int, least: int) -> Iterator[int]:
    """More passes need less memory. Fewer read A less often, which pays if it streams from a file."""
    yield fastest
    passes = least
    while True:
        if passes != fastest:
            yield passes
        if passes == most:
            return
        share = -(-most // passes)
        passes = -(-most // (share * 3 // 4))


def _all_passes(method: Method, conditions: Conditions, team: int, limit: float) -> Iterator[Passes]:
    """Those whose T^(m-1) alone is over the limit are left out, but for the last, which says what limit would do."""
    formed = cutting.row_bytes(method) * method.everything.first.size
    for units, band in cutting.finer_cuts(method, conditions.threads):
        fastest = cutting.fastest_passes(method, units)
        if method.split_invariant:  # as many for each worker
            fastest = min(len(units), -(-fastest // team) * team)
        for count in _pass_counts(len(units), fastest, fastest if conditions.reading is None else 1):
            if formed / count <= limit or count == len(units):
                yield Passes(method, units, band, cutting.into_passes(units, count), conditions.threads)


def _reduced_bytes(passes: Passes) -> int:
    return sum(unit.reduce.result for own in passes.costed for unit in own)


def in_one_process(name: str, method: Method, conditions: Conditions, limit: float) -> Iterator[Schedule]:
    """The fastest first."""
    problem, threads, reading = method.problem, conditions.threads, conditions.reading or 0
    keeps, source = conditions.in_place, memory.stored_bytes(problem.source, problem.source_dtype)
    for passes in _all_passes(method, conditions, 1, limit):
        count, units = len(passes.rows), sum(map(len, passes.costed))
        lanes = min(count, threads, -(-UNITS_TO_END_TOGETHER * threads * count // units))
        busy, reducing = -(-threads // lanes), sum(map(cutting.load, passes.costed))
        shapes: list[tuple[int, int | None]] = [(lanes, None)] * (_reduced_bytes(passes) <= UNGATED_BYTES)
        even = lanes == threads and count % lanes == 0  # so no thread is left to help with another's lane
        shapes += [(lanes, 1 if even else 2 * busy), (lanes, busy), (1, threads), (1, 1)]
        for (lanes, window), streams in itertools.product(dict.fromkeys(shapes), conditions.ways_to_read):
            each = schedule.reading_bytes(problem, conditions, streams, method.fetch_bytes)
            working = passes.working(list(range(count)), threads, lanes, window, each, keeps)
            idle = threads / min(threads, lanes * (window or threads))
            seconds = sum(passes.loads) + (idle - 1) * reducing
            dealt = [(None, own, window) for own in deal(passes.loads, [1] * lanes)]
            emit = functools.partial(passes.emit, dealt)
            if not streams:
                how, read = ("shared by the threads", 0) if conditions.reading is None else ("read once", source)
                emit = functools.partial(emit, 0, 0)
                yield Schedule(name, how, count, seconds + reading, memory.bound(working + read), emit)
                continue
            again = seconds + reading * count * problem.source.order
            how, by_panels = "read once for each pass and mode", functools.partial(emit, reading, 0)
            yield Schedule(name, how, count, again, memory.bound(working), by_panels, streams=True)
            for slabs in sweep.slab_counts(method) if lanes == 1 and not conditions.remote else ():
                each = schedule.reading_bytes(problem, conditions, False, 0)
                working = passes.working(list(range(count)), threads, lanes, window, each, keeps)
                peak = memory.bound(working + sweep.working_bytes(method, slabs, count))
                once = seconds + count * reading + sweep.extra_seconds(method, slabs)
                by_slabs = functools.partial(emit, reading, slabs)
                yield Schedule(name, "read once for each pass", count, once, peak, by_slabs, streams=True)


def on_each_worker(name: str, method: Method, conditions: Conditions, limit: float) -> Iterator[Schedule]:
    """The fastest first. Workers that could not hold A are left out, unless their tasks read it."""
    problem, speeds, reading = method.problem, conditions.speeds, conditions.reading or 0
    source, shares = memory.stored_bytes(problem.source, problem.source_dtype), conditions.shares
    for streams in conditions.ways_to_read:
        able = conditions.rooms > method.fixed_bytes + source * (not streams)
        # Of equal workers, those that hold most of A come first.
        team = [k for k in np.argsort(-shares, kind="stable").tolist() if able[k]]
        each = schedule.reading_bytes(problem, conditions, streams, method.fetch_bytes)
        for passes in _all_passes(method, conditions, len(team), min(limit, conditions.rooms.max())) if team else ():
            dealt = {team[k]: own for k, own in enumerate(deal(passes.loads, speeds[team].tolist())) if own}
            busy = np.isin(np.arange(len(speeds)), list(dealt))
            blocks = np.where(busy, source, shares) * (not streams)
            received, sent = (blocks - shares) * (not streams), shares * (len(dealt) - busy) * (not streams)
            rereading = reading * problem.source.order * streams
            longest = max(sum(passes.loads[k] + rereading for k in own) / speeds[w] for w, own in dealt.items())
            seconds = (longest + conditions.sending(sent, received)) * conditions.threads + reading * (not streams)
            for ahead in [None] * (_reduced_bytes(passes) <= UNGATED_BYTES_ON_A_CLUSTER) + [2, 1, 0]:
                lanes = [(w, own, None if ahead is None else ahead * int(speeds[w]) or 1) for w, own in dealt.items()]
                working, written = np.full(len(speeds), float(each)) * speeds * ~busy, np.zeros(len(speeds))
                for worker, own, window in lanes:
                    working[worker] = passes.working(own, int(speeds[worker]), 1, window, each, conditions.keeps)
                    written[worker] = sum(bands[0].write.result for k in own for bands in passes.steps[k].values())
                arriving = np.minimum(received, memory.MESSAGE_BYTES)
                held = schedule.on_workers(working + blocks + arriving + written * conditions.keeps, conditions)
                peak = memory.bound(working.sum() + blocks.sum() * (conditions.reading is not None))
                how = f"{'read by' if streams else 'copied to'} {len(dealt)} of the {len(speeds)} workers"
                emit = functools.partial(passes.emit, lanes, reading * streams, 0)
                slower = seconds * (speeds.max() if ahead == 0 else 1)
                yield Schedule(name, how, len(passes.rows), slower, peak, emit, streams, held, int(received.sum()))
