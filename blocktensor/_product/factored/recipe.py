"""The tasks of the factored method, and the cases that it leaves to the packed one."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blocksched.graph import Key, Node, TaskGraph
from blocksched.run.pacing import Window
from blocksched.run.resources import Resources
from blocktensor import _native as native
from blocktensor._advice import advice, option
from blocktensor._checks import exact_bytes, no_overflow
from blocktensor._graph import running
from blocktensor._graph.build import Build
from blocktensor._graph.costs import FLOPS_PER_SECOND
from blocktensor._graph.feed import Shard
from blocktensor._graph.memory import default_limit
from blocktensor._graph.recipes import InMemory
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._product.factored.elimination import Factors
from blocktensor._product.factored.permuting import permute
from blocktensor._product.factored.steps import FactorStep, Piece, steps_on, working_bytes
from blocktensor._product.recipe import Product
from blocktensor._product.verified import Verified
from blocktensor._storage.alignment import aligned
from blocktensor._storage.blocks import Blocks, Spans, entries_in, even_spans, spans_of
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink
from blocktensor._storage.symmetry import mirror

MOST_CONDITION = 1e6
"""The largest condition number of X. A Gaussian matrix of dimension 1,000 exceeds it once in 500 draws."""
MOST_GROWTH = 1e4
"""How many times larger rounding errors may become: a loss of four digits."""
MOST_OBLONG = 0.1
"""The share by which p and n may differ. The work is that of a square of the larger, so the gain soon ends."""
_MOST_TASKS = 32
"""In a phase: enough to keep threads evenly busy."""
_LEAST_TASK_SECONDS = 5e-3
"""So that Dask's cost for a task stays a small part of its time."""
_PERMUTE_SECONDS, _MIRROR_SECONDS = 1e-8, 1e-9
"""The time for one entry."""


def _working_layout(recipe: Product) -> Layout:
    return Layout.of((max(recipe.matrices[0].shape),) * recipe.layout.order)


def _split_into_tasks(items: Sequence[Any], seconds: float) -> list[Sequence[Any]]:
    """The items of each task, where all together take so many seconds."""
    count = min(_MOST_TASKS, int(seconds / _LEAST_TASK_SECONDS))
    return [items[start:stop] for start, stop in even_spans(len(items), count) if start < stop]


class _Call(NamedTuple):
    """One task of a phase."""

    run: Callable[[], Any]
    flops: int = 0
    seconds: float = 0.0


class _Phases:
    """Adds sets of tasks to a graph. Each set starts when the one before has ended."""

    def __init__(self, graph: TaskGraph, mark: str) -> None:
        self._graph, self._mark = graph, mark
        self._window = Window(graph, (f"gate-{mark}", "phase"), width=1)

    def add(self, kind: str, layer: str, calls: Sequence[_Call]) -> list[Key]:
        after = self._window.wait()
        phase = len(self._graph.nodes)  # a number that no other phase has
        keys = []
        for k, call in enumerate(calls):
            key = (f"{kind}-{self._mark}", phase, k)
            node = Node(key, kind, layer, flops=call.flops, seconds=call.seconds, after=after)
            keys.append(self._graph.add(node, call.run))
        self._window.add(keys)
        return keys

    def over_blocks(
        self, layer: str, task: Callable[[Spans], Any], layout: Layout, ranks: np.ndarray, entry_seconds: float
    ) -> list[Shard]:
        """A phase that calls `task` on the blocks with these ranks, some at a time."""
        seconds = len(ranks) * layout.block_entries * entry_seconds
        parts = [spans_of(np.asarray(own)) for own in _split_into_tasks(ranks.tolist(), seconds)]
        calls = [_Call(functools.partial(task, own), seconds=entries_in(layout, own) * entry_seconds) for own in parts]
        return list(map(Shard, self.add("write", layer, calls), parts))

    def over_pieces(self, step: FactorStep, pieces: list[Piece]) -> None:
        """A phase that computes these pieces of one temporary."""
        calls = []
        for own in _split_into_tasks(pieces, step.flops(pieces) / FLOPS_PER_SECOND):
            flops = step.flops(own)
            calls.append(_Call(functools.partial(step.run, own), flops, flops / FLOPS_PER_SECOND))
        contracted = pieces[0].contracted
        self.add("form" if contracted == 1 else "reduce", f"T{step.work.layout.order - contracted}", calls)


@dataclass(frozen=True, eq=False)
class Factored(Product):
    """Its tasks change one working copy in place, so its graph is for one run in this process."""

    factors: Factors

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        source, layout = self.source, _working_layout(self)
        phases = _Phases(build.graph, token(self.name, build.salt))
        assert isinstance(source, InMemory) and not build.resources.remote
        data = aligned(layout.n_entries, self.dtype)
        steps = steps_on(Blocks.within(layout, data), self.factors)

        def permute_in(spans: Spans) -> None:
            permute(source.layout, source.data, self.factors.inputs, Blocks.within(layout, data, spans))

        def mirror_some(spans: Spans) -> None:
            mirror(Blocks.within(layout, data, spans))

        def free_temporaries() -> None:
            for step in steps:
                step.temporaries.clear()

        def permute_out(spans: Spans) -> Any:
            out = sink.allocate(spans)
            permute(layout, data, np.argsort(self.factors.outputs), out)
            for values in out.runs(spans):
                no_overflow(values)
            return sink.finish(out)

        phases.over_blocks("permuted A", permute_in, layout, np.arange(layout.n_blocks), _PERMUTE_SECONDS)
        for step in steps:
            for pieces in filter(None, step.phases()):
                phases.over_pieces(step, pieces)
            changed = np.flatnonzero(step.touched(layout.indices()))
            phases.over_blocks("mirror", mirror_some, layout, changed, _MIRROR_SECONDS)
        phases.add("gate", "", [_Call(free_temporaries)])  # so that they and C are never held together
        return phases.over_blocks("C", permute_out, self.layout, np.arange(self.layout.n_blocks), _PERMUTE_SECONDS)


@dataclass(frozen=True, eq=False)
class _VerifiedFactored(Verified, Factored):
    pass


def _factors_or_obstacle(recipe: Product, resources: Resources | None) -> Factors | str:
    """The factors of X, or the reason why this product cannot use them."""
    X, layout = recipe.matrices[0], _working_layout(recipe)
    if resources is None or resources.remote:
        return "it works on a tensor in memory, on one core or threads"
    if reason := native.fallback_reason():  # NumPy's steps would copy a whole temporary for each piece
        return f"it needs the C kernel, but {reason}"
    if not recipe.problem.fully_symmetric or layout.order < 3:
        return "it needs a fully symmetric tensor of order 3 or more"
    if min(X.shape) < (1 - MOST_OBLONG) * max(X.shape):
        return f"it needs p within {MOST_OBLONG:.0%} of n, but X has shape {X.shape}"
    values = np.linalg.svd(X.astype(np.promote_types(X.dtype, float)), compute_uv=False)
    if not values[0] < MOST_CONDITION * values[-1]:
        return f"X is singular or badly scaled, with singular values from {values[-1]:.1e} to {values[0]:.1e}"
    factors = Factors.of(X, layout.order, layout.block_size)
    if not factors.growth <= MOST_GROWTH:
        return f"with this X it would make rounding errors about {factors.growth:.0e} times larger"
    needed = working_bytes(layout, factors, recipe.dtype, resources.workers)
    if needed > (recipe.memory_limit or default_limit(resources, recipe.nbytes)):
        allowed = option("memory_limit") if recipe.memory_limit else "what is free"
        return advice(f"it needs {exact_bytes(needed)} of working memory, more than ", allowed)
    return factors


def factored_or_packed(recipe: Product, lazy: bool, options: RunOptions, stacklevel: int) -> Product:
    """The recipe that serves method="factored". `stacklevel` 1 blames the caller for the warning."""
    found = _factors_or_obstacle(recipe, None if lazy else running.known_resources(recipe, options))
    if isinstance(found, Factors):
        given = {field.name: getattr(recipe, field.name) for field in dataclasses.fields(recipe)}
        kind = _VerifiedFactored if isinstance(recipe, Verified) else Factored
        return kind(**given, factors=found)
    message = advice(option("method", "factored"), ' gives way to "packed": ', found)
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)
    return dataclasses.replace(recipe, method="packed" if recipe.problem.fully_symmetric else "auto")
