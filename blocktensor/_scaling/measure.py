"""Time and check one problem: on a core, on threads, on some workers of a cluster, or dense.

Each function raises TooLargeError for a case that does not fit or would take too long.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from blocksched.blas import one_blas_thread
from blocksched.limits import free_memory
from blocksched.report.meter import Sampler, Usage, metered
from blocksched.run.annotations import Annotations
from blocksched.run.cluster import ClusterRunner
from blocksched.units import format_bytes, format_seconds
from blocktensor import cost
from blocktensor._checks import TooLargeError
from blocktensor._functions.plan import Plan, plan
from blocktensor._functions.products import sttsm
from blocktensor._graph.recipes import Persisted
from blocktensor._scaling.cases import DENSE, Case, Row
from blocktensor._scaling.dense import CHAINS
from blocktensor._scaling.specimen import Specimen, layout_of
from blocktensor._tensors.classes import LazyBlockTensor

LONG_SECONDS = 1.0
"""On one core, a run this long gains nothing from a warm-up and varies little, so it is timed once."""

_LONGEST_SECONDS = 120
"""A case is skipped if the time model expects one run to take longer."""

_USABLE = 0.9
"""The share of the free memory that a case may take."""

_RELEASE_SECONDS = 5
Result = TypeVar("Result")
Chain = Callable[[np.ndarray, np.ndarray, Sequence[np.ndarray]], np.ndarray]


def timed(run: Callable[[], Result]) -> tuple[float, Result]:
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


def _require(size: int, what: str, free: int) -> None:
    if size > _USABLE * free:
        raise TooLargeError(f"{what} needs {format_bytes(size)}, but {format_bytes(free)} is free")


def plan_for(case: Case, method: str, scheduler: Any, workers: int, **limits: Any) -> Plan:
    sizes = (case.order, case.n, case.n, case.block_size, case.block_size)
    return plan(*sizes, method=method, scheduler=scheduler, workers=workers, on_disk=False, **limits)


def feasible_plan(case: Case, method: str, scheduler: str | ClusterRunner, workers: int) -> Plan:
    free = free_memory() if isinstance(scheduler, str) else scheduler.resources().memory
    tensors = 2 * 8 * layout_of(case).n_entries
    _require(tensors, "holding A and C", free)
    planned = plan_for(case, method, scheduler, workers)
    _require(tensors + planned.peak_memory, "it", free)
    if planned.seconds / workers > _LONGEST_SECONDS:
        raise TooLargeError(f"the model expects {format_seconds(planned.seconds / workers)} a run")
    return planned


def require_dense(case: Case) -> None:
    _require(2 * 8 * case.n**case.order, DENSE, free_memory())


def _measured(row: Row, runs: Sequence[tuple[float, float]], planned: Plan | None = None) -> Row:
    """Each run is its seconds and its error. The first filled caches, and counts only if it is alone."""
    times = [seconds for seconds, _ in runs[1:] or runs]
    errors = [error for _, error in runs]
    row = dataclasses.replace(row, status="measured", seconds=statistics.median(times), relative_error=max(errors))
    if len(runs) > 1:
        row = dataclasses.replace(row, min_seconds=min(times), max_seconds=max(times))
    if planned is None:
        return row
    saving = cost.dense_storage(row.order, row.n) / cost.storage(row.order, row.n, planned.block_size)
    return dataclasses.replace(
        row, block_size=planned.block_size, method=planned.method, storage_saving=saving, flops=planned.flops
    )


def _with_usage(row: Row, usages: Sequence[Usage]) -> Row:
    return dataclasses.replace(
        row,
        bytes_moved=sum(usage.received for usage in usages),
        bytes_spilled=sum(usage.spilled for usage in usages),
        resident_peaks=tuple(usage.peak_resident for usage in usages),
        managed_peaks=tuple(usage.peak_managed for usage in usages if usage.peak_managed),
    )


def _unless_long(run: Callable[[], tuple[float, float]], repeats: int) -> list[tuple[float, float]]:
    """The seconds and error of a first run, and of the repeats unless that was long."""
    seconds, error = run()
    if seconds >= LONG_SECONDS:
        return [(seconds, error)]
    return [(seconds, error), *(run() for _ in range(repeats))]


def _product_here(row: Row) -> Callable[[], tuple[float, float]]:
    specimen = Specimen(row.case)
    A = specimen.A.compute(scheduler="threads", progress=False)
    options: Any = {"method": row.method, "scheduler": row.scheduler, "workers": row.workers, "progress": False}

    def run() -> tuple[float, float]:
        seconds, C = timed(lambda: sttsm(A, specimen.X, **options))
        return seconds, specimen.error(C)

    return run


def on_one_core(row: Row, repeats: int) -> Row:
    planned = feasible_plan(row.case, row.method, row.scheduler, 1)
    return _measured(row, _unless_long(_product_here(row), repeats), planned)


def on_threads(row: Row, repeats: int) -> Row:
    """Memory is measured in the run that is not timed."""
    planned, run = feasible_plan(row.case, row.method, row.scheduler, row.workers), _product_here(row)
    sampler = Sampler()
    try:
        first = run()
    finally:
        usage = sampler.stop()
    return _with_usage(_measured(row, [first, *(run() for _ in range(repeats))], planned), [usage])


@contextlib.contextmanager
def _persisted(tensor: LazyBlockTensor, runner: ClusterRunner) -> Iterator[LazyBlockTensor]:
    """Waits at the end until the workers have dropped the blocks, which would count towards the next peak."""
    held = tensor.persist(scheduler=runner)
    assert isinstance(held._recipe, Persisted)
    try:
        yield held
    finally:
        keys = {future.key for future in held._recipe.values}
        deadline = time.monotonic() + _RELEASE_SECONDS
        for future in held._recipe.values:
            future.release()
        while runner.client.status == "running" and time.monotonic() < deadline:
            if all(keys.isdisjoint(own) for own in runner.client.has_what().values()):
                break
            time.sleep(0.01)


def subset(client: Any, count: int) -> tuple[ClusterRunner, list[str]]:
    """A runner for the first workers by address, so that a host fills before the next is used."""
    addresses = sorted(client.nthreads())[:count]
    if len(addresses) < count:
        raise ConnectionError(f"the cluster has lost workers: {len(addresses)} are left, and this case needs {count}")
    start = functools.partial(contextlib.nullcontext, client)
    only = Annotations(({"workers": addresses},))
    return ClusterRunner(start, "blocktensor", False, lasting=True, annotations=only), addresses


def on_cluster(row: Row, repeats: int, client: Any) -> Row:
    """A is made anew for each run, or the copies that one run fetched would serve the next."""
    runner, addresses = subset(client, row.workers)
    planned, specimen = feasible_plan(row.case, row.method, runner, row.workers), Specimen(row.case)

    def run(watch: contextlib.AbstractContextManager[Any]) -> tuple[tuple[float, float], Any]:
        with contextlib.ExitStack() as held:
            A = held.enter_context(_persisted(specimen.A, runner))
            with watch as reading:
                product = sttsm(A, specimen.X, method=row.method, scheduler=runner)
                seconds, C = timed(lambda: held.enter_context(_persisted(product, runner)))
            return (seconds, specimen.error_on(runner, C)), reading

    workers = runner.resources().cluster
    threads, memory = tuple(worker.threads for worker in workers), tuple(worker.memory for worker in workers)
    row = dataclasses.replace(row, worker_threads=threads, worker_memory=memory)
    first, reading = run(metered(client, addresses))
    runs = [first, *(run(contextlib.nullcontext())[0] for _ in range(repeats))]
    return _with_usage(_measured(row, runs, planned), list(reading.workers.values()))


def _dense_run(case: Case) -> Callable[[Chain], tuple[float, float]]:
    specimen = Specimen(case)
    spare, array = np.ones(case.n**case.order), np.empty((case.n,) * case.order)  # no page fault is timed

    def run(chain: Chain) -> tuple[float, float]:
        with one_blas_thread():
            specimen.write_dense(array)
            seconds, C = timed(lambda: chain(array, specimen.X, (spare, array.reshape(-1))))
        return seconds, specimen.dense_error(C)

    return run


def dense(row: Row, repeats: int) -> Row:
    """The faster chain on one core. Each is timed at full size, since a smaller problem may favour the other."""
    require_dense(row.case)
    run = _dense_run(row.case)
    rows = [_measured(row, _unless_long(functools.partial(run, chain), repeats)) for chain in CHAINS]
    return min(rows, key=lambda own: own.seconds or 0)
