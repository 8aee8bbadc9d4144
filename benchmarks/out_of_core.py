"""sttsm from .zarr to .zarr through the command line, with its time and resident memory.

python benchmarks/out_of_core.py FOLDER -n 256 --memory-limit 1200MB
"""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import digits, machine, table

import blocktensor as bt

# A child's peak counts the memory of the process that it was forked from, so a small one starts it.
MEASURED = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == 'darwin' else 1024))"
)


def rank_one(vector: np.ndarray, order: int, block_size: int) -> bt.LazyBlockTensor:
    def entries(*index: np.ndarray) -> np.ndarray:
        return functools.reduce(np.multiply, (vector[i] for i in index))

    return bt.from_function(entries, order, len(vector), block_size, lazy=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", help="where both tensors are kept during the run")
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("-n", type=int, default=256)
    parser.add_argument("--block-size", type=int, default=16)
    parser.add_argument("--workers", default="2")
    parser.add_argument("--memory-limit", default="1200MB")
    given = parser.parse_args()
    rng = np.random.default_rng(0)
    vector, X = rng.standard_normal(given.n), rng.standard_normal((given.n, given.n)) / np.sqrt(given.n)
    with tempfile.TemporaryDirectory(dir=given.folder) as folder:
        a, x, c = (str(Path(folder, name)) for name in ("A.zarr", "X.npy", "C.zarr"))
        (A := rank_one(vector, given.order, given.block_size)).save(a)
        np.save(x, X)
        options = ["--scheduler", "threads", "--workers", given.workers, "--memory-limit", given.memory_limit]
        command = [
            sys.executable,
            "-c",
            MEASURED,
            sys.executable,
            "-m",
            "blocktensor",
            "sttsm",
            a,
            x,
            "-o",
            c,
            *options,
        ]
        began = time.perf_counter()
        resident = int(subprocess.check_output(command).split()[-1])
        seconds = time.perf_counter() - began
        difference = bt.load(c, lazy=True) - rank_one(X @ vector, given.order, given.block_size)
        error = difference.norm().compute() / np.linalg.norm(X @ vector) ** given.order
    if not error < 1e-12:
        raise SystemExit(f"the result is wrong, by {error:.1e}")
    print(machine())
    sizes = {"dense GB": digits(8e-9 * given.n**given.order), "blocks GB": digits(A.nbytes / 1e9)}
    measured = {"seconds": digits(seconds), "resident GB": f"{resident / 1e9:.2f}", "relative error": f"{error:.1e}"}
    table(
        "From disk to disk", [{"m, n": f"{given.order}, {given.n}"} | sizes | {"limit": given.memory_limit} | measured]
    )


if __name__ == "__main__":
    main()
