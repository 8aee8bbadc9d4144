"""Where a traced run's time went, and what bounded it."""

from __future__ import annotations

import bisect
import collections
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from blocksched.graph import Key, Node
from blocksched.report.meter import Sample, Transfer
from blocksched.report.records import HERE, GraphRun, Record, helper_name, process_of
from blocksched.units import counted, format_bytes, format_flops, format_seconds

KIND_COLUMNS = ("kind", "tasks", "time", "share", "flops", "Gflop/s a worker")

_UNEVEN = 1.25
"""Some worker is always the busiest. It is blamed only for this much more than the work or the chain explains."""
_CHAIN_EXCESS = 1.1
"""One chain of tasks that each have all threads is as long as the work. It is blamed only if it is this much longer."""


class TimedTask(NamedTuple):
    """Times are seconds from the start of the trace. `needs` and `after` are positions among the tasks."""

    node: Node
    row: int
    start: float
    stop: float
    needs: tuple[int, ...]
    after: tuple[int, ...]
    helpers: tuple[int, ...] = ()
    """The other rows of its team."""

    @property
    def rows(self) -> tuple[int, ...]:
        return self.row, *self.helpers

    @property
    def work(self) -> float:
        """The seconds for which it held its team's threads, whether or not all had a turn."""
        return self.seconds * len(self.rows)

    @property
    def seconds(self) -> float:
        return self.stop - self.start


class KindTotal(NamedTuple):
    """Of all tasks of one kind."""

    tasks: int
    seconds: float
    flops: int


class Summary:
    """A row is a thread that ran tasks. Tasks are in an order in which they can run, and runs follow each other."""

    def __init__(self, records: Sequence[Record], runs: Sequence[GraphRun]) -> None:
        grouped = list(_by_run(records, runs))
        self.runs = [run for run, _ in grouped]
        self.rows = sorted(_row_names(records), key=lambda name: (process_of(name), len(name), name))
        self.processes = sorted({*map(process_of, self.rows), *(name for run in self.runs for name in run.usage)})
        # Threads of successive runs may differ, so the rows can outnumber the workers.
        self.workers = max(max(run.workers, len({record.worker for record in own})) for run, own in grouped)
        times = [time for record in records for time in (record.start, record.stop)]
        times += (usage.samples[k].time for run in self.runs for usage in run.usage.values() for k in (0, -1))
        self._began = min(times)
        self.elapsed = max(max(times) - self._began, 1e-9)  # never 0, since shares are divided by it
        self.tasks: list[TimedTask] = []
        self.critical: list[int] = []
        """The positions among `tasks` of those on each run's critical path."""
        self.outside = self.elapsed
        """Seconds before a run's first task, after its last, and between runs."""
        self._row_of = {name: row for row, name in enumerate(self.rows)}
        for run, own in grouped:
            self._add(run, own)
        self._seat_helpers()
        self.work = sum(task.work for task in self.tasks)
        self.critical_seconds = sum(self.tasks[k].seconds for k in self.critical)

    def _add(self, run: GraphRun, records: Sequence[Record]) -> None:
        order = {key: k for k, key in enumerate(run.nodes)}
        first = len(self.tasks)
        position: dict[Key, int] = {}
        for record in sorted(records, key=lambda record: (order.get(record.key, len(order)), record.start)):
            node = run.nodes.get(record.key) or Node(
                record.key, record.kind, flops=record.flops, threads=record.threads
            )
            needs = tuple(position[key] for key in node.needs if key in position)
            after = tuple(position[key] for key in node.after if key in position)
            times = record.start - self._began, record.stop - self._began
            position[record.key] = len(self.tasks)
            self.tasks.append(TimedTask(node, self._row_of[record.worker], *times, needs, after))
        self.critical += _longest_chain(self.tasks, first)
        span = max(record.stop for record in records) - min(record.start for record in records)
        self.outside = max(0.0, self.outside - span)

    def _seat_helpers(self) -> None:
        """Threads are not told apart within a team, so a task is given any rows of its process that are free then."""
        if all(task.node.threads == 1 for task in self.tasks):
            return
        process = list(map(process_of, self.rows))
        spans: list[list[tuple[float, float]]] = [[] for _ in self.rows]
        for task in self.tasks:
            bisect.insort(spans[task.row], (task.start, task.stop))
        rows_of = {name: [row for row, own in enumerate(process) if own == name] for name in set(process)}
        for k, task in enumerate(self.tasks):
            free = (row for row in rows_of[process[task.row]] if row != task.row and _is_free(spans[row], task))
            helpers = tuple(itertools.islice(free, task.node.threads - 1))
            for row in helpers:
                bisect.insort(spans[row], (task.start, task.stop))
            self.tasks[k] = task._replace(helpers=helpers)

    @functools.cached_property
    def process_labels(self) -> dict[str, str]:
        """A cluster's workers are numbered in the order of their addresses, as in a picture of the graph."""
        workers = [name for name in self.processes if name != HERE]
        return {HERE: HERE} | {name: f"worker {number}" for number, name in enumerate(workers)}

    @functools.cached_property
    def row_labels(self) -> list[str]:
        """In a run with no cluster, the threads are the workers."""
        if self.processes == [HERE]:
            return [f"worker {row}" for row in range(len(self.rows))]
        labels = []
        for process, rows in itertools.groupby(self.rows, process_of):
            label, count = self.process_labels[process], len(list(rows))
            labels += [label] if count == 1 else [f"{label}, thread {number}" for number in range(count)]
        return labels

    @functools.cached_property
    def busy(self) -> list[float]:
        """Seconds of work in each row."""
        seconds = [0.0] * len(self.rows)
        for task in self.tasks:
            for row in task.rows:
                seconds[row] += task.seconds
        return seconds

    @functools.cached_property
    def transfers(self) -> list[Transfer]:
        return [
            transfer._replace(start=transfer.start - self._began, stop=transfer.stop - self._began)
            for run in self.runs
            for usage in run.usage.values()
            for transfer in usage.transfers
        ]

    @functools.cached_property
    def transfer_wait(self) -> float:
        """Seconds, summed over the rows, in which a row was idle while its process was receiving."""
        process = [process_of(name) for name in self.rows]
        if not self.transfers:
            return 0.0
        # By process: a time, the change in its idle rows, and the change in the transfers that it is receiving.
        changes: dict[str, list[tuple[float, int, int]]] = collections.defaultdict(list)
        for transfer in self.transfers:
            changes[transfer.target] += (transfer.start, 0, 1), (transfer.stop, 0, -1)
        for task in self.tasks:
            changes[process[task.row]] += (task.start, -len(task.rows), 0), (task.stop, len(task.rows), 0)
        waited = 0.0
        for name, rows in collections.Counter(process).items():
            last, idle, receiving = 0.0, rows, 0
            for time, idle_change, receiving_change in sorted(changes[name]):
                if receiving > 0 and idle > 0:
                    waited += (time - last) * idle
                last = time
                idle += idle_change
                receiving += receiving_change
        return waited

    @functools.cached_property
    def memory(self) -> dict[str, list[Sample]]:
        """By process. Resident bytes leave out what it held at the start of a run besides data, as a plan does."""
        series: dict[str, list[Sample]] = {}
        for run in self.runs:
            for name, usage in run.usage.items():
                baseline = usage.samples[0].resident - usage.samples[0].managed - run.inputs
                own = series.setdefault(name, [])
                for time, resident, managed in usage.samples:
                    latest = own[-1].time if own else 0.0  # a worker's clock may be corrected between runs
                    own.append(Sample(max(latest, time - self._began), max(0, resident - baseline), managed))
        return series

    @property
    def planned_memory(self) -> int:
        return max(run.planned_memory for run in self.runs)

    @functools.cached_property
    def kinds(self) -> dict[str, KindTotal]:
        totals: dict[str, KindTotal] = {}
        for task in self.tasks:
            count, seconds, flops = totals.get(task.node.kind, (0, 0.0, 0))
            totals[task.node.kind] = KindTotal(count + 1, seconds + task.work, flops + task.node.flops)
        return totals

    @property
    def kind_rows(self) -> list[list[str]]:
        """The lines of a table with the header `KIND_COLUMNS`."""
        lines = []
        for kind, (count, seconds, flops) in self.kinds.items():
            share = seconds / (self.work or 1)
            speed = [format_flops(flops), f"{flops / seconds / 1e9:.3g}"] if flops and seconds else ["", ""]
            lines.append([kind, f"{count:,}", format_seconds(seconds), f"{share:.0%}", *speed])
        return lines

    @property
    def title(self) -> str:
        runs = f" of {len(self.runs):,} runs" if len(self.runs) > 1 else ""
        return f"{counted(len(self.tasks), 'task')}{runs} on {counted(self.workers, 'worker')}"

    @property
    def bounds(self) -> dict[str, float]:
        """The elapsed seconds, and two that no schedule of the same tasks could beat."""
        return {
            "elapsed": self.elapsed,
            "work over workers": self.work / self.workers,
            "critical path": self.critical_seconds,
        }

    @property
    def facts(self) -> dict[str, str]:
        facts = {name: format_seconds(seconds) for name, seconds in self.bounds.items()}
        facts["critical path"] += f", in {counted(len(self.critical), 'task')}"
        if (team := max(task.node.threads for task in self.tasks)) > 1:
            facts["teams"] = f"up to {team} threads for a task"
        if flops := sum(flops for _, _, flops in self.kinds.values()):
            facts["flops"] = f"{format_flops(flops)}, at {flops / self.elapsed / 1e9:.3g} Gflop/s in all"
        usages = [usage for run in self.runs for name, usage in run.usage.items() if name != HERE]
        if usages:
            moved = format_bytes(sum(usage.received for usage in usages))
            facts["bytes moved"] = f"{moved}, in {counted(len(self.transfers), 'transfer')}"
        if self.memory:
            peak = max(max(own.resident, own.managed) for samples in self.memory.values() for own in samples)
            facts["peak memory"] = format_bytes(peak)
            if usages:
                facts["peak memory"] += " on one worker"
            if self.planned_memory > 0:
                facts["peak memory"] += f", of {format_bytes(self.planned_memory)} planned"
        if spilled := sum(usage.spilled for usage in usages):
            facts["spilled to disk"] = format_bytes(spilled)
        return facts

    @property
    def verdict(self) -> str:
        """Names the largest of four parts of the elapsed time: computing, transfers, the caller, and the rest."""
        even, chain, busiest = self.work / self.workers, self.critical_seconds, max(self.busy)
        if busiest > _UNEVEN * max(even, chain):
            computing = busiest, "uneven load: the busiest worker computed for {} of the time, and the others for less"
        elif chain > _CHAIN_EXCESS * even and self.workers > 1:
            computing = chain, "the critical path: one chain of tasks took {} of the time, whatever the workers"
        else:
            kind = max(self.kinds, key=lambda kind: self.kinds[kind].seconds)
            computing = even, f"the work: the workers computed for {{}} of the time, longest in {kind} tasks"
        parts = [
            computing,
            (self.transfer_wait / self.workers, "transfers: the workers waited for data for {} of the time"),
            (self.outside, "the caller: {} of the time went before and after the tasks, as on inputs and results"),
        ]
        rest = self.elapsed - sum(seconds for seconds, _ in parts)
        parts.append((rest, "scheduling: for {} of the time the workers had no task to run"))
        seconds, words = max(parts)
        share = f"{min(1, seconds / self.elapsed):.0%}"
        return f"Bounded by {words.replace('{}', share, 1)}."


def _row_names(records: Sequence[Record]) -> set[str]:
    """The threads that ran tasks, and as many more as the teams of each process had at once."""
    names = {record.worker for record in records}
    changes: dict[str, list[tuple[float, int]]] = collections.defaultdict(list)
    for record in records:
        if record.threads > 1:
            changes[process_of(record.worker)] += (record.start, record.threads), (record.stop, -record.threads)
    for process, own in changes.items():
        needed = max(itertools.accumulate(change for _, change in sorted(own)))
        seen = sum(1 for name in names if process_of(name) == process)
        names |= {helper_name(process, number) for number in range(seen, needed)}
    return names


def _is_free(spans: Sequence[tuple[float, float]], task: TimedTask) -> bool:
    """Whether none of a row's sorted spans lies across the middle of the task."""
    middle = (task.start + task.stop) / 2
    before = bisect.bisect(spans, (middle, middle))
    return before == 0 or spans[before - 1][1] <= middle


def _by_run(records: Sequence[Record], runs: Sequence[GraphRun]) -> Iterator[tuple[GraphRun, list[Record]]]:
    """Each record goes to one run. Those of none, as in a Trace made from a list, form a run of their own."""
    left = dict(enumerate(records))
    for run in (*runs, GraphRun({}, range(len(records)), 1)):
        if own := [left.pop(k) for k in run.records if k in left]:
            yield run, own


def _longest_chain(tasks: Sequence[TimedTask], first: int) -> list[int]:
    """Among the tasks from `first` on, by their measured seconds."""
    finish: dict[int, float] = {-1: 0.0}  # -1 stands before the tasks that wait for none
    previous: dict[int, int] = {}
    for k in range(first, len(tasks)):
        previous[k] = max(tasks[k].needs + tasks[k].after, key=finish.__getitem__, default=-1)
        finish[k] = finish[previous[k]] + tasks[k].seconds
    chain = [max(previous, key=finish.__getitem__)]
    while previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return chain[::-1]
