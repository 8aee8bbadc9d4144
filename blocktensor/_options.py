"""The run options that every function that computes takes."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any, TypedDict

from blocksched.run.annotations import NO_ANNOTATIONS, Annotations
from blocksched.run.choose import check_scheduler, runner_for
from blocksched.run.runner import Runner
from blocktensor._advice import advice, option
from blocktensor._checks import MAX_BYTES, MAX_WORKERS, TooLargeError, exact_bytes, optional_number
from blocktensor._storage.batches import visiting_bytes


@dataclasses.dataclass(frozen=True)
class RunOptions:
    scheduler: Any = None
    workers: int | None = None
    memory_limit: int | None = None
    progress: bool | None = None
    annotations: Annotations = NO_ANNOTATIONS
    """Dask's, from when a lazy tensor or those that it rests on were built."""

    @classmethod
    def checked(cls, scheduler: Any, workers: Any, memory_limit: Any, progress: Any) -> RunOptions:
        check_scheduler(scheduler)
        if progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None, not {progress!r}")
        workers = optional_number(workers, option("workers"), MAX_WORKERS)
        return cls(scheduler, workers, _bytes(memory_limit), progress)

    @property
    def keywords(self) -> dict[str, Any]:
        """As the public functions take them."""
        return {name: getattr(self, name) for name in Run.__annotations__}

    def over(self, defaults: RunOptions) -> RunOptions:
        """These options, with `defaults` for the ones not given."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        given["annotations"] = self.annotations | defaults.annotations
        return dataclasses.replace(defaults, **given)

    def annotated(self) -> RunOptions:
        """With the annotations that are in force now."""
        current = Annotations.current()
        return self.over(RunOptions(annotations=current)) if current else self

    @contextlib.contextmanager
    def runner(self) -> Iterator[Runner]:
        if isinstance(self.scheduler, Runner):  # an iteration keeps one for all its steps
            yield self.scheduler
            return
        with runner_for(self.scheduler, self.workers, self.progress, "blocktensor", self.annotations) as runner:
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


class Run(TypedDict, total=False):
    scheduler: Any
    workers: int | None
    memory_limit: int | str | None
    progress: bool | None


def run_options(tensor: Any, run: Run) -> RunOptions:
    """The options for a pass over a tensor's blocks; those not given are the tensor's own."""
    if not run:
        return tensor._options
    if unknown := [name for name in run if name not in Run.__annotations__]:
        dense = "; to work along an axis, use to_dask_array() or to_dense()" if "axis" in unknown else ""
        raise TypeError(
            f"unexpected keyword argument {unknown[0]!r}; the run options are {', '.join(Run.__annotations__)}{dense}"
        )
    options = RunOptions.checked(run.get("scheduler"), run.get("workers"), run.get("memory_limit"), run.get("progress"))
    if tensor._is_lazy:  # its tasks are planned later, but a limit that is hopeless can be refused now
        within_limit(visiting_bytes(tensor.nbytes), options)
    return options.over(tensor._options)


def within_limit(needed: int, options: RunOptions) -> None:
    if options.memory_limit is not None and needed > options.memory_limit:
        needs = f"this needs at least {exact_bytes(needed)} of working memory"
        raise TooLargeError(advice(needs, "; raise ", option("memory_limit"), " to that or more"))
