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
from blocksched.run.futures import LOST, alive, still_known
from blocksched.run.waiting import on_scheduler, on_workers, result_of

STOP_SECONDS = 60
"""How long a cancelled run waits for tasks that were running; they take a second or so."""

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
    """`addresses` are the workers that nodes are placed on. If `confined`, the other nodes keep to them too."""

    client: Any
    graph: TaskGraph
    addresses: Sequence[str]
    confined: bool = False

    @functools.cached_property
    def _places(self) -> dict[Key, list[str]]:
        """With one worker nothing is placed, so that workers which join can help."""
        places = {}
        if self.confined:
            places = {
                key: list(self.addresses) for key in [*self.graph.data, *self.graph.calls, *self.graph.helper_workers]
            }
        if self.confined or len(self.addresses) > 1:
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
        loosely = bool(workers) and not self.confined
        hold = _BanningTheft(identity, self._placed_prefixes)
        # One piece at a time is the remedy that Dask's warning asks for, whatever the piece's size.
        with _uploading, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            return self.client.submit(hold, value, key=key, workers=workers, allow_other_workers=loosely)

    def annotations(self) -> dict[str, Any]:
        """A placed task runs elsewhere only if its worker is gone or paused."""
        annotations: dict[str, Any] = {"priority": self.graph.priorities().get}
        if self._places:
            annotations["workers"] = _BanningTheft(self._places.get, self._placed_prefixes)
            annotations["allow_other_workers"] = not self.confined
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


def _move_tasks(keys: list[Key], names: frozenset[str], heirs: dict[str, str], dask_scheduler: Any) -> None:
    internals.move_tasks(dask_scheduler, keys, names, heirs)


def _has_tasks(names: set[str], dask_worker: Any) -> bool:
    return any(name_of(key) in names for key in internals.keys_on_worker(dask_worker))
