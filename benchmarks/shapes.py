"""How sttsm holds up across shapes: odd ones, large ones, and the choice of method."""

import functools
import itertools
from typing import Any

import numpy as np
from timing import Case, digits, gemm, label, probe, problem, race, seconds, table, with_peak

import blocktensor as bt

GRID = [
    *[(2, 1500, 1500), (3, 256, 256), (3, 251, 251), (3, 256, 97), (3, 97, 256), (3, 400, 4), (3, 400, 20)],
    *[(4, 80, 80), (4, 79, 79), (4, 79, 37), (4, 37, 79), (4, 96, 2), (4, 96, 12), (4, 96, 24)],
    *[(5, 32, 32), (5, 31, 31), (5, 40, 3), (5, 40, 10), (6, 24, 24), (6, 23, 23), (6, 24, 4), (7, 13, 13), (8, 12, 2)],
]
LARGE = [(8, 16, 16), (5, 45, 45), (5, 72, 72), (3, 464, 464), (3, 1000, 1000)]
METHODS = ("panels", "packed", "onepass")


def methods(cases: list[Case], rounds: int) -> None:
    """A method that the model expects to be ten times slower is left out."""
    rows, (multiply, flops) = [], gemm()
    for case in cases:
        (A, X), chosen = problem(*case), bt.plan(*case, scheduler="sync")
        runs = {"auto": functools.partial(bt.sttsm, A, X, scheduler="sync")}
        for method in METHODS:
            try:
                if bt.plan(*case, scheduler="sync", method=method).seconds < 10 * chosen.seconds:
                    runs[method] = functools.partial(runs["auto"], method=method)
                    probe(A, X, runs[method]())
            except bt.TooLargeError:
                continue
        times = race(runs | {"gemm": multiply}, rounds)
        limit = bt.cost.minimum_flops(*case) / flops * times.pop("gemm")
        rows.append(
            label(case)
            | {method: digits(1e3 * times[method]) if method in times else "" for method in (*METHODS, "auto")}
            | {"chose": chosen.method, "auto / best": f"{times['auto'] / min(times.values()):.1f}"}
            | {"share of the limit": f"{limit / times['auto']:.0%}"}
        )
    table("Milliseconds by method, on one core", rows)


def large(cases: list[Case]) -> None:
    rows = []
    for case in cases:
        (A, X), plan = problem(*case), bt.plan(*case, scheduler="sync")
        run = functools.partial(bt.sttsm, A, X, scheduler="sync")
        C, peak = with_peak(run)
        probe(A, X, C)
        working = peak - C.nbytes
        del C
        time = min(seconds(run) for _ in range(2))
        rows.append(
            label(case)
            | {"dense GB": digits(8e-9 * case[1] ** case[0]), "blocks GB": digits(A.nbytes / 1e9)}
            | {"seconds": digits(time), "Gflop/s": digits(plan.flops / time / 1e9)}
            | {"measured / model time": f"{time / plan.seconds:.1f}"}
            | {"working GB": digits(working / 1e9), "projected GB": digits(plan.peak_memory / 1e9)}
        )
    table("Large problems, on one core", rows)


def per_block_loop(A: bt.BlockTensor, X: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
    """The paper's algorithm with a tensordot for each pair of blocks. Finished modes are the last axes."""
    b, order = A.block_size, A.ndim
    N, C = -(-A.shape[0] // b), {}

    def loop(T: dict[tuple[int, ...], np.ndarray], finished: tuple[int, ...]) -> None:
        k = order - len(finished)
        for j in range(finished[-1] + 1 if finished else -(-len(X) // b)):
            below = {}
            for rest in itertools.combinations_with_replacement(range(N), k - 1):
                sources = [(i, tuple(sorted((*rest, i)))) for i in range(N)]
                rows = X[j * b : (j + 1) * b]
                below[rest] = sum(
                    np.tensordot(T[at], rows[:, i * b : (i + 1) * b], (at.index(i), 1)) for i, at in sources
                )
            if k == 1:
                C[(*finished, j)] = below[()]
            else:
                loop(below, (*finished, j))

    loop({at: A.block(at) for at in itertools.combinations_with_replacement(range(N), order)}, ())
    return C


def against_loop(order: int = 5, n: int = 64, block_size: int = 8) -> None:
    A, X = problem(order, n, n)
    A, blocks = A.reblock(block_size), {}
    looped = seconds(lambda: blocks.update(per_block_loop(A, X)))
    row: dict[str, Any] = label((order, n, n)) | {"tensordot per block": digits(looped)}
    for method in ("panels", "auto"):
        run = functools.partial(bt.sttsm, A, X, scheduler="sync", method=method)
        C = run()
        if not all(np.allclose(C.block(at), block) for at, block in blocks.items()):
            raise SystemExit(f"{method} disagrees with the loop")
        time = min(seconds(run) for _ in range(2))
        row[method] = f"{digits(time)} ({time / looped:.0%})"
    table(f"Seconds on one core against a plain loop over blocks of {block_size}", [row])
