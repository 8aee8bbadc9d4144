"""sttsm on one core, against tuned dense and other libraries."""

import functools
import importlib.util
import os
import string
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from timing import (
    Case,
    Run,
    agree,
    digits,
    gemm,
    label,
    problem,
    race,
    ratio,
    seconds,
    table,
    timed,
    tuned_dense,
    with_peak,
)

import blocktensor as bt
from blocktensor import _native

CASES = [(3, 512, 512), (4, 128, 128), (5, 40, 40), (6, 24, 24), (7, 16, 16), (4, 128, 8), (4, 128, 1)]
KERNEL_CASES = CASES[:5]


def libraries(dense: np.ndarray, X: np.ndarray) -> dict[str, Run]:
    import dask.array
    import opt_einsum
    from tensorly.tenalg import multi_mode_dot

    old, new = string.ascii_lowercase[: dense.ndim], string.ascii_uppercase[: dense.ndim]
    formula = f"{old},{','.join(j + i for i, j in zip(old, new, strict=True))}->{new}"

    def with_dask() -> np.ndarray:
        # Chunking one mode and contracting it last spares Dask all but one sum across chunks.
        T = dask.array.from_array(dense, chunks=("auto",) + (-1,) * (dense.ndim - 1), name=False)
        for _ in range(dense.ndim - 1):
            T = dask.array.tensordot(T, X, axes=(1, 1))
        T = T.rechunk((-1, "auto") + (-1,) * (dense.ndim - 2))
        return dask.array.tensordot(T, X, axes=(0, 1)).compute(scheduler="sync")

    def with_tblis() -> np.ndarray:
        import pytblis

        pytblis.set_num_threads(1)
        T = dense
        for _ in range(dense.ndim):
            T = pytblis.tensordot(X, T, axes=([1], [dense.ndim - 1]))
        return T

    return {
        "opt_einsum": lambda: opt_einsum.contract(formula, dense, *[X] * dense.ndim),
        "TensorLy": lambda: multi_mode_dot(dense, [X] * dense.ndim),
        "dask.array": with_dask,
    } | ({"pytblis": with_tblis} if importlib.util.find_spec("pytblis") else {})


def one_case(order: int, n: int, p: int, rounds: int, with_libraries: bool) -> dict[str, Any]:
    A, X = problem(order, n, p)
    ours = functools.partial(bt.sttsm, A, X, scheduler="sync")
    first = seconds(ours)
    C, peak = with_peak(ours)
    dense, (multiply, flops) = A.to_dense(), gemm()
    chains, buffer_bytes = tuned_dense(dense, X, C)
    times = race({"blocktensor": ours, "gemm": multiply} | chains, rounds)
    times["tuned dense"] = min(times.pop(name) for name in chains)
    memory = {"blocktensor": A.nbytes + peak, "tuned dense": dense.nbytes + buffer_bytes}
    del chains
    for name, run in libraries(dense, X).items() if with_libraries else ():
        # They are slow, so each runs once. Counting a few large arrays costs no time to speak of.
        (result, times[name]), peak = with_peak(functools.partial(timed, run))
        agree(result, C, name)
        del result
        memory[name] = dense.nbytes + peak
    rate = flops / times.pop("gemm")
    limit = bt.cost.minimum_flops(order, n, p) / rate
    method = bt.plan(order, n, p, scheduler="sync").method
    return {
        "case": (order, n, p),
        "times": times,
        "memory": memory,
        "first": first,
        "limit": limit,
        "rate": rate,
        "method": method,
    }


def kernels(cases: list[Case], rounds: int) -> None:
    """Each vector kernel that this processor runs. One with AVX-512 also runs the kernel of most other machines."""
    names, rows = [name for name in _native.available() if name.startswith("avx")] or [bt.kernel()], []
    multiply, flops = gemm()
    for case in cases:
        A, X = problem(*case)
        times = race({name: functools.partial(_with_kernel, name, A, X) for name in names} | {"gemm": multiply}, rounds)
        limit = bt.cost.minimum_flops(*case) * times.pop("gemm") / flops
        rows.append(label(case) | {name: f"{digits(time)} ({limit / time:.0%})" for name, time in times.items()})
    table("Seconds on one core by kernel, and share of the limit", rows)


def _with_kernel(name: str, A: bt.BlockTensor, X: np.ndarray) -> bt.BlockTensor:
    with mock.patch.dict(os.environ, BLOCKTENSOR_KERNEL=name):
        return bt.sttsm(A, X, scheduler="sync")


def plot(results: list[dict[str, Any]], filename: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.9), layout="constrained")
    axes, names = figure.subplots(), [name for name in results[0]["times"] if name != "tuned dense"]
    for k, (name, colour) in enumerate(
        zip(names, ("#1f6fb2", "#6b7883", "#8d99a4", "#b4bdc5", "#d5dadf"), strict=False)
    ):
        ratios = np.array([result["times"]["tuned dense"] / result["times"][name] for result in results])
        bars = axes.bar(
            np.arange(len(results)) + 0.17 * (k - (len(names) - 1) / 2), ratios - 1, 0.16, 1, color=colour, label=name
        )
        axes.bar_label(bars, [ratio(value) * (k == 0) for value in ratios], fontsize=9)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set_xticks(
        range(len(results)), ["m = {}\nn = {}\np = {}".format(*result["case"]) for result in results], fontsize=9
    )
    axes.set(yscale="log", ylabel="speed relative to tuned dense")
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.set_title("sttsm in float64 on one core (higher is faster)", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(filename, dpi=130)


def main(cases: list[Case], rounds: int, with_libraries: bool, picture: Path | None) -> None:
    A, X = problem(3, 4, 4)  # so that no import is timed
    bt.sttsm(A, X, scheduler="sync", method="packed")
    for run in libraries(A.to_dense(), X).values() if with_libraries else ():
        run()
    results = [one_case(*case, rounds, with_libraries) for case in cases]
    speed, memory = [], []
    for result in results:
        times, case = result["times"], label(result["case"])
        speed.append(
            case
            | {"method": result["method"]}
            | {name: f"{digits(time)} ({result['limit'] / time:.0%})" for name, time in times.items()}
            | {"against tuned dense": ratio(times["tuned dense"] / times["blocktensor"])}
        )
        memory.append(case | {name: f"{size / 1e9:.2f}" for name, size in result["memory"].items()})
        memory[-1]["first call, s"] = digits(result["first"])
    rates = sorted(result["rate"] / 1e9 for result in results)
    runs = f"best of {rounds}" + ", other libraries once" * with_libraries
    table(f"Seconds on one core, {runs} (and share of the limit, at {rates[0]:.0f} to {rates[-1]:.0f} Gflop/s)", speed)
    table("Peak memory in GB, with input and output; and one first call, which plans and builds tables", memory)
    if picture:
        plot(results, picture)
