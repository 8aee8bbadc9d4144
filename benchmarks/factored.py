"""The factored method against the packed one: speed on one core, and error."""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits
from timing import digits, machine, problem, race, table

import blocktensor as bt

Case = tuple[int, int]
CASES = [(3, 256), (3, 768), (4, 72), (4, 192), (5, 48)]
ERROR_CASES = [(3, 64), (3, 256), (4, 72), (5, 28)]
METHODS = ("packed", "factored")


def speed(order: int, n: int, rounds: int) -> dict[str, str]:
    (A, X), results = problem(order, n, n), {}

    def run(method: str) -> None:
        results.pop(method, None)
        results[method] = bt.sttsm(A, X, method=method, scheduler="sync")

    times = race({method: lambda method=method: run(method) for method in METHODS}, rounds)
    gap = (results["factored"] - results["packed"]).norm() / results["packed"].norm()
    if not gap < 1e-11:
        raise SystemExit(f"the methods differ by {gap:.1e} at order {order} and n = {n}")
    row = {"m, n": f"{order}, {n}"} | {f"{method}, s": digits(time) for method, time in times.items()}
    return row | {"times faster": f"{times['packed'] / times['factored']:.1f}", "relative difference": f"{gap:.0e}"}


def error(order: int, n: int) -> dict[str, str]:
    """In single precision, so that double precision gives the exact answer."""
    A, gaussian = bt.random(order, n, seed=0, dtype="float32"), np.random.default_rng(1).standard_normal((n, n))
    row = {"m, n": f"{order}, {n}"}
    for kind, X in {"Gaussian": gaussian, "orthogonal": np.linalg.qr(gaussian)[0]}.items():
        single = X.astype("float32")
        exact = bt.sttsm(A, single.astype(float))
        errors = [(bt.sttsm(A, single, method=method) - exact).norm() / exact.norm() for method in METHODS]
        row[f"{kind} X: packed, factored"] = ", ".join(f"{own / np.finfo('float32').eps:.0f}" for own in errors)
    return row


def main(cases: Sequence[Case] = CASES, rounds: int = 2, error_cases: Sequence[Case] = ERROR_CASES) -> None:
    with warnings.catch_warnings(action="error", category=RuntimeWarning):  # so that "packed" never stands in
        table("Relative error in units of the machine epsilon", [error(*case) for case in error_cases])
        table("The factored method on one core, p = n", [speed(*case, rounds) for case in cases])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="M,N", type=lambda text: tuple(map(int, text.split(","))))
    parser.add_argument("--rounds", type=int, default=2, help="the best of this many runs counts")
    given = parser.parse_args()
    print(machine())
    with threadpool_limits(1):
        main(given.cases or CASES, given.rounds, given.cases or ERROR_CASES)
