"""Tasks that reduce a tensor to something small: a norm, an inner product, some entries, a matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocksched.graph import Key, Node, Ref, Refs, task_name
from blocksched.run.pacing import Waits
from blocktensor._algebra import sums
from blocktensor._checks import no_overflow, passable
from blocktensor._graph import budget, fusing, placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._graph.feed import Feed, as_fetch
from blocktensor._graph.placing import Placement
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._storage.batches import visiting_bytes
from blocktensor._storage.blocks import Spans, spans_of

LEAST_PARTS = 4
"""So that a few threads share even a small sum."""

Part = tuple[Callable[..., Any], Spans]
"""A function of a fetch for each tensor, and the blocks that it needs."""


def _run_part(function: Callable[..., Any], tensors: int, *arguments: Any) -> Any:
    constants, sources = arguments[:-tensors], arguments[-tensors:]
    with np.errstate(all="ignore"):
        return function(*constants, *map(as_fetch, sources))


def reduction(
    build: Build,
    label: Any,
    recipes: Sequence[Recipe],
    feeds: Sequence[Feed],
    parts: Sequence[Part],
    combine: Callable[[list[Any]], Any],
    constants: Sequence[Ref] = (),
    *,
    placed: Placement | None = None,
    after: Waits = (),
) -> Ref:
    """Add a task for each part, and one that combines their results.

    `label` must tell this reduction from every other of these tensors. If there are `constants`, each part gets its
    own as its first argument. `placed` comes from `budget.fit`; without it, the caller has seen to the memory.
    """
    if placed is None:
        demand = demand_of(feeds, [spans for _, spans in parts], scratch=0)
        placed = Placement.of(build.cluster, feeds, demand.needs, demand.loads)
    operands = [(recipe.name, feed.mark) for recipe, feed in zip(recipes, feeds, strict=True)]
    mark = token(label, build.mark, operands, placed.mark, after)
    seconds = recipes[0].nbytes / BYTES_PER_SECOND / max(1, len(parts))
    tasks: list[placing.Task] = []
    for k, (function, _) in enumerate(parts):
        node = Node((task_name("form", mark), k), "form", "parts", seconds=seconds)
        run = functools.partial(_run_part, function, len(feeds))
        tasks.append((node, run, constants[k]) if constants else (node, run))
    keys = placed.emit(build.graph, mark, feeds, tasks, after=after)
    if combine is total and len(build.cluster) > 1:
        keys = _totals_on_each_worker(build, mark, keys, placed.workers)
    return Ref(build.graph.add(Node((task_name("reduce", mark), 0), "reduce", "total"), combine, Refs(tuple(keys))))


def _totals_on_each_worker(build: Build, mark: str, keys: Sequence[Key], workers: Sequence[int | None]) -> list[Key]:
    """The parts' results may be large, so each worker adds up its own before any are sent."""
    totals = []
    for worker in set(workers):
        own = tuple(key for key, holder in zip(keys, workers, strict=True) if holder == worker)
        node = Node((task_name("reduce", mark), 1, worker), "reduce", "total", worker=worker)
        totals.append(build.graph.add(node, total, Refs(own)))
    return totals


def demand_of(
    feeds: Sequence[Feed], needs: Sequence[Spans], scratch: int, partial_sums: int = 0, result: int = 0
) -> budget.Demand:
    """For tasks that each read the same blocks of every tensor, and make no blocks."""
    return budget.Demand([[spans] * len(feeds) for spans in needs], [0] * len(needs), scratch, partial_sums, result)


def _on_blocks(function: Callable[..., Any], spans: Spans, tensors: int, *arguments: Any) -> Any:
    constants, fetches = arguments[:-tensors], arguments[-tensors:]
    return function(*constants, *(fetch(spans).only(spans) for fetch in fetches))


def on_blocks(function: Callable[..., Any], parts: Sequence[Spans], tensors: int) -> list[Part]:
    """Parts that call `function` with exactly their blocks of each tensor, in one buffer."""
    return [(functools.partial(_on_blocks, function, spans, tensors), spans) for spans in parts]


def usual_parts(build: Build, recipe: Recipe, feeds: Sequence[Feed]) -> list[Spans]:
    """The parts of a sum over all blocks, if memory allows."""
    parts = placing.placed_parts(feeds)
    if parts and len(parts) > 1:  # a tensor in one shard is cut as on one machine, and so rounds alike
        return parts
    if any(feed.maker for feed in feeds):  # making the blocks is most of the work
        return placing.made_parts(recipe.layout, recipe.dtype, build.cluster)
    return recipe.even_shards(max(LEAST_PARTS, len(build.cluster)))


def by_shard(
    build: Build,
    label: Any,
    recipes: Sequence[Recipe],
    function: Callable[..., Any],
    combine: Callable[[list[Any]], Any],
) -> Ref:
    """Call `function` on each part of the tensors, which have one layout, and combine its small results."""
    first = recipes[0]
    passable(first.layout, first.dtype)
    sources, chain = fusing.fused(recipes)
    feeds = build.feeds(sources, once=True)

    def demand(parts: Sequence[Spans]) -> budget.Demand:
        entries = max(placing.sizes_of(first.layout, first.dtype, parts)) // first.dtype.itemsize
        on_the_way = entries * chain.bytes_per_entry
        return demand_of(feeds, parts, visiting_bytes(first.nbytes) + budget.joining_bytes(feeds, parts) + on_the_way)

    parts, placed = budget.fit(build, feeds, budget.halvings(usual_parts(build, first, feeds)), demand)
    tasks = on_blocks(functools.partial(chain.then_reduce, function), parts, len(sources))
    return reduction(build, (label, chain.results), sources, feeds, tasks, combine, placed=placed)


def _root_sum_square(norms: list[float]) -> float:
    return float(no_overflow(np.array([math.hypot(*norms)]))[0])


def total(parts: list[Any]) -> Any:
    with np.errstate(all="ignore"):
        result = functools.reduce(np.add, parts)
    no_overflow(np.ravel(result))
    return result


def norm(build: Build, recipe: Recipe) -> Ref:
    return by_shard(build, "norm", [recipe], sums.norm, _root_sum_square)


def _first(results: list[Any]) -> Any:
    return results[0]


def _block(stored: np.ndarray, axes: list[int], spans: Spans, fetch: Any) -> np.ndarray:
    return next(fetch(spans).views(stored)).transpose(axes).copy()


def block(build: Build, recipe: Recipe, index: list[int]) -> Ref:
    stored = recipe.layout.sort(np.array([index]))
    spans = spans_of(recipe.layout.rank(stored))
    part = functools.partial(_block, stored, recipe.layout.stored_axes(index), spans)
    feeds, size = build.feeds([recipe], once=True), recipe.layout.block_entries * recipe.dtype.itemsize
    _, placed = budget.fit(build, feeds, [spans], lambda spans: demand_of(feeds, [spans], scratch=0, result=size))
    return reduction(build, ("block", index), [recipe], feeds, [(part, spans)], _first, placed=placed)
