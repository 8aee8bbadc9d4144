"""The run options as the ``**run`` of a tensor's methods."""

from __future__ import annotations

from typing import Any, TypedDict

from blocktensor._advice import advice, option
from blocktensor._checks import TooLargeError, exact_bytes
from blocktensor._options import RunOptions
from blocktensor._storage.batches import visiting_bytes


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
