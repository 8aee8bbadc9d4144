"""sttsm on LocalClusters of many workers with default settings, and plans for a large cluster.

python benchmarks/cluster.py small traffic large
"""

import argparse
import contextlib
import functools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster
from timing import digits, machine, persisted, ratio, seconds, table, timed

import blocktensor as bt
from blocksched.report.meter import Reading, metered
from blocksched.report.simulate import Machine, cluster_costs, simulate

LINK_BYTES_PER_SECOND = 12.5e9


@contextlib.contextmanager
def local_cluster(workers: int, memory: str) -> Iterator[Client]:
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory, **addresses) as cluster,
        contextlib.closing(Client(cluster, set_as_default=False)) as client,
    ):
        yield client


def matrix(n: int) -> np.ndarray:
    return np.random.default_rng(1).standard_normal((n, n)) / np.sqrt(n)


def check(A: Any, X: np.ndarray, C: Any, client: Client) -> None:
    """C y^m = A (X^T y)^m, which involves every entry."""
    y = np.random.default_rng(3).standard_normal(len(X))
    found, expected = (bt.ttsv(T, v).compute(scheduler=client) for T, v in ((C, y), (A, y @ X)))
    if not abs(found - expected) < 1e-9 * abs(expected):
        raise SystemExit(f"the result is wrong: {found} against {expected}")


def against_plan(reading: Reading, plan: bt.Plan, size: int, before: dict[str, int]) -> dict[str, str]:
    """`before` is each worker's resident memory when it held nothing."""
    used = reading.workers.values()
    grown = max(own.peak_resident - before[address] for address, own in reading.workers.items())
    return {
        "moved / planned, in A": f"{reading.bytes_moved / size:.2f} / {plan.bytes_moved / size:.2f}",
        "fullest worker / planned, MB": f"{max(grown, *(own.peak_managed for own in used)) / 1e6:.0f} / "
        f"{plan.peak_worker_memory / 1e6:.0f}",
        "spilled, in A": f"{sum(own.spilled for own in used) / size:.2f}",
    }


def idle_memory(client: Client) -> dict[str, int]:
    bt.sttsm(bt.random(3, 40, lazy=True), matrix(40), method="packed").compute(scheduler=client)  # imports
    with metered(client) as reading:
        addresses = client.nthreads()
    return {address: reading.workers[address].peak_resident for address in addresses}


def small(order: int, n: int, workers: int, memory: str, folder: str | None) -> None:
    """A tensor that no worker can hold, against two threads."""
    lazy, X, rows = bt.random(order, n, seed=0, lazy=True), matrix(n), []
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        a, c = Path(scratch, "A.zarr"), Path(scratch, "C.zarr")
        (whole := lazy.compute()).save(a)

        def from_disk(**options: Any) -> Any:
            bt.sttsm(bt.load(a, lazy=True), X).save(c, overwrite=True, **options)
            return bt.load(c, lazy=True)

        threads = {"scheduler": "threads", "workers": 2}
        alone = [seconds(functools.partial(bt.sttsm, whole, X, **threads)), seconds(lambda: from_disk(**threads))]
        del whole
        with local_cluster(workers, memory) as client:
            before = idle_memory(client)
            for on_disk in (False, True):
                A = lazy if on_disk else persisted(lazy, client)
                run = functools.partial(from_disk, scheduler=client)
                if not on_disk:
                    run = functools.partial(persisted, bt.sttsm(A, X), client)
                with metered(client) as reading:
                    C, elapsed = timed(run)
                check(A, X, C, client)
                del A, C, run
                plan = bt.plan(order, n, n, scheduler=client, on_disk=on_disk)
                rows.append(
                    {"A and C": ".zarr" if on_disk else "persisted", "two threads, s": digits(alone[on_disk])}
                    | {"cluster, s": digits(elapsed), "ratio": ratio(elapsed / alone[on_disk])}
                    | against_plan(reading, plan, lazy.nbytes, before)
                    | {"restarts": len(before.keys() - client.nthreads().keys())}
                )
    table(f"({order}, {n}), with {lazy.nbytes / 1e9:.2g} GB of blocks, on {workers} workers of {memory}", rows)


def traffic(order: int, n: int, counts: list[int]) -> None:
    rows, X = [], matrix(n)
    for workers in counts:
        with local_cluster(workers, "4GB") as client:
            before = idle_memory(client)
            A = persisted(bt.random(order, n, seed=0, lazy=True), client)
            with metered(client) as reading:
                bt.sttsm(A, X).norm().compute()
            plan = bt.plan(order, n, n, scheduler=client, on_disk=False)
            check(A, X, bt.sttsm(A, X), client)
            facts = against_plan(reading, plan, A.nbytes, before)
            rows.append({"workers": workers, "A is": plan._schedule.handling_of_a.split()[0]} | facts)
    table(f"A product and its norm at ({order}, {n}), on workers of 4GB", rows)


def large(cases: list[tuple[int, int]], workers: int = 64, threads: int = 16, memory: float = 32e9) -> None:
    """Efficiency is the work of the plan for one core, over the simulated time of all threads."""
    with local_cluster(2, "4GB") as client:
        measured = cluster_costs(client)
    rows = []
    for order, n in cases:
        began = time.perf_counter()
        plan = bt.plan(order, n, n, workers=workers, threads_per_worker=threads, worker_memory=memory, on_disk=False)
        str(plan)
        planning, size = time.perf_counter() - began, 8 * bt.cost.storage(order, n, plan.block_size)
        work = bt.plan(order, n, n, scheduler="sync", memory_limit="1PB", on_disk=False).seconds
        row = {"m, n": f"{order}, {n}", "A, GB": digits(size / 1e9), "tasks": f"{plan.n_tasks:,}"}
        row |= {
            "of a worker": f"{plan.peak_worker_memory / memory:.0%}",
            "moved, in A": digits(plan.bytes_moved / size),
        }
        row["planning, s"] = digits(planning)
        for task_seconds, bandwidth in (0, LINK_BYTES_PER_SECOND), (2e-4, LINK_BYTES_PER_SECOND), measured:
            outcome = simulate(plan._graph, Machine(workers, task_seconds, bandwidth, {}, threads, memory))
            efficiency = work / (workers * threads * outcome.seconds)
            heading = f"at {task_seconds * 1e3:.2g} ms a task and {bandwidth / 1e9:.3g} GB/s"
            row[heading] = f"{digits(outcome.seconds)} s, {efficiency:.0%}"
        rows.append(row)
    table(f"Planned and simulated: {workers} workers of {threads} threads and {memory / 1e9:g} GB", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=["small", "traffic", "large"])
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("-n", type=int, help="by default 240, 128 and the two large cases")
    parser.add_argument("--workers", type=int, action="append", help="by default 8, and 2, 4, 8 and 16")
    parser.add_argument("--worker-memory", default="1.5GB", help="of the small workers")
    parser.add_argument("--folder", help="for the .zarr tensors")
    given = parser.parse_args()
    print(machine())
    if "small" in given.parts:
        small(given.order, given.n or 240, (given.workers or [8])[0], given.worker_memory, given.folder)
    if "traffic" in given.parts:
        traffic(given.order, given.n or 128, given.workers or [2, 4, 8, 16])
    if "large" in given.parts:
        large([(given.order, given.n)] if given.n else [(4, 800), (3, 4000)])


if __name__ == "__main__":
    main()
