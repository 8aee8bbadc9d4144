"""Moments against a dense GEMM, two-electron integrals against PySCF, and complex numbers against real ones."""

import functools

import numpy as np
from timing import agree, digits, probe, problem, race, seconds, table, with_peak

import blocktensor as bt

COMPLEX_CASES = [(3, 256, 256), (4, 80, 80), (5, 32, 32)]


def moments(rounds: int, variables: int = 60, many: int = 200, count: int = 5000) -> None:
    samples = np.random.default_rng(0).standard_normal((count, many))
    few = samples[:, :variables].copy()

    def dense() -> np.ndarray:
        centred = few - few.mean(axis=0)
        pairs = (centred[:, :, None] * centred[:, None, :]).reshape(count, -1)
        return (pairs.T @ pairs / count).reshape((variables,) * 4)

    runs = {"blocktensor": lambda: bt.moment(few, 4, scheduler="sync"), "dense GEMM": dense}
    agree(runs["blocktensor"](), dense(), "the moment")
    times = race(runs, rounds)
    row = {name: digits(time) for name, time in times.items()}
    row["against dense"] = f"{times['dense GEMM'] / times['blocktensor']:.1f}x"
    peaks = []
    time = seconds(lambda: peaks.append(with_peak(lambda: bt.moment(samples, 4, scheduler="sync"))[1]))
    row |= {f"{many} variables, s": digits(time), f"{many} variables, peak GB": digits(peaks[0] / 1e9)}
    table(f"Seconds for the fourth moment of {variables} variables and {count:,} samples, on one core", [row])


def integrals(rounds: int) -> None:
    from pyscf import ao2mo, gto, lib

    lib.num_threads(1)
    rows = []
    for basis in ("cc-pvtz", "aug-cc-pvtz"):
        water = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis=basis)
        n, packed = water.nao, water.intor("int2e", aosym="s8")
        orbitals = np.linalg.eigh(water.intor("int1e_kin") + water.intor("int1e_nuc"))[1]
        A = bt.from_dense(ao2mo.restore(1, packed, n), symmetry=((0, 1), (2, 3)))
        runs = {
            "blocktensor": lambda A=A, X=orbitals.T: bt.sttsm(A, X, scheduler="sync"),
            "PySCF ao2mo": lambda packed=packed, orbitals=orbitals: ao2mo.incore.full(packed, orbitals),
        }
        agree(runs["blocktensor"](), ao2mo.restore(1, runs["PySCF ao2mo"](), n), "the integrals")
        times = race(runs, rounds)
        against = {"against PySCF": f"{times['PySCF ao2mo'] / times['blocktensor']:.1f}x"}
        rows.append({"basis": basis, "n": n} | {name: digits(time) for name, time in times.items()} | against)
    table("Seconds to take water's two-electron integrals to another basis, on one core", rows)


def complex_numbers(cases: list[tuple[int, int, int]], rounds: int) -> None:
    rows = []
    for order, n, p in cases:
        A, X = problem(order, n, p)
        B, Y = A + 1j * bt.random(order, n, seed=1), X + 1j * X[::-1]
        operands = {"real": (A, X), "complex A and X": (B, Y), "real A, complex X": (A, Y)}
        runs = {name: functools.partial(bt.sttsm, *own, scheduler="sync") for name, own in operands.items()}
        for name, run in runs.items():
            probe(*operands[name], run())
        times = race(runs, rounds)
        real = times.pop("real")
        row = {"m, n, p": f"{order}, {n}, {p}", "real": digits(real)}
        rows.append(row | {name: f"{digits(time)} ({time / real:.1f}x)" for name, time in times.items()})
    table("Seconds on one core with complex numbers (and times as long as with real ones)", rows)
