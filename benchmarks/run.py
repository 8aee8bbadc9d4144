"""Run the benchmarks and print their tables. Every result is checked. Keep the machine otherwise idle."""

import argparse
from pathlib import Path

import cp
import evaluate
import everyday
import factored
import jobs
import parallel
import peers
import shapes
from threadpoolctl import threadpool_limits
from timing import machine

PARTS = (
    *("peers", "dense", "small", "conversions", "complex", "parallel", "methods", "large", "factored"),
    *("algebra", "tensordot"),
    *("loop", "moments", "integrals", "evaluate", "cp"),
)


def case(text: str) -> tuple[int, int, int]:
    order, n, p = map(int, text.split(","))
    return order, n, p


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--case", type=case, action="append", metavar="M,N,P", help="other sizes for the first eleven")
    parser.add_argument("--rounds", type=int, default=5, help="the best of this many runs counts")
    parser.add_argument("--dense-only", action="store_true", help="leave the other libraries out of peers")
    parser.add_argument("--plot", type=Path, help="a picture to draw peers in")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    cases, rounds = given.case, given.rounds
    runs = (
        lambda: peers.main(cases or peers.CASES, rounds, not given.dense_only, given.plot),
        lambda: everyday.dense_in_and_out(cases or everyday.DENSE, rounds),
        lambda: everyday.small(cases or everyday.SMALL, rounds),
        lambda: everyday.conversions(cases or everyday.DENSE, rounds),
        lambda: jobs.complex_numbers(cases or jobs.COMPLEX_CASES, rounds),
        lambda: parallel.main(cases or parallel.CASES, rounds),
        lambda: shapes.methods(cases or shapes.GRID, rounds),
        lambda: shapes.large(cases or shapes.LARGE),
        lambda: factored.main([case[:2] for case in cases or ()] or factored.CASES, min(rounds, 2)),
        lambda: everyday.algebra([case[:2] for case in cases or ()] or everyday.ALGEBRA, rounds),
        lambda: everyday.contractions([(m, n, m - 1) for m, n, _ in cases or ()] or everyday.CONTRACTIONS, rounds),
        shapes.against_loop,
        lambda: jobs.moments(rounds),
        lambda: jobs.integrals(rounds),
        evaluate.main,
        cp.main,
    )
    print(machine())
    with threadpool_limits(1):
        for part, run in zip(PARTS, runs, strict=True):
            if part in (given.parts or PARTS):
                run()


if __name__ == "__main__":
    main()
