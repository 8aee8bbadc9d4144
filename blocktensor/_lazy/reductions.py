"""Tasks that boil a tensor down to something small: a norm, an inner product, some entries, a matrix."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocksched.graph import Node, Ref, Refs
from blocktensor._checks import no_overflow
from blocktensor._kernels import sums
from blocktensor._lazy.recipes import Build, Recipe
from blocktensor._methods.problem import BYTES_PER_SECOND
from blocktensor._names import token
from blocktensor._planning.emit import Feed, as_fetch
from blocktensor._storage.blocks import Blocks, Spans, spans_of
from blocktensor._storage.layout import Layout

Part = tuple[Callable[..., Any], Spans]
"""A function of a fetch for each tensor, and the blocks that it needs."""


def _run_part(function: Callable[..., Any], *sources: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(*map(as_fetch, sources))


def reduction(
    build: Build, label: Any, recipes: Sequence[Recipe], parts: Sequence[Part], combine: Callable[[list[Any]], Any]
) -> Ref:
    """Add a task for each part and one that combines their results."""
    feeds = [Feed(recipe.reader or build.shards(recipe)) for recipe in recipes]
    mark = token(
        label,
        build.salt,
        [(r.name, [shard.key for shard in f.shards[:1]]) for r, f in zip(recipes, feeds, strict=True)],
    )
    seconds, keys = recipes[0].nbytes / BYTES_PER_SECOND / max(1, len(parts)), []
    for k, (function, spans) in enumerate(parts):
        node = Node((f"form-{mark}", k), "form", "parts", seconds=seconds)
        keys.append(build.graph.add(node, functools.partial(_run_part, function), *(f.argument(spans) for f in feeds)))
    return Ref(build.graph.add(Node((f"reduce-{mark}", 0), "reduce", "total"), combine, Refs(tuple(keys))))


def _on_blocks(function: Callable[..., Any], spans: Spans, *fetches: Any) -> Any:
    """Calls `function` with exactly these blocks of each tensor, in one buffer."""
    held = (fetch(spans) for fetch in fetches)
    return function(*(Blocks.wrap(blocks.layout, spans, next(blocks.runs(spans))) for blocks in held))


def by_shard(
    build: Build,
    label: Any,
    recipes: Sequence[Recipe],
    function: Callable[..., Any],
    combine: Callable[[list[Any]], Any],
) -> Ref:
    """Combine `function` of some blocks of each tensor, the same of all and in one buffer, taken where they lie."""
    parts = [(functools.partial(_on_blocks, function, spans), spans) for spans in recipes[0].even_shards(4)]
    return reduction(build, label, recipes, parts, combine)


def _root_sum_square(norms: list[float]) -> float:
    return float(no_overflow(np.array([math.hypot(*norms)]))[0])


def total(parts: list[Any]) -> Any:
    with np.errstate(all="ignore"):
        result = functools.reduce(np.add, parts)
    no_overflow(np.ravel(result))
    return result


def norm(build: Build, recipe: Recipe) -> Ref:
    return by_shard(build, "norm", [recipe], sums.norm, _root_sum_square)


def inner(build: Build, left: Recipe, right: Recipe) -> Ref:
    return by_shard(build, "inner", [left, right], sums.inner, total)


def _first(results: list[Any]) -> Any:
    return results[0]


def _entries(layout: Layout, index: np.ndarray, spans: Spans, fetch: Any) -> Any:
    held = Blocks.empty(layout, spans, (source := fetch(spans)).dtype)
    held.copy_from(source)
    flat = index.reshape(-1, layout.order)
    blocks = flat // layout.block_size
    places = layout.address(list(flat.T)) - layout.offset(blocks) + held.locate(blocks)[1]
    return held.buffers[0][places].reshape(index.shape[:-1])[()]


def entries(build: Build, recipe: Recipe, index: np.ndarray) -> Ref:
    """`index` is sorted, with the modes along its last axis."""
    layout = recipe.layout
    spans = spans_of(layout.rank(index // layout.block_size)) if index.size else ((0, 1),)
    return reduction(
        build, token(index), [recipe], [(functools.partial(_entries, layout, index, spans), spans)], _first
    )


def _block(stored: np.ndarray, axes: list[int], spans: Spans, fetch: Any) -> np.ndarray:
    return next(fetch(spans).views(stored)).transpose(axes).copy()


def block(build: Build, recipe: Recipe, index: list[int]) -> Ref:
    stored = recipe.layout.sort(np.array([index]))
    spans = spans_of(recipe.layout.rank(stored))
    part = functools.partial(_block, stored, recipe.layout.stored_axes(index), spans)
    return reduction(build, ("block", index), [recipe], [(part, spans)], _first)
