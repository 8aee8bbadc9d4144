"""Every use of a name that Dask does not promise to keep.

Each function says why it is needed, and what is lost without it. If Dask drops a name, the function gives its fallback
and the run goes on. The tests use each on a real cluster, so that such a loss is noticed.
"""

from __future__ import annotations

import functools
import inspect
import itertools
import logging
import sys
import threading
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

_log = logging.getLogger(__name__)
Function = TypeVar("Function", bound=Callable[..., Any])


def _or_else(fallback: Any) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Any:
        @functools.wraps(function)
        def guarded(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except (AttributeError, ImportError, KeyError, TypeError):
                _log.debug("this release of Dask does not support %s", function.__name__, exc_info=True)
                return fallback

        return guarded

    return decorate


# In the client


@_or_else(None)
def submitting_client() -> Any:
    """The Client that is pickling a collection's graph in this thread in order to send it, or None.

    Dask tells a collection neither when its graph is sent nor where to. Meanwhile the Client holds a lock that delays
    the release of futures, so data that is uploaded now stays on the cluster until the graph has arrived.

    Without it, Dask's own functions put our tasks on any worker, and send the data inside the graph.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_graph_to_futures":
        frame = frame.f_back
    if frame is None or frame.f_back is None:
        return None
    if frame.f_back.f_code.co_name not in ("get", "compute", "persist"):
        return None  # the graph is only an argument of a task
    client = frame.f_locals["self"]
    return client if client._refcount_lock._is_owned() else None


class Call(NamedTuple):
    """`client` is None if the call leaves the scheduler to Dask's settings."""

    client: Any
    annotations: dict[str, Any]


_ANNOTATING = ("workers", "allow_other_workers", "resources", "priority", "retries")


@_or_else(None)
def sending_call() -> Call | None:
    """The `compute`, `persist` or `get` of Dask's that this thread is in, unless it was given a local scheduler.

    Dask asks a collection for its graph without saying who will run it, or with which options.

    Without it, such a call is planned for the default client, and its `workers=` and `priority=` do not hold.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__") if frame.f_code.co_name in ("compute", "persist", "get") else None
        if module == "distributed.client":
            client, options = frame.f_locals["self"], frame.f_locals
            break
        if module == "dask.base" and "self" not in frame.f_locals:
            client, options = frame.f_locals["scheduler"], frame.f_locals["kwargs"]
            client = getattr(client, "__self__", client)  # it may be given as `client.get`
            if client is not None and not hasattr(client, "scheduler_info"):
                return None
            break
        frame = frame.f_back
    else:
        return None
    return Call(client, {name: options[name] for name in _ANNOTATING if options.get(name)})


@_or_else(None)
def workers_by_own_connection(client: Any, seconds: float) -> dict[str, Any] | None:
    """What the scheduler tells of its workers, through a thread and a connection of its own; None if it is silent.

    Without it, an asynchronous Client that was made from an address may get plans for this machine.
    """
    import asyncio
    from concurrent.futures import ThreadPoolExecutor

    from distributed.core import rpc

    async def workers() -> dict[str, Any] | None:
        scheduler = rpc(client.scheduler.address, connection_args=client.connection_args)
        try:
            return (await asyncio.wait_for(scheduler.identity(n_workers=-1), seconds))["workers"]
        except OSError:
            return None
        finally:
            await scheduler.close_rpc()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, workers()).result()


@_or_else(False)
def is_still_wanted(future: Any) -> bool:
    """Tells a future whose data died with a worker from one that the user cancelled, or that a restart dropped.

    Without it, a result whose history the scheduler has forgotten is not computed again.
    """
    return future.client.futures.get(future.key) is future._state


@_or_else(False)
def mark_pending(future: Any) -> bool:
    """Let a cancelled future wait again, since its task is about to be sent again. The same is lost without it."""
    future._state.retry()
    return True


@_or_else(False)
def runs_tasks_itself() -> bool:
    """Whether this thread is inside Dask's synchronous scheduler, as a user's thread or a worker's may be.

    Without it, the teams of such a run may use the idle threads of that pool or worker.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "get_async":
        frame = frame.f_back
    return frame is not None


@_or_else(None)
def pool_and_threads() -> tuple[Any, int] | None:
    """The ThreadPoolExecutor that this thread belongs to, and its size. Dask does not tell a task how many run.

    Without it, a task has no team if one of Dask's own functions runs it on threads.
    """
    thread: Any = threading.current_thread()
    pool = thread._args[0]() if thread._target.__module__ == "concurrent.futures.thread" else None
    return None if pool is None else (pool, pool._max_workers)


# On the scheduler


@_or_else(None)
def forbid_stealing(prefixes: Iterable[str]) -> None:
    """Add to the tasks that Dask's work stealing leaves alone. No setting changes them once a scheduler runs.

    Without it, an idle worker may take one of our tasks with all of its inputs, and pass its bound on memory.
    """
    sys.modules["distributed.stealing"].fast_tasks.update(prefixes)


@_or_else(None)
def move_tasks(scheduler: Any, keys: Iterable[Any], names: Collection[str], heirs: Mapping[str, str]) -> None:
    """Among `keys` and what they depend on, give the tasks of each lost worker to its heir, if they have these names.

    Dask cannot be told to replace one worker with another. Without it, the other workers share those tasks.
    """
    pending = [scheduler.tasks[key] for key in keys if key in scheduler.tasks]
    found = set(pending)
    while pending:
        new = pending.pop().dependencies - found
        found |= new
        pending += new
    moved = {}
    for task in found:
        workers = task.worker_restrictions or set()
        if task.prefix.name in names and workers & heirs.keys():
            moved[task.key] = [heirs.get(worker, worker) for worker in workers]
    scheduler.set_restrictions(moved)
    stranded = [key for key in moved if scheduler.tasks[key].state == "no-worker"]  # they could go nowhere else
    scheduler.transitions(dict.fromkeys(stranded, "processing"), "move-tasks")


@_or_else(None)
def forget_history(scheduler: Any, keys: Iterable[Any]) -> None:
    """Make finished results stand alone, as scattered data does, so that the tasks that made them are forgotten.

    Dask keeps those tasks for as long as the results. Without it, a loop of persists grows the scheduler.
    """
    results = [scheduler.tasks[key] for key in keys]
    if any(result.state != "memory" for result in results):
        return
    parents = {parent for result in results for parent in result.dependencies}
    unwanted = {parent.key: "forgotten" for parent in parents if not parent.who_wants}
    transitions = scheduler.transitions  # looked up before anything is changed
    for result in results:
        result.run_spec = None
        for parent in result.dependencies:
            parent.dependents.discard(result)
        result.dependencies.clear()
    for parent in parents:
        if parent.dependents:
            unwanted.pop(parent.key, None)
    transitions(unwanted, "forget-history")


@_or_else(None)
def run_on_workers(scheduler: Any, function: Callable[..., Any], *arguments: Any) -> None:
    """`Client.run` for when the client is gone. Without it, a killed client leaves its settings on the workers."""
    from distributed.protocol.pickle import dumps

    message = {"op": "run", "function": dumps(function), "args": dumps(arguments), "kwargs": dumps({}), "wait": True}
    scheduler.loop.add_callback(scheduler.broadcast, msg=message, on_error="ignore")


# On a worker


@_or_else(None)
def memory_settings(worker: Any) -> dict[str, float]:
    """The shares of its memory at which a worker spills and pauses, as it read them when it started.

    Without it, the worker is taken to have the settings of the caller's process.
    """
    manager = worker.memory_manager
    return {
        "target": manager.memory_target_fraction,
        "spill": manager.memory_spill_fraction,
        "pause": manager.memory_pause_fraction,
    }


@_or_else(())
def keys_on_worker(worker: Any) -> Iterable[Any]:
    """Those of cancelled tasks that still run too, which the scheduler has forgotten.

    Without it, a save that fails may leave a few chunks for the next save to clear away.
    """
    return worker.state.tasks


# The rest serves the meter. Without one of them, that figure of a trace is zero or empty.


@_or_else(None)
def watch_transitions(worker: Any, name: str, plugin: Any) -> None:
    """Add a plugin to this worker alone, or remove it with None. Dask's own way reaches every worker that joins."""
    if plugin is None:
        del worker.plugins[name]
    else:
        worker.plugins[name] = plugin


@_or_else(0)
def managed_bytes(worker: Any) -> int:
    """The results that it has in memory."""
    spilled = getattr(worker.data, "spilled_total", None)  # a worker with no limit has a plain dict
    on_disk = spilled.memory if spilled else 0
    return max(0, worker.state.nbytes - on_disk)


@_or_else(0)
def spilled_bytes(worker: Any) -> int:
    """All that it has written to disk since it started."""
    return int(worker.data.cumulative_metrics["disk-write", "bytes"])


@_or_else(0)
def result_bytes(worker: Any, key: Any) -> int:
    return worker.state.tasks[key].nbytes or 0


@_or_else(0.0)
def clock_offset(worker: Any) -> float:
    """What Dask adds to the worker's clock, to get the scheduler's."""
    return worker.scheduler_delay


@_or_else(())
def transfers_since(worker: Any, last: tuple[Any, ...] | None) -> Iterable[tuple[str, float, float, int]]:
    """The source, start, stop and bytes of each transfer to this worker after `last`, the oldest first."""
    log = reversed(worker.transfer_incoming_log)
    newest_first = ((entry["who"], entry["start"], entry["stop"], entry["total"]) for entry in log)
    return list(itertools.takewhile(lambda transfer: transfer != last, newest_first))[::-1]
