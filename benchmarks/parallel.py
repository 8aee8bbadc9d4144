"""More than one core: threads, worker processes, dense NumPy on all cores, and the cost of a cut for many threads."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits
from timing import Case, agree, digits, gemm, label, persisted, problem, race, ratio, table, tuned_dense, with_peak

import blocktensor as bt
from blocksched.limits import cores
from blocksched.run.local import LocalRunner
from blocksched.run.resources import Resources

THREAD_CASES = [(5, 64, 64), (7, 32, 32), (8, 24, 24), (6, 24, 24), (7, 16, 16)]
PROCESS_CASES = [(3, 512, 512), (4, 128, 128), (5, 64, 64)]
DENSE_CASES = [(3, 512, 512), (4, 128, 128), (5, 40, 40), (6, 24, 24), (7, 16, 16)]
CUT_CASES = [(4, 128, 128), (5, 64, 64), (7, 32, 32), (8, 24, 24)]
SHORT_FLOPS, SHORT_ROUNDS = 5e9, 5
"""A shorter product varies more, so it runs this many times as often."""


def _rounds_for(case: Case, rounds: int) -> int:
    return rounds * SHORT_ROUNDS if bt.cost.minimum_flops(*case) < SHORT_FLOPS else rounds


def two_threads(cases: list[Case], rounds: int) -> None:
    rows, products = [], [gemm()[0] for _ in range(2)]
    for case in cases:
        A, X = problem(*case)
        with ThreadPoolExecutor(2) as pool:
            runs = {
                "one core": functools.partial(bt.sttsm, A, X, scheduler="sync"),
                "two threads": functools.partial(bt.sttsm, A, X, scheduler="threads", workers=2),
                "GEMMs in turn": lambda: [product() for product in products],
                "GEMMs at once": lambda pool=pool: list(pool.map(lambda product: product(), products)),
            }
            agree(runs["two threads"](), runs["one core"](), "two threads")
            times = race(runs, _rounds_for(case, rounds))
        gain, ideal = times["one core"] / times["two threads"], times.pop("GEMMs in turn") / times.pop("GEMMs at once")
        gains = {"threads gain": ratio(gain), "two GEMMs gain": ratio(ideal), "share": f"{gain / ideal:.0%}"}
        rows.append(label(case) | {name: digits(time) for name, time in times.items()} | gains)
    table("Seconds on two threads", rows)


def _processes_and_threads(case: Case, rounds: int, client: Client) -> dict[str, Any]:
    A, X = problem(*case)
    on_workers = persisted(A.lazy(), client)

    def on_processes() -> bt.LazyBlockTensor:
        return persisted(bt.sttsm(on_workers, X), client)

    on_threads = functools.partial(bt.sttsm, A, X, scheduler="threads", workers=2)
    agree(on_processes().compute(), on_threads(), "two processes")
    times = race({"two threads": on_threads, "two processes": on_processes}, rounds)
    slowdown = {"processes / threads": f"{times['two processes'] / times['two threads']:.2f}"}
    return label(case) | {name: digits(time) for name, time in times.items()} | slowdown


def two_processes(cases: list[Case], rounds: int) -> None:
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        table("Seconds on two processes", [_processes_and_threads(case, rounds, client) for case in cases])


def _against_dense(case: Case, rounds: int) -> dict[str, Any]:
    A, X = problem(*case)
    ours = functools.partial(bt.sttsm, A, X)
    chains, _ = tuned_dense(A.to_dense(), X, ours())
    # One after the other, since idle BLAS threads spin for a while, on the cores that ours need.
    dense, own = min(race(chains, rounds).values()), race({"ours": ours}, 1 + _rounds_for(case, rounds))["ours"]
    times = {"blocktensor": digits(own), "tuned dense": digits(dense), "against tuned dense": ratio(dense / own)}
    return label(case) | times


def all_cores(cases: list[Case], rounds: int) -> None:
    with threadpool_limits(cores()):
        table(f"Seconds on all {cores()} cores", [_against_dense(case, rounds) for case in cases])


class OneCoreForMany(LocalRunner):
    """Plans for so many threads, and runs the plan on one."""

    def __init__(self, threads: int) -> None:
        super().__init__(1, False)
        self._threads = threads

    def resources(self) -> Resources:
        return Resources(self._threads, 0, super().resources().memory)


def _task_seconds(A: bt.BlockTensor, X: Any, threads: int) -> float:
    with bt.trace() as traced:
        bt.sttsm(A, X, scheduler=OneCoreForMany(threads))
    return sum(record.stop - record.start for record in traced.records)


def fine_cuts(cases: list[Case], rounds: int) -> None:
    rows = []
    for case in cases:
        A, X = problem(*case)
        runs = [{threads: _task_seconds(A, X, threads) for threads in (1, 16, 64)} for _ in range(rounds)]
        best = {threads: min(run[threads] for run in runs) for threads in runs[0]}
        C, peak = with_peak(functools.partial(bt.sttsm, A, X, scheduler="threads", workers=16))
        planned = bt.plan(*case, scheduler="threads", workers=16).peak_memory
        row = label(case) | {"cut for 1, s": digits(best[1])}
        row |= {f"for {threads}": ratio(best[threads] / best[1]) for threads in (16, 64)}
        rows.append(row | {"16 threads, MB / planned": f"{(peak - C.nbytes) / 1e6:,.0f} / {planned / 1e6:,.0f}"})
    table("The time of all tasks on one core, in plans for many threads", rows)
