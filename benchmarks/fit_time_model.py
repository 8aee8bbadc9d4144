"""Fit the rates of the time model again: time single tasks of many shapes, and solve for what each counted thing takes.

python benchmarks/fit_time_model.py

It prints each rate beside the one in the source, for a nominal core whose matrix products run at 80 Gflop/s. Change one
where the two differ clearly on several machines, and then record the plans again with `SNAPSHOTS=write make test`.
"""

import argparse
import functools
from collections.abc import Iterator

import numpy as np
from scipy.optimize import lsq_linear
from threadpoolctl import threadpool_limits
from timing import Case, Run, digits, gemm, machine, problem, seconds, table

from blocktensor._graph.costs import FLOPS_PER_SECOND, Cost
from blocktensor._product.methods import units
from blocktensor._product.methods.method import Method, Source
from blocktensor._product.methods.onepass import OnePass
from blocktensor._product.methods.packed import Packed
from blocktensor._product.methods.panels import Panels
from blocktensor._product.methods.units import Rows, Temporary, Unit
from blocktensor._product.problem import Matrices, Problem
from blocktensor._storage.alignment import aligned
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.symmetry import mirror

SHAPES = [(2, 900, 900), (3, 96, 96), (3, 224, 224), (4, 24, 40), (4, 80, 80), (5, 32, 32), (6, 16, 16), (7, 12, 12)]
FEW_ROWS = [(3, 256, 2), (3, 256, 24), (4, 80, 1), (4, 80, 12), (5, 32, 2), (5, 32, 8), (6, 20, 4)]
PRIOR = 0.1
"""The weight of a rate in the source, against a timed task's 1. It settles rates that the tasks cannot tell apart."""


def finish(write: Run, out: Blocks) -> None:
    write()
    mirror(out)


def tree_tasks(case: Case) -> Iterator[tuple[Cost, Run]]:
    (A, X), (order, _, p) = problem(*case), case
    shapes = Problem.of(A._layout, dict.fromkeys(range(order), p), None, A.dtype, A.dtype)
    xs, b = (X,) * order, shapes.target.block_size
    for method in (Packed(shapes), Panels(shapes)):
        for width in {b, min(3 * b, p // b * b)}:
            first, panels = Rows(p // b * b - width, p // b * b), (0, method.rest.n_blocks)
            form = functools.partial(method.form, (first,), panels, A._blocks, xs)
            yield method.form_cost(width, panels), form
            (formed,) = method.by_range((first,), form())
            source = Source([formed], None)
            for unit in {(first, Rows(0, b)), (first, Rows(0, first.stop))}:
                yield from unit_tasks(method, unit, source, xs)


def unit_tasks(method: Method, unit: Unit, source: Source, xs: Matrices) -> Iterator[tuple[Cost, Run]]:
    shapes = method.problem
    if len(shapes.modes) > 2:
        temporary = Temporary(unit, unit[-1:], may_have_gaps=False)
        reduce = functools.partial(method.reduce, temporary, source.pieces, xs, aligned)
        yield method.reduce_cost(temporary), reduce
        unit, source = units.extended(shapes, unit), Source([reduce()], temporary)
    out = Blocks.empty(shapes.target, units.spans(shapes, unit), shapes.dtype)
    write = functools.partial(method.write, unit, source, xs, out, aligned)
    yield method.write_cost(unit), functools.partial(finish, write, out)


def onepass_tasks(case: Case) -> Iterator[tuple[Cost, Run]]:
    (A, X), (order, _, p) = problem(*case), case
    method = OnePass(Problem.of(A._layout, dict.fromkeys(range(order), p), None, A.dtype, A.dtype))
    form, target = functools.partial(method.form, (), method.children(()), A._blocks, (X,)), method.problem.target
    yield method.form_cost((), method.children(())), form
    out = Blocks.empty(target, ((0, target.n_blocks),), A.dtype)
    yield method.write_cost(), functools.partial(method.write, method.reduce((), [form()], (X,)), (X,), out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--shapes", type=int, help="use only the first few shapes")
    few = slice(parser.parse_args().shapes)
    multiply, flops = gemm()
    with threadpool_limits(1):
        nominal = flops / FLOPS_PER_SECOND / min(seconds(multiply) for _ in range(3))
        tasks = (
            task
            for make, cases in ((tree_tasks, SHAPES), (onepass_tasks, FEW_ROWS))
            for case in cases[few]
            for task in make(case)
        )
        timings = [(cost.work, nominal * min(seconds(run) for _ in range(3))) for cost, run in tasks if cost.seconds]
    rates = sorted({rate for work, _ in timings for rate in work})
    # Row t, column r: the share of task t's measured time that rate r explains now. The fit scales the columns.
    shares = np.array([[rate.seconds * work.get(rate, 0) / measured for rate in rates] for work, measured in timings])
    weighted = np.vstack([shares, PRIOR * np.eye(len(rates))])
    factors = lsq_linear(weighted, np.append(np.ones(len(shares)), [PRIOR] * len(rates)), bounds=(0, np.inf)).x
    print(machine())
    rows = [
        {"rate": rate.name, "now, ns": digits(1e9 * rate.seconds), "fitted, ns": digits(1e9 * rate.seconds * factor)}
        for rate, factor in zip(rates, factors, strict=True)
    ]
    errors = (f"{np.median(abs(shares @ own - 1)):.0%}" for own in (np.ones(len(rates)), factors))
    table("Rates from {} tasks; the median error is {} now, and {} when fitted".format(len(shares), *errors), rows)


if __name__ == "__main__":
    main()
