"""Hand a graph to a cluster's scheduler: its data, its tasks, and where and in what order they run."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from blocksched.graph import Key, TaskGraph, identity, is_future, name_of, own_prefixes
from blocksched.run import internals
from blocksched.run.annotations import NO_ANNOTATIONS, Annotations
from blocksched.run.futures import LOST, alive, still_known
from blocksched.run.waiting import on_scheduler, on_workers, result_of

STOP_SECONDS = 60
"""How long a cancelled run waits for tasks that were running; they take a second or so."""

_PRIORITY_SPREAD = 0.4
"""Our order of tasks moves the caller's priority by at most this, so it never passes the next whole number."""

_POLL_SECONDS = 0.05
_uploading = threading.Lock()


@dataclass(frozen=True)
class _BanningTheft:
    """A function that, as the scheduler unpickles it, keeps idle workers from stealing tasks with these prefixes.

    So the ban is in force before the first task runs, and needs no call to the scheduler. It is never lifted, which
    affects nobody else, since only our tasks have these prefixes.
    """

    function: Callable[..., Any]
    prefixes: frozenset[str]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ban_theft, (self.function, self.prefixes)


def _ban_theft(function: Callable[..., Any], prefixes: frozenset[str]) -> Callable[..., Any]:
    internals.forbid_stealing(prefixes)
    return function


@dataclass(frozen=True)
class Submission:
    """`addresses` are the workers that nodes are placed on. If `asked` names workers, all tasks keep to them."""

    client: Any
    graph: TaskGraph
    addresses: Sequence[str]
    asked: Annotations = NO_ANNOTATIONS

    @functools.cached_property
    def _places(self) -> dict[Key, list[str]]:
        """With one worker nothing is placed, so that workers which join can help."""
        places: dict[Key, list[str]] = {}
        if self.asked.name_workers:
            allowed = list(self.addresses)
            places = dict.fromkeys([*self.graph.data, *self.graph.calls, *self.graph.adopted], allowed)
        if len(self.addresses) > 1:
            alone = [[address] for address in self.addresses]
            workers = {key: node.worker for key, node in self.graph.nodes.items()} | self.graph.helper_workers
            places |= {key: alone[worker % len(alone)] for key, worker in workers.items() if worker is not None}
        return places

    @functools.cached_property
    def _placed_prefixes(self) -> frozenset[str]:
        return own_prefixes(self._places)

    def upload(self, key: Key, value: Any) -> Any:
        """As a task, which unlike scattered data survives the loss of a worker. It does not wait."""
        import dask

        workers = self._places.get(key)
        loosely = bool(workers) and not self.asked.are_strict
        hold = _BanningTheft(identity, self._placed_prefixes)
        # One piece at a time is the remedy that Dask's warning asks for, whatever the piece's size.
        with _uploading, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            place = {"workers": workers, "allow_other_workers": loosely}
            return self.client.submit(hold, value, key=key, priority=self.asked.priority, **place)

    def _priorities(self) -> dict[Key, float]:
        """The caller's, with our own order of tasks as a fraction."""
        order, priorities = self.graph.priorities(), {}
        for key, rank in order.items():
            asked = self.graph.annotations.get(key, {}).get("priority", self.asked.priority)
            priorities[key] = asked + _PRIORITY_SPREAD * rank / len(order)
        return priorities

    def _annotations_by_task(self) -> dict[str, dict[Key, Any]]:
        """For each name of an annotation, the tasks that have a value of their own."""
        by_name: dict[str, dict[Key, Any]] = {
            "workers": dict(self._places),
            "allow_other_workers": dict.fromkeys(self._places, not self.asked.are_strict),
        }
        for key, own in self.graph.annotations.items():
            if Annotations((own,)).name_workers:  # it goes where it was asked to, and not where we would place it
                own = {"workers": None, "allow_other_workers": False, **own}
            for name, value in own.items():
                by_name.setdefault(name, {})[key] = value
        by_name["priority"] = self._priorities()
        return by_name

    def annotations(self) -> dict[str, Any]:
        """A placed task runs elsewhere only if its worker is gone or paused, and the caller allows it."""
        usual = self.asked.for_each_task | {"priority": self.asked.priority}
        annotations: dict[str, Any] = dict(usual)
        for name, values in self._annotations_by_task().items():
            if values:
                annotations[name] = functools.partial(_value_for, values, usual.get(name))
        if "workers" in annotations:
            annotations["workers"] = _BanningTheft(annotations["workers"], self._placed_prefixes)
        return annotations

    def submit(self, keys: Sequence[Key]) -> list[Any]:
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        tasks, uploads = self.graph.tasks(), []
        try:
            for key, value in self.graph.data.items():
                if not is_future(value):
                    uploads.append(self.upload(key, value))
                elif not alive(value):
                    raise ValueError(LOST)
                elif value.client.scheduler.address != self.client.scheduler.address:
                    uploads.append(self.upload(key, result_of(value)))
                else:
                    tasks[key] = value  # its own key may be another
            layer = MaterializedLayer(tasks, annotations=self.annotations())
            return list(self.client.get(HighLevelGraph({"tasks": layer}, {"tasks": set()}), list(keys), sync=False))
        finally:  # the tasks that need the data keep it
            for future in uploads:
                future.release()

    def hand_over(self, keys: Sequence[Key], heirs: dict[str, str]) -> None:
        """What these keys need from each lost worker is to be made on its heir."""
        on_scheduler(self.client, _move_tasks, list(keys), own_prefixes(self.graph.nodes), heirs)

    def wait_until_stopped(self, keys: Sequence[Key]) -> None:
        """Releasing a future does not stop its running task."""
        names = set(map(name_of, self.graph.calls))
        deadline = time.monotonic() + STOP_SECONDS
        with contextlib.suppress(Exception):  # a cluster that is gone runs nothing
            while time.monotonic() < deadline:
                on_the_scheduler = any(still_known(self.client, keys))
                if not on_the_scheduler and not any(on_workers(self.client, None, _has_tasks, names).values()):
                    return
                time.sleep(_POLL_SECONDS)


def _value_for(values: dict[Key, Any], usual: Any, key: Key) -> Any:
    return values.get(key, usual)


def _move_tasks(keys: list[Key], names: frozenset[str], heirs: dict[str, str], dask_scheduler: Any) -> None:
    internals.move_tasks(dask_scheduler, keys, names, heirs)


def _has_tasks(names: set[str], dask_worker: Any) -> bool:
    return any(name_of(key) in names for key in internals.keys_on_worker(dask_worker))
