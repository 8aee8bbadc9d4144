"""What runs on a scheduler for one client. Each plugin removes itself if that client is killed.

Importing this imports distributed.
"""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Callable, Collection, Iterator
from typing import Any

from distributed import SchedulerPlugin

from blocksched.graph import Key, name_of
from blocksched.run import internals
from blocksched.run.waiting import on_scheduler


class GuestPlugin(SchedulerPlugin):
    def __init__(self, client: Any) -> None:
        self.name = f"blocksched-{uuid.uuid4().hex}"
        self._client_id = client.id

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client_id:
            scheduler.remove_plugin(self.name)
            self.client_left(scheduler)

    def client_left(self, scheduler: Any) -> None:
        pass

    def findings(self) -> list[Any]:
        """What goes back to the client at the end."""
        return []


class Cleaner(GuestPlugin):
    """Calls ``undo(its name)`` on every worker if the client leaves without having done so."""

    def __init__(self, client: Any, undo: Callable[[str], Any]) -> None:
        super().__init__(client)
        self._undo = undo

    def client_left(self, scheduler: Any) -> None:
        internals.run_on_workers(scheduler, self._undo, self.name)


class Recorder(GuestPlugin):
    """Notes the key, worker, thread, start and stop of each task with one of these names that finishes."""

    def __init__(self, client: Any, names: Collection[str]) -> None:
        super().__init__(client)
        self._names = names
        self._ran: list[tuple[Key, str, int, float, float]] = []

    def transition(self, key: Key, start: str, finish: str, *_: Any, **details: Any) -> None:
        if (start, finish) != ("processing", "memory") or name_of(key) not in self._names:
            return
        for span in details.get("startstops") or ():
            if span["action"] == "compute":
                self._ran.append((key, details["worker"], details.get("thread", 0), span["start"], span["stop"]))

    def findings(self) -> list[Any]:
        return self._ran


@contextlib.contextmanager
def installed(client: Any, plugin: GuestPlugin) -> Iterator[list[Any] | None]:
    """Gives a list that gets the plugin's findings when the block ends, or None if the scheduler runs no functions."""
    findings: list[Any] = []
    try:
        yield findings if on_scheduler(client, _add, plugin) else None
    finally:
        with contextlib.suppress(OSError):  # a lost scheduler is the block's error to raise
            findings += on_scheduler(client, _remove, plugin.name) or []


def _add(plugin: GuestPlugin, dask_scheduler: Any) -> bool:
    dask_scheduler.add_plugin(plugin, name=plugin.name)
    return True


def _remove(name: str, dask_scheduler: Any) -> list[Any]:
    if name not in dask_scheduler.plugins:
        return []
    findings = dask_scheduler.plugins[name].findings()
    dask_scheduler.remove_plugin(name)
    return findings
