"""Time what a cluster costs before and after its tasks, so that it can be reported apart from them."""

from __future__ import annotations

import contextlib
import contextvars
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TypeVar

Started = TypeVar("Started")


@dataclass
class Overhead:
    """Seconds spent starting clusters or connecting to them, and closing them."""

    start: float = 0.0
    close: float = 0.0


_current: contextvars.ContextVar[Overhead | None] = contextvars.ContextVar("overhead", default=None)


@contextlib.contextmanager
def measured() -> Iterator[Overhead]:
    """Adds up what `starting` and `timed` measure inside the block."""
    overhead = Overhead()
    token = _current.set(overhead)
    try:
        yield overhead
    finally:
        _current.reset(token)


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """Counts the block's time as a cluster's start."""
    began = time.perf_counter()
    yield
    if overhead := _current.get():
        overhead.start += time.perf_counter() - began


@contextlib.contextmanager
def timed(cluster: AbstractContextManager[Started]) -> Iterator[Started]:
    """Enters `cluster`, and counts the time to enter it as its start and the time to leave it as its close."""
    with contextlib.ExitStack() as stack:
        with starting():
            started = stack.enter_context(cluster)
        yield started
        began = time.perf_counter()
    if overhead := _current.get():
        overhead.close += time.perf_counter() - began
