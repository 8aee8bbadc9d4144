"""What a user of NumPy meets first: dense arrays in and out, and small problems called again and again."""

import functools
import statistics
import subprocess
import sys

import dask
import numpy as np
from timing import Case, Run, agree, digits, label, problem, race, ratio, seconds, table, tuned_dense

import blocktensor as bt
from blocksched.limits import cores

DENSE = [(3, 256, 256), (4, 80, 80), (5, 32, 32)]
SMALL = [(3, 48, 48), (4, 18, 18), (5, 10, 10), (4, 32, 32), (3, 24, 24), (4, 9, 3)]
CALLS = 20
"""A small problem is timed over this many calls in a row."""


def _through_blocks(dense: np.ndarray, X: np.ndarray) -> np.ndarray:
    return np.asarray(bt.sttsm(dense, X))


def dense_in_and_out(cases: list[Case], rounds: int) -> None:
    rows = []
    for case in cases:
        A, X = problem(*case)
        dense = A.to_dense()
        ours = functools.partial(_through_blocks, dense, X)
        chains, _ = tuned_dense(dense, X, ours())
        verified = functools.partial(bt.sttsm, A, X, verify=True)
        runs = {"dense to dense": ours, "blocks to blocks": functools.partial(bt.sttsm, A, X), "verified": verified}
        with dask.config.set(num_workers=1):
            times = race(runs | chains, rounds)
        times["tuned dense"] = min(times.pop(name) for name in chains)
        rows.append(
            label(case)
            | {name: digits(time) for name, time in times.items()}
            | {"dense to dense against tuned dense": ratio(times["tuned dense"] / times["dense to dense"])}
        )
    table(f"np.asarray(bt.sttsm(dense, X)): seconds on one core, best of {rounds}", rows)


def conversions(cases: list[Case], rounds: int) -> None:
    rows = []
    for order, n, _ in cases:
        A = bt.random(order, n, seed=0)
        dense, runs = A.to_dense(), {}
        agree(dense, A, "to_dense")
        agree(bt.from_dense(dense), A, "from_dense")
        for workers in sorted({1, cores()}):
            threads = f"{workers} thread{'s' * (workers > 1)}"
            runs[f"from_dense, {threads}"] = functools.partial(bt.from_dense, dense, workers=workers)
            runs[f"to_dense, {threads}"] = functools.partial(A.to_dense, workers=workers)
        times = race(runs | {"copy": dense.copy}, rounds)
        row = {"m, n": f"{order}, {n}", "plain copy, s": digits(times["copy"])}
        rows.append(row | {name: f"{times[name] / times['copy']:.2f}" for name in runs})
    table(f"Conversions, in plain copies of the dense array on one thread, best of {rounds}", rows)


def _repeat(run: Run) -> None:
    for _ in range(CALLS):
        run()


def small(cases: list[Case], rounds: int) -> None:
    code = "import time; began = time.perf_counter(); import blocktensor; print(time.perf_counter() - began)"
    importing = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    rows = []
    for case in cases:
        A, X = problem(*case)
        ours = functools.partial(bt.sttsm, A, X)
        first = seconds(ours)
        chains, _ = tuned_dense(A.to_dense(), X, ours())
        runs = {name: functools.partial(_repeat, run) for name, run in ({"ours": ours} | chains).items()}
        times = race(runs, 5 * rounds, statistics.median)
        own, dense = times["ours"] / CALLS, min(times[name] for name in chains) / CALLS
        rows.append(
            label(case)
            | {"first call": digits(1e3 * first), "later calls": digits(1e3 * own)}
            | {"tuned dense": digits(1e3 * dense), "later calls against tuned dense": ratio(dense / own)}
        )
    table(f"Small problems with default settings: median milliseconds (the import takes {1e3 * importing:.0f})", rows)
