"""The run options that every function that computes takes."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any

from blocksched.choose import check_scheduler, runner_for
from blocksched.runner import Runner
from blocktensor._advice import advice, option
from blocktensor._checks import MAX_BYTES, MAX_WORKERS, optional_number


@dataclasses.dataclass(frozen=True)
class RunOptions:
    scheduler: Any = None
    workers: int | None = None
    memory_limit: int | None = None
    progress: bool | None = None

    @classmethod
    def checked(cls, scheduler: Any, workers: Any, memory_limit: Any, progress: Any) -> RunOptions:
        check_scheduler(scheduler)
        if progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None, not {progress!r}")
        workers = optional_number(workers, option("workers"), MAX_WORKERS)
        return cls(scheduler, workers, _bytes(memory_limit), progress)

    def over(self, defaults: RunOptions) -> RunOptions:
        """These options, with `defaults` for the ones not given."""
        return dataclasses.replace(defaults, **{name: value for name, value in vars(self).items() if value is not None})

    @contextlib.contextmanager
    def runner(self) -> Iterator[Runner]:
        if isinstance(self.scheduler, Runner):  # an iteration keeps one for all its steps
            yield self.scheduler
            return
        with runner_for(self.scheduler, self.workers, self.progress, "blocktensor") as runner:
            yield runner


def _bytes(limit: Any) -> int | None:
    if limit is None:
        return None
    size: Any = limit
    if isinstance(limit, str) and any(character.isdigit() for character in limit):
        from dask.utils import parse_bytes

        with contextlib.suppress(ValueError, OverflowError):
            size = parse_bytes(limit)
    is_number = isinstance(size, numbers.Real) and not isinstance(size, bool)
    if not is_number or not 1 <= size < math.inf:
        raise ValueError(
            advice(
                option("memory_limit"), f' must be a positive number of bytes or a size such as "2GB", not {limit!r}'
            )
        )
    return min(int(size), MAX_BYTES)
