"""Replay real task graphs on more workers than there are, at measured rates."""

from __future__ import annotations

import dataclasses

from blocksched.report.simulate import Machine, simulate, slowdowns
from blocksched.report.tracing import trace
from blocksched.units import format_bytes, format_seconds
from blocktensor._checks import MAX_BYTES
from blocktensor._functions.products import sttsm
from blocktensor._scaling.cases import REPLAYED, Case, Row
from blocktensor._scaling.measure import feasible_plan, plan_for
from blocktensor._scaling.specimen import Specimen

WORKERS = tuple(4**k for k in range(6))
_MOST_PROCESSES = 16
"""More workers are threads of these, since the tasks of an exchange grow with the square of the processes."""


def expected_seconds(row: Row) -> float:
    """Roughly, to plan and replay a large problem, with a share of finding the rates."""
    return 0.2 if row.experiment == REPLAYED else 0.4


def task_rates(case: Case, method: str) -> dict[str, float]:
    """For each kind of task, measured over estimated seconds, from traced runs on one core."""
    feasible_plan(case, method, "sync", 1)
    specimen = Specimen(case)
    A = specimen.A.compute(scheduler="sync", progress=False)
    sttsm(A, specimen.X, method=method, scheduler="sync", progress=False)
    with trace() as traced:
        for _ in range(2):
            sttsm(A, specimen.X, method=method, scheduler="sync", progress=False)
    return slowdowns(traced.records)


def replay(row: Row, machine: Machine) -> Row:
    """Memory is taken to suffice."""
    if row.scheduler == "threads":  # they move nothing
        planned = plan_for(row.case, row.method, "threads", row.workers, memory_limit=MAX_BYTES)
        machine, note = Machine(1, slowdown=machine.slowdown, threads=row.workers), ""
    else:
        threads = 1 if row.experiment == REPLAYED else max(1, row.workers // _MOST_PROCESSES)
        machine = dataclasses.replace(machine, workers=row.workers // threads, threads=threads)
        planned = plan_for(row.case, row.method, "processes", machine.workers, threads_per_worker=threads)
        note = f"{format_seconds(machine.task_seconds)} a task, {format_bytes(machine.bandwidth)}/s"
        note += f", {machine.workers} processes of {threads} threads" * (threads > 1)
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
