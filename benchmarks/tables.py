"""Time and memory of `read_table` against `numpy.loadtxt`, on tall, wide and one-line files.

python benchmarks/tables.py [MEGABYTES ...]
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import blocktensor as bt

CELL_BYTES = 9.5
# A fresh process, so that the growth of its peak is the reader's alone.
MEMORY = """
import sys, psutil, blocktensor as bt
read, before = bt.read_table, psutil.Process().memory_info().rss
read(sys.argv[1], missing=sys.argv[2] or None)
status = dict(line.split(":") for line in open("/proc/self/status"))
print(1024 * int(status["VmHWM"].split()[0]) - before)
"""


def write(path: Path, rows: int, columns: int, dated: bool, gap: str) -> None:
    rng = np.random.default_rng(0)
    cells = np.array([f"{value:.6f}" for value in rng.normal(size=1000)] + [gap] * bool(gap), object)
    with path.open("w") as file:
        for start in range(0, rows, step := 1 + 100_000 // columns):
            for row in rng.choice(cells, (min(step, rows - start), columns)).tolist():
                file.write("2020-01-31," * dated + ",".join(row) + "\n")


def best_seconds(function: Callable[..., object], *arguments: object, **options: object) -> float:
    def once() -> float:
        began = time.process_time()
        function(*arguments, **options)
        return time.process_time() - began

    return min(once() for _ in range(2))


def main(sizes: list[int]) -> None:
    print("| MB | file | CPU time over loadtxt's | memory over the file's size |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for size in sizes:
            cells = int(size * 1e6 / CELL_BYTES)
            for name, columns, dated, gap in [
                ("1 column", 1, False, ""),
                ("10 columns", 10, False, ""),
                ("dates and 10 columns", 10, True, ""),
                ("the same with gaps", 10, True, "nan"),
                ("5,000 columns", 5000, False, ""),
                ("10 rows", cells // 10, False, ""),
                ("one line", cells, False, ""),
            ]:
                write(path, cells // columns, columns, dated, gap)
                missing, numeric = "drop" if gap else None, range(1, columns + 1) if dated else None
                ours = best_seconds(bt.read_table, path, missing=missing)
                theirs = best_seconds(np.loadtxt, path, delimiter=",", usecols=numeric)
                memory = int(subprocess.check_output([sys.executable, "-c", MEMORY, path, missing or ""]))
                print(f"| {size} | {name} | {ours / theirs:.1f} | {memory / path.stat().st_size:.1f} |", flush=True)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [20, 200])
