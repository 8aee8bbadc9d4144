"""Hand a graph to a cluster's scheduler: its data, its tasks, and where and in what order they run."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from blocksched.futures import LOST, alive
from blocksched.graph import Key, TaskGraph, identity, is_future

IN_GRAPH_BYTES = 1 << 20
"""More data than this is uploaded apart from a graph that Dask submits, since Dask warns of large graphs."""
STOP_SECONDS = 60
"""How long a cancelled run waits for tasks that were running; they take a second or so."""
_POLL_SECONDS = 0.05

_uploading = threading.Lock()


@dataclass(frozen=True)
class Submission:
    """`addresses` are the workers that nodes are placed on. If `confined`, the other nodes keep to them too."""

    client: Any
    addresses: Sequence[str]
    confined: bool

    def _places(self, graph: TaskGraph) -> dict[Key, list[str]]:
        """With one worker nothing is placed, so that workers which join can help."""
        if len(self.addresses) < 2 and not self.confined:
            return {}
        lists = [[address] for address in self.addresses]
        places = {key: list(self.addresses) for key in [*graph.data, *graph.calls]} if self.confined else {}
        return places | {key: lists[n.worker % len(lists)] for key, n in graph.nodes.items() if n.worker is not None}

    def _upload(self, value: Any, key: Key, workers: list[str] | None) -> Any:
        """As a task, which unlike scattered data survives the loss of a worker."""
        import dask

        # One piece at a time is the remedy that Dask's warning asks for, whatever the piece's size.
        with _uploading, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            return self.client.submit(
                identity, value, key=key, workers=workers, allow_other_workers=bool(workers) and not self.confined
            )

    def _layered(self, graph: TaskGraph, tasks: dict[Key, Any], places: dict[Key, list[str]], name: Key) -> Any:
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        notes: dict[str, Any] = {"priority": graph.priorities().get}
        if places:  # a task leaves its worker only if that one is gone
            notes |= {"workers": places.get, "allow_other_workers": not self.confined}
        return HighLevelGraph({name: MaterializedLayer(tasks, annotations=notes)}, {name: set()})

    def _placed(self, graph: TaskGraph) -> dict[Key, list[str]]:
        from dask.utils import key_split

        places = self._places(graph)
        if names := {key[0] if isinstance(key, tuple) else key for key in places}:
            self.client.run_on_scheduler(_forbid_stealing, set(map(key_split, names)))
        return places

    def submit(self, graph: TaskGraph, keys: Sequence[Key]) -> list[Any]:
        places, held = self._placed(graph), []
        try:
            for key, value in graph.data.items():
                if is_future(value) and not alive(value):
                    raise ValueError(LOST)
                if not is_future(value):
                    held.append(self._upload(value, key, places.get(key)))
                elif value.client.scheduler.address != self.client.scheduler.address:
                    held.append(self._upload(value.result(), key, places.get(key)))
            return list(self.client.get(self._layered(graph, graph.tasks(), places, "tasks"), list(keys), sync=False))
        finally:  # the tasks that need the data keep it
            for future in held:
                future.release()

    def for_dask(self, graph: TaskGraph, layer: Key) -> Any:
        from dask.sizeof import sizeof

        tasks, places = graph.to_dask(), self._placed(graph)
        values = {key: value for key, value in graph.data.items() if not is_future(value)}
        if sum(map(sizeof, values.values())) > IN_GRAPH_BYTES:
            for key, value in values.items():
                future = self._upload(value, f"upload-{uuid.uuid4().hex}", places.get(key))
                tasks[key] = node = _uploaded_node()(key, value)
                node.future = future
        return self._layered(graph, tasks, places, layer)

    def bequeath(self, heirs: dict[str, str]) -> None:
        """Tasks that were placed on a lost worker are to run on its heir."""
        self.client.run_on_scheduler(_bequeath, heirs)

    def wait_until_stopped(self, graph: TaskGraph) -> None:
        """Releasing a future does not stop its running task."""
        names, deadline = {key[0] for key in graph.calls}, time.monotonic() + STOP_SECONDS
        with contextlib.suppress(Exception):  # a cluster that is gone runs nothing
            while self.client.status == "running" and time.monotonic() < deadline:
                known = self.client.run_on_scheduler(_known_to_scheduler, names)
                if not known and not any(self.client.run(_known_to_worker, names, on_error="ignore").values()):
                    return
                time.sleep(_POLL_SECONDS)


def _forbid_stealing(prefixes: set[str]) -> None:
    """Dask lets an idle worker steal a task that may run elsewhere, and with it all of its inputs.

    It spares the names in this set, which has no setting that a running scheduler reads.
    """
    from distributed.stealing import fast_tasks

    fast_tasks.update(prefixes)


def _bequeath(heirs: dict[str, str], dask_scheduler: Any) -> None:
    placed = ((key, task.worker_restrictions) for key, task in dask_scheduler.tasks.items() if task.loose_restrictions)
    moved = {key: [heirs.get(one, one) for one in own] for key, own in placed if own and own & heirs.keys()}
    dask_scheduler.set_restrictions(moved)


def _any_named(keys: Any, names: set[str]) -> bool:
    return any(isinstance(key, tuple) and key[0] in names for key in keys)


def _known_to_scheduler(names: set[str], dask_scheduler: Any) -> bool:
    return _any_named(dask_scheduler.tasks, names)


def _known_to_worker(names: set[str], dask_worker: Any) -> bool:
    return _any_named(dask_worker.state.tasks, names)


@functools.cache
def _uploaded_node() -> Any:
    from dask.task_spec import Alias, DataNode

    class Uploaded(DataNode):
        """Data that a scheduler in this process uses as it is, and that travels to the cluster as its key there."""

        future: Any

        def __reduce__(self) -> tuple[Any, ...]:
            return Alias, (self.key, self.future.key)

    return Uploaded
