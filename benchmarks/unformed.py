"""Work on a lazy cokurtosis that is never formed: its memory at 500 variables, and its speed against forming at 120."""

import functools

import numpy as np
from timing import Run, digits, race, ratio, table, timed, with_peak

import blocktensor as bt

ORDER, FACTORS, RANK = 4, 12, 10
CLOSE_CASES = [(3, 150, 2000), (4, 40, 500), (4, 40, 10_000), (5, 16, 5000)]
"""The order, the variables and the samples."""


def returns_of(count: int, n: int) -> np.ndarray:
    """Heavy-tailed factors, and noise."""
    rng = np.random.default_rng(0)
    return rng.laplace(size=(count, RANK)) @ rng.standard_normal((RANK, n)) + rng.standard_normal((count, n))


def products(M: bt.LazyBlockTensor) -> dict[str, Run]:
    X = np.random.default_rng(1).standard_normal((FACTORS, M.shape[0]))
    runs = {f"ttsv, keep={keep}": lambda keep=keep: bt.ttsv(M, X[0], keep).compute() for keep in range(3)}
    return runs | {f"sttsm to {FACTORS}": lambda: bt.sttsm(M, X).compute()}


def memory(count: int, n: int) -> None:
    samples = returns_of(count, n)
    M, K = bt.moment(samples, ORDER, lazy=True), bt.cumulant(samples, ORDER, lazy=True)
    points = np.random.default_rng(1).standard_normal((1000, n))
    runs = products(M) | {
        f"sttsm_but_one to {FACTORS}": lambda: bt.sttsm_but_one(M, points[:FACTORS]).compute(),
        "evaluate at 1,000 points, keep=1": lambda: bt.evaluate(M, points, 1).compute(),
        "take 30": lambda: M.take(range(min(n, 30))).compute(),
        "norm": lambda: M.norm().compute(),
        f"tucker to rank {RANK}": lambda: bt.tucker(M, RANK),
        "eigenpairs from 2 starts": lambda: bt.eigenpairs(M, 2, seed=0, which="max"),
        f"cumulant: sttsm to {FACTORS}": lambda: bt.sttsm(K, points[:FACTORS]).compute(),
        "cumulant: ttsv": lambda: bt.ttsv(K, points[0]).compute(),
        "cumulant: ttsv, keep=2": lambda: bt.ttsv(K, points[0], 2).compute(),
    }
    rows = []
    for name, run in runs.items():
        _, peak = with_peak(run)
        rows.append({"call": name, "seconds": digits(timed(run)[1]), "peak, MB": digits(peak / 1e6)})
    table(f"{count:,} samples of {n} variables, whose moment has {M.nbytes / 1e9:.1f} GB of blocks", rows)


def speed(count: int, n: int, rounds: int) -> None:
    M = bt.moment(returns_of(count, n), ORDER, lazy=True)
    runs, on_blocks = products(M), products(M.persist())
    for name, run in runs.items():
        found, expected = np.asarray(run()), np.asarray(on_blocks[name]())
        if not np.abs(found - expected).max() < 1e-10 * np.abs(expected).max():
            raise SystemExit(f"{name} disagrees with the formed tensor")
    times = race(runs | {"forming": M.compute}, rounds)
    forming = times.pop("forming")
    rows = [{"call": name, "ms": digits(1e3 * own), "faster by": ratio(forming / own)} for name, own in times.items()]
    table(f"{count:,} samples of {n} variables, whose moment is formed in {digits(forming)} s", rows)


def against_forming(rounds: int) -> None:
    """Where the choice is close: few variables, many samples, and results as large as the tensor."""
    rows = []
    for order, n, count in CLOSE_CASES:
        samples, X = returns_of(count, n), np.random.default_rng(1).standard_normal((2 * n, n))
        uses = {
            "sttsm to n/2": functools.partial(bt.sttsm, X=X[: n // 2]),
            "sttsm to n": functools.partial(bt.sttsm, X=X[:n]),
            "sttsm to 2n": functools.partial(bt.sttsm, X=X),
            "sttsm_but_one to n/2": functools.partial(bt.sttsm_but_one, X=X[: n // 2]),
            "evaluate, keep=2": functools.partial(bt.evaluate, points=X, keep=2),
            "norm": lambda M: M.norm(),
        }
        row = {"order, variables, samples": f"{order}, {n}, {count}"}
        for name, use in uses.items():
            make = functools.partial(bt.moment, samples, order)
            runs = {
                "lazy": lambda use=use, make=make: use(make(lazy=True)).compute(),
                "formed": lambda use=use, make=make: use(make()),
            }
            times = race(runs, rounds)
            row[name] = f"{times['lazy'] / times['formed']:.1f}"
        rows.append(row)
    table("The time with a lazy moment, as a share of that of forming it first", rows)


def main(rounds: int = 3, count: int = 2500, large: int = 500, small: int = 120) -> None:
    speed(count, small, rounds)
    against_forming(rounds)
    memory(count, large)


if __name__ == "__main__":
    main()
