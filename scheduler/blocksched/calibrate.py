"""Measure the rates that a simulation needs."""

from __future__ import annotations

import statistics
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocksched.graph import identity
from blocksched.records import Record

_TASKS = 200
_BYTES = 32 << 20


def slowdowns(records: Sequence[Record]) -> dict[str, float]:
    """For each kind of task, measured seconds over estimated ones."""
    ratios = {}
    for kind in {record.kind for record in records if record.estimated_seconds}:
        own = [record for record in records if record.kind == kind]
        ratios[kind] = sum(r.stop - r.start for r in own) / sum(r.estimated_seconds for r in own)
    return ratios


def cluster_costs(client: Any) -> tuple[float, float]:
    """The seconds that an empty task costs, and the bytes a second between two workers."""
    tasks, transfers = [], []
    sender, *_, receiver = sorted(client.nthreads())  # on two hosts, if there are two
    for _attempt in range(3):
        began = time.perf_counter()
        client.gather(client.map(identity, range(_TASKS), pure=False))
        tasks.append((time.perf_counter() - began) / _TASKS)
        data = client.submit(np.ones, _BYTES, np.uint8, workers=[sender], pure=False)
        client.submit(len, data, workers=[sender], pure=False).result()
        began = time.perf_counter()
        client.submit(len, data, workers=[receiver], pure=False).result()
        transfers.append(_BYTES / (time.perf_counter() - began))
    return statistics.median(tasks), statistics.median(transfers)
