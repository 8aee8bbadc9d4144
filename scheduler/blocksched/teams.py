"""A task's *team*: the threads that share the parallel loops of its kernels.

Dask schedules the tasks, and knows nothing of teams. So that they never use more threads than it was given, the tasks
of one run or worker count themselves in an `Allowance`, and a kernel takes on only the helpers that this can spare.
"""

from __future__ import annotations

import contextlib
import ctypes
import math
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from blocksched.run import internals

NONE = 0
"""In place of the address of a team, for a thread that works alone."""
GATHERING_SECONDS = 5e-5
"""What a task loses each time its team doubles: to wake the helpers, and to meet after each of its loops."""
STACK_BYTES = 32 << 10
"""What a helper touches of its stack."""
_POLL_SECONDS = 1e-4
"""About the shortest that the system lets a thread sleep."""


class Allowance(ctypes.Structure):
    """Of so many `threads`, how many run `tasks`, and how many are their `helpers`. Kernels count the last."""

    _fields_ = (("threads", ctypes.c_int64), ("tasks", ctypes.c_int64), ("helpers", ctypes.c_int64))

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self.lock = threading.Lock()


class _Team(ctypes.Structure):
    _fields_ = (("size", ctypes.c_int64), ("allowance", ctypes.c_void_p))


class _ThisThread(threading.local):
    allowance: Allowance | None = None
    team: _Team | None = None


_here = _ThisThread()
_by_owner: weakref.WeakKeyDictionary[Any, Allowance] = weakref.WeakKeyDictionary()
"""Of each worker, and of each pool of threads that Dask's own calls use."""


def size() -> int:
    """Of the team of the task that this thread runs."""
    return 1 if _here.team is None else _here.team.size


def address() -> int:
    """Of that team, for a kernel."""
    return NONE if _here.team is None else ctypes.addressof(_here.team)


def elapsed_seconds(seconds: float, shared_seconds: float, team: int, tasks: float = 1) -> float:
    """A guess, for tasks that take `seconds` in all on one thread, of which their teams share `shared_seconds`."""
    if not shared_seconds:
        return seconds
    return seconds - shared_seconds + shared_seconds / team + tasks * GATHERING_SECONDS * math.log2(team)


def count_in(allowance: Allowance) -> None:
    """For all tasks that this thread will run. A pool that we start says so, and need not be looked for."""
    _here.allowance = allowance


def _allowance_of_this_thread() -> Allowance:
    if internals.runs_tasks_itself():
        return Allowance(1)
    if _here.allowance is not None:
        return _here.allowance
    owner, threads = _worker_and_threads() or internals.pool_and_threads() or (None, 1)
    return Allowance(1) if owner is None else _by_owner.setdefault(owner, Allowance(threads))


def _worker_and_threads() -> tuple[Any, int] | None:
    if "distributed.worker" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        worker = get_worker()
    except ValueError:
        return None
    return worker, worker.state.nthreads


def fastest_size(shared_seconds: float) -> int:
    """Of the team for which `elapsed_seconds` is least."""
    return max(1, round(shared_seconds * math.log(2) / GATHERING_SECONDS))


def task(threads: int) -> AbstractContextManager[None]:
    """Surrounds a task, whose kernels may use up to so many threads."""
    return _counted(threads, _allowance_of_this_thread())


def here(threads: int) -> AbstractContextManager[None]:
    """The same for a kernel that the caller runs before the tasks."""
    return _counted(threads, Allowance(threads))


@contextlib.contextmanager
def _counted(threads: int, allowance: Allowance) -> Iterator[None]:
    members, earlier = min(threads, allowance.threads), _here.team
    with allowance.lock:
        allowance.tasks += 1
    try:
        while allowance.helpers and allowance.tasks + allowance.helpers > allowance.threads:
            time.sleep(_POLL_SECONDS)  # a helper of another task leaves after its turn
        _here.team = _Team(members, ctypes.addressof(allowance)) if members > 1 else None
        yield
    finally:
        _here.team = earlier
        with allowance.lock:
            allowance.tasks -= 1
