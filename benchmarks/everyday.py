"""What a user of NumPy meets first: dense arrays in and out, and small problems called again and again."""

import functools
import operator
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
import numpy as np
from timing import Case, Run, agree, digits, label, problem, race, ratio, seconds, table, tuned_dense

import blocktensor as bt
from blocksched.limits import cores

DENSE = [(3, 256, 256), (4, 80, 80), (5, 32, 32)]
SMALL = [(3, 48, 48), (4, 18, 18), (5, 10, 10), (4, 32, 32), (3, 24, 24), (4, 9, 3)]
ALGEBRA = [(4, 72), (3, 290)]
CONTRACTIONS = [(4, 64, 2), (4, 64, 3)]
"""The order and dimension of both tensors, and the number of summed modes."""
LEAST_SECONDS = 0.02
"""A shorter call is repeated, and timed as a whole."""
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
        rows.append(row | {name: f"{times[name] / times['copy']:.1f}" for name in runs})
    table(f"Conversions, in plain copies of the dense array on one thread, best of {rounds}", rows)


def _repeat(run: Run, calls: int = CALLS) -> None:
    for _ in range(calls):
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


def _against_dense(ours: Run, dense: Run, rounds: int) -> dict[str, float]:
    """The best seconds for one call of each, on one core."""
    with dask.config.set(num_workers=1):
        runs = {"ours": ours, "dense": dense}
        calls = {name: max(1, int(LEAST_SECONDS / seconds(run))) for name, run in runs.items()}
        times = race({name: functools.partial(_repeat, run, calls[name]) for name, run in runs.items()}, rounds)
    return {name: time / calls[name] for name, time in times.items()}


def _everyday_calls(A: bt.BlockTensor, folder: Path) -> dict[str, tuple[Run, Run]]:
    """Each call, and the fastest way to the same result with the dense array."""
    dense, n, order = A.to_dense(), len(A), A.ndim
    twin, x = dense.copy(), np.random.default_rng(1).standard_normal(n)
    S, entry, some = np.add.outer(x, x), tuple(k * k % n for k in range(order, 0, -1)), list(range(0, n, 5))

    def form() -> np.ndarray:
        values = dense
        for _ in range(order):
            values = values.reshape(-1, n) @ x
        return values

    return {
        "contract with a vector": (lambda: bt.contract(A, x), lambda: dense.reshape(-1, n) @ x),
        "contract with a matrix": (lambda: bt.contract(A, S), lambda: dense.reshape(-1, n * n) @ S.ravel()),
        "evaluate at one point": (lambda: bt.evaluate(A, x[None]), form),
        "A == dense": (functools.partial(operator.eq, A, dense), lambda: np.array_equal(twin, dense)),
        "save to .npy": (lambda: A.save(folder / "A.npy", True), lambda: np.save(folder / "dense.npy", dense)),
        "trace": (A.trace, dense.trace),
        "one entry, against ravel_multi_index": (lambda: A[entry], lambda: np.ravel_multi_index(entry, dense.shape)),
        "diagonal": (A.diagonal, lambda: np.einsum(dense, [0] * order, [0]).copy()),
        "A[0]": (lambda: A[0], lambda: dense[0].copy()),
        "take every fifth index": (lambda: A.take(some), lambda: dense[np.ix_(*[some] * order)]),
    }


def algebra(cases: list[tuple[int, int]], rounds: int) -> None:
    rows = []
    for order, n in cases:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for call, (ours, dense) in _everyday_calls(bt.random(order, n, seed=0), folder).items():
                found, expected = ours(), dense()
                if call.startswith("save"):
                    found, expected = np.load(folder / "A.npy"), np.load(folder / "dense.npy")
                elif call.startswith("one entry"):
                    expected = np.load(folder / "dense.npy", mmap_mode="r").flat[expected]
                agree(np.asarray(found, float).ravel(), np.asarray(expected, float).ravel(), call)
                times = _against_dense(ours, dense, rounds)
                rows.append(
                    {"m, n": f"{order}, {n}", "call": call}
                    | {name: digits(1e3 * time) for name, time in times.items()}
                    | {"times dense NumPy's time": digits(times["ours"] / times["dense"])}
                )
    table(f"Everyday calls: milliseconds on one core, best of {rounds}", rows)


def contractions(cases: list[tuple[int, int, int]], rounds: int) -> None:
    rows = []
    for order, n, axes in cases:
        A, B = bt.random(order, n, seed=0), bt.random(order, n, seed=1)
        ours = functools.partial(bt.tensordot, A, B, axes)
        dense = functools.partial(np.tensordot, A.to_dense(), B.to_dense(), axes)
        agree(ours(), dense(), "tensordot")
        times = _against_dense(ours, dense, rounds)
        rows.append(
            {"m, n": f"{order}, {n}", "summed modes": axes}
            | {"bt.tensordot": digits(times["ours"]), "np.tensordot": digits(times["dense"])}
            | {"faster by": ratio(times["dense"] / times["ours"])}
        )
    table(f"Two tensors of one shape contracted: seconds on one core, best of {rounds}", rows)
