"""Change something on the workers for the length of a block, and undo it even if the client is killed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from blocksched.run.waiting import on_workers

Change = Callable[[Any], AbstractContextManager[Any]]
"""Takes a Dask worker. Entering its result makes the change, and leaving undoes it."""

_held: dict[tuple[str, str], tuple[contextlib.ExitStack, Any]] = {}
"""On a worker: by the name of the lease and the worker's address, since workers may share a process."""


@contextlib.contextmanager
def leased(client: Any, workers: Sequence[str] | None, change: Change) -> Iterator[dict[str, Any]]:
    """Gives a dict, which at the end gets what `change` yielded on each worker that was there throughout."""
    from blocksched.run.plugins import Cleaner, installed

    cleaner = Cleaner(client, _end)
    yielded: dict[str, Any] = {}
    with installed(client, cleaner):
        try:
            on_workers(client, workers, _begin, cleaner.name, change)
            yield yielded
        finally:
            with contextlib.suppress(OSError):  # a lost scheduler is the block's error to raise
                ended = on_workers(client, workers, _end, cleaner.name)
                yielded.update((address, value) for address, value in ended.items() if value is not None)
            _end_on_closed_workers(cleaner.name)


def _begin(name: str, change: Change, dask_worker: Any) -> None:
    undo = contextlib.ExitStack()
    _held[name, dask_worker.address] = undo, undo.enter_context(change(dask_worker))


def _end(name: str, dask_worker: Any = None) -> Any:
    return _undo(name, dask_worker.address)


def _end_on_closed_workers(name: str) -> None:
    """A worker that ran in the client's own process leaves its change behind when it closes."""
    for _, address in list(_held):
        _undo(name, address)


def _undo(name: str, address: str) -> Any:
    """Returns what the change yielded, or None if this process holds no such lease."""
    if (name, address) not in _held:
        return None
    undo, yielded = _held.pop((name, address))
    undo.close()
    return yielded
