"""Fill the active traces from a run on a cluster."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from blocksched import tracing
from blocksched.graph import TaskGraph


@contextlib.contextmanager
def recorded(client: Any, graph: TaskGraph, only: Sequence[str] | None = None) -> Iterator[None]:
    if not (traces := tracing.active()):
        yield
        return
    from distributed import get_task_stream

    with get_task_stream(client) as stream:
        yield
    for task in stream.data:
        for span in task["startstops"] if task["key"] in graph.nodes else ():
            for trace in traces if span["action"] == "compute" else ():
                worker = f"{task['worker']} thread {task['thread']}"
                trace.add(graph.nodes[task["key"]], worker, span["start"], span["stop"])
