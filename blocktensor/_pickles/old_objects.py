"""Stand-ins for classes and functions that pickles of earlier releases name, and that have changed since.

Each has its old name, by which `old_names` finds it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from blocktensor._algebra import entrywise, evaluation, kernels, reductions
from blocktensor._algebra.operations import Taken
from blocktensor._algebra.tensordot import Tensordot
from blocktensor._decompose.powers import fill_sum
from blocktensor._graph.feed import as_fetch
from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import Recipe, leading_to
from blocktensor._pickles.old_moments import become
from blocktensor._shortcuts import values
from blocktensor._shortcuts.terms import SumOfPowers
from blocktensor._storage.blocks import Blocks, Fetch, Spans
from blocktensor._storage.layout import Layout
from blocktensor._tensors import classes

_add_up = entrywise.add_up
_first = reductions.only_result
_root_sum_square = reductions.root_sum_square
_point_by_point = evaluation.point_by_point
form_values = values.add_values


class LazyBlockTensor(classes.LazyBlockTensor):
    """It kept its recipe under another name. It turns into today's class as it is loaded."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = classes.LazyBlockTensor  # type: ignore[assignment]
        classes.LazyBlockTensor.__init__(self, state["_recipe"], state["_options"])


def upgrade(last: Recipe) -> None:
    """Recipes that knew their terms were plain ones. Now shortcuts know them by their classes."""
    for recipe in leading_to(last):
        known = vars(recipe).pop("terms", None)
        if known is None or type(recipe) is not Filled or not isinstance(recipe.fill, functools.partial):
            continue
        fields = {field.name: getattr(recipe, field.name) for field in dataclasses.fields(recipe)}
        if recipe.fill.func is fill_sum:
            become(recipe, SumOfPowers(**fields, vectors=known.terms[0].today.samples))
        elif recipe.fill.func is kernels.take:
            become(recipe, Taken(**fields, indices=recipe.fill.args[0]))


def _counted(arguments: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The constants and the tensors. At first all were tensors, and their number did not come before them."""
    if not isinstance(arguments[0], int):
        return (), arguments
    return arguments[1 : -arguments[0]], arguments[-arguments[0] :]


def _run_part(function: Callable[..., Any], *arguments: Any) -> Any:
    constants, sources = _counted(arguments)
    return function(*constants, *map(as_fetch, sources))


def _on_blocks(function: Callable[..., Any], spans: Spans, *arguments: Any) -> Any:
    constants, fetches = _counted(arguments)
    return function(*constants, *(fetch(spans).only(spans) for fetch in fetches))


def _block(stored: np.ndarray, axes: list[int], spans: Spans, fetch: Fetch) -> np.ndarray:
    return reductions._turned_block(stored, axes, fetch(spans))


def _form_share(keep: int, columns: Any, blocks: Blocks) -> np.ndarray:
    return kernels.form_values(columns.content, keep, blocks)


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
