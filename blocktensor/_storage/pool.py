"""Memory that one task has finished with, kept for the next.

The system clears every new page, which takes longer than writing a temporary into it.
"""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from blocksched import teams
from blocktensor import _native as native
from blocktensor._storage.alignment import aligned

Allocate = Callable[[int, np.dtype], np.ndarray]
"""Gives an aligned array of so many entries, as `aligned` does."""

_TOUCH = native.Function("touch", team=int, array=native.Array(written=True), bytes=int)


def touch(new: np.ndarray) -> np.ndarray:
    """Let the team clear a new array's pages. Its first turn would write all over it, and wait for each page alone."""
    if teams.size() > 1 and (compiled := _TOUCH.compiled()):
        compiled(teams.address(), new, new.nbytes)
    return new


class Pool:
    """Buffers for several purposes. For each it has no more than were ever in use at once.

    A pool is the result of a task, so Dask frees it after the last task that uses it.
    """

    def __init__(self) -> None:
        self._free: dict[Hashable, list[np.ndarray]] = defaultdict(list)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, ()  # its buffers are of no use in another process

    def allocator(self, purpose: Hashable, buffer_bytes: int) -> Allocate:
        """Lends arrays of up to `buffer_bytes`. A buffer comes back when the last view of its array is gone."""
        free = self._free[purpose, buffer_bytes]

        def lend(entries: int, dtype: np.dtype) -> np.ndarray:
            if entries * dtype.itemsize > buffer_bytes:  # it was not planned for, or not to be kept
                return touch(aligned(entries, dtype))
            try:
                buffer = free.pop()
            except IndexError:
                buffer = aligned(buffer_bytes, np.dtype(np.uint8))
                touch(buffer[: entries * dtype.itemsize])
            loan = np.frombuffer(buffer.data, dtype, entries)  # through a memoryview, so that views refer to `loan`
            weakref.finalize(loan, free.append, buffer)
            return loan

        return lend
