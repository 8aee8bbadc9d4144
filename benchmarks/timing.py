"""What the benchmarks share: fair timing, memory, and a description of the machine."""

import functools
import math
import platform
import time
import tracemalloc
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_info

import blocktensor as bt
from blocktensor._scaling.dense import CHAINS

Run = Callable[[], Any]
Case = tuple[int, int, int]


def seconds(run: Run) -> float:
    return timed(run)[1]


def race(runs: Mapping[str, Run], rounds: int, pick: Callable[[Iterable[float]], float] = min) -> dict[str, float]:
    """Each one's best time. They take turns, so that a slow spell of the machine hits all alike."""
    times = [{name: seconds(run) for name, run in runs.items()} for _ in range(rounds)]
    return {name: pick(own[name] for own in times) for name in runs}


def timed(run: Run) -> tuple[Any, float]:
    began = time.perf_counter()
    return run(), time.perf_counter() - began


def with_peak(run: Run) -> tuple[Any, int]:
    """The result, and the most bytes that the call had allocated at once."""
    tracemalloc.start()
    try:
        return run(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def persisted(tensor: bt.LazyBlockTensor, client: Any = None) -> bt.LazyBlockTensor:
    """On this cluster, or the default one. `persist` alone would return before the work is done."""
    from distributed import default_client, wait

    client = client or default_client()
    with client.as_current():
        held = tensor.persist(scheduler=client)
        wait(held)
    return held


def gemm(size: int = 1536) -> tuple[Run, int]:
    """A large matrix product and its flops."""
    left, out = np.random.default_rng(0).standard_normal((size, size)), np.ones((size, size))
    right = left[::-1].copy()
    return lambda: np.matmul(left, right, out=out), 2 * size**3


def problem(order: int, n: int, p: int) -> tuple[bt.BlockTensor, np.ndarray]:
    return bt.random(order, n, seed=0), np.random.default_rng(1).standard_normal((p, n)) / np.sqrt(n)


def agree(found: Any, expected: Any, what: str) -> None:
    """Compares a sample of entries, so that neither needs to be made dense."""
    index = tuple(np.random.default_rng(2).integers(n, size=20_000) for n in expected.shape)
    error = np.abs(found[index] - expected[index]).max() / np.abs(expected[index]).max()
    if found.shape != expected.shape or not error < 1e-10:
        raise SystemExit(f"{what} disagrees, by {error:.1e}")


def tuned_dense(dense: np.ndarray, X: np.ndarray, C: Any) -> tuple[dict[str, Run], int]:
    """The chains of matrix products that may be the fastest, each checked against C, and the bytes of their buffers."""
    (p, n), order = X.shape, dense.ndim
    sizes = [n ** (order - k) * p**k for k in range(1, order + 1)]
    buffers = [np.ones(max(sizes[start::2], default=1)) for start in (0, 1)]
    runs, times = {chain.__name__: functools.partial(chain, dense, X, buffers) for chain in CHAINS}, {}
    for name, run in runs.items():
        result, times[name] = timed(run)
        agree(result, C, name)
    # Short runs are cheap, and too noisy to judge by one.
    close = {name: run for name, run in runs.items() if times[name] < 1.15 * min(times.values()) + 0.1}
    return close, sum(buffer.nbytes for buffer in buffers)


def probe(A: Any, X: np.ndarray, C: Any) -> None:
    """For sizes with no dense answer: C y^m = A (X^T y)^m, which involves every entry."""
    y = np.random.default_rng(3).standard_normal(len(X))
    found, expected = bt.ttsv(C, y), bt.ttsv(A, y @ X)
    if not abs(found - expected) < 1e-10 * C.norm():
        raise SystemExit(f"the result for shape {A.shape} is wrong: {found} against {expected}")


def table(title: str, rows: list[dict[str, Any]]) -> None:
    """Prints Markdown."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(str, row.values()) for row in rows)]
    print(f"\n## {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)


def digits(value: float) -> str:
    """Two significant digits. A third would be noise on most machines."""
    rounded = float(f"{value:.1e}")
    if rounded == 0:
        return "0"
    exponent = math.floor(math.log10(abs(rounded)))
    decimals = max(0, 1 - exponent)
    return f"{rounded:,.{decimals}f}"


def ratio(value: float) -> str:
    return f"{digits(value)}x"


def label(case: Case) -> dict[str, str]:
    return {"m, n, p": ", ".join(map(str, case))}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    facts = (
        dict(map(str.strip, line.split(":", 1)) for line in info.read_text().splitlines() if ":" in line)
        if info.exists()
        else {}
    )
    cpu = f"{facts['model name']} (family {facts['cpu family']})" if "cpu family" in facts else platform.machine()
    blas = [f"{b['internal_api']} {b['version']} ({b.get('architecture')} kernel)" for b in threadpool_info()]
    return (
        f"{cpu}, {psutil.cpu_count()} cores, {psutil.virtual_memory().total / 1e9:.0f} GB; "
        f"Python {platform.python_version()}, NumPy {np.__version__}, {blas[0] if blas else 'unknown BLAS'}; "
        f"blocktensor's {bt.kernel()} kernel"
    )
