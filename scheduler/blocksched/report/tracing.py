"""Record when and where tasks ran."""

from __future__ import annotations

import contextlib
import contextvars
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from blocksched.graph import Node, TaskGraph
from blocksched.report import cards
from blocksched.report.chrome_trace import write_chrome_trace
from blocksched.report.figures import PICTURES, suffix_of
from blocksched.report.meter import Sampler
from blocksched.report.pages import Page, run_page
from blocksched.report.records import HERE, GraphRun, Record
from blocksched.report.summary import KIND_COLUMNS, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (*PICTURES, ".html", ".json")
"""The endings that `Trace.visualize` takes."""


@dataclass(repr=False)
class Trace:
    """The tasks that ran inside a ``with trace():`` block. Print it for a summary, with what bounded the run.

    Attributes
    ----------
    records : list
        For each task: `key`, `kind`, `worker`, `start`, `stop`, `flops`, `estimated_seconds`, and the `threads` of
        its team.
    """

    records: list[Record] = field(default_factory=list)
    _runs: list[GraphRun] = field(default_factory=list, init=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release have records alone."""
        vars(self).update({"_runs": []} | state)

    def add(self, node: Node, worker: str, start: float, stop: float) -> None:
        record = Record(node.key, node.kind, worker, start, stop, node.flops, node.elapsed_seconds, node.threads)
        self.records.append(record)

    def add_run(self, run: GraphRun) -> None:
        self._runs.append(run)

    def __repr__(self) -> str:
        if not self.records:
            return "<Trace of no tasks>"
        summary = Summary(self.records, self._runs)
        lines = [f"  {name:<19}{text}" for name, text in summary.facts.items()]
        return "\n".join([f"Trace of {summary.title}", *lines, summary.verdict])

    def _repr_html_(self) -> str:
        if not self.records:
            return cards.card("Trace of no tasks")
        summary = Summary(self.records, self._runs)
        parts = cards.facts(summary.facts), cards.table(KIND_COLUMNS, summary.kind_rows)
        return cards.card(f"Trace of {summary.title}", *parts, note=summary.verdict)

    def visualize(self, filename: str | os.PathLike[str] | None = None) -> Figure | Page | None:
        """Draw a timeline for each worker, or write the run as a page or for Perfetto.

        Parameters
        ----------
        filename : path, optional
            Ends in ``.svg``, ``.png`` or ``.pdf`` for a picture. ``.html`` gives a page to explore, with
            transfers, memory and rates, which needs no network. ``.json`` gives the Chrome trace format.

        Returns
        -------
        matplotlib.figure.Figure for a picture, the page for HTML, or None for JSON
            A notebook shows the first two.
        """
        suffix = None if filename is None else suffix_of(filename, FORMATS)
        if not self.records:
            raise ValueError("the trace is empty; compute something inside the `with trace():` block")
        summary = Summary(self.records, self._runs)
        if filename is None or suffix in PICTURES:
            from blocksched.report.timeline import draw_timeline

            return draw_timeline(summary, filename)
        if suffix == ".html":
            return run_page(summary, filename)
        write_chrome_trace(summary, filename)
        return None


_active: contextvars.ContextVar[tuple[Trace, ...]] = contextvars.ContextVar("traces", default=())


def active() -> tuple[Trace, ...]:
    return _active.get()


@contextlib.contextmanager
def recorded_here(graph: TaskGraph, workers: int) -> Iterator[None]:
    """Surrounds a run in this process, whose tasks call `Trace.add` themselves."""
    if not (traces := active()):
        yield
        return
    inputs = sum(graph.nodes[key].bytes for key in graph.data if key in graph.nodes)
    firsts, sampler = [len(trace.records) for trace in traces], Sampler()
    try:
        yield
    finally:
        usage = {HERE: sampler.stop()}
        for trace, first in zip(traces, firsts, strict=True):
            own = range(first, len(trace.records))
            trace.add_run(GraphRun(graph.nodes, own, workers, graph.planned_memory, usage, inputs))


@contextlib.contextmanager
def trace() -> Iterator[Trace]:
    """Record the tasks, transfers and memory of every run in a ``with`` block, on any scheduler.

    Runs started by ``dask.compute`` itself are not recorded; call the tensor's own `compute`.

    Yields
    ------
    Trace

    See Also
    --------
    plan, scaling

    Examples
    --------
    >>> with trace() as run:
    ...     A = random(order=3, dim=20, lazy=True).compute()
    >>> {record.kind for record in run.records}
    {'input'}
    """
    recorded = Trace()
    token = _active.set((*_active.get(), recorded))
    try:
        yield recorded
    finally:
        _active.reset(token)
