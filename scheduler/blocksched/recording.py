"""Fill the active traces from a run on a cluster."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from blocksched import tracing
from blocksched.graph import TaskGraph
from blocksched.meter import metered
from blocksched.records import Run, worker_name

_STREAM_LENGTH = "distributed.scheduler.dashboard.tasks.task-stream-length"


@contextlib.contextmanager
def recorded(client: Any, graph: TaskGraph, only: Sequence[str] | None = None) -> Iterator[None]:
    """Surrounds a run on the workers with the addresses `only`, or on all."""
    if not (traces := tracing.active()):
        yield
        return
    import dask
    from distributed import get_task_stream

    with get_task_stream(client) as stream, metered(client, only) as reading:
        yield
    if len(stream.data) >= dask.config.get(_STREAM_LENGTH):
        warnings.warn(f"the trace may lack the earliest tasks; raise the Dask setting {_STREAM_LENGTH}", stacklevel=1)
    ran = [
        (graph.nodes[task["key"]], worker_name(task["worker"], task["thread"]), span["start"], span["stop"])
        for task in stream.data
        if task["key"] in graph.nodes
        for span in task["startstops"]
        if span["action"] == "compute"
    ]
    threads = sum(count for address, count in client.nthreads().items() if only is None or address in only)
    for trace in traces:
        first = len(trace.records)
        for task in ran:
            trace.add(*task)
        trace.add_run(
            Run(graph.nodes, range(first, len(trace.records)), threads, graph.planned_memory, reading.workers)
        )
