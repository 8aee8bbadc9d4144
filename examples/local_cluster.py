"""Submit sttsm to a local Dask cluster, and check it against the dense answer."""

import time

import numpy as np
from distributed import Client, LocalCluster, wait

import blocktensor as bt


def main() -> None:
    order, n = 5, 32
    A = bt.random(order, n, seed=0)
    X = np.random.default_rng(1).standard_normal((n, n))

    # The dashboard would listen on every interface unless it is given an address.
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        on_workers = A.lazy().persist()
        wait(on_workers)  # persist returns at once
        for run in ("first run, while the workers warm up", "second run"):
            began = time.perf_counter()
            C = bt.sttsm(on_workers, X, scheduler=client).compute()
            print(f"sttsm on 2 worker processes, {run}: {time.perf_counter() - began:.2f} s")

    expected, began = A.to_dense(), time.perf_counter()
    for _ in range(order):
        expected = np.tensordot(X, expected, axes=(1, -1))
    print(f"dense tensordot in each mode: {time.perf_counter() - began:.2f} s")
    error = np.abs(C.to_dense() - expected).max() / np.abs(expected).max()
    if not error < 1e-12:
        raise SystemExit(f"the results differ by {error:.1e}")
    print(f"the results agree to {error:.1e}")
    print(f"storage: {C.nbytes / 1e6:.1f} MB, {expected.nbytes / C.nbytes:.1f}x less than dense")


if __name__ == "__main__":  # worker processes import this file again
    main()
