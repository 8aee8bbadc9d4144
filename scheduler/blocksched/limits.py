"""The cores and memory that this process may use.

Containers, Slurm and systemd set limits on a control group, which may be any of those above the process's own.
"""

from __future__ import annotations

import functools
import math
import re
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
_RECLAIMABLE_V1 = ("total_active_file", "total_inactive_file")
_RECLAIMABLE_V2 = ("active_file", "inactive_file", "slab_reclaimable")


def _text(file: Path) -> str:
    try:
        with open(file, "rb", buffering=0) as opened:
            return opened.read().decode(errors="surrogateescape")
    except OSError:  # no such controller, or not Linux
        return ""


def _positive(*files: Path) -> list[int]:
    """The numbers in these files. "max" and -1 stand for no limit."""
    return [int(word) for file in files for word in _text(file).split() if word.isdigit() and int(word)]


def _statistics(group: Path) -> dict[str, str]:
    words = _text(group / "memory.stat").split()
    return dict(zip(words[::2], words[1::2], strict=False))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _groups(controller: str) -> list[Path]:
    """The folders of this process's control group and of those above it, in versions 1 and 2."""
    own = _own_groups(controller)
    groups = []
    for line in _text(_PROCESS / "mountinfo").splitlines():
        before_dash, _, after_dash = line.partition(" - ")
        file_system, *details = after_dash.split(" ")
        if file_system not in own:
            continue
        if file_system == "cgroup" and controller not in details[-1].split(","):
            continue
        top, mount_point = map(_unescaped, before_dash.split(" ")[3:5])
        # A container sees only part of the tree, and its own group may be the top of that.
        group, below_top = own[file_system], PurePosixPath()
        if group.is_relative_to(top) and ".." not in group.parts:
            below_top = group.relative_to(top)
        groups += [Path(mount_point, level) for level in (below_top, *below_top.parents)]
    return groups


def _own_groups(controller: str) -> dict[str, PurePosixPath]:
    """This process's group, by the type of its file system: "cgroup" in version 1, and "cgroup2"."""
    own = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            own["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            own["cgroup"] = PurePosixPath(path)
    return own


@functools.cache
def cores() -> int:
    from dask.system import CPU_COUNT  # which follows the affinity, and so any cpuset

    counts = [int(CPU_COUNT)]
    for group in _groups("cpu"):
        numbers = _positive(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(numbers) == 2:
            quota, period = numbers
            counts.append(math.ceil(quota / period))
    return min(counts)


@functools.cache
def _memory_limits() -> dict[Path, int]:
    """The groups that allow less than the machine has."""
    import psutil

    machine = psutil.virtual_memory().total
    limits: dict[Path, int] = {}
    for group in reversed(_groups("memory")):
        own = _positive(*(group / name for name in _MEMORY_LIMITS))
        if not limits:  # version 1 also tells of limits on groups that a container cannot see
            own.append(int(_statistics(group).get("hierarchical_memory_limit", machine)))
        if own and min(own) < machine:
            limits[group] = min(own)
    return limits


@functools.cache
def total_memory() -> int:
    """The machine's memory, or the tightest limit on this process."""
    import psutil

    return min(_memory_limits().values(), default=int(psutil.virtual_memory().total))


def _used(group: Path) -> int:
    """By all its processes, without the cached files that the kernel gives up when asked."""
    statistics = _statistics(group)
    reclaimable = _RECLAIMABLE_V1 if "total_inactive_file" in statistics else _RECLAIMABLE_V2
    if usage := _positive(group / "memory.current") or _positive(group / "memory.usage_in_bytes"):
        cached = sum(int(statistics.get(name, 0)) for name in reclaimable)
        return max(0, usage[0] - cached)
    import psutil

    return int(psutil.Process().memory_info().rss)


def _free_address_space() -> int | None:
    """What is left under `ulimit -v`, or None without that limit. It counts mapped pages, touched or not."""
    import psutil

    if not hasattr(psutil, "RLIMIT_AS"):  # psutil reads it on Linux and FreeBSD only
        return None
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    if limit == psutil.RLIM_INFINITY:
        return None
    return int(limit - process.memory_info().vms)


def free_memory() -> int:
    """The least that the machine, the control groups and the limit on address space leave."""
    import psutil

    left = [int(psutil.virtual_memory().available)]
    left += [limit - _used(group) for group, limit in _memory_limits().items()]
    if (address_space := _free_address_space()) is not None:
        left.append(address_space)
    return max(0, min(left))
