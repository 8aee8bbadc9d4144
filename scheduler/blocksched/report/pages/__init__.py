"""Write a graph or a run as one HTML file that needs no network.

Python packs the tasks into lists, and graph.js or run.js draws them. Text reaches a page either escaped or
inside the packed data, which the scripts set only as text.
"""

from __future__ import annotations

import base64
import gzip
import heapq
import itertools
import json
import math
import os
import string
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib import resources
from typing import Any

from blocksched.atomic import replacing
from blocksched.graph import Key, Node, TaskGraph
from blocksched.report import cards
from blocksched.report.analysis import bytes_fetched, bytes_sent
from blocksched.report.arrangement import Arrangement, Section, arrange
from blocksched.report.figures import CRITICAL, TRANSFER, colour
from blocksched.report.meter import Sample
from blocksched.report.records import HERE, process_of
from blocksched.report.summary import KIND_COLUMNS, Summary
from blocksched.units import format_seconds

# With these, a page of 100,000 tasks and a million edges stays under 5 MB.
_MOST_TRANSFERS = 20_000
_MOST_SAMPLES = 16_000
_DIGITS = 4


@dataclass(frozen=True)
class Page:
    """A page that was written to `filename`. A notebook shows it in a frame."""

    filename: str
    html: str

    def __repr__(self) -> str:
        return f"<Page {self.filename}>"

    def _repr_html_(self) -> str:
        looks = "width:100%;height:680px;border:1px solid #ccd3da"
        return f'<iframe sandbox="allow-scripts" style="{looks}" srcdoc="{escape(self.html)}"></iframe>'


def graph_page(graph: TaskGraph, filename: str | os.PathLike[str], title: str) -> Page:
    nodes = list(graph.nodes.values())
    position = {key: k for k, key in enumerate(graph.nodes)}
    table, sent = arrange(graph), bytes_sent(graph)
    data = _task_facts(nodes) | {
        "worker": [None if node.worker is None else int(node.worker) for node in nodes],
        "microseconds": [round(node.seconds * 1e6) for node in nodes],
        "needs": [_steps(map(position.__getitem__, node.needs)) for node in nodes],
        "after": [_steps(map(position.__getitem__, node.after)) for node in nodes],
        "layers": [_steps(position[node.key] for node in layer) for layer in table.layers],
        "fetched": [int(bytes_fetched(graph, layer)) for layer in table.layers],
        "sent": [int(sum(sent[node.key] for node in layer)) for layer in table.layers],
        "sections": [_section(table, section, position) for section in table.sections],
        "sharedSection": _section(table, table.shared_section, position),
        "sharedLayers": sorted(table.shared_layers),
        "isSmall": table.is_small,
        "critical": [position[key] for key in table.critical_path],
        "criticalShares": [round(float(share), _DIGITS) for share in table.critical_shares],
        "showsCriticalPath": table.shows_critical_path,
    }
    work = sum(node.seconds for node in nodes)
    lead = f"About {format_seconds(work)} of work, and {format_seconds(table.critical_seconds)} on the critical path."
    return _write("graph", filename, data, title, lead)


def _section(table: Arrangement, section: Section, position: dict[Key, int]) -> dict[str, Any]:
    columns = [
        {
            "title": column.title,
            "mostBoxes": table.most_boxes_in(column),
            "cells": [_steps(position[node.key] for node in cell) for cell in column.cells],
        }
        for column in section.columns
    ]
    return {"title": section.title, "note": section.note, "columns": columns}


def run_page(summary: Summary, filename: str | os.PathLike[str]) -> Page:
    tasks, process = summary.tasks, {name: k for k, name in enumerate(summary.processes)}
    transfers = sorted(heapq.nlargest(_MOST_TRANSFERS, summary.transfers, key=lambda t: t.stop - t.start))
    labels = summary.process_labels
    bins = _MOST_SAMPLES // max(8, len(summary.memory))  # even one process needs no more than a screen can show
    data = _task_facts([task.node for task in tasks]) | {
        "elapsed": summary.elapsed,
        "row": [task.row for task in tasks],
        "helpers": [_steps(task.helpers) for task in tasks],
        **_spans(tasks),
        "needs": [_steps(task.needs) for task in tasks],
        "after": [_steps(task.after) for task in tasks],
        "critical": summary.critical,
        "rows": [
            {"name": label, "process": process[process_of(name)], "busy": busy}
            for name, label, busy in zip(summary.rows, summary.row_labels, summary.busy, strict=True)
        ],
        "processes": [labels[name] for name in summary.processes],
        "addresses": ["" if name == HERE else name for name in summary.processes],
        "transfers": _spans(transfers)
        | {
            "source": [labels.get(transfer.source, transfer.source) for transfer in transfers],
            "target": [process[transfer.target] for transfer in transfers],
            "bytes": [_rounded(transfer.bytes) for transfer in transfers],
        },
        "memory": [
            {"process": process[name], "managed": name != HERE, "samples": _peaks(own, bins)}
            for name, own in summary.memory.items()
        ],
        "plannedMemory": int(summary.planned_memory),
        "bounds": summary.bounds,
        "rates": {kind: flops / seconds for kind, (_, seconds, flops) in summary.kinds.items() if flops and seconds},
    }
    facts = {name: text for name, text in summary.facts.items() if name not in summary.bounds}
    if len(transfers) < len(summary.transfers):
        facts["transfers drawn"] = f"the longest {len(transfers):,}"
    tables = {"facts": cards.facts(facts), "kinds": cards.table(KIND_COLUMNS, summary.kind_rows)}
    return _write("run", filename, data, f"Run of {summary.title}", summary.verdict, **tables)


def _task_facts(nodes: Sequence[Node]) -> dict[str, Any]:
    """For each fact, a list with an item for each task; and the colours to draw them in."""
    facts = {name: [getattr(node, name) for node in nodes] for name in ("kind", "layer", "index", "stage", "threads")}
    facts |= {name: [_rounded(getattr(node, name)) for node in nodes] for name in ("flops", "bytes")}
    fills = {kind: colour(kind) for kind in dict.fromkeys(facts["kind"])}
    return facts | {"colours": {"kinds": fills, "critical": CRITICAL, "transfer": TRANSFER}}


def _rounded(count: int) -> int:
    """To a few leading digits, which compress well."""
    return round(int(count), _DIGITS - len(str(count)))


def _steps(positions: Iterable[int]) -> list[int]:
    """Differences between sorted positions. They repeat, and so compress to a few bits each."""
    return [b - a for a, b in itertools.pairwise([0, *sorted(positions)])]


def _spans(spans: Sequence[Any]) -> dict[str, list[int]]:
    """In microseconds."""
    return {
        "start": [round(span.start * 1e6) for span in spans],
        "length": [round((span.stop - span.start) * 1e6) for span in spans],
    }


def _peaks(samples: Sequence[Sample], most: int) -> list[list[int]]:
    """At most so many samples, each the highest of those it stands for, in microseconds and kilobytes."""
    step = math.ceil(len(samples) / max(2, most))
    merged = (map(max, zip(*samples[at : at + step], strict=True)) for at in range(0, len(samples), step))
    return [[round(time * 1e6), round(resident / 1e3), round(managed / 1e3)] for time, resident, managed in merged]


def _write(
    name: str, filename: str | os.PathLike[str], data: dict[str, Any], title: str, lead: str, **tables: str
) -> Page:
    def read(part: str) -> str:
        return resources.files(__name__).joinpath(part).read_text(encoding="utf-8")

    text = json.dumps(data, separators=(",", ":"))
    html = string.Template(read("page.html")).substitute(
        title=escape(title),
        lead=escape(lead),
        style=read("page.css"),
        body=string.Template(read(f"{name}.html")).substitute(tables),
        data=base64.b64encode(gzip.compress(text.encode(), compresslevel=6, mtime=0)).decode(),
        script=read("common.js") + read("lists.js") + read(f"{name}.js"),
    )
    with replacing(filename) as draft:
        draft.write_text(html, encoding="utf-8")
    return Page(os.fspath(filename), html)
