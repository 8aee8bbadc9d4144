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
    """An owner for `borrowed`, where no existing object lives exactly as long as the memory is wanted."""


def borrowed(entries: int, dtype: np.dtype, owner: object, last: bool = False) -> np.ndarray:
    """An aligned array. When its last view is gone, its memory waits for another borrower while `owner` lives.

    An owner never has more buffers than were in use at once, and none is larger than an array that was asked for.
    If this is the `last` borrower, its memory is freed instead of kept.
    """
    size, key = entries * dtype.itemsize, id(owner)
    with _lock:
        if key not in _spare:
            _spare[key] = []
            weakref.finalize(owner, _spare.pop, key)
        buffer = _take_best(_spare[key], size)
    if buffer is None or len(buffer) < size:
        del buffer  # before the larger one is made
        buffer = aligned(size, np.dtype(np.uint8))
    loan = np.frombuffer(buffer.data, dtype, entries)  # through a memoryview, so that views refer to `loan`
    if not last:
        weakref.finalize(loan, _give_back, weakref.ref(owner), buffer)
    return loan


def _take_best(buffers: list[np.ndarray], size: int) -> np.ndarray | None:
    """Remove the smallest buffer that is large enough. If none is, remove the largest, which is to be replaced."""
    if not buffers:
        return None
    by_length = sorted(range(len(buffers)), key=lambda k: len(buffers[k]))
    large_enough = [k for k in by_length if len(buffers[k]) >= size]
    return buffers.pop(large_enough[0] if large_enough else by_length[-1])


def _give_back(owner: weakref.ref[object], buffer: np.ndarray) -> None:
    with _lock:
        if (alive := owner()) is not None:
            _spare[id(alive)].append(buffer)
