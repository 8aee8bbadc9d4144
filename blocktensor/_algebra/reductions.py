"""Steps that reduce a tensor to something small: a sum, a norm, an inner product, a block."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from blocksched.graph import Ref
from blocktensor._algebra import sums
from blocktensor._checks import no_overflow, passable
from blocktensor._graph import fusing, placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._graph.cuts import Cut, Part, halvings, joining_bytes
from blocktensor._graph.feed import Feed
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.step import Step, sum_in_order
from blocktensor._storage.batches import visiting_bytes
from blocktensor._storage.blocks import Blocks, Spans, spans_of

LEAST_PARTS = 4
"""So that a few threads share even a small sum."""


def usual_parts(build: Build, recipe: Recipe, feeds: Sequence[Feed]) -> list[Spans]:
    """The parts of a sum over all blocks, if memory allows."""
    parts = placing.placed_parts(feeds)
    if parts and len(parts) > 1:  # a tensor in one shard is cut as on one machine, and so rounds alike
        return parts
    if any(feed.maker for feed in feeds):  # making the blocks is most of the work
        return placing.made_parts(recipe.layout, recipe.dtype, build.cluster)
    return recipe.even_shards(max(LEAST_PARTS, len(build.cluster)))


def _on_exactly(function: Callable[..., Any], spans: Spans, *tensors: Blocks) -> Any:
    return function(*(blocks.only(spans) for blocks in tensors))


def by_shard(
    build: Build,
    label: Any,
    recipes: Sequence[Recipe],
    function: Callable[..., Any],
    combine: Callable[[list[Any]], Any],
) -> Ref:
    """Call `function` on each part of the tensors, which have one layout, and combine its small results.

    It gets exactly the blocks of that part, in one buffer for each tensor.
    """
    first = recipes[0]
    passable(first.layout, first.dtype)
    sources, chain = fusing.fused(recipes)
    reduce = functools.partial(chain.then_reduce, function)

    def cuts(feeds: Sequence[Feed]) -> Iterator[Cut]:
        for all_spans in halvings(usual_parts(build, first, feeds)):
            sizes, parts = placing.sizes_of(first.layout, first.dtype, all_spans), []
            for spans, size in zip(all_spans, sizes, strict=True):
                task = functools.partial(_on_exactly, reduce, spans)
                parts.append(Part(task, [spans] * len(sources), seconds=size / BYTES_PER_SECOND))
            on_the_way = max(sizes) // first.dtype.itemsize * chain.bytes_per_entry
            yield Cut(parts, visiting_bytes(first.nbytes) + joining_bytes(feeds, all_spans) + on_the_way)

    return Step((label, chain.results), cuts, sources, once=True).add_value(build, combine)


def root_sum_square(norms: list[float]) -> float:
    return float(no_overflow(np.array([math.hypot(*norms)]))[0])


def total(parts: list[Any]) -> Any:
    result = sum_in_order(parts)
    no_overflow(np.ravel(result))
    return result


def norm(build: Build, recipe: Recipe) -> Ref:
    return by_shard(build, "norm", [recipe], sums.norm, root_sum_square)


def only_result(results: list[Any]) -> Any:
    (result,) = results
    return result


def _turned_block(stored: np.ndarray, axes: list[int], blocks: Blocks) -> np.ndarray:
    return next(blocks.views(stored)).transpose(axes).copy()


def block(build: Build, recipe: Recipe, index: list[int]) -> Ref:
    layout = recipe.layout
    stored = layout.sort(np.array([index]))
    part = Part(functools.partial(_turned_block, stored, layout.stored_axes(index)), [spans_of(layout.rank(stored))])
    cut = Cut([part], result=layout.block_entries * recipe.dtype.itemsize)
    return Step(("block", index), lambda feeds: [cut], [recipe], once=True).add_value(build, only_result)
