"""Wait for a cluster, but never for ever: for its answers, for tasks, and for their results."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

WORKER_TIMEOUT = "blocksched.worker-timeout"
"""The Dask setting for how long a run waits while its cluster has no workers."""

ANSWER_TIMEOUTS, LEAST_ANSWER_SECONDS = 10, 20
"""A scheduler is silent while it takes in a large graph, so an answer may take this many times that setting."""

POLL_SECONDS = 0.5


class BlockedError(PermissionError):
    """The cluster's `blocked-handlers` forbid a call."""


def worker_timeout() -> float:
    import dask

    return dask.utils.parse_timedelta(dask.config.get(WORKER_TIMEOUT, "30s"))


def ask(client: Any, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call a method of the client or of its scheduler, and return the answer."""
    if client.status != "running":
        raise ConnectionError("lost the connection to the Dask scheduler during a run")
    seconds = max(LEAST_ANSWER_SECONDS, ANSWER_TIMEOUTS * worker_timeout())
    try:
        return client.sync(method, *arguments, callback_timeout=seconds, **options)
    except TimeoutError:
        raise TimeoutError(
            f"the cluster has not answered for {seconds:g} s; check that its scheduler and workers run, "
            f"or wait longer with the Dask setting {WORKER_TIMEOUT}"
        ) from None
    except ValueError as error:
        if "explicitly disallowed" in str(error):
            raise BlockedError(str(error)) from None
        raise


def worker_facts(client: Any, only: Sequence[str] | None = None) -> dict[str, dict[str, Any]]:
    """What the scheduler knows of each worker, or of those with the addresses `only`, sorted by address."""
    found = ask(client, client.scheduler.identity, n_workers=-1)["workers"]
    return {address: found[address] for address in sorted(found) if only is None or address in only}


def on_scheduler(client: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or None if the scheduler runs no functions."""
    with contextlib.suppress(BlockedError):
        return ask(client, client.run_on_scheduler, function, *arguments)
    return None


def on_workers(
    client: Any, only: Sequence[str] | None, function: Callable[..., Any], *arguments: Any
) -> dict[str, Any]:
    """The function's result on each worker, by address. Workers that are gone, refuse or fail are left out."""
    present = list(worker_facts(client, only))
    if not present:
        return {}
    with contextlib.suppress(BlockedError):
        results = ask(client, client.run, function, *arguments, workers=present, on_error="ignore")
        return dict(sorted(results.items()))
    return {}


class Watch:
    """Waits for as long as a worker can work: any, or one of those with the addresses `only`.

    Whenever nothing has happened for a moment, `idle` is called with the addresses of the workers.
    """

    def __init__(
        self, client: Any, only: Sequence[str] | None = None, idle: Callable[[list[str]], None] | None = None
    ) -> None:
        self._client, self._only, self._idle = client, only, idle

    def _next(self, arrivals: queue.Queue[Any]) -> Any:
        last_seen = time.monotonic()
        while True:
            with contextlib.suppress(queue.Empty):
                return arrivals.get(timeout=POLL_SECONDS)
            workers = worker_facts(self._client, self._only)
            if self._idle is not None:
                self._idle(list(workers))
            if any(worker["status"] == "running" for worker in workers.values()):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > worker_timeout():
                raise TimeoutError(_no_workers(paused=bool(workers)))

    def finished(self, futures: Sequence[Any]) -> Iterator[int]:
        """The positions of the futures as they finish. Raises the error of one that fails."""
        from distributed import as_completed

        positions = collections.defaultdict(list)
        for position, future in enumerate(futures):
            positions[future.key].append(position)
        # Not by done-callbacks: one thread serves those of the whole process, and we may be inside one.
        arrivals = as_completed(futures, loop=self._client.loop).queue
        for _ in futures:
            position = positions[self._next(arrivals).key].pop()
            if futures[position].status in ("error", "cancelled"):
                futures[position].result()
            yield position

    def result(self, future: Any, direct: bool | None = None) -> Any:
        """`Client.gather` alone would wait for ever if the result dies with the last worker."""
        import asyncio

        async def gather() -> Any:
            return await self._client.gather(future, direct=direct, asynchronous=True)

        arrivals: queue.Queue[concurrent.futures.Future[Any]] = queue.Queue()
        asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop).add_done_callback(arrivals.put)
        return self._next(arrivals).result()


def result_of(future: Any) -> Any:
    """From whichever cluster has it."""
    return Watch(future.client).result(future)


def _no_workers(paused: bool) -> str:
    wait_longer = f"or wait longer with the Dask setting {WORKER_TIMEOUT}"
    if paused:
        return f"all workers have been paused or closing for {worker_timeout():g} s; free their memory, {wait_longer}"
    return f"the cluster has had no workers for {worker_timeout():g} s; start some, {wait_longer}"
