"""A progress bar that appears only when a run is long and someone is watching."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any

QUIET_SECONDS = 1.0


def watched() -> bool:
    """Whether output goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """`show` is True for always, False for never, and None for long runs that are watched."""

    def __init__(self, total: float, show: bool | None) -> None:
        self._total = total or 1.0
        self._done = 0.0
        self._appears_at = time.monotonic() + (0 if show else QUIET_SECONDS)
        self._wanted = watched() if show is None else show
        self._bar: Any = None
        self._lock = threading.Lock()

    def advance(self, amount: float) -> None:
        if not self._wanted:
            return
        with self._lock:
            self._done += amount
            percent = min(100, round(100 * self._done / self._total, 1))
            if self._bar is None and time.monotonic() >= self._appears_at:
                from tqdm import tqdm

                style = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
                self._bar = tqdm(total=100, initial=percent, bar_format=style, miniters=0)
            if self._bar is not None:
                self._bar.update(percent - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
