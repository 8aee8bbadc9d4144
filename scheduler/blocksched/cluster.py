"""Run a graph on a dask.distributed cluster."""

from __future__ import annotations

import contextlib
import importlib.util
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from blocksched.connect import require_package
from blocksched.graph import Key, Lane, TaskGraph, identity, is_future
from blocksched.limits import free_memory
from blocksched.progress import Progress, watched
from blocksched.recording import recorded
from blocksched.resources import Resources
from blocksched.runner import Receiver, Runner

WORKER_TIMEOUT = "blocksched.worker-timeout"
"""The Dask setting for how long a run waits while its cluster has no workers."""

_uploading = threading.Lock()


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
        self._client: Any = None
        self.show_dashboard = not lasting and (watched() if progress is None else progress)

    @property
    def client(self) -> Any:
        if self._client is None:
            self._client = self._started.enter_context(self._start())
            if self.show_dashboard and importlib.util.find_spec("bokeh"):
                print(f"Dask dashboard: {self._client.dashboard_link}", file=sys.stderr)
        return self._client

    def _workers(self) -> dict[str, Any]:
        found = self.client.scheduler_info(n_workers=-1).get("workers", {})
        return {address: found[address] for address in sorted(found) if self._only is None or address in self._only}

    def resources(self) -> Resources:
        if self._size is not None:
            return Resources(self._size, self._size, free_memory())
        workers = list(self._workers().values()) or [{"nthreads": 1, "memory_limit": 0, "host": ""}]
        hosts = {worker["host"] for worker in workers}
        memory = min(worker["memory_limit"] or free_memory() for worker in workers) * len(workers)
        if hosts == {"127.0.0.1"}:
            memory = min(memory, free_memory())
        return Resources(sum(worker["nthreads"] for worker in workers), len(workers), memory)

    def _upload(self, graph: TaskGraph, held: list[Any]) -> None:
        """Send the caller's data as tasks, which unlike scattered data survive the loss of a worker."""
        import dask

        # One piece at a time is the remedy that Dask's warning asks for, whatever the piece's size.
        with _uploading, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            for key, value in graph.data.items():
                if is_future(value) and (value.client.status != "running" or value.cancelled()):
                    raise ValueError("the cluster that held this persisted data no longer has it; persist it again")
                if not is_future(value):
                    held.append(self.client.submit(identity, value, key=key))
                elif value.client.scheduler.address != self.client.scheduler.address:
                    held.append(self.client.submit(identity, value.result(), key=key))

    def _submit(self, graph: TaskGraph, keys: Sequence[Key]) -> list[Any]:
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        workers = list(self._workers())
        require_package(self.client, workers, self._package)
        lanes: dict[Lane, dict[Key, Any]] = {}
        for key, task in graph.tasks().items():
            lanes.setdefault(graph.nodes[key].lane if workers and key in graph.nodes else None, {})[key] = task
        # Dask starts the higher priority first; the graph's order has the long tasks first.
        priority = {key: -position for position, key in enumerate(graph.nodes)}
        layers = {}
        for lane, tasks in lanes.items():
            notes: dict[str, Any] = {"priority": priority.get}
            if lane is not None:
                notes |= {"workers": workers[lane[0] % len(workers) :: lane[1]], "allow_other_workers": True}
            elif self._only is not None:
                notes |= {"workers": workers}
            layers[f"lane-{lane}"] = MaterializedLayer(tasks, annotations=notes)
        held: list[Any] = []
        try:
            self._upload(graph, held)
            layered = HighLevelGraph(layers, {name: set() for name in layers})
            return list(self.client.get(layered, list(keys), sync=False))
        finally:  # the tasks that need the data keep it
            for future in held:
                future.release()

    def _finished(self, futures: Sequence[Any], weights: Sequence[float]) -> Iterator[int]:
        """Positions of the futures as they finish. Raises the error of one that fails."""
        import dask

        done: queue.SimpleQueue[int] = queue.SimpleQueue()
        for position, future in enumerate(futures):
            future.add_done_callback(lambda _, position=position: done.put(position))
        patience = dask.utils.parse_timedelta(dask.config.get(WORKER_TIMEOUT, "30s"))
        left, staffed = len(futures), time.monotonic()
        with contextlib.closing(Progress(sum(weights), self.progress)) as progress:
            while left:
                try:
                    position = done.get(timeout=0.5)
                except queue.Empty:
                    progress.advance(0)
                    if self.client.status != "running":
                        raise ConnectionError("lost the connection to the Dask scheduler during a run") from None
                    if self.client.nthreads():
                        staffed = time.monotonic()
                    elif time.monotonic() - staffed > patience:
                        raise TimeoutError(
                            f"the cluster has had no workers for {patience:g} s; start some, or wait longer "
                            f"with the Dask setting {WORKER_TIMEOUT}"
                        ) from None
                    continue
                if futures[position].status in ("error", "cancelled"):
                    futures[position].result()
                yield position
                progress.advance(weights[position])
                left, staffed = left - 1, time.monotonic()

    @contextlib.contextmanager
    def _running(self, graph: TaskGraph, keys: Sequence[Key]) -> Iterator[tuple[list[Any], Iterator[int]]]:
        with recorded(self.client, graph):
            futures = self._submit(graph, keys)
            try:
                yield futures, self._finished(futures, [graph.nodes[key].seconds + 1e-6 for key in keys])
            except BaseException:
                for future in futures:
                    future.release()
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
