"""The planner's choices for real cases. After a deliberate change, `SNAPSHOTS=write make test` records them again."""

import os
from pathlib import Path

import pytest

import blocktensor as bt

FOLDER = Path(__file__).parent / "snapshots"
ONE_CORE = {"scheduler": "sync", "memory_limit": "8GB", "on_disk": False}
CASES = {
    "order-3": ((3, 512, 512), ONE_CORE),
    "order-4": ((4, 128, 128), ONE_CORE),
    "order-7": ((7, 16, 16), ONE_CORE),
    "vector": ((4, 128, 1), ONE_CORE),
    "few-rows": ((4, 128, 8), ONE_CORE),
    "growing": ((4, 37, 79), ONE_CORE),
    "panels": ((5, 64, 64, 8), ONE_CORE | {"method": "panels"}),
    "threads": ((4, 128, 128), ONE_CORE | {"scheduler": "threads", "workers": 8}),
    "tight": ((4, 128, 128), ONE_CORE | {"memory_limit": "90MB"}),
    "disk": ((4, 256, 256, 16), {"scheduler": "threads", "workers": 2, "memory_limit": "1200MB", "on_disk": True}),
    "two-processes": ((4, 128, 128), ONE_CORE | {"scheduler": "processes", "workers": 2, "worker_memory": "8GB"}),
    "eight-processes": ((4, 128, 128), ONE_CORE | {"scheduler": "processes", "workers": 8, "worker_memory": "8GB"}),
    "passes-and-rounds": ((4, 128, 128), {"workers": 6, "worker_memory": "560MB", "on_disk": False}),
    "thin-blocks": ((4, 128, 128, 32), {"workers": 12, "worker_memory": "2GB", "on_disk": False}),
}


@pytest.mark.skipif(bt.kernel() == "numpy", reason="the snapshots are of the compiled kernel's plans")
@pytest.mark.parametrize("name", CASES)
def test_the_plan_is_as_recorded(name):
    sizes, options = CASES[name]
    printed, path = str(bt.plan(*sizes, **options)).replace(bt.kernel(), "compiled") + "\n", FOLDER / f"{name}.txt"
    if os.environ.get("SNAPSHOTS") == "write":
        path.write_text(printed)
    assert printed == path.read_text()
