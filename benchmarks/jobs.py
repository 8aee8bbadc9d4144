"""Moments against their limit, and complex numbers against real ones."""

import functools
import math

import numpy as np
from timing import agree, digits, gemm, probe, problem, race, ratio, seconds, table, with_peak

import blocktensor as bt

COMPLEX_CASES = [(3, 256, 256), (4, 80, 80), (5, 32, 32)]
MOMENT_CASES = [(3, 300, 2500), (4, 120, 2500), (5, 32, 5000), (6, 20, 5000)]
"""The order, the variables and the samples."""
COVARIANCE_CASES = [(200, 50_000), (1000, 5000), (2000, 5000)]
"""The variables and the samples."""


def moments(rounds: int) -> None:
    moments_against_the_limit(rounds)
    covariances(rounds)
    moment_against_dense(rounds)


def check_moment(M: bt.BlockTensor, samples: np.ndarray) -> None:
    """M y^m is the moment of the samples' projection on y, which involves every entry."""
    y = np.random.default_rng(3).standard_normal(samples.shape[1])
    powers = ((samples - samples.mean(axis=0)) @ y) ** M.ndim
    if not abs(bt.ttsv(M, y) - powers.mean()) < 1e-10 * np.abs(powers).mean():
        raise SystemExit(f"the moment of shape {M.shape} is wrong")


def share_of_the_limit(order: int, samples: np.ndarray, time: float, flops_per_second: float) -> str:
    """The limit is a multiplication and an addition for each sample and unique entry, at the rate of a large GEMM."""
    count, variables = samples.shape
    flops = 2 * count * math.comb(variables + order - 1, order)
    return f"{flops / flops_per_second / time:.0%}"


def moments_against_the_limit(rounds: int) -> None:
    product, product_flops = gemm()
    rows = []
    for order, variables, count in MOMENT_CASES:
        samples = np.random.default_rng(0).standard_normal((count, variables))
        moment = functools.partial(bt.moment, samples, order, scheduler="sync")
        cumulant = functools.partial(bt.cumulant, samples, order, scheduler="sync")
        M, peak = with_peak(moment)
        check_moment(M, samples)
        times = race({"moment": moment, "cumulant": cumulant, "GEMM": product}, rounds)
        rate = product_flops / times["GEMM"]
        row = {
            "order, variables, samples": f"{order}, {variables}, {count}",
            "moment": digits(times["moment"]),
            "share of the limit": share_of_the_limit(order, samples, times["moment"], rate),
            "working memory, MB": digits((peak - M.nbytes) / 1e6),
            "cumulant": digits(times["cumulant"]),
        }
        rows.append(row)
    table("Seconds for moments and cumulants on one core", rows)


def covariances(rounds: int) -> None:
    product, product_flops = gemm()
    rows = []
    for variables, count in COVARIANCE_CASES:
        samples = np.random.default_rng(0).standard_normal((count, variables))
        Z = samples - samples.mean(axis=0)
        runs = {
            "blocktensor": functools.partial(bt.moment, samples, 2, scheduler="sync"),
            "Z.T @ Z, centred already": functools.partial(np.matmul, Z.T, Z),
            "np.cov": functools.partial(np.cov, samples, rowvar=False, bias=True),
        }
        agree(runs["blocktensor"](), runs["np.cov"](), "the covariance")
        times = race(runs | {"GEMM": product}, rounds)
        rate = product_flops / times.pop("GEMM")
        row = {"variables, samples": f"{variables}, {count}"} | {name: digits(time) for name, time in times.items()}
        row["share of the limit"] = share_of_the_limit(2, samples, times["blocktensor"], rate)
        rows.append(row)
    table("Seconds for the moment of order 2 on one core", rows)


def moment_against_dense(rounds: int, variables: int = 60, many: int = 200, count: int = 5000) -> None:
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
    row["against dense"] = ratio(times["dense GEMM"] / times["blocktensor"])
    peaks = []
    time = seconds(lambda: peaks.append(with_peak(lambda: bt.moment(samples, 4, scheduler="sync"))[1]))
    row |= {f"{many} variables, s": digits(time), f"{many} variables, peak GB": digits(peaks[0] / 1e9)}
    table(f"Seconds for the fourth moment of {variables} variables and {count:,} samples, on one core", [row])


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
