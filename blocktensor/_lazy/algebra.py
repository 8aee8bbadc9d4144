"""Recipes of tensors that are made from others without a plan: each task reads the blocks that its own need."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocksched.graph import Node, Ref, Refs
from blocktensor._checks import addressable, no_overflow, passable, readable
from blocktensor._kernels import algebra, entrywise
from blocktensor._lazy import reductions
from blocktensor._lazy.filled import Filled
from blocktensor._lazy.product import Product
from blocktensor._lazy.recipes import LEAST_SHARDS, MOST_SHARDS, Build, Recipe
from blocktensor._methods.problem import Problem
from blocktensor._names import token
from blocktensor._planning.feed import task_name
from blocktensor._storage.alignment import Parcel
from blocktensor._storage.blocks import Blocks, Spans, even_spans
from blocktensor._storage.boxes import reblock_from
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.sink import SHARD_BYTES
from blocktensor._storage.symmetry import mirror_array, multiplicity

# Rough seconds on one core, which weigh tasks in progress bars and decide whether threads are worth starting.
_PASS_SECONDS = 2e-9
_LOOKUP_SECONDS = 3e-8
_TASK_SECONDS = 2e-3

_TASK_READS = 8 * SHARD_BYTES
"""About the most that one task should read."""
_MOST_PARTS = 100_000
"""Beyond 6 TB tasks read more instead, since a scheduler cannot hold many more."""


def _parts(recipe: Filled, least: int = 1) -> list[Spans]:
    """A small job gets few tasks, since each has a cost of its own."""
    least = min(least, _MOST_PARTS)
    worth = int(recipe.seconds_per_entry * recipe.layout.n_entries / _TASK_SECONDS)
    return recipe.even_shards(max(least, min(LEAST_SHARDS, worth)), max(least, MOST_SHARDS))


def by_entry(label: Any, fill: Callable[..., None], dtype: np.dtype, *operands: Recipe) -> Filled:
    """`label` must tell this `fill` from every other."""
    name = f"arithmetic-{token(label, dtype, [operand.name for operand in operands])}"
    return Filled(operands[0].layout, dtype, name, fill, "write", _PASS_SECONDS, 1, operands=operands)


def reduced(build: Build, recipe: Recipe, others: Sequence[Recipe], function: Any, combine: Any) -> Ref:
    return reductions.by_shard(build, (function, combine), [recipe, *others], function, combine)


def taken(source: Recipe, indices: Sequence[np.ndarray]) -> Filled:
    shape, old = tuple(map(len, indices)), source.layout
    layout = Layout.of(shape, old.groups, old.block_size if shape == old.shape else None)
    return _gathered(source, indices, addressable(layout, source.dtype))


def common_layout(left: Layout, right: Layout, modes: Sequence[int] | None = None) -> Layout:
    """`right`, with only the symmetry that `modes` of `left` have too."""
    shared: dict[Any, list[int]] = {}
    for own, mode in enumerate(modes or range(left.order)):
        shared.setdefault((left.group_of(mode), right.group_of(own)), []).append(own)
    return Layout(right.shape, tuple(map(tuple, shared.values())), right.block_size)


def stored_as(source: Recipe, layout: Layout) -> Recipe:
    """The same tensor in blocks of another size, or as if it had less symmetry."""
    if layout == source.layout:
        return source
    readable(source.layout, source.dtype)
    recipe = _gathered(source, [np.arange(n) for n in layout.shape], layout)
    if layout.groups != source.layout.groups:
        return recipe
    return dataclasses.replace(recipe, fill=reblock_from, seconds_per_entry=_PASS_SECONDS)


def _gathered(source: Recipe, indices: Sequence[np.ndarray], layout: Layout) -> Filled:
    name, fill = f"take-{token(source.name, layout, *indices)}", functools.partial(algebra.take, indices)
    needs = functools.partial(algebra.take_needs, source.layout, indices, layout)
    recipe, old = Filled(layout, source.dtype, name, fill, "write", _LOOKUP_SECONDS), source.layout
    met = math.prod(len(np.unique(own // old.block_size)) / n for own, n in zip(indices, old.grid, strict=True))
    parts = _parts(recipe, int(met * source.nbytes / _TASK_READS) + 1)
    return dataclasses.replace(recipe, operands=(source,), parts=parts, needs=needs)


def shuffled(source: Recipe, indices: Sequence[np.ndarray], memory_limit: int | None) -> Recipe:
    """`taken` for indices out of order, where a block of the result meets most blocks of the source.

    They are taken in order, and then moved by a product with zeros and ones, which is exact and which
    the planner spreads over the workers.
    """
    distinct, places = zip(*(np.unique(own, return_inverse=True) for own in indices), strict=True)
    part, dtype = taken(source, distinct), source.dtype
    problem = Problem.of(part.layout, dict(enumerate(map(len, indices))), None, dtype, dtype)
    matrices = tuple((places[k][:, None] == np.arange(len(distinct[k]))).astype(dtype) for k in problem.modes)
    name = f"take-{token(part.name, memory_limit, *places)}"
    return Product(addressable(problem.target, dtype), dtype, name, part, problem, matrices, "panels", memory_limit)


def outer(left: Recipe, right: Recipe, layout: Layout, dtype: np.dtype) -> Filled:
    name, terms = f"outer-{token(left.name, right.name)}", math.comb(layout.order, left.layout.order)
    needs = functools.partial(algebra.outer_needs, left.layout, right.layout, layout)
    recipe = Filled(layout, dtype, name, algebra.outer, "write", terms * _PASS_SECONDS, 2 * terms)
    return dataclasses.replace(recipe, operands=(left, right), parts=_parts(recipe), needs=needs)


def traced(source: Recipe, modes: tuple[int, int]) -> Filled:
    passable(source.layout, source.dtype)
    along = np.arange(source.layout.grid[modes[0]])
    return _contracted((source,), modes, np.column_stack([along, along]), np.ones(len(along)))


def contracted(source: Recipe, factor: Recipe, modes: tuple[int, ...]) -> Filled:
    """Both have one block size. The sum runs over the blocks that are unique in both."""
    passable(source.layout, source.dtype)
    summed = common_layout(source.layout, factor.layout, modes)
    index = summed.indices()
    return _contracted((source, factor), modes, index, multiplicity(summed, index))


def _add_up(*terms: np.ndarray, out: np.ndarray) -> np.ndarray:
    return entrywise.cast(functools.reduce(np.add, terms), out)


def _contracted(
    operands: tuple[Recipe, ...], modes: tuple[int, ...], summed: np.ndarray, weights: np.ndarray
) -> Filled:
    source, factor = operands[0].layout, operands[1].layout if len(operands) > 1 else None
    layout = functools.reduce(Layout.without, sorted(modes, reverse=True), source)
    layout, dtype = layout if layout.order else Layout.of((1,)), np.result_type(*(own.dtype for own in operands))
    name = f"contract-{token([own.name for own in operands], modes)}"
    tasks = -(-layout.n_blocks * len(summed) * source.block_entries * dtype.itemsize // _TASK_READS)
    # A result of few blocks is summed in shares, or its few tasks would each read most of the source.
    shares = []
    for start, stop in even_spans(len(summed), -(-tasks // layout.n_blocks)):
        terms = algebra.Contraction(source, modes, layout, summed[start:stop], weights[start:stop])
        reads = (stop - start) * source.block_entries // layout.block_entries
        share = Filled(layout, dtype, f"{name}-{start}", terms.fill, "write", reads * _PASS_SECONDS, 2 * reads)
        parts, needs = _parts(share, tasks), functools.partial(terms.needs, factor)
        shares.append(dataclasses.replace(share, operands=operands, parts=parts, needs=needs))
    if len(shares) == 1:
        return shares[0]
    return by_entry("sum", functools.partial(entrywise.combine, _add_up, ()), dtype, *shares)


@np.errstate(all="ignore")
def _point_by_point(groups: Groups, dtype: np.dtype, parts: list[np.ndarray]) -> np.ndarray:
    values = np.empty((sum(part.shape[-1] for part in parts), *parts[0].shape[:-1]), dtype)
    np.concatenate(parts, axis=-1, out=np.moveaxis(values, 0, -1))
    mirror_array(np.moveaxis(values, 0, -1), groups)
    return no_overflow(values)


def _form_share(keep: int, columns: Parcel, blocks: Blocks) -> np.ndarray:
    return algebra.form_values(columns.content, keep, blocks)


def form_values(build: Build, recipe: Recipe, columns: Sequence[np.ndarray], keep: int) -> Ref:
    """Each item of `columns` holds some points, and has a sum over the shards to itself."""
    keys, share = [], functools.partial(_form_share, keep)
    for some in columns:
        points = build.graph.add_constant(f"points-{token(some, build.salt)}", Parcel(some))
        keys.append(reductions.by_shard(build, (points.key, keep), [recipe], share, reductions.total, points).key)
    groups = tuple(tuple(mode for mode in group if mode < keep) for group in recipe.layout.groups)
    node = Node((task_name("reduce", token(keys)), 0), "reduce", "values")
    return Ref(build.graph.add(node, functools.partial(_point_by_point, groups, columns[0].dtype), Refs(tuple(keys))))
