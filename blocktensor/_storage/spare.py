"""Memory that one task has finished with, kept for the next.

The system clears every new page, which takes longer than writing a temporary into it.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable

import numpy as np

from blocktensor._storage.alignment import aligned

Allocate = Callable[[int, np.dtype], np.ndarray]
"""Gives an aligned array of so many entries, as `aligned` does."""

_lock = threading.RLock()  # a finalizer may run in a thread that holds it
_spare: dict[int, list[np.ndarray]] = {}


class Owner:
    """For `borrowed`, where no array lives as long as the memory is wanted."""


def borrowed(entries: int, dtype: np.dtype, owner: object, last: bool = False) -> np.ndarray:
    """An aligned array. When its last view is gone, its memory waits for another borrower while `owner` lives.

    An owner has no more buffers than were in use at once, and each is as large as a different request.
    The `last` borrower's memory is freed instead.
    """
    size, key = entries * dtype.itemsize, id(owner)
    with _lock:
        if key not in _spare:
            _spare[key] = []
            weakref.finalize(owner, _spare.pop, key)
        spare, buffer = _spare[key], None
        if waiting := sorted(range(len(spare)), key=lambda k: len(spare[k])):
            buffer = spare.pop(next((k for k in waiting if len(spare[k]) >= size), waiting[-1]))
    if buffer is None or len(buffer) < size:
        del buffer  # before the larger one is made
        buffer = aligned(size, np.dtype(np.uint8))
    loan = np.frombuffer(buffer.data, dtype, entries)  # through a memoryview, so that views refer to `loan`
    if not last:
        weakref.finalize(loan, _give_back, weakref.ref(owner), buffer)
    return loan


def _give_back(owner: weakref.ref[object], buffer: np.ndarray) -> None:
    with _lock:
        if (alive := owner()) is not None:
            _spare[id(alive)].append(buffer)
