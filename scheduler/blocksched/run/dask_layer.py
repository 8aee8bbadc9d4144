"""A graph for Dask's own functions, which may run it anywhere, later, and more than once.

It names no cluster. Its tasks are placed and its data is uploaded at the moment that a Client sends it.
Importing this imports Dask.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

from dask.base import clone_key
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Task, TaskRef

from blocksched.graph import Key, TaskGraph, identity, is_future
from blocksched.run import internals, workers
from blocksched.run.annotations import Annotations
from blocksched.run.resources import Worker
from blocksched.run.submission import Submission


class _Layer(MaterializedLayer):
    def __init__(self, graph: TaskGraph, asked: Annotations) -> None:
        super().__init__(graph.to_dask())
        self._graph, self._asked = graph, asked

    def __reduce__(self) -> tuple[Any, ...]:
        client = internals.submitting_client()
        if client is None:
            return MaterializedLayer, (self.mapping,)
        workers.raise_if_refused(client)
        asked = self._asked | Annotations.current()
        cluster = workers.last_known(client, asked)
        if asked.name_workers and cluster:
            _require_room(self._graph, cluster)
        submission = Submission(client, self._graph, [worker.address for worker in cluster], asked)
        futures = {}
        for key, value in self._graph.data.items():
            futures[key] = value if is_future(value) else submission.upload(key, value)
        return MaterializedLayer, ({**self.mapping, **futures}, submission.annotations())

    def clone(self, keys: set[Key], seed: Hashable, bind_to: Key = None) -> tuple[Layer, bool]:
        """For `dask.graph_manipulation`, whose own code renames a task but not the keys that it refers to."""
        if not all(is_future(task) or hasattr(task, "substitute") for task in self.mapping.values()):
            return super().clone(keys, seed, bind_to)  # tasks written as tuples, which that code is for
        renamed = {key: clone_key(key, seed) for key in keys & self.mapping.keys()}
        tasks = {key: task for key, task in self.mapping.items() if key not in renamed or is_future(task)}
        for key, new in renamed.items():
            task = self.mapping[key]
            if is_future(task):
                copy = Task(new, identity, TaskRef(task.key))
            else:
                copy = task.substitute({need: renamed.get(need, need) for need in task.dependencies}, key=new)
            is_first = is_future(task) or keys.isdisjoint(task.dependencies)
            if is_first and bind_to is not None:
                copy = Task(new, _after, copy, TaskRef(bind_to))
            tasks[new] = copy
        return MaterializedLayer(tasks), bind_to is not None


def _require_room(graph: TaskGraph, cluster: Sequence[Worker]) -> None:
    """A graph inside another collection may have been planned before its workers were named. Then they share it."""
    planned = 1 + max((node.worker or 0 for node in graph.nodes.values()), default=0)
    shares = math.ceil(planned / len(cluster))
    if shares > 1 and shares * graph.planned_memory > min(worker.room for worker in cluster):
        raise ValueError(
            f"this graph was planned for {planned} workers, and does not fit the {len(cluster)} that it may use; "
            "build the tensor inside `with dask.annotate(workers=...)`"
        )


def _after(result: Any, _: Any) -> Any:
    return result


def for_dask(graph: TaskGraph, name: Key, asked: Annotations) -> HighLevelGraph:
    """`name` is that of the collection's layer."""
    return HighLevelGraph({name: _Layer(graph, asked)}, {name: set()})
