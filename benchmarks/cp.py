"""Symmetric CP against TensorLy's symmetric power iteration and its unsymmetric alternating least squares."""

import time
from collections.abc import Callable, Sequence

import numpy as np
from threadpoolctl import threadpool_limits
from timing import machine, table

import blocktensor as bt

Case = tuple[int, int, int, float]
CASES = [(3, 50, 25, 0), (4, 10, 25, 0), (4, 10, 25, 0.01), (4, 20, 8, 0), (4, 20, 8, 0.01), (5, 8, 15, 0)]
ALS_STEPS = 1000
"""TensorLy's default of 100 leaves the ranks above the dimension far from their fit."""


def planted(order: int, n: int, rank: int, noise: float) -> bt.BlockTensor:
    """Random unit vectors with weights of both signs, and noise of this share of the norm."""
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((n, rank))
    weights = rng.uniform(0.5, 2, rank) * rng.choice([-1, 1], rank)
    exact = bt.from_factors(weights, vectors / np.linalg.norm(vectors, axis=0), order)
    other = bt.random(order, n, seed=1)
    return exact + other * (noise * exact.norm() / other.norm())


def compare(order: int, n: int, rank: int, noise: float) -> dict[str, object]:
    from tensorly import cp_to_tensor
    from tensorly.decomposition import parafac, symmetric_parafac_power_iteration

    A = planted(order, n, rank, noise)
    dense = A.to_dense()
    np.random.seed(0)  # noqa: NPY002 (the power iteration takes no seed)

    def tied(weights: np.ndarray, vectors: np.ndarray) -> tuple:
        return weights, [vectors] * order

    runs: dict[str, Callable[[], tuple]] = {
        "blocktensor": lambda: tied(*bt.cp(A, rank, seed=0, scheduler="sync")),
        "TensorLy power": lambda: tied(*symmetric_parafac_power_iteration(dense, rank)),
        "TensorLy ALS": lambda: parafac(dense, rank, ALS_STEPS, "random", tol=1e-10, random_state=0),
    }
    row: dict[str, object] = {"m, n, rank": f"{order}, {n}, {rank}", "noise": noise}
    for name, run in runs.items():
        began = time.perf_counter()
        terms = run()
        seconds = time.perf_counter() - began
        error = np.linalg.norm(cp_to_tensor(terms) - dense) / np.linalg.norm(dense)
        row[name] = f"{seconds:.2g} s, {error:.1e}"
        if name == "blocktensor" and not error <= noise + 1e-8:
            raise SystemExit(f"cp is off by {error:.1e} for {row}")
    return row


def main(cases: Sequence[Case] = CASES) -> None:
    compare(3, 4, 2, 0)  # so that no import is timed
    table("Symmetric CP on one core: time and relative error", [compare(*case) for case in cases])


if __name__ == "__main__":
    print(machine())
    with threadpool_limits(1):
        main()
