"""Hold BLAS to one thread while any task runs, so that workers never oversubscribe the cores."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_holders = 0
_restore = contextlib.ExitStack()


@functools.cache
def _controller() -> Any:
    import numpy  # noqa: F401  (loads the BLAS that is to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is global, so the first to enter sets it and the last to leave restores it."""
    global _holders
    with _lock:
        if not _holders:
            _restore.enter_context(_controller().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _restore.close()
