"""Stand-ins for classes and functions that pickles of earlier releases name, and that have changed since.

Each has its old name, by which `_old_names` finds it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocktensor._algebra import entrywise
from blocktensor._algebra.tensordot import Tensordot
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


class Contraction:
    """A share of a contraction or a trace. It listed the blocks to sum over, which are a range of today's."""

    source: Layout
    modes: tuple[int, ...]
    target: Layout
    summed: np.ndarray

    def _today(self, factor: Layout | None) -> Tensordot:
        if factor is None:
            whole = Tensordot.trace(self.source, (self.modes[0], self.modes[1]))
            first = int(self.summed[0, 0])
        else:
            whole = Tensordot.of(self.source, self.modes, factor, tuple(range(factor.order)))
            first = int(whole.summed.rank(self.summed[0]))
        return dataclasses.replace(whole, terms=range(first, first + len(self.summed)))

    def needs(self, factor: Layout | None, spans: Spans) -> list[Spans]:
        today = self._today(factor)
        return today.needs(today.tile_of(spans))

    def fill(self, source: Blocks, *tensors: Blocks) -> None:
        *factors, _ = tensors
        self._today(factors[0].layout if factors else None).fill(source, *tensors)


class Schedule:
    """A plan kept its schedule, which is now worked out again."""

    def __new__(cls, *_: Any) -> Schedule:
        return super().__new__(cls)


Branch = Form = Pace = Pass = Situation = Schedule
