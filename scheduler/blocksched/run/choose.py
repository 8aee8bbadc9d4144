"""Turn a user's `scheduler=` into a runner."""

from __future__ import annotations

import contextlib
import functools
import re
import sys
from typing import Any

from blocksched.limits import cores
from blocksched.run.annotations import NO_ANNOTATIONS, Annotations
from blocksched.run.cluster import ClusterRunner
from blocksched.run.connect import connection, is_scheduler_file, local_cluster
from blocksched.run.local import GetRunner, LocalRunner
from blocksched.run.runner import Runner

_NAMES = {
    "sync": "sync",
    "synchronous": "sync",
    "single-threaded": "sync",
    "threads": "threads",
    "threading": "threads",
    "processes": "processes",
    "multiprocessing": "processes",
}


def _is_distributed(value: Any, *names: str) -> bool:
    return any(kind.__name__ in names and kind.__module__.startswith("distributed.") for kind in type(value).__mro__)


def check_scheduler(scheduler: Any) -> None:
    if is_scheduler_file(scheduler):
        known = True
    elif isinstance(scheduler, str):
        known = scheduler in _NAMES or bool(re.fullmatch(r"\w+://.+|[^\s:]+:\d+", scheduler))
    else:
        known = scheduler is None or isinstance(scheduler, Runner) or _is_distributed(scheduler, "Client", "Cluster")
    if not known:
        raise ValueError(
            f'unknown scheduler {scheduler!r}; use "sync", "threads", "processes", a distributed.Client, '
            'an address such as "tcp://127.0.0.1:8786", or the path of a scheduler file such as "scheduler.json"'
        )
    if _is_distributed(scheduler, "Client") and scheduler.status != "running":
        raise ValueError("the Client given as scheduler is closed or not yet started; pass a running one")


def _dask_default() -> Any:
    """The scheduler that Dask itself would use, else threads."""
    import dask

    if "distributed" in sys.modules:
        from distributed.worker import thread_state

        if getattr(thread_state, "key", None):  # inside a task, waiting for other tasks can deadlock
            return "sync"
    configured = dask.config.get("scheduler", None)
    if isinstance(configured, str) and configured in _NAMES:
        return configured
    if _is_distributed(configured, "Client"):
        return configured
    if configured in (None, "dask.distributed", "distributed") and "distributed" in sys.modules:
        from distributed import get_client

        with contextlib.suppress(ValueError):  # Dask's own lookup refuses a client inside its event loop
            return get_client()
    get = dask.base.get_scheduler() if configured else None
    client = getattr(get, "__self__", None)
    return client if _is_distributed(client, "Client") else get or "threads"


def _default_workers() -> int:
    import dask

    return dask.config.get("num_workers", None) or cores()


def threads_here(scheduler: Any, workers: int | None) -> int:
    """How many threads may work on data that is not worth sending to a cluster."""
    scheduler = _dask_default() if scheduler is None else scheduler
    return 1 if isinstance(scheduler, str) and _NAMES.get(scheduler) == "sync" else workers or _default_workers()


def may_stay_in_thread(scheduler: Any) -> bool:
    """Whether a lone task may be called directly: the scheduler is "sync", or threads by default."""
    if scheduler is not None:
        return isinstance(scheduler, str) and _NAMES.get(scheduler) == "sync"
    default = _dask_default()
    return isinstance(default, str) and _NAMES.get(default) in ("sync", "threads")


def client_of(scheduler: Any) -> Any:
    """The Client that this scheduler stands for, or None."""
    scheduler = _dask_default() if scheduler is None else scheduler
    return scheduler if _is_distributed(scheduler, "Client") else None


def runner_for(
    scheduler: Any, workers: int | None, progress: bool | None, package: str, annotations: Annotations = NO_ANNOTATIONS
) -> Runner:
    """`package` is what the tasks import. A cluster that already exists keeps its size."""
    asked_for = scheduler is not None or workers is not None
    scheduler = _dask_default() if scheduler is None else scheduler
    workers = workers or _default_workers()
    if _is_distributed(scheduler, "Client"):
        given = functools.partial(contextlib.nullcontext, scheduler)
        return ClusterRunner(given, package, progress, lasting=True, annotations=annotations)
    if _is_distributed(scheduler, "Cluster"):
        connect = functools.partial(connection, scheduler.scheduler_address, getattr(scheduler, "security", None))
        return ClusterRunner(connect, package, progress, annotations=annotations)
    if callable(scheduler):
        return GetRunner(scheduler, workers)
    match _NAMES.get(scheduler):
        case "sync":
            return LocalRunner(1, progress)
        case "threads":
            return LocalRunner(workers, progress, asked_for)
        case "processes":
            return ClusterRunner(functools.partial(local_cluster, workers), package, progress, size=workers)
    return ClusterRunner(functools.partial(connection, scheduler), package, progress, annotations=annotations)


def is_address(scheduler: Any) -> bool:
    """Whether it is a cluster's address, or a file that holds one."""
    return is_scheduler_file(scheduler) or (isinstance(scheduler, str) and scheduler not in _NAMES)


def describe_only(scheduler: Any) -> Any:
    """A stand-in for a scheduler that could be asked for its resources only by connecting to it."""
    return "processes" if is_address(scheduler) else scheduler
