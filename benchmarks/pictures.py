"""Make the pictures of the manual. The two screenshots need Chromium on PATH, and playwright.

python benchmarks/pictures.py docs/images
"""

import itertools
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from playwright.sync_api import sync_playwright

import blocktensor as bt
from blocksched.report.figures import colour
from blocksched.run.connect import local_cluster

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]


def draw_storage(path: Path, n: int = 12, block_size: int = 3) -> None:
    """The blocks of a symmetric matrix, and of a symmetric tensor of order 3."""
    count = n // block_size
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    flat, solid = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection="3d")
    i, j = np.indices((n, n)) // block_size
    flat.pcolormesh(i <= j, cmap=ListedColormap(["#eef1f4", colour("form")]), edgecolor="white", linewidth=0.5)
    for row, column in itertools.combinations_with_replacement(range(count), 2):
        flat.add_patch(Rectangle((column * block_size, row * block_size), block_size, block_size, fill=False))
        flat.text((column + 0.5) * block_size, (row + 0.5) * block_size, f"{row}, {column}", ha="center", va="center")
    flat.set(aspect="equal", ylim=(n + 0.1, -0.1), xlim=(-0.1, n + 0.1))
    i, j, k = np.indices((count,) * 3)
    solid.voxels((i <= j) & (j <= k), facecolors=colour("form"), edgecolor="black", linewidth=0.6)
    solid.voxels(~((i <= j) & (j <= k)), facecolors="#00000000", edgecolor="#00000014", linewidth=0.5)
    solid.view_init(18, -35)
    for order, axes in ((2, flat), (3, solid)):
        stored = bt.random(order, n, block_size).n_blocks
        axes.set_title(f"order {order}: {stored} of {count**order} blocks are stored", fontsize=11)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)


def main(images: Path, scratch: Path) -> None:
    draw_storage(images / "storage.png")
    plan = bt.plan(4, 128, 128, workers=2)
    plan.visualize(images / "tasks.png")
    plan.visualize(scratch / "graph.html")
    bt.plan(4, 128, 128, workers=6, worker_memory="560MB", on_disk=False).visualize(images / "exchange.png")
    bt.plan(3, 6, 6, 2).visualize(images / "blocks.png", fused=False)
    with local_cluster(2) as client:
        for _ in range(2):  # the first run imports the package on the workers
            A = bt.random(4, 96, seed=0, lazy=True).persist(scheduler=client)
            with bt.trace() as trace:
                bt.sttsm(A, np.eye(96)).persist()
    trace.visualize(scratch / "run.html")

    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE).new_page()
        page.set_viewport_size({"width": 1300, "height": 700})
        page.goto((scratch / "graph.html").as_uri())
        page.locator(".box", has=page.locator(f"rect[fill='{colour('form')}']")).first.click()
        page.mouse.move(0, 0)
        page.screenshot(path=images / "graph-page.png")
        page.goto((scratch / "run.html").as_uri())
        page.wait_for_selector(".key")
        page.screenshot(path=images / "run-page.png", full_page=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
