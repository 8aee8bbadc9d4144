"""Hold BLAS to one thread while any task runs, so that workers never oversubscribe the cores.

Some libraries have a limit for each thread, which each task sets and restores for itself. The others have one for the
process, which the first thread to enter sets and the last to leave restores.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_Swap = Callable[[int], int]
"""Sets the calling thread's limit, and returns the value that would undo that."""

_lock = threading.Lock()
_holders: set[int] = set()
"""The threads that are inside `one_blas_thread`."""
_earlier: dict[str, tuple[Any, int]] = {}
"""By its file, each library whose limit for the process was lowered, with the limit to restore."""


def _own_limit(library: Any) -> _Swap | None:
    """How to set this library's limit for one thread; None if it has only a limit for the process."""
    code = library.dynlib
    if hasattr(code, "MKL_Set_Num_Threads_Local"):
        return code.MKL_Set_Num_Threads_Local
    if library.internal_api != "openblas" or library.threading_layer != "openmp":
        return None

    def swap(threads: int) -> int:
        before = code.omp_get_max_threads()
        code.omp_set_num_threads(threads)
        return before

    return swap if hasattr(code, "omp_set_num_threads") else None


@functools.cache
def _libraries(with_scipy: bool) -> tuple[list[Any], list[_Swap]]:
    """The libraries with one limit for the process, and the setters of those with a limit for each thread.

    `with_scipy` only keys the cache: SciPy may load a BLAS of its own, so the search is repeated once it is imported.
    """
    import numpy  # noqa: F401  (loads the BLAS that is to be found)
    from threadpoolctl import ThreadpoolController

    shared, swaps = [], []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        if (swap := _own_limit(library)) is not None:
            swaps.append(swap)
        else:
            shared.append(library)
    return shared, swaps


def _set_shared(library: Any, threads: int) -> None:
    # From 3.8, threadpoolctl's public method does nothing in any thread but the first that called it.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(threads)


def _restore_if_unheld() -> None:
    while _earlier and not _holders:
        _, (library, threads) = _earlier.popitem()
        if library.get_num_threads() == 1:  # or else the user has chosen another number meanwhile
            _set_shared(library, threads)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Any threads may enter and leave in any order, and one may enter again."""
    thread = threading.get_ident()
    if thread in _holders:
        yield
        return
    shared, swaps = _libraries("scipy.linalg._fblas" in sys.modules)
    undo = []
    try:
        with _lock:
            _holders.add(thread)
            for library in shared:
                if (threads := library.get_num_threads() or 1) != 1:
                    _earlier[library.filepath] = library, threads
                    _set_shared(library, 1)
        for swap in swaps:
            undo.append((swap, swap(1)))
        yield
    finally:
        _holders.discard(thread)
        for swap, threads in reversed(undo):
            swap(threads)
        with _lock:
            _restore_if_unheld()


def _forget_other_threads() -> None:
    """They do not exist in a forked child, so they would never leave, or release the lock."""
    global _lock
    _lock = threading.Lock()
    _holders.intersection_update({threading.get_ident()})
    _restore_if_unheld()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
