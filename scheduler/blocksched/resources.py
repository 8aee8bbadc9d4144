"""What a run has to work with."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Resources:
    """`workers` tasks run at once, in `processes` address spaces other than the caller's (0 for threads)."""

    workers: int
    processes: int
    memory: int

    @property
    def remote(self) -> bool:
        return self.processes > 0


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
