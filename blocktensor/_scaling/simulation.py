"""Replay real task graphs on more workers than there are, at measured rates."""

from __future__ import annotations

import dataclasses
import statistics
import time
from typing import Any

from blocksched.report.simulate import Machine, simulate, slowdowns
from blocksched.report.tracing import trace
from blocksched.units import format_bytes, format_seconds
from blocktensor._checks import MAX_BYTES
from blocktensor._functions.products import sttsm
from blocktensor._scaling.cases import REPLAYED, Case, Row
from blocktensor._scaling.measure import feasible_plan, plan_for
from blocktensor._scaling.specimen import Specimen
from blocktensor._tensors.classes import LazyBlockTensor

WORKERS = tuple(4**k for k in range(6))
_MOST_PROCESSES = 16
"""More workers are threads of these, since the tasks of an exchange grow with the square of the processes."""
_TRACED_RUNS = 3


def expected_seconds(row: Row) -> float:
    """Roughly, to plan and replay a large problem, with a share of finding the rates."""
    return 0.8 if row.experiment == REPLAYED else 0.4


def calibrated(case: Case, method: str, scheduler: Any, workers: int, machine: Machine) -> Machine:
    """The machine, with what traced runs on these workers show: how slow tasks are, and how late the first one starts.

    Tasks are slower on several cores than on one, since the cores share caches and memory.
    """
    feasible_plan(case, method, scheduler, workers)
    specimen = Specimen(case)
    options: Any = {"scheduler": scheduler, "workers": workers, "progress": False}
    records, delays = [], []
    in_memory = specimen.A.compute(**options) if isinstance(scheduler, str) else None
    for attempt in range(1 + _TRACED_RUNS):
        # On a cluster A is made anew, or the copies that one run fetched would serve the next.
        A = specimen.A.persist(**options) if in_memory is None else in_memory
        with trace() as traced:
            began = time.time()
            C = sttsm(A, specimen.X, method=method, **options)
            if isinstance(C, LazyBlockTensor):
                C.persist()
            ended = time.time()
        if not isinstance(C, LazyBlockTensor):
            specimen.error(C)  # as after a measured run, which leaves the caches as cold
        del C
        if attempt > 0:  # the first fills caches
            records += traced.records
            tasks = [record for record in traced.records if record.kind != "input"]
            busy = max(record.stop for record in tasks) - min(record.start for record in tasks)
            delays.append(ended - began - busy)
    # The first task's own wait is simulated.
    start_seconds = max(0, statistics.median(delays) - machine.latency - machine.task_seconds)
    return dataclasses.replace(machine, slowdown=slowdowns(records), start_seconds=start_seconds)


def replay(row: Row, machine: Machine) -> Row:
    """Memory is taken to suffice."""
    if row.scheduler == "threads":
        planned = plan_for(row.case, row.method, "threads", row.workers, memory_limit=MAX_BYTES)
        machine, note = dataclasses.replace(machine, threads=row.workers), ""
    else:
        threads = 1 if row.experiment == REPLAYED else max(1, row.workers // _MOST_PROCESSES)
        machine = dataclasses.replace(machine, workers=row.workers // threads, threads=threads)
        planned = plan_for(row.case, row.method, "processes", machine.workers, threads_per_worker=threads)
        note = f"{format_seconds(machine.task_seconds)} a task, {format_bytes(machine.bandwidth)}/s"
        if threads > 1:
            note += f", {machine.workers} processes of {threads} threads"
    outcome = simulate(planned._graph, machine)
    return dataclasses.replace(
        row,
        status="simulated",
        block_size=planned.block_size,
        method=planned.method,
        seconds=outcome.seconds,
        model_speedup=min(row.workers, planned.seconds / planned.critical_path_seconds),
        flops=planned.flops,
        bytes_moved=outcome.bytes_moved,
        note=note,
    )
