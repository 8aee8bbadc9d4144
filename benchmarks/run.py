"""Run the benchmarks and print their tables. Every result is checked. Keep the machine otherwise idle."""

import argparse
from pathlib import Path

import jobs
import parallel
import peers
import shapes
from threadpoolctl import threadpool_limits
from timing import machine

PARTS = ("peers", "parallel", "methods", "large", "loop", "small", "moments", "integrals")


def case(text: str) -> tuple[int, int, int]:
    order, n, p = map(int, text.split(","))
    return order, n, p


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--case", type=case, action="append", metavar="M,N,P", help="other sizes for the first four")
    parser.add_argument("--rounds", type=int, default=5, help="the best of this many runs counts")
    parser.add_argument("--dense-only", action="store_true", help="leave the other libraries out of peers")
    parser.add_argument("--plot", type=Path, help="a picture to draw peers in")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    runs = (
        lambda: peers.main(given.case or peers.CASES, given.rounds, not given.dense_only, given.plot),
        lambda: parallel.main(given.case or parallel.CASES, given.rounds),
        lambda: shapes.methods(given.case or shapes.GRID, given.rounds),
        lambda: shapes.large(given.case or shapes.LARGE),
        shapes.against_loop,
        shapes.small,
        lambda: jobs.moments(given.rounds),
        lambda: jobs.integrals(given.rounds),
    )
    print(machine())
    with threadpool_limits(1):
        for part, run in zip(PARTS, runs, strict=True):
            if part in (given.parts or PARTS):
                run()


if __name__ == "__main__":
    main()
