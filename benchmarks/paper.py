"""Draw our curves beside the paper's findings, from the CSV of `blocktensor scaling --paper`.

python benchmarks/paper.py scaling/scaling.csv docs/images/paper.png
"""

import argparse
import csv
import math
import textwrap
from pathlib import Path

from blocksched.report.figures import new_figure, save_figure
from blocktensor import ScalingResults
from blocktensor._scaling.cases import Row
from blocktensor._scaling.plots import draw_experiment
from blocktensor._scaling.results import TITLES

# From the text and captions of the paper's section "Experimental Results".
FINDINGS = {
    "order": "Blocks beat dense from order 4. The speed-up grows about linearly, which is how the model's "
    "(m+1)!/2^m looks at such orders. Storage saves much less than m!. Dense does not fit at order 8.",
    "dimension": "Blocks beat dense, by a factor that grows about linearly with n and perhaps starts to level off. "
    "It should be level at n of 400 to 600. Dense does not fit at n = 72.",
    "block-size-5": "A middle range of block sizes beats dense. At b = 1 and at b = n blocks are no faster than "
    "dense: small blocks save flops but need many more memory operations.",
    "block-size-3": "Blocks beat dense at order 3 as well, given a large problem and a suitable block size.",
}
WHOLE = ("order", "n", "block_size", "workers", "flops")
REAL = ("seconds", "min_seconds", "max_seconds", "dense_seconds", "speedup", "model_speedup", "storage_saving")
TEXT = ("experiment", "status", "method", "scheduler", "note")


def read(path: Path) -> list[Row]:
    kinds = dict.fromkeys(WHOLE, int) | dict.fromkeys(REAL, float) | dict.fromkeys(TEXT, str)
    with path.open(newline="", encoding="utf-8") as file:
        return [
            Row(**{name: kind(line[name]) if line[name] or kind is str else None for name, kind in kinds.items()})
            for line in csv.DictReader(file)
            if line["experiment"] in FINDINGS
        ]


def draw(rows: list[Row], picture: Path) -> None:
    names = [name for name in FINDINGS if any(row.experiment == name and row.seconds for row in rows)]
    figure = new_figure(13, 3.6 * len(names))
    parts = figure.subfigures(len(names), 2, squeeze=False, width_ratios=(4, 1))
    for name, (ours, theirs) in zip(names, parts, strict=True):
        own = [row for row in rows if row.experiment == name]
        draw_experiment(ours, own, TITLES[name])
        if name == "order":
            orders = sorted({row.order for row in own if row.seconds})
            limit = ours.axes[1].plot(orders, [math.factorial(m + 1) / 2**m for m in orders], "k-.", linewidth=0.9)
            ours.axes[1].legend(limit, ["the paper's (m+1)!/2^m"], frameon=False, fontsize=8, loc="lower right")
        theirs.text(0.08, 0.88, "The paper found", weight="bold", va="top")
        theirs.text(0.08, 0.8, textwrap.fill(FINDINGS[name], 30), va="top", linespacing=1.4)
    save_figure(figure, picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    found = read(arguments.csv)
    if not any(row.seconds for row in found):
        parser.error(f"{arguments.csv} has no measured case of the paper's experiments")
    draw(found, arguments.picture)
    print(ScalingResults(tuple(found)))
