"""More than one core: threads, worker processes, and dense NumPy on all cores. many_cores.py emulates more."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from unittest import mock

from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits
from timing import Case, agree, digits, gemm, label, persisted, problem, race, ratio, table, tuned_dense

import blocktensor as bt
from blocksched import teams
from blocksched.limits import cores

THREAD_CASES = [(5, 64, 64), (7, 32, 32), (8, 24, 24), (6, 24, 24), (7, 16, 16)]
PROCESS_CASES = [(3, 512, 512), (4, 128, 128), (5, 64, 64)]
TEAM_CASES = [(3, 384, 384), (4, 128, 128), (5, 64, 64), (7, 28, 28)]
DENSE_CASES = [(3, 512, 512), (4, 128, 128), (5, 40, 40), (6, 24, 24), (7, 16, 16)]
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


class _Timed:
    """Sums the seconds of each kind of task, for the plan of two threads with teams of one or two."""

    def __init__(self, product: Callable[..., Any], team: int) -> None:
        self._product, self._team, self.runs = product, team, []

    def __call__(self) -> None:
        task = teams.task
        with mock.patch.object(teams, "task", lambda threads: task(min(threads, self._team))), bt.trace() as traced:
            self._product(scheduler="threads", workers=2)
        self.runs.append({(*record.key[1:], record.kind): record.stop - record.start for record in traced.records})

    def seconds(self, kind: str) -> float:
        """Each task counts with its best time."""
        return sum(min(run[key] for run in self.runs) for key in self.runs[0] if key[-1] == kind)


def teams_of_two(cases: list[Case], rounds: int) -> None:
    rows, products = [], [gemm()[0] for _ in range(2)]
    for case in cases:
        sttsm = functools.partial(bt.sttsm, *problem(*case))
        alone, together = _Timed(sttsm, 1), _Timed(sttsm, 2)
        with ThreadPoolExecutor(2) as pool:
            runs = {
                "alone": alone,
                "together": together,
                "in turn": lambda: [product() for product in products],
                "at once": lambda pool=pool: list(pool.map(lambda product: product(), products)),
            }
            times = race(runs, rounds)
        ideal = times["in turn"] / times["at once"]
        shares = {kind: alone.seconds(kind) / together.seconds(kind) / ideal for kind in ("form", "reduce", "write")}
        rows.append(
            label(case) | {"two GEMMs gain": ratio(ideal)} | {kind: f"{own:.0%}" for kind, own in shares.items()}
        )
    table("What a task gains from a team of two, as a share of what two GEMMs gain", rows)


def _processes_and_threads(case: Case, rounds: int, client: Client) -> dict[str, Any]:
    A, X = problem(*case)
    on_workers = persisted(A.lazy(), client)

    def on_processes() -> bt.LazyBlockTensor:
        return persisted(bt.sttsm(on_workers, X), client)

    on_threads = functools.partial(bt.sttsm, A, X, scheduler="threads", workers=2)
    agree(on_processes().compute(), on_threads(), "two processes")
    times = race({"two threads": on_threads, "two processes": on_processes}, rounds)
    slowdown = {"processes / threads": f"{times['two processes'] / times['two threads']:.1f}"}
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
