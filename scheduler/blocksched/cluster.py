"""Run a graph on a dask.distributed cluster."""

from __future__ import annotations

import contextlib
import importlib.util
import math
import queue
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from blocksched import startup
from blocksched.allocator import KEPT_BYTES, reusing_memory
from blocksched.connect import require_package
from blocksched.graph import Key, TaskGraph
from blocksched.limits import free_memory, total_memory
from blocksched.progress import Progress, watched
from blocksched.recording import recorded
from blocksched.resources import Resources, Worker, rounded_down
from blocksched.runner import Receiver, Runner
from blocksched.submission import Submission

WORKER_TIMEOUT = "blocksched.worker-timeout"
"""The Dask setting for how long a run waits while its cluster has no workers."""


class ClusterRunner(Runner):
    """`size` is given for a cluster that `start` makes on this machine. A `lasting` one is the caller's.

    With `only`, tasks run on the workers with these addresses alone.
    """

    def __init__(
        self,
        start: Callable[[], AbstractContextManager[Any]],
        package: str,
        progress: bool | None,
        *,
        size: int | None = None,
        lasting: bool = False,
        only: Sequence[str] | None = None,
    ) -> None:
        super().__init__(progress)
        self._start, self._package, self._size, self._lasting = start, package, size, lasting
        self._only = only
        self._addresses: list[str] | None = None
        self._client: Any = None
        self.show_dashboard = not lasting and (watched() if progress is None else progress)

    @property
    def client(self) -> Any:
        if self._client is None:
            self._client = self._started.enter_context(startup.timed(self._start()))
            if self.show_dashboard and importlib.util.find_spec("bokeh"):
                print(f"Dask dashboard: {self._client.dashboard_link}", file=sys.stderr)
        return self._client

    def _described(self) -> list[dict[str, Any]]:
        found = self.client.scheduler_info(n_workers=-1).get("workers", {})
        chosen = (address for address in sorted(found) if self._only is None or address in self._only)
        return [found[address] | {"address": address} for address in chosen]

    @property
    def staffed(self) -> bool:
        return self._size is not None or bool(self._described())

    def _wait_for_workers(self) -> list[dict[str, Any]]:
        """A task that waits makes an adaptive cluster start a worker, and its result makes it keep one."""
        while not (workers := self._described()):
            if self._only is not None:
                raise ConnectionError(f"none of the workers {', '.join(self._only)} is on the cluster any more")
            probe = self.client.submit(int, pure=False)
            self._started.callback(probe.release)
            for _ in self._finished([probe], None):
                pass
        return workers

    def _require_package(self, addresses: list[str]) -> None:
        client = self.client
        with startup.starting():  # it is the workers' first import
            require_package(client, addresses, self._package)

    def resources(self) -> Resources:
        if self._size is not None:
            return Resources.of((Worker(1, rounded_down(free_memory() // self._size)),) * self._size)
        workers = self._wait_for_workers()
        addresses, neighbours = [w["address"] for w in workers], Counter(w["host"] for w in workers)
        self._require_package(addresses)
        if unlimited := [w["address"] for w in workers if not w["memory_limit"]]:  # they share what their host has
            hosts = self.client.run(total_memory, workers=unlimited, on_error="ignore")
            workers = [w for w in workers if w["memory_limit"] or w["address"] in hosts] or workers
            for w in workers:
                w["memory_limit"] = w["memory_limit"] or hosts.get(w["address"], 0) // neighbours[w["host"]]
        self._addresses = [w["address"] for w in workers]
        cluster = tuple(Worker(w["nthreads"], w["memory_limit"], w["address"]) for w in workers)
        return Resources.of(cluster, free_memory() if set(neighbours) == {"127.0.0.1"} else math.inf)

    def _submission(self) -> Submission:
        """Tasks go to the workers that `resources` last described, since those are the ones that were planned for."""
        if self._addresses is None:
            self._addresses = [worker["address"] for worker in self._described()]
            self._require_package(self._addresses)
        return Submission(self.client, self._addresses, confined=self._only is not None)

    def for_dask(self, graph: TaskGraph, layer: Key) -> Mapping[Key, Any]:
        return self._submission().for_dask(graph, layer) if self._lasting else graph.to_dask()

    def _replace_lost(self, present: list[str]) -> None:
        """A worker that joins takes over the tasks of one that was lost. Until then they burden the others."""
        if self._addresses is None or self._only is not None:
            return
        lost = (address for address in self._addresses if address not in present)
        if heirs := dict(zip(lost, (address for address in present if address not in self._addresses), strict=False)):
            self._submission().bequeath(heirs)
            self._addresses = [heirs.get(address, address) for address in self._addresses]

    def _finished(self, futures: Sequence[Any], weights: Sequence[float] | None) -> Iterator[int]:
        """Positions of the futures as they finish. Raises the error of one that fails. `weights` are for the bar."""
        import dask

        done: queue.SimpleQueue[int] = queue.SimpleQueue()
        for position, future in enumerate(futures):
            future.add_done_callback(lambda _, position=position: done.put(position))
        patience = dask.utils.parse_timedelta(dask.config.get(WORKER_TIMEOUT, "30s"))
        left, staffed = len(futures), time.monotonic()
        with contextlib.closing(Progress(sum(weights or ()), self.progress if weights else False)) as progress:
            while left:
                try:
                    position = done.get(timeout=0.5)
                except queue.Empty:
                    progress.advance(0)
                    if self.client.status != "running":
                        raise ConnectionError("lost the connection to the Dask scheduler during a run") from None
                    if present := self.client.nthreads():
                        staffed = time.monotonic()
                        self._replace_lost(list(present))
                    elif time.monotonic() - staffed > patience:
                        raise TimeoutError(
                            f"the cluster has had no workers for {patience:g} s; start some, or wait longer "
                            f"with the Dask setting {WORKER_TIMEOUT}"
                        ) from None
                    continue
                if futures[position].status in ("error", "cancelled"):
                    futures[position].result()
                yield position
                progress.advance(weights[position] if weights else 0)
                left, staffed = left - 1, time.monotonic()

    @contextlib.contextmanager
    def _running(self, graph: TaskGraph, keys: Sequence[Key]) -> Iterator[tuple[list[Any], Iterator[int]]]:
        submission, large = self._submission(), sum(node.bytes for node in graph.nodes.values()) > KEPT_BYTES
        reusing = reusing_memory(self.client, submission.addresses) if large else contextlib.nullcontext()
        with recorded(self.client, graph, self._only), reusing:
            futures = submission.submit(graph, keys)
            try:
                yield futures, self._finished(futures, [graph.nodes[key].seconds + 1e-6 for key in keys])
            except BaseException:
                for future in futures:
                    future.release()
                if graph.writes_files:
                    submission.wait_until_stopped(graph)
                raise

    def run(self, graph: TaskGraph, keys: Sequence[Key], receive: Receiver) -> None:
        with self._running(graph, keys) as (futures, finished):
            for position in finished:
                receive(position, self.client.gather(futures[position], direct=self._size is not None or None))
                futures[position].release()

    def persist(self, graph: TaskGraph, keys: Sequence[Key], outlive: bool = True) -> list[Any]:
        if outlive and not self._lasting:
            return self.compute(graph, keys)
        with self._running(graph, keys) as (futures, finished):
            for _ in finished:
                pass
        return futures
