"""Draw a run: a row for each worker, a bar for each task in its team's rows, and a thin one for each transfer to it."""

from __future__ import annotations

import collections
import math
import os

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from blocksched.report.figures import TRANSFER, colour, new_figure, save_figure
from blocksched.report.records import process_of
from blocksched.report.summary import Summary
from blocksched.units import format_seconds

_MOST_OUTLINED = 400
"""In a row. More outlines would hide the bars."""

_MOST_LABELS = 24


def draw_timeline(summary: Summary, filename: str | os.PathLike[str] | None) -> Figure:
    count = len(summary.rows)
    figure = new_figure(10, min(12, 1.7 + 0.45 * count))
    axes = figure.subplots()
    tasks, received = collections.defaultdict(list), collections.defaultdict(list)
    for task in summary.tasks:
        for row in task.rows:
            tasks[row].append(task)
    for transfer in summary.transfers:
        received[transfer.target].append((transfer.start, transfer.stop - transfer.start))
    for row, name in enumerate(summary.rows):
        bars = [(task.start, task.seconds) for task in tasks[row]]
        colours = [colour(task.node.kind) for task in tasks[row]]
        outline = 0.4 if len(bars) < _MOST_OUTLINED else 0
        axes.broken_barh(bars, (row - 0.4, 0.7), facecolors=colours, edgecolor="white", linewidth=outline)
        axes.broken_barh(received[process_of(name)], (row + 0.32, 0.12), facecolors=TRANSFER)
    labelled = range(0, count, math.ceil(count / _MOST_LABELS))
    labels = [f"{summary.row_labels[row]}\n{summary.busy[row] / summary.elapsed:.0%} busy" for row in labelled]
    axes.set_yticks(labelled, labels, fontsize=9)
    axes.set(xlim=(0, summary.elapsed), ylim=(count - 0.5, -0.5), xlabel="seconds")
    axes.set_title(f"{summary.title} in {format_seconds(summary.elapsed)}", loc="left", pad=20)
    axes.annotate(summary.verdict, (0, 1), (0, 6), "axes fraction", "offset points", fontsize=9, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    handles = [Patch(color=colour(kind), label=kind) for kind in summary.kinds if kind != "gate"]
    if summary.transfers:
        handles.append(Patch(color=TRANSFER, label="transfer"))
    figure.legend(handles=handles, loc="outside right upper", frameon=False)
    return save_figure(figure, filename)
