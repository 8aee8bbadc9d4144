"""Draw a trace: a row for each worker, a bar for each task."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from matplotlib.patches import Patch

from blocksched.figures import colour, new_figure, save_figure
from blocksched.tracing import Record
from blocksched.units import format_seconds


def draw_timeline(records: Sequence[Record], filename: str | os.PathLike[str] | None) -> Any:
    if not records:
        raise ValueError("the trace is empty; compute something inside the `with trace():` block")
    workers = sorted({record.worker for record in records})
    begin, end = min(record.start for record in records), max(record.stop for record in records)
    span = max(end - begin, 1e-9)
    figure = new_figure(10, min(12, 1.5 + 0.45 * len(workers)))
    axes, labels = figure.subplots(), []
    for row, worker in enumerate(workers):
        own = [record for record in records if record.worker == worker]
        bars = [(record.start - begin, record.stop - record.start) for record in own]
        colours = [colour(record.kind) for record in own]
        outline = 0.4 if len(own) < 400 else 0
        axes.broken_barh(bars, (row - 0.4, 0.8), facecolors=colours, edgecolor="white", linewidth=outline)
        labels.append(f"worker {row}\n{sum(length for _, length in bars) / span:.0%} busy")
    axes.set_yticks(range(len(workers)), labels, fontsize=9)
    axes.set(xlim=(0, span), ylim=(len(workers) - 0.5, -0.5), xlabel="seconds")
    axes.set_title(f"{len(records):,} tasks in {format_seconds(span)}", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    kinds = dict.fromkeys(record.kind for record in sorted(records, key=lambda record: record.start))
    handles = [Patch(color=colour(kind), label=kind) for kind in kinds if kind != "gate"]
    figure.legend(handles=handles, loc="outside right upper", frameon=False)
    return save_figure(figure, filename)
