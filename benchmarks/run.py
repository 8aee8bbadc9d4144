"""Run the benchmarks and print their tables. Every result is checked. Keep the machine otherwise idle."""

import argparse
from collections.abc import Callable
from pathlib import Path

import cp
import evaluate
import everyday
import integrals
import jobs
import parallel
import peers
import shapes
from threadpoolctl import threadpool_limits
from timing import Case, machine

Part = Callable[[argparse.Namespace], None]


def sized(run: Callable[[list[Case], int], None], usual: list[Case]) -> Part:
    return lambda given: run(given.case or usual, given.rounds)


def cubes(given: argparse.Namespace) -> list[tuple[int, int]]:
    return [(order, n) for order, n, _ in given.case or ()]


PARTS: dict[str, Part] = {
    "peers": lambda given: peers.main(given.case or peers.CASES, given.rounds, not given.dense_only, given.plot),
    "kernels": sized(peers.kernels, peers.KERNEL_CASES),
    "dense": sized(everyday.dense_in_and_out, everyday.DENSE),
    "small": sized(everyday.small, everyday.SMALL),
    "conversions": sized(everyday.conversions, everyday.DENSE),
    "complex": sized(jobs.complex_numbers, jobs.COMPLEX_CASES),
    "all-cores": sized(parallel.all_cores, parallel.DENSE_CASES),
    "threads": sized(parallel.two_threads, parallel.THREAD_CASES),
    "parallel": sized(parallel.two_processes, parallel.PROCESS_CASES),
    "teams": sized(parallel.teams_of_two, parallel.TEAM_CASES),
    "methods": sized(shapes.methods, shapes.GRID),
    "large": lambda given: shapes.large(given.case or shapes.LARGE),
    "algebra": lambda given: everyday.algebra(cubes(given) or everyday.ALGEBRA, given.rounds),
    "tensordot": lambda given: everyday.contractions(
        [(order, n, order - 1) for order, n in cubes(given)] or everyday.CONTRACTIONS, given.rounds
    ),
    "loop": lambda _: shapes.against_loop(),
    "moments": lambda given: jobs.moments(given.rounds),
    "integrals": lambda given: integrals.main(given.rounds),
    "evaluate": lambda _: evaluate.main(),
    "cp": lambda _: cp.main(),
}


def case(text: str) -> tuple[int, int, int]:
    order, n, p = map(int, text.split(","))
    return order, n, p


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument(
        "--case", type=case, action="append", metavar="M,N,P", help="other sizes, for all parts up to tensordot"
    )
    parser.add_argument("--rounds", type=int, default=5, help="the best of this many runs counts")
    parser.add_argument("--dense-only", action="store_true", help="leave the other libraries out of peers")
    parser.add_argument("--plot", type=Path, help="a picture to draw peers in")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    print(machine())
    with threadpool_limits(1):
        for name, part in PARTS.items():
            if name in (given.parts or PARTS):
                part(given)


if __name__ == "__main__":
    main()
