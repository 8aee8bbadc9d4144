"""A form at many points: one call of evaluate against a call of ttsv for each."""

import numpy as np
from timing import digits, race, ratio, table

import blocktensor as bt


def main(rounds: int = 3, order: int = 4, n: int = 64, count: int = 1000) -> None:
    A, points = bt.random(order, n, seed=0), np.random.default_rng(1).standard_normal((count, n))
    rows = []
    for keep in (0, 1):
        runs = {
            "evaluate": lambda keep=keep: bt.evaluate(A, points, keep),
            "ttsv for each": lambda keep=keep: np.array([bt.ttsv(A, x, keep) for x in points]),
        }
        found, expected = (run() for run in runs.values())
        if not np.abs(found - expected).max() < 1e-10 * np.abs(expected).max():
            raise SystemExit(f"evaluate and ttsv disagree for keep={keep}")
        times = race(runs, rounds)
        row = {"keep": keep} | {name: digits(time) for name, time in times.items()}
        rows.append(row | {"faster by": ratio(times["ttsv for each"] / times["evaluate"])})
    table(f"Seconds for {count:,} points at order {order} and n = {n}", rows)


if __name__ == "__main__":
    main()
