"""Run a graph on a dask.distributed cluster."""

from __future__ import annotations

import contextlib
import contextvars
import importlib.util
import itertools
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager
from typing import Any

from blocksched.graph import Key, TaskGraph, is_future
from blocksched.limits import cores, free_memory, total_memory
from blocksched.report.recording import recorded
from blocksched.run import history, internals, startup, workers
from blocksched.run.allocator import KEPT_BYTES, reusing_memory
from blocksched.run.annotations import NO_ANNOTATIONS, Annotations, Facts
from blocksched.run.futures import LOST, alive, release
from blocksched.run.leases import leased
from blocksched.run.progress import Progress, watched
from blocksched.run.resources import Resources, Worker, rounded_down
from blocksched.run.runner import Receiver, Runner
from blocksched.run.submission import Submission
from blocksched.run.waiting import Watch

_LEAST_WEIGHT = 1e-6
"""Of a result in the progress bar, so that those with no estimate move it too."""

_ASYNCHRONOUS = (
    "blocktensor cannot wait for an asynchronous Client. Build a lazy tensor, as in sttsm(A.lazy(), X), and use "
    '`await client.compute(C)` or `client.persist(C)`; or pass scheduler="threads"'
)


class ClusterRunner(Runner):
    """`size` is given for a cluster that `start` makes on this machine. A `lasting` one is the caller's.

    Tasks keep to the `annotations`, and to those that are in force when the runner is made.
    """

    def __init__(
        self,
        start: Callable[[], AbstractContextManager[Any]],
        package: str,
        progress: bool | None,
        *,
        size: int | None = None,
        lasting: bool = False,
        annotations: Annotations = NO_ANNOTATIONS,
    ) -> None:
        super().__init__(progress)
        self._start, self._package, self._size, self._lasting = start, package, size, lasting
        # They name the workers of a cluster that exists, and so say nothing of one that is started for the call.
        self._annotations = annotations | Annotations.current() if size is None else NO_ANNOTATIONS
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

    @property
    def ready(self) -> bool:
        if self._size is not None:
            return True
        if self.client.asynchronous or self.client.status != "running":
            return False
        return bool(workers.present(self.client))

    def _wait_for_workers(self) -> Facts:
        """A task that waits makes an adaptive cluster start a worker, and its result makes it keep one."""
        if self.client.asynchronous:
            raise ValueError(_ASYNCHRONOUS)
        if self.client.status != "running":
            raise ValueError(f"the Client is closed. {LOST.capitalize()}, or pass another scheduler")
        while not (facts := self._annotations.allowed(workers.present(self.client))):
            demand = self.client.submit(int, pure=False)
            self._started.callback(demand.release)
            next(Watch(self.client).finished([demand]))
        with startup.starting():  # it is the workers' first import
            workers.require_package(self.client, list(facts), self._package)
        self._addresses = list(facts)
        return facts

    def resources(self) -> Resources:
        if self._size is not None:
            return _processes(self._size, free_memory())
        return workers.describe(self.client, self._wait_for_workers())

    def assumed_resources(self) -> Resources:
        if self._size is not None:
            return _processes(self._size, total_memory())
        if self.client.status == "running":
            self._ask_if_possible()
        if cluster := workers.last_known(self.client, self._annotations):
            return Resources.of(tuple(worker.imagined for worker in cluster))
        return Resources(cores(), 1, total_memory())  # nothing is known of it, so Dask places the tasks

    def _ask_if_possible(self) -> None:
        """A cluster that is about to get the graph is checked as for a run of ours, but no worker is waited for."""
        if self.client.asynchronous or internals.sending_call() is None:
            workers.ask_if_unknown(self.client)
        elif workers.present(self.client):
            self.resources()

    @property
    def _only(self) -> Sequence[str] | None:
        """The workers to which the run is confined, if it is."""
        return self._addresses if self._annotations.are_strict else None

    def _submission(self, graph: TaskGraph) -> Submission:
        """Tasks go to the workers that `resources` last described, since those are the ones that were planned for."""
        addresses = self._addresses or list(self._wait_for_workers())
        if graph.annotations:
            facts = workers.present(self.client)
            for own in graph.annotations.values():  # a task that no worker may run would wait for ever
                Annotations((own,)).allowed(facts)
        return Submission(self.client, graph, addresses, self._annotations)

    def _replace_lost(self, submission: Submission, keys: Sequence[Key], present: list[str]) -> None:
        """A worker that joins takes over the tasks of one that was lost. Until then they burden the others."""
        assert self._addresses is not None
        lost = [address for address in self._addresses if address not in present]
        if self._annotations.are_strict:
            # Dask would let a lost worker's tasks wait, so the allowed workers that are left take them in turn.
            heirs = dict(zip(lost, itertools.cycle(present), strict=False))
        else:
            joined = [address for address in present if address not in self._addresses]
            heirs = dict(zip(lost, joined, strict=False))
        if heirs:
            submission.hand_over(keys, heirs)
            self._addresses = [heirs.get(address, address) for address in self._addresses]

    def _run(self, graph: TaskGraph, keys: Sequence[Key], receive: Receiver | None) -> list[Any]:
        """Wait for every key. With `receive`, each result is fetched as it comes, and then released."""
        submission = self._submission(graph)
        weights = [graph.nodes[key].seconds + _LEAST_WEIGHT for key in keys]
        progress = Progress(sum(weights), self.progress)

        def idle(present: list[str]) -> None:
            progress.advance(0)
            self._replace_lost(submission, keys, present)

        watch = Watch(self.client, self._only, idle)
        direct = True if self._size is not None else None  # the workers of our own cluster can be reached
        futures: list[Any] = []
        try:
            with contextlib.ExitStack() as stack:
                stack.callback(progress.close)
                stack.enter_context(recorded(self.client, graph, self._only))
                if sum(node.bytes for node in graph.nodes.values()) > KEPT_BYTES:
                    stack.enter_context(leased(self.client, submission.addresses, reusing_memory))
                # The submission has the annotations that hold. In a new context, Dask adds no others.
                futures = contextvars.Context().run(submission.submit, keys)
                for position in watch.finished(futures):
                    if receive is not None:
                        receive(position, watch.result(futures[position], direct))
                        futures[position].release()
                    progress.advance(weights[position])
        except BaseException as error:
            release(futures)
            if graph.writes_files:
                submission.wait_until_stopped(keys)
            if isinstance(error, CancelledError):
                _blame_lost_input(graph)
            raise
        return futures

    def run(self, graph: TaskGraph, keys: Sequence[Key], receive: Receiver) -> None:
        self._run(graph, keys, receive)

    def persist(self, graph: TaskGraph, keys: Sequence[Key], outlive: bool = True) -> list[Any]:
        if outlive and not self._lasting:
            return self.compute(graph, keys)
        futures = self._run(graph, keys, None)
        try:
            history.remember(graph, futures)
        except BaseException:
            release(futures)
            raise
        return futures


def _processes(count: int, memory: int) -> Resources:
    return Resources.of((Worker(1, rounded_down(memory // count)),) * count)


def _blame_lost_input(graph: TaskGraph) -> None:
    """Dask cancels whatever needs a result that is gone for good."""
    if history.restorable(graph.data.values()):
        raise history.LostInputError("workers keep dying with persisted data; see their logs") from None
    if not all(alive(value) for value in graph.data.values() if is_future(value)):
        raise ValueError(LOST) from None
