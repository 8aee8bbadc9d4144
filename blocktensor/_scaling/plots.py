"""Plot the rows of scaling experiments."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from blocksched.report.figures import new_figure, save_figure
from blocktensor._scaling.cases import PAPER_EXPERIMENTS, Row

_COLOURS = {
    "threads": "#1f6fb2",
    "processes": "#d9822b",
    "panels": "#d9822b",
    "packed": "#1f6fb2",
    "onepass": "#2e8b57",
}
_CLUSTERS = ("#2e8b57", "#7b4fb0", "#8c564b")
_GREY = "#6b7680"
_VARIED = {"order": "order", "dimension": "n", "block-size-5": "block_size", "block-size-3": "block_size"}
_SYMBOLS = {"order": "order m", "n": "dimension n", "block_size": "block size b", "workers": "workers"}


def _line(axes: Any, rows: Sequence[Row], x: str, y: str, **looks: Any) -> None:
    points = {getattr(row, x): getattr(row, y) for row in rows if getattr(row, y) is not None}
    if points:
        axes.plot(list(points), list(points.values()), **{"marker": "o", "markersize": 4} | looks)


def _times(axes: Any, rows: Sequence[Row], x: str, name: str, colour: str) -> None:
    _line(axes, rows, x, "seconds", color=colour, label=name)
    if spread := [(getattr(row, x), row.min_seconds, row.max_seconds) for row in rows if row.min_seconds]:
        axes.vlines(*zip(*spread, strict=True), color=colour)


def _finish(axes: Any, rows: Sequence[Row], x: str, label: str, log: bool) -> None:
    """Set the scales, ticks and labels. `x` is the field of the rows that varies; `label` and `log` are for y."""
    ticks = sorted({getattr(row, x) for row in rows})
    if ticks and ticks[-1] >= 8 * ticks[0] and x != "n":
        axes.set_xscale("log")
    axes.set_xticks(ticks, map(str, ticks), fontsize=8 if len(ticks) > 8 else 10)
    axes.set_xticks([], minor=True)
    if log and axes.lines:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(bottom=0)
    axes.set(xlabel=_SYMBOLS[x], ylabel=label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _against_dense(figure: Any, rows: Sequence[Row], x: str) -> None:
    time, speedup, storage = figure.subplots(1, 3)
    _line(time, rows, x, "dense_seconds", color=_GREY, label="dense")
    for method in dict.fromkeys(row.method for row in rows):
        own, colour = [row for row in rows if row.method == method], _COLOURS.get(method, _CLUSTERS[1])
        _times(time, own, x, method, colour)
        _line(speedup, own, x, "speedup", color=colour, label=method)
        _line(speedup, own, x, "model_speedup", color=colour, linestyle=":", marker="", label=f"{method}, flop model")
    speedup.axhline(1, color="black", linewidth=0.8)
    _line(storage, rows, x, "storage_saving", color=_GREY)
    for axes, label in ((time, "seconds"), (speedup, "times faster than dense"), (storage, "times smaller than dense")):
        _finish(axes, rows, x, label, log=True)


def _over_workers(figure: Any, rows: Sequence[Row], simulated: bool) -> None:
    time, speedup, moved, *peak = figure.subplots(1, 3 if simulated else 4)
    others = itertools.cycle(_CLUSTERS)
    for scheduler in dict.fromkeys(row.scheduler for row in rows):
        own, colour = [row for row in rows if row.scheduler == scheduler], _COLOURS.get(scheduler) or next(others)
        _times(time, own, "workers", scheduler, colour)
        _line(speedup, own, "workers", "speedup", color=colour, label=scheduler)
        _line(moved, own, "workers", "bytes_moved", color=colour)
        if points := [(row.workers, size) for row in own for size in row.resident_peaks]:
            peak[0].plot(*zip(*points, strict=True), "o", markersize=4, alpha=0.7, color=colour)
    _line(speedup, rows, "workers", "workers", color=_GREY, linestyle="--", marker="", label="ideal")
    if simulated:
        _line(speedup, rows, "workers", "model_speedup", color=_GREY, linestyle=":", marker="", label="critical path")
    prefix = "simulated " if simulated else ""
    _finish(time, rows, "workers", f"{prefix}seconds", log=simulated)
    _finish(speedup, rows, "workers", f"{prefix}speed-up over one worker", log=simulated)
    for axes, label in zip((moved, *peak), ("moved between workers", "peak of each process"), strict=False):
        _finish(axes, rows, "workers", prefix + label, log=False)
        axes.set_ylim(top=max(1e3, 1.08 * axes.dataLim.y1))
        axes.yaxis.set_major_formatter(EngFormatter("B"))


def draw_experiment(figure: Any, all_rows: Sequence[Row], title: str) -> None:
    """Into a figure or a subfigure."""
    rows = [row for row in all_rows if row.seconds and row.simulation_error is None]
    experiment = rows[0].experiment
    fixed: dict[str, set[Any]] = {
        "m": {r.order for r in rows},
        "n = p": {r.n for r in rows},
        "b": {r.block_size for r in rows},
    }
    facts = ", ".join(f"{name} = {values.pop()}" for name, values in fixed.items() if len(values) == 1)
    if experiment in PAPER_EXPERIMENTS:
        _against_dense(figure, rows, _VARIED[experiment])
    else:
        _over_workers(figure, rows, experiment == "simulated")
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines if line.get_label()[0] != "_"}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines), frameon=False, fontsize=9)
    checks = [
        f"{r.scheduler} x{r.workers} {r.simulation_error:+.0%}" for r in all_rows if r.simulation_error is not None
    ]
    below = f"\n{rows[0].note}; error against measured runs: {', '.join(checks[:6])}" if checks else ""
    figure.suptitle(f"{title} ({facts}){below}", x=0.01, ha="left", fontsize=11)


def draw(experiments: Mapping[str, Sequence[Row]], filename: str | os.PathLike[str] | None) -> Figure:
    """One below the other, each under its title."""
    figure = new_figure(11, 3.9 * len(experiments))
    parts = figure.subfigures(len(experiments), squeeze=False).flat
    for part, (title, rows) in zip(parts, experiments.items(), strict=True):
        draw_experiment(part, rows, title)
    return save_figure(figure, filename)
