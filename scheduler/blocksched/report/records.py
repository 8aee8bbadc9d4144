"""What a trace keeps of tasks and of runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from blocksched.graph import Key, Node
from blocksched.report.meter import Usage

HERE = "this process"
"""The name of the caller's own process, beside the addresses of a cluster's workers."""
_THREAD = " thread "


@dataclass(frozen=True)
class Record:
    """One task's run. `start` and `stop` are seconds since the epoch, and `threads` is the size of its team."""

    key: Key
    kind: str
    worker: str
    start: float
    stop: float
    flops: int
    estimated_seconds: float
    threads: int = 1


@dataclass(frozen=True)
class GraphRun:
    """One graph's run. It holds none of the graph's data, so that a trace keeps no tensor alive."""

    nodes: Mapping[Key, Node]
    records: range
    """Positions among the trace's records."""
    workers: int
    """How many threads it had."""
    planned_memory: int = 0
    usage: Mapping[str, Usage] = field(default_factory=dict)
    """By process."""
    inputs: int = 0
    """Bytes of data that the caller's process held at the start, if the tasks ran there."""


Run = GraphRun  # its name in traces that earlier releases pickled


def worker_name(address: str, thread: int) -> str:
    return f"{address}{_THREAD}{thread}"


def helper_name(process: str, number: int) -> str:
    """For a thread that is seen only in the teams of others."""
    return f"helper {number}" if process == HERE else f"{process}{_THREAD}for teams {number}"


def process_of(worker: str) -> str:
    address, found, _ = worker.partition(_THREAD)
    return address if found else HERE
