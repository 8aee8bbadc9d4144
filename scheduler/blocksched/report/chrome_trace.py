"""Write a run in the Chrome trace format, which Perfetto opens."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from typing import Any

from blocksched.atomic import replacing
from blocksched.report.records import HERE, process_of
from blocksched.report.summary import Summary
from blocksched.units import format_bytes


def write_chrome_trace(summary: Summary, filename: str | os.PathLike[str]) -> None:
    document = {"traceEvents": list(_events(summary)), "displayTimeUnit": "ms"}
    with replacing(filename) as draft:
        draft.write_text(json.dumps(document, separators=(",", ":")), encoding="utf-8")


def _microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def _events(summary: Summary) -> Iterator[dict[str, Any]]:
    # Threads are numbered after the processes, since Perfetto takes one with a process's number for its main thread.
    pid = {name: k for k, name in enumerate(summary.processes, 1)}
    places = [{"pid": pid[process_of(name)], "tid": k} for k, name in enumerate(summary.rows, len(pid) + 1)]
    for name in pid:
        yield {"ph": "M", "name": "process_name", "pid": pid[name], "args": {"name": summary.process_labels[name]}}
    for row, place in enumerate(places):
        yield {"ph": "M", "name": "thread_name", **place, "args": {"name": summary.row_labels[row]}}

    critical = set(summary.critical)
    busy_until = [0] * len(places)
    for k, task in sorted(enumerate(summary.tasks), key=lambda item: item[1].start):
        # Perfetto drops slices of one thread that overlap, as they may in a trace of an earlier release.
        start = max(busy_until[task.row], _microseconds(task.start))
        stop = max(start, _microseconds(task.stop))
        busy_until[task.row] = stop
        node = task.node
        facts = {"layer": node.layer, "blocks": node.index, "flops": node.flops, "bytes": node.bytes}
        facts |= {"threads": node.threads, "critical": k in critical}
        span = {"ts": start, "dur": stop - start, **places[task.row]}
        yield {"ph": "X", "name": node.kind, "cat": "task", **span, "args": facts}

    for k, transfer in enumerate(summary.transfers):  # these may overlap, so they are asynchronous events
        shared = {"name": "transfer", "cat": "transfer", "id": k, "pid": pid[transfer.target]}
        source = summary.process_labels.get(transfer.source, transfer.source)
        facts = {"from": source, "bytes": transfer.bytes, "size": format_bytes(transfer.bytes)}
        yield {"ph": "b", **shared, "ts": max(0, _microseconds(transfer.start)), "args": facts}
        yield {"ph": "e", **shared, "ts": max(0, _microseconds(transfer.stop))}

    for name, samples in summary.memory.items():
        for time, resident, managed in samples:
            sizes = {"resident": resident}
            if name != HERE:  # only a Dask worker manages memory
                sizes["managed"] = managed
            yield {"ph": "C", "name": "bytes", "pid": pid[name], "ts": _microseconds(time), "args": sizes}
