"""Fill the active traces from a run on a cluster."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from blocksched.graph import Key, Node, TaskGraph, name_of
from blocksched.report import tracing
from blocksched.report.meter import metered
from blocksched.report.records import GraphRun, worker_name
from blocksched.run.waiting import worker_facts


def in_true_order(
    graph: TaskGraph, ran: Sequence[tuple[Key, str, int, float, float]]
) -> Iterator[tuple[Node, str, float, float]]:
    """The node, thread, start and stop of each task, given in the order in which they ended.

    Dask keeps correcting each worker's clock. That leaves a task's length right, but may put its start before the end
    of the task before it on that thread, or of one that it waited for. Such a task is moved just far enough.
    """
    thread_is_free: dict[str, float] = {}
    ended: dict[Key, float] = {}
    for key, address, thread, start, stop in ran:
        if key not in graph.nodes:
            continue
        node, worker = graph.nodes[key], worker_name(address, thread)
        earliest = max(start, thread_is_free.get(worker, start), *(ended.get(other, start) for other in node.waits_for))
        thread_is_free[worker] = ended[key] = earliest + (stop - start)
        yield node, worker, earliest, ended[key]


@contextlib.contextmanager
def recorded(client: Any, graph: TaskGraph, only: Sequence[str] | None = None) -> Iterator[None]:
    """Surrounds a run on the workers with the addresses `only`, or on all."""
    if not (traces := tracing.active()):
        yield
        return
    from blocksched.run.plugins import Recorder, installed

    recorder = Recorder(client, set(map(name_of, graph.nodes)))
    with installed(client, recorder) as ran, metered(client, only) as reading:
        yield
    if ran is None:
        warnings.warn(
            "blocktensor cannot trace this run, since the scheduler blocks run_function; "
            "take that out of its blocked-handlers, or use Dask's performance_report",
            stacklevel=1,
        )
        return
    threads = sum(worker["nthreads"] for worker in worker_facts(client, only).values())
    for trace in traces:
        first = len(trace.records)
        for task in in_true_order(graph, ran):
            trace.add(*task)
        own = range(first, len(trace.records))
        trace.add_run(GraphRun(graph.nodes, own, threads, graph.planned_memory, reading.workers))
