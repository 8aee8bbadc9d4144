"""Record when and where tasks ran."""

from __future__ import annotations

import contextlib
import contextvars
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from blocksched.figures import PICTURES
from blocksched.graph import Key, Node, TaskGraph

FORMATS = (*PICTURES, ".html", ".json")
"""The endings that `Trace.visualize` takes."""


@dataclass(frozen=True)
class Record:
    """One task's run. `start` and `stop` are seconds since the epoch."""

    key: Key
    kind: str
    worker: str
    start: float
    stop: float
    flops: int
    estimated_seconds: float


@dataclass
class Trace:
    """The tasks that ran inside a ``with trace():`` block.

    Attributes
    ----------
    records : list
        For each task: `key`, `kind`, `worker`, `start`, `stop`, `flops` and `estimated_seconds`.
    """

    records: list[Record] = field(default_factory=list)

    def add(self, node: Node, worker: str, start: float, stop: float) -> None:
        self.records.append(Record(node.key, node.kind, worker, start, stop, node.flops, node.seconds))

    def visualize(self, filename: str | os.PathLike[str] | None = None) -> Any:
        """Draw a timeline for each worker.

        Parameters
        ----------
        filename : path, optional
            A ``.svg``, ``.png`` or ``.pdf`` file to write.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from blocksched.timeline import draw_timeline

        return draw_timeline(self.records, filename)


_active: contextvars.ContextVar[tuple[Trace, ...]] = contextvars.ContextVar("traces", default=())


def active() -> tuple[Trace, ...]:
    return _active.get()


@contextlib.contextmanager
def recorded_here(graph: TaskGraph, workers: int) -> Iterator[None]:
    """Surrounds a run in this process, whose tasks call `Trace.add` themselves."""
    yield


@contextlib.contextmanager
def trace() -> Iterator[Trace]:
    """Record the tasks of every run in a ``with`` block, on any scheduler.

    Runs started by ``dask.compute`` itself are not recorded; call the tensor's own `compute`.

    Yields
    ------
    Trace
    """
    recorded = Trace()
    token = _active.set((*_active.get(), recorded))
    try:
        yield recorded
    finally:
        _active.reset(token)
