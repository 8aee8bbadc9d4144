"""The chemist's whole job on one core against PySCF, from an "s8" array to an array, conversions included.

PySCF brings its own OpenBLAS, which may not know the processor. So it runs in processes of its own, once with each
kernel that the processor has, and its fastest counts.
"""

import argparse
import functools
import os
import subprocess
import sys

import numpy as np
from threadpoolctl import threadpool_info
from timing import Run, agree, digits, ratio, seconds, table, with_peak

import blocktensor as bt

ORBITALS, OCCUPIED, ACTIVE = 114, 21, 30
"""Benzene in cc-pVDZ. The time does not depend on the values, so they are random."""
BLAS_KERNELS = {"avx512": ["", "Haswell", "SkylakeX"], "avx2": ["", "Haswell"]}
"""For each of our kernels, the values of OPENBLAS_CORETYPE to try. The empty one lets OpenBLAS choose."""


def inputs(n: int, occupied: int, active: int) -> tuple[np.ndarray, dict[str, list[np.ndarray]]]:
    """The integrals, and each job's four matrices."""
    rng, pairs = np.random.default_rng(0), n * (n + 1) // 2
    X = rng.standard_normal((n, n))
    jobs = {
        'all orbitals, to "s4"': [X] * 4,
        r"(ov\|ov), to a dense array": [X[:occupied], X[occupied:]] * 2,
        f'{active} orbitals, to "s4"': [X[:active]] * 4,
    }
    return rng.standard_normal(pairs * (pairs + 1) // 2), jobs


def ours(values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    C = bt.sttsm(bt.from_packed(values, 4, "s8", lazy=True), matrices, scheduler="sync")
    return C.to_packed("s4") if matrices[0] is matrices[1] else C.to_dense()


def theirs(values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    from pyscf import ao2mo

    return ao2mo.incore.general(values, [X.T for X in matrices])


def time_pyscf(sizes: list[int], job: str) -> None:
    """In PySCF's own process: print the seconds of one run, and its BLAS kernel."""
    before = {library["filepath"] for library in threadpool_info()}
    values, jobs = inputs(*sizes)
    small, small_jobs = inputs(4, 1, 2)
    theirs(small, next(iter(small_jobs.values())))  # imports it
    blas = [own for own in threadpool_info() if "pyscf" in own["filepath"] and own["filepath"] not in before]
    kernel = next((own["architecture"] for own in blas if own["user_api"] == "blas"), "unknown")
    print(seconds(functools.partial(theirs, values, jobs[job])), kernel)


def pyscf_with(kernel: str, sizes: list[int], job: str) -> tuple[float, str]:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if kernel:
        environment["OPENBLAS_CORETYPE"] = kernel
    command = [sys.executable, __file__, "--sizes", *map(str, sizes), "--pyscf", job]
    time, used = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.split()
    return float(time), used


def main(rounds: int, sizes: tuple[int, int, int] = (ORBITALS, OCCUPIED, ACTIVE)) -> None:
    values, jobs = inputs(*sizes)
    rows = []
    for job, matrices in jobs.items():
        run: Run = functools.partial(ours, values, matrices)
        found, peak = with_peak(run)
        expected = theirs(values, matrices)
        agree(found.reshape(expected.shape), expected, job)
        working = peak - found.nbytes
        del found, expected

        own_times, peer_times = [], []
        for _ in range(rounds):
            own_times.append(seconds(run))
            peer_times += [pyscf_with(kernel, list(sizes), job) for kernel in BLAS_KERNELS.get(bt.kernel(), [""])]
        peer_time, kernel = min(peer_times)
        row = {"job": job, "blocktensor": digits(min(own_times)), "PySCF": digits(peer_time), "its kernel": kernel}
        row["times PySCF's speed"] = ratio(peer_time / min(own_times))
        row["working memory, in sizes of the input"] = f"{working / values.nbytes:.2f}"
        rows.append(row)
    table(f"Seconds to transform the integrals of {sizes[0]} orbitals, {sizes[1]} of them occupied, on one core", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    default = [ORBITALS, OCCUPIED, ACTIVE]
    parser.add_argument("--sizes", type=int, nargs=3, default=default, metavar=("ORBITALS", "OCCUPIED", "ACTIVE"))
    parser.add_argument("--pyscf", metavar="JOB", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.pyscf:
        time_pyscf(given.sizes, given.pyscf)
    else:
        main(given.rounds, tuple(given.sizes))
