"""Make the pictures of docs/graphs.md. The two screenshots need Chromium on PATH, and playwright.

python benchmarks/pictures.py docs/images
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

import blocktensor as bt
from blocksched.report.figures import colour
from blocksched.run.connect import local_cluster

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]


def main(images: Path, scratch: Path) -> None:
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
        page.set_viewport_size({"width": 1300, "height": 620})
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
