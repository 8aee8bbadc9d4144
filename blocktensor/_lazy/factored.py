"""The tasks of the factored method, and the cases that it leaves to the packed one."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Key, Node
from blocksched.resources import Resources
from blocktensor._advice import advice, option
from blocktensor._checks import exact_bytes, no_overflow
from blocktensor._kernels.permuting import permute
from blocktensor._lazy.product import Product
from blocktensor._lazy.recipes import Build, InMemory
from blocktensor._lazy.verified import Verified
from blocktensor._methods.elimination import Factors
from blocktensor._methods.factored import steps_on, working_bytes
from blocktensor._methods.problem import FLOPS_PER_SECOND
from blocktensor._names import token
from blocktensor._planning.choosing import default_limit
from blocktensor._planning.emit import Shard
from blocktensor._storage.alignment import aligned
from blocktensor._storage.blocks import Blocks, Spans, entries_in, even_spans, spans_of
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink
from blocktensor._storage.symmetry import mirror

MOST_CONDITION = 1e6
"""Of X. A Gaussian matrix of dimension 1,000 exceeds it once in 500 draws."""
MOST_GROWTH = 1e4
"""Of the error: four digits."""
MOST_OBLONG = 0.1
"""The share by which p and n may differ. The work is that of the larger in both, so the gain soon ends."""
_TASKS = 32
"""Of a phase, at most: enough to keep threads even."""
_TASK_SECONDS = 5e-3
"""Of a task, at least, so that Dask's share stays small."""
_PERMUTE_SECONDS, _MIRROR_SECONDS = 1e-8, 1e-9
"""For an entry."""


def _working_layout(recipe: Product) -> Layout:
    return Layout.of((max(recipe.matrices[0].shape),) * recipe.layout.order)


def _shares(items: Sequence[Any], seconds: float) -> list[Sequence[Any]]:
    count = min(_TASKS, int(seconds / _TASK_SECONDS))
    return [items[start:stop] for start, stop in even_spans(len(items), count) if start < stop]


def _hand_out(work: Blocks, renamed: np.ndarray, sink: Sink, spans: Spans) -> Any:
    out = sink.allocate(spans)
    permute(work.layout, work.buffers[0], renamed, out)
    for values in out.runs(spans):
        no_overflow(values)
    return sink.finish(out)


@dataclass(frozen=True, eq=False)
class Factored(Product):
    """Its tasks change one working copy in place, so its graph is for one run in this process."""

    factors: Factors

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        assert isinstance(self.source, InMemory) and not build.resources.remote
        graph, layout, mark = build.graph, _working_layout(self), token(self.name, build.salt)
        data = aligned(layout.n_entries, self.dtype)
        work, after = Blocks.within(layout, data), ()

        def phase(kind: str, layer: str, tasks: Sequence[tuple[Callable[[], Any], int, float]]) -> list[Key]:
            """Tasks with their flops and seconds, which start when those of the phase before have ended."""
            nonlocal after
            number, keys = len(graph.nodes), []
            for k, (task, flops, seconds) in enumerate(tasks):
                node = Node((f"{kind}-{mark}", number, k), kind, layer, flops=flops, seconds=seconds, after=after)
                keys.append(graph.add(node, task))
            after = (graph.add_gate((f"gate-{mark}", number), keys),) if keys else after
            return keys

        def over(ranks: np.ndarray, layer: str, seconds: float, change: Callable[[Blocks], None]) -> None:
            parts = map(spans_of, _shares(ranks, len(ranks) * layout.block_entries * seconds))
            tasks = [
                (functools.partial(change, Blocks.within(layout, data, own)), 0, entries_in(layout, own) * seconds)
                for own in parts
            ]
            phase("write", layer, tasks)

        take_in = functools.partial(permute, self.source.layout, self.source.data, self.factors.inputs)
        over(np.arange(layout.n_blocks), "permuted A", _PERMUTE_SECONDS, take_in)
        for step in steps_on(work, self.factors):
            for pieces in filter(None, step.phases()):
                shares = _shares(pieces, sum(map(step.flops, pieces)) / FLOPS_PER_SECOND)
                counted = [(functools.partial(step.run, own), sum(map(step.flops, own))) for own in shares]
                tasks = [(task, flops, flops / FLOPS_PER_SECOND) for task, flops in counted]
                phase("form" if pieces[0].done == 1 else "reduce", f"T{layout.order - pieces[0].done}", tasks)
            over(np.flatnonzero(step.touched(layout.indices())), "mirror", _MIRROR_SECONDS, mirror)
        hand_out = functools.partial(_hand_out, work, np.argsort(self.factors.outputs), sink)
        parts = list(map(spans_of, _shares(np.arange(self.layout.n_blocks), self.layout.n_entries * _PERMUTE_SECONDS)))
        tasks = [
            (functools.partial(hand_out, own), 0, entries_in(self.layout, own) * _PERMUTE_SECONDS) for own in parts
        ]
        return list(map(Shard, phase("write", "C", tasks), parts))


@dataclass(frozen=True, eq=False)
class _VerifiedFactored(Verified, Factored):
    pass


def _factors_or_obstacle(recipe: Product, lazy: bool, resources: Resources) -> Factors | str:
    X, layout = recipe.matrices[0], _working_layout(recipe)
    if lazy or resources.remote:
        return "it works on a tensor in memory, on one core or threads"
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


def factored_or_packed(recipe: Product, lazy: bool, resources: Resources, stacklevel: int) -> Product:
    """The recipe that serves method="factored". `stacklevel` 1 blames the caller for the warning."""
    found = _factors_or_obstacle(recipe, lazy, resources)
    if isinstance(found, Factors):
        given = {field.name: getattr(recipe, field.name) for field in dataclasses.fields(recipe)}
        return (_VerifiedFactored if isinstance(recipe, Verified) else Factored)(**given, factors=found)
    message = advice(option("method", "factored"), ' gives way to "packed": ', found)
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)
    return dataclasses.replace(recipe, method="packed")
