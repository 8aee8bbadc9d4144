"""Two threads and two worker processes, against one core."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from distributed import Client, LocalCluster
from timing import agree, digits, gemm, problem, race, table

import blocktensor as bt

CASES = [(3, 512, 512), (4, 128, 128), (5, 64, 64)]


def one_case(case: tuple[int, int, int], rounds: int, client: Client, pool: ThreadPoolExecutor) -> dict[str, Any]:
    A, X = problem(*case)
    persisted, products = A.lazy().persist(scheduler=client), [gemm(2560)[0] for _ in range(2)]
    runs = {
        "one core": functools.partial(bt.sttsm, A, X, scheduler="sync"),
        "two threads": functools.partial(bt.sttsm, A, X, scheduler="threads", workers=2),
        "two processes": lambda: bt.sttsm(persisted, X).persist(),
        "GEMMs in turn": lambda: [product() for product in products],
        "GEMMs at once": lambda: list(pool.map(lambda product: product(), products)),
    }
    expected = runs["one core"]()
    agree(runs["two threads"](), expected, "two threads")
    agree(runs["two processes"]().compute(), expected, "two processes")
    del expected
    times = race(runs, rounds)
    gain, ideal = times["one core"] / times["two threads"], times.pop("GEMMs in turn") / times.pop("GEMMs at once")
    return (
        {"m, n, p": ", ".join(map(str, case))}
        | {name: digits(time) for name, time in times.items()}
        | {"threads gain": f"{gain:.2f}x", "two GEMMs gain": f"{ideal:.2f}x", "share": f"{gain / ideal:.0%}"}
        | {"processes / threads": f"{times['two processes'] / times['two threads']:.2f}"}
    )


def main(cases: list[tuple[int, int, int]], rounds: int) -> None:
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(2) as pool,
    ):
        table("Seconds on two cores", [one_case(case, rounds, client, pool) for case in cases])
