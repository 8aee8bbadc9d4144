"""Stand-ins for classes and functions that pickles of earlier releases name, and that have changed since.

Each has its old name, by which `_old_names` finds it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocktensor._algebra import entrywise
from blocktensor._graph import reductions
from blocktensor._stats import kernels as moments
from blocktensor._storage.blocks import Blocks, Fetch, Spans
from blocktensor._storage.layout import Layout
from blocktensor._tensors import classes

_add_up = entrywise.add_up


class LazyBlockTensor(classes.LazyBlockTensor):
    """It kept its recipe under another name. It turns into today's class as it is loaded."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = classes.LazyBlockTensor  # type: ignore[assignment]
        classes.LazyBlockTensor.__init__(self, state["_recipe"], state["_options"])


def fill(shifts: Sequence[np.ndarray], chunk_size: int, samples: np.ndarray, *rest: Any) -> None:
    """At first a moment had no weights before its tensors."""
    if isinstance(rest[0], Blocks):
        rest = (np.empty(0), *rest)
    moments.fill(shifts, chunk_size, samples, *rest)


def _run_part(function: Callable[..., Any], *arguments: Any) -> Any:
    return reductions._run_part(function, *_counted(arguments))


def _on_blocks(function: Callable[..., Any], spans: Spans, *arguments: Any) -> Any:
    return reductions._on_blocks(function, spans, *_counted(arguments))


def _counted(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """At first all arguments were tensors, and their number did not come before them."""
    return arguments if isinstance(arguments[0], int) else (len(arguments), *arguments)


def _entries(layout: Layout, index: np.ndarray, spans: Spans, fetch: Fetch) -> Any:
    """`index` is sorted, with the modes along its last axis."""
    held = fetch(spans).only(spans)
    flat = index.reshape(-1, layout.order)
    blocks = flat // layout.block_size
    places = layout.address(list(flat.T)) - layout.offset(blocks) + held.locate(blocks)[1]
    return held.buffers[0][places].reshape(index.shape[:-1])[()]


class Schedule:
    """A plan kept its schedule, which is now worked out again."""

    def __new__(cls, *_: Any) -> Schedule:
        return super().__new__(cls)


Branch = Form = Pace = Pass = Situation = Schedule
