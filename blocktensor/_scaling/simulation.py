"""Replay real task graphs on more workers than there are, at rates measured here."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

from blocksched.calibrate import cluster_costs, slowdowns
from blocksched.simulate import Machine, simulate
from blocksched.tracing import trace
from blocksched.units import format_bytes, format_seconds
from blocktensor._checks import MAX_BYTES, TooLargeError
from blocktensor._jobs.products import sttsm
from blocktensor._scaling.cases import Case, Row
from blocktensor._scaling.measure import Specimen, plan_for

WORKERS = tuple(2**k for k in range(11))


def calibrated(specimen: Specimen, method: str, bandwidth: float | None, task_seconds: float | None) -> Machine:
    """Task rates from traced runs on one core; the rest from a cluster on loopback, unless given."""
    sttsm(specimen.A, specimen.X, method=method, scheduler="sync", progress=False)
    with trace() as traced:
        for _ in range(3):
            sttsm(specimen.A, specimen.X, method=method, scheduler="sync", progress=False)
    if bandwidth is None or task_seconds is None:
        measured = cluster_costs()
        task_seconds = measured[0] if task_seconds is None else task_seconds
        bandwidth = bandwidth or measured[1]
    return Machine(1, task_seconds, bandwidth, slowdowns(traced.records))


def _replay(case: Case, method: str, machine: Machine, scheduler: str, workers: int) -> Row:
    try:
        planned = plan_for(case, method, scheduler, workers, MAX_BYTES)  # the cluster is taken to be large enough
    except TooLargeError as error:
        setting = (case.block_size, method, scheduler, workers)
        return Row("simulated", "skipped", case.order, case.n, *setting, note=str(error))
    shared = Machine(workers, slowdown=machine.slowdown)  # threads move nothing
    used = dataclasses.replace(machine, workers=workers) if scheduler == "processes" else shared
    rates = f"{format_seconds(used.task_seconds)} a task, {format_bytes(machine.bandwidth)}/s"
    return Row(
        *("simulated", "simulated", case.order, case.n, planned.block_size, planned.method, scheduler, workers),
        seconds=simulate(planned._graph, used).seconds,
        model_speedup=min(workers, planned.seconds / planned.critical_path_seconds),
        flops=planned.flops,
        note=rates if scheduler == "processes" else "",
    )


def simulated(small: Case, large: Case, method: str, machine: Machine, measured: Sequence[Row]) -> Iterator[Row]:
    """The measured runs again, to show the error, and then a large problem on ever more workers."""
    for real in measured:
        row = _replay(small, method, machine, real.scheduler, real.workers)
        if row.seconds and real.seconds:
            yield dataclasses.replace(row, simulation_error=row.seconds / real.seconds - 1)
    base = None
    for workers in WORKERS:
        row = _replay(large, method, machine, "processes", workers)
        if row.seconds:
            base = base or row.seconds * workers
            row = dataclasses.replace(row, speedup=base / row.seconds)
        yield row
