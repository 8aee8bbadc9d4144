"""Keep a loop of persists from growing the scheduler, without losing the means to survive a dead worker.

Dask remembers every task that a persisted result came from, with the data that was uploaded for it. Once a result
rests on a few earlier persists, the scheduler is told to forget all that. The tasks are kept here instead, where
they only refer to the caller's data, and are sent again if a worker dies.
"""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from blocksched.graph import Key, TaskGraph, is_future
from blocksched.run import internals
from blocksched.run.futures import still_known
from blocksched.run.submission import Submission
from blocksched.run.waiting import Watch, on_scheduler, worker_facts

GENERATIONS_ON_SCHEDULER = 3
"""Persists that each use the one before. So many are usual outside of a loop, and Dask itself should restore those."""

MOST_TASKS, MOST_BYTES = 100_000, 256 << 20
"""A history with more tasks, or that keeps more of the caller's data alive, is dropped."""


class LostInputError(RuntimeError):
    """A run lost an input that `restore` can make again, so it is worth another try."""


@dataclass(frozen=True, eq=False)
class _History:
    generation: int
    graphs: tuple[TaskGraph, ...] | None
    """All that led to a result, the earliest first and without their futures; None if that was too much to keep."""


_histories: weakref.WeakKeyDictionary[Any, _History] = weakref.WeakKeyDictionary()


def remember(graph: TaskGraph, futures: Sequence[Any]) -> None:
    """For the finished results of a graph."""
    inputs = {key: value for key, value in graph.data.items() if is_future(value)}
    earlier = list(dict.fromkeys(_histories[future] for future in inputs.values() if future in _histories))
    generation = 1 + max((history.generation for history in earlier), default=0)
    own = dataclasses.replace(
        graph,
        nodes={key: node for key, node in graph.nodes.items() if key not in inputs},
        data={key: value for key, value in graph.data.items() if key not in inputs},
    )
    _histories.update(dict.fromkeys(futures, _History(generation, _joined(earlier, own))))
    if generation > GENERATIONS_ON_SCHEDULER:
        made = [future.key for future in futures if future.key in graph.calls]
        on_scheduler(futures[0].client, _forget, made)


def _joined(earlier: list[_History], latest: TaskGraph) -> tuple[TaskGraph, ...] | None:
    graphs: dict[int, TaskGraph] = {}
    for history in earlier:
        if history.graphs is None:
            return None
        graphs |= {id(graph): graph for graph in history.graphs}
    graphs[id(latest)] = latest
    tasks = sum(len(graph.nodes) for graph in graphs.values())
    kept_alive = {name: size for graph in graphs.values() for name, size in graph.borrowed.items()}
    if tasks > MOST_TASKS or sum(kept_alive.values()) > MOST_BYTES:
        return None
    return tuple(graphs.values())


def _forget(keys: list[Key], dask_scheduler: Any) -> None:
    internals.forget_history(dask_scheduler, keys)


def restorable(values: Iterable[Any]) -> list[Any]:
    """The futures among these whose results died with a worker, and whose history is here."""
    lost = (value for value in values if is_future(value) and value in _histories and value.cancelled())
    return [future for future in lost if _histories[future].graphs and internals.is_still_wanted(future)]


def restore(futures: Sequence[Any]) -> None:
    """Compute those again that are `restorable`, and wait for them. All are results of one graph."""
    lost = restorable(futures)
    if not lost or not all(map(internals.mark_pending, lost)):
        return
    client, keys = lost[0].client, [future.key for future in lost]
    graph = _graph_for(keys, _histories[lost[0]].graphs or (), client)
    for _ in Watch(client).finished(Submission(client, graph, list(worker_facts(client))).submit(keys)):
        pass
    on_scheduler(client, _forget, keys)


def _graph_for(keys: list[Key], graphs: Sequence[TaskGraph], client: Any) -> TaskGraph:
    """The tasks that lead to these keys, back to those that the scheduler still has."""
    tasks = {key: task for graph in graphs for key, task in graph.tasks().items()}
    known = {key for key, is_known in zip(tasks, still_known(client, list(tasks)), strict=True) if is_known}
    needed, pending = set(keys), list(keys)
    while pending:
        if (key := pending.pop()) in tasks:
            new = set(getattr(tasks[key], "dependencies", ())) - needed - known
            needed |= new
            pending += new
    whole = TaskGraph()
    for graph in graphs:
        whole.nodes |= {key: node for key, node in graph.nodes.items() if key in needed}
        whole.calls |= {key: call for key, call in graph.calls.items() if key in needed}
        whole.data |= {key: value for key, value in graph.data.items() if key in needed}
        whole.adopted |= {key: task for key, task in graph.adopted.items() if key in needed}
        whole.annotations |= {key: own for key, own in graph.annotations.items() if key in needed}
        whole.helper_workers |= {key: worker for key, worker in graph.helper_workers.items() if key in needed}
    return whole
