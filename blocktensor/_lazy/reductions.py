"""Tasks that boil a tensor down to something small: a norm, an inner product, some entries, a matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocksched.graph import Node, Ref, Refs
from blocktensor._checks import no_overflow, passable
from blocktensor._kernels import sums
from blocktensor._lazy.recipes import Build, Recipe
from blocktensor._methods.timing import BYTES_PER_SECOND
from blocktensor._names import token
from blocktensor._planning.feed import as_fetch, task_name
from blocktensor._planning.nearby import Nearby
from blocktensor._storage.blocks import Spans, spans_of

LEAST_PARTS = 4
"""So that a few threads share even a small sum."""

Part = tuple[Callable[..., Any], Spans]
"""A function of a fetch for each tensor, and the blocks that it needs."""


def _run_part(function: Callable[..., Any], tensors: int, *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*arguments[:-tensors], *map(as_fetch, arguments[-tensors:]))


def reduction(
    build: Build,
    label: Any,
    recipes: Sequence[Recipe],
    parts: Sequence[Part],
    combine: Callable[[list[Any]], Any],
    constants: Sequence[Ref] = (),
) -> Ref:
    """Add a task for each part and one that combines their results. If given, a part gets its constant first."""
    feeds = [build.feed(recipe) for recipe in recipes]
    mark = token(label, build.mark, len(parts), [recipe.name for recipe in recipes], [feed.mark for feed in feeds])
    seconds, tasks = recipes[0].nbytes / BYTES_PER_SECOND / max(1, len(parts)), []
    for k, (function, _) in enumerate(parts):
        node = Node((task_name("form", mark), k), "form", "parts", seconds=seconds)
        tasks.append((node, functools.partial(_run_part, function, len(feeds))))
    placed = Nearby.of(build.cluster, feeds, [[spans] * len(feeds) for _, spans in parts], [0] * len(parts))
    keys = placed.emit(build.graph, mark, feeds, tasks)
    for key, constant in zip(keys, constants, strict=False):
        run, sources = build.graph.calls[key]
        build.graph.add(build.graph.nodes[key], run, constant, *sources)
    if combine is total and len(build.cluster) > 1:  # parts may be large, so each worker adds its own first
        by_worker = {
            w: [key for key, own in zip(keys, placed.workers, strict=True) if own == w] for w in set(placed.workers)
        }
        sums_of = (Node((task_name("reduce", mark), 1, w), "reduce", "total", worker=w) for w in by_worker)
        keys = [build.graph.add(node, total, Refs(tuple(by_worker[node.worker]))) for node in sums_of]
    return Ref(build.graph.add(Node((task_name("reduce", mark), 0), "reduce", "total"), combine, Refs(tuple(keys))))


def _on_blocks(function: Callable[..., Any], spans: Spans, tensors: int, *arguments: Any) -> Any:
    return function(*arguments[:-tensors], *(fetch(spans).only(spans) for fetch in arguments[-tensors:]))


def by_shard(
    build: Build,
    label: Any,
    recipes: Sequence[Recipe],
    function: Callable[..., Any],
    combine: Callable[[list[Any]], Any],
    constant: Ref | None = None,
) -> Ref:
    """Combine `function` of some blocks of each tensor, the same of all and in one buffer, taken where they lie."""
    passable(recipes[0].layout, recipes[0].dtype)
    lying = ([shard.spans for shard in feed.shards] for feed in map(build.feed, recipes) if feed.placed)
    parts = next(lying, None) or recipes[0].even_shards(max(LEAST_PARTS, len(build.cluster)))
    tasks = [(functools.partial(_on_blocks, function, spans, len(recipes)), spans) for spans in parts]
    return reduction(build, label, recipes, tasks, combine, [constant] * len(parts) if constant else ())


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
    return reduction(build, ("block", index), [recipe], [(part, spans)], _first)
