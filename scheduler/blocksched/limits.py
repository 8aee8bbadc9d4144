"""The cores and memory that this process may use."""

from __future__ import annotations

import functools
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cores() -> int:
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


@functools.cache
def total_memory() -> int:
    """The machine's memory, or the container's if that is less."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # no such controller, or "max"
            continue
    return int(min(limits))


def free_memory() -> int:
    import psutil

    machine = psutil.virtual_memory()
    if total_memory() >= machine.total:
        return int(machine.available)
    return int(min(machine.available, total_memory() - psutil.Process().memory_info().rss))
