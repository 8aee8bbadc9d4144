"""Let workers use freed memory again while a run lasts.

Dask's nanny sets MALLOC_TRIM_THRESHOLD_, which makes glibc take every array over 128 kB from the system and give it
back. The system clears each new page, and that takes longer than sending the page to another worker.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator
from typing import Any

KEPT_BYTES = 32 << 20
"""Smaller arrays come from the heap, and this much of it may lie free. It is where glibc's own threshold ends."""

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_FIRST_MMAP_THRESHOLD = 128 << 10
_runs = 0


def _set_thresholds(trim: int, mmap: int) -> None:
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_TRIM_THRESHOLD, trim)
    libc.mallopt(_M_MMAP_THRESHOLD, mmap)
    libc.malloc_trim(0)


@contextlib.contextmanager
def reusing_memory(worker: Any) -> Iterator[None]:
    """On a worker's event loop. The first run to begin changes the settings, and the last to end restores them."""
    global _runs
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ or platform.libc_ver()[0] != "glibc":
        yield
        return
    _runs += 1
    _set_thresholds(KEPT_BYTES, KEPT_BYTES)
    try:
        yield
    finally:
        _runs -= 1
        if not _runs:
            _set_thresholds(int(trim), _FIRST_MMAP_THRESHOLD)


def give_back() -> None:
    """Return what lies free in the heap, where a run turns to arrays of other sizes, which could not use it."""
    if _runs:
        ctypes.CDLL(None).malloc_trim(0)
