"""Fill the active traces from a run on a cluster."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from blocksched.graph import TaskGraph, name_of
from blocksched.report import tracing
from blocksched.report.meter import metered
from blocksched.report.records import GraphRun, worker_name
from blocksched.run.waiting import worker_facts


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
        for key, address, thread, start, stop in ran:
            if key in graph.nodes:
                trace.add(graph.nodes[key], worker_name(address, thread), start, stop)
        own = range(first, len(trace.records))
        trace.add_run(GraphRun(graph.nodes, own, threads, graph.planned_memory, reading.workers))
