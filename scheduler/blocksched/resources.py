"""What a run has to work with."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Resources:
    """`workers` tasks run at once, in `processes` address spaces other than the caller's (0 for threads)."""

    workers: int
    processes: int
    memory: int

    @property
    def remote(self) -> bool:
        return self.processes > 0
