"""Replay real task graphs on more workers than there are, at measured rates."""

from __future__ import annotations

import dataclasses

from blocksched.calibrate import slowdowns
from blocksched.simulate import Machine, simulate
from blocksched.tracing import trace
from blocksched.units import format_bytes, format_seconds
from blocktensor._checks import MAX_BYTES
from blocktensor._jobs.products import sttsm
from blocktensor._scaling.cases import Case, Row
from blocktensor._scaling.measure import feasible_plan, plan_for
from blocktensor._scaling.specimen import Specimen

WORKERS = tuple(4**k for k in range(6))


def expected_seconds(row: Row) -> float:
    """Roughly, to plan and replay a large problem, with a share of finding the rates."""
    return 0.3 + 0.003 * row.workers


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
    planned = plan_for(row.case, row.method, row.scheduler, row.workers, MAX_BYTES)  # memory is taken to suffice
    if row.scheduler == "threads":  # they move nothing
        machine, note = Machine(row.workers, slowdown=machine.slowdown), ""
    else:
        machine = dataclasses.replace(machine, workers=row.workers)
        note = f"{format_seconds(machine.task_seconds)} a task, {format_bytes(machine.bandwidth)}/s"
    outcome = simulate(planned._graph, machine)
    return dataclasses.replace(
        row,
        status="simulated",
        block_size=planned.block_size,
        method=planned.method,
        seconds=outcome.seconds,
        model_speedup=min(row.workers, planned.seconds / planned.critical_path_seconds),
        flops=planned.flops,
        bytes_moved=outcome.bytes_moved * (row.scheduler != "threads"),
        note=note,
    )
