"""Run a graph with one of Dask's schedulers in this process."""

from __future__ import annotations

import collections
import contextlib
import functools
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from blocksched import teams
from blocksched.blas import one_blas_thread
from blocksched.graph import Key, Node, TaskGraph, identity, is_future
from blocksched.limits import free_memory
from blocksched.report import tracing
from blocksched.run.progress import Progress
from blocksched.run.resources import Resources
from blocksched.run.runner import Receiver, Runner
from blocksched.run.waiting import result_of

_THREADS_PAY_FROM = 3e-3


def _thread_names(workers: int) -> collections.deque[str]:
    """For a trace. The pool's threads and the teams' helpers come and go, so tasks take these names in turn."""
    if workers == 1:
        return collections.deque([threading.current_thread().name])
    return collections.deque(f"thread_{number}" for number in range(workers))


class LocalRunner(Runner):
    """Dask's synchronous scheduler for one worker, its threaded one for more.

    Unless threads were `asked_for`, none are started for a graph that would be done before they are.
    """

    def __init__(self, workers: int, progress: bool | None, asked_for: bool = True) -> None:
        super().__init__(progress)
        self._workers, self._asked_for = workers, asked_for

    def resources(self) -> Resources:
        return Resources(self._workers, 0, free_memory())

    def run(self, graph: TaskGraph, keys: Sequence[Key], receive: Receiver) -> None:
        from dask.local import get_sync
        from dask.task_spec import DataNode, Task
        from dask.threaded import get as get_threaded

        seconds = sum(node.seconds for node in graph.nodes.values())
        progress = Progress(seconds, self.progress)
        traces = tracing.active()
        workers = self._workers if self._asked_for or seconds >= _THREADS_PAY_FROM else 1
        idle = _thread_names(workers)

        def observed(node: Node, function: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                name, start = idle.popleft(), time.time()
                try:
                    result = function(*arguments)
                    for trace in traces:
                        trace.add(node, name, start, time.time())
                finally:
                    idle.append(name)
                progress.advance(node.seconds)
                return result

            return call

        tasks = graph.tasks(observed)
        for key, value in graph.data.items():
            give = functools.partial(result_of if is_future(value) else identity, value)
            if key in graph.nodes:
                tasks[key] = Task(key, observed(graph.nodes[key], give))
            else:
                tasks[key] = Task(key, give) if is_future(value) else DataNode(key, value)
        with contextlib.closing(progress), one_blas_thread(), tracing.recorded_here(graph, workers):
            if workers == 1:
                results = get_sync(tasks, list(keys))
            else:
                pool = ThreadPoolExecutor(workers, "thread", teams.count_in, (teams.Allowance(workers),))
                try:
                    results = get_threaded(tasks, list(keys), pool=pool)
                finally:  # after an error, no task may go on writing
                    pool.shutdown(cancel_futures=True)
        for position, result in enumerate(results):
            receive(position, result)


class GetRunner(Runner):
    """A Dask `get` function that the user configured. Its tasks may run in other processes."""

    def __init__(self, get: Callable[..., Any], workers: int) -> None:
        super().__init__(False)
        self._get, self._workers = get, workers

    def resources(self) -> Resources:
        return Resources(self._workers, 1, free_memory())

    def run(self, graph: TaskGraph, keys: Sequence[Key], receive: Receiver) -> None:
        for position, result in enumerate(self._get(graph.to_dask(), list(keys))):
            receive(position, result)
