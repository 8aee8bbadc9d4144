"""Work on a lazy cokurtosis that is never formed: its memory at 500 variables, and its speed against forming at 120."""

import numpy as np
from timing import Run, digits, race, ratio, table, timed, with_peak

import blocktensor as bt

ORDER, FACTORS, RANK = 4, 12, 10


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


def main(rounds: int = 3, count: int = 2500, large: int = 500, small: int = 120) -> None:
    speed(count, small, rounds)
    memory(count, large)


if __name__ == "__main__":
    main()
