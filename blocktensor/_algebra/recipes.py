"""Recipes of tensors that are made from others by the algebra. Each task reads only the blocks that it needs."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocksched.graph import Key, Node, Ref, Refs, task_name
from blocksched.run.pacing import Waits
from blocktensor._algebra import kernels
from blocktensor._algebra.contraction import Contracted, fill_in_shares
from blocktensor._algebra.evaluation import fitted_passes
from blocktensor._checks import addressable, fits_in_memory, no_overflow, passable, readable
from blocktensor._graph import fusing, memory, placing, reblocking, reductions
from blocktensor._graph.build import Build
from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._product.problem import Problem
from blocktensor._product.recipe import Product
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.batches import BATCH_ENTRIES, visiting_bytes
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.boxes import reblock_from
from blocktensor._storage.indexing import Indices
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.sink import SHARD_BYTES
from blocktensor._storage.symmetry import mirror_array, multiplicity

# Rough seconds on one core, which weigh tasks in progress bars and decide whether threads are worth starting.
_PASS_SECONDS = 2e-9
"""For each entry that is read in the order of storage."""
_LOOKUP_SECONDS = 3e-8
"""For each entry that is found by its index."""
_TASK_SECONDS = 2e-3
"""The least work that is worth a task."""

_TASK_READS = 8 * SHARD_BYTES
"""About the most that one task should read."""
_MOST_PARTS = 100_000
"""A scheduler cannot hold many more tasks. So for a tensor of over 6 TB, each reads more than `_TASK_READS`."""


def _parts(layout: Layout, dtype: np.dtype, seconds_per_entry: float, least: int = 1) -> list[Spans]:
    """The blocks of the result that each task makes. A small job gets few tasks, since each has a cost of its own."""
    least = min(least, _MOST_PARTS)
    worthwhile = min(placing.LEAST_SHARDS, int(seconds_per_entry * layout.n_entries / _TASK_SECONDS))
    return placing.even_parts(layout, dtype, max(least, worthwhile), max(least, placing.MOST_SHARDS))


def by_entry(label: Any, fill: Callable[..., None], dtype: np.dtype, *operands: Recipe) -> Filled:
    """`label` must tell this `fill` from every other."""
    layout = addressable(operands[0].layout, dtype)
    name = f"arithmetic-{token(label, dtype, [operand.name for operand in operands])}"
    sources, chain = fusing.fused(operands)
    operations = (*chain.operations, fusing.Operation(name, dtype, fill, chain.results))
    return fusing.ByEntry(
        layout,
        dtype,
        name,
        functools.partial(chain.then_fill, fill),
        "write",
        seconds_per_entry=len(operations) * _PASS_SECONDS,
        flops_per_entry=len(operations),
        operands=tuple(sources),
        scratch=visiting_bytes(memory.stored_bytes(layout, dtype)),
        scratch_per_entry=chain.bytes_per_entry,
        fits_itself=True,
        operations=operations,
    )


def reduced(build: Build, recipe: Recipe, others: Sequence[Recipe], function: Any, combine: Any) -> Ref:
    return reductions.by_shard(build, (function, combine), [recipe, *others], function, combine)


def taken(source: Recipe, indices: Sequence[Indices]) -> Filled:
    """The tensor at these indices of each mode."""
    shape, old = tuple(map(len, indices)), source.layout
    layout = Layout.of(shape, old.groups, old.block_size if shape == old.shape else None)
    return _gathered(source, indices, addressable(layout, source.dtype))


def common_layout(left: Layout, right: Layout, modes: Sequence[int] | None = None) -> Layout:
    """`right`, with only the symmetry that `modes` of `left` have too."""
    groups: dict[Any, list[int]] = {}  # modes stay together if they share a group in both
    for right_mode, left_mode in enumerate(modes or range(left.order)):
        groups.setdefault((left.group_of(left_mode), right.group_of(right_mode)), []).append(right_mode)
    return Layout(right.shape, tuple(map(tuple, groups.values())), right.block_size)


def stored_as(source: Recipe, layout: Layout) -> Recipe:
    """The same tensor in blocks of another size, or as if it had less symmetry."""
    if layout == source.layout:
        return source
    recipe = _gathered(source, [range(n) for n in layout.shape], layout)
    if layout.groups != source.layout.groups:
        return recipe
    needs = functools.partial(reblocking.needs, source.layout, layout)
    return dataclasses.replace(recipe, fill=reblock_from, seconds_per_entry=_PASS_SECONDS, needs=needs)


def _gathered(source: Recipe, indices: Sequence[Indices], layout: Layout) -> Filled:
    old = source.layout
    readable(old, source.dtype)
    met = [kernels.count_blocks_met(own, old.block_size) for own in indices]
    share_read = math.prod(count / blocks for count, blocks in zip(met, old.grid, strict=True))
    least_tasks = int(share_read * source.nbytes / _TASK_READS) + 1
    return Filled(
        layout,
        source.dtype,
        f"take-{token(source.name, layout, *indices)}",
        functools.partial(kernels.take, indices),
        "write",
        seconds_per_entry=_LOOKUP_SECONDS,
        operands=(source,),
        parts=_parts(layout, source.dtype, _LOOKUP_SECONDS, least_tasks),
        needs=functools.partial(kernels.take_needs, old, indices, layout),
        scratch=_lookup_bytes(layout, source.dtype),
        fits_itself=True,
    )


def _lookup_bytes(layout: Layout, dtype: np.dtype) -> int:
    """To make a batch of entries by looking up their indices, which takes two integer arrays for each mode."""
    entries = min(BATCH_ENTRIES, layout.n_entries)
    return visiting_bytes(memory.stored_bytes(layout, dtype)) + 2 * layout.order * entries * np.dtype(np.int64).itemsize


def shuffled(source: Recipe, indices: Sequence[Indices], memory_limit: int | None) -> Recipe:
    """`taken` for indices out of order, where a block of the result meets most blocks of the source.

    They are taken in order, and then moved by a product with matrices of zeros and ones. That is exact, and the
    planner of products spreads it over the workers.
    """
    distinct, places = zip(*(np.unique(own, return_inverse=True) for own in indices), strict=True)
    in_order, dtype = taken(source, distinct), source.dtype
    problem = Problem.of(in_order.layout, dict(enumerate(map(len, indices))), None, dtype, dtype)
    layout = addressable(problem.target, dtype)
    entries = sum(len(places[mode]) * len(distinct[mode]) for mode in problem.modes)
    fits_in_memory(entries * dtype.itemsize, "putting the indices in order", "sort them, or take fewer")
    matrices = tuple((places[k][:, None] == np.arange(len(distinct[k]))).astype(dtype) for k in problem.modes)
    name = f"take-{token(in_order.name, memory_limit, *places)}"
    return Product(layout, dtype, name, in_order, problem, matrices, "panels", memory_limit)


def outer(left: Recipe, right: Recipe, layout: Layout, dtype: np.dtype) -> Filled:
    terms = math.comb(layout.order, left.layout.order)
    return Filled(
        layout,
        dtype,
        f"outer-{token(left.name, right.name)}",
        kernels.outer,
        "write",
        seconds_per_entry=terms * _PASS_SECONDS,
        flops_per_entry=2 * terms,
        operands=(left, right),
        parts=_parts(layout, dtype, terms * _PASS_SECONDS),
        needs=functools.partial(kernels.outer_needs, left.layout, right.layout, layout),
        scratch=_lookup_bytes(layout, dtype),
        fits_itself=True,
    )


def traced(source: Recipe, modes: tuple[int, int]) -> Filled:
    passable(source.layout, source.dtype)
    along = np.arange(source.layout.grid[modes[0]])
    return _contracted((source,), modes, np.column_stack([along, along]), np.ones(len(along)))


def contracted(source: Recipe, factor: Recipe, modes: tuple[int, ...]) -> Filled:
    """Both have one block size. The sum runs over the blocks that are unique in both."""
    passable(source.layout, source.dtype)
    summed = common_layout(source.layout, factor.layout, modes)
    listing = summed.n_blocks * summed.order * memory.LOOKUP_BYTES
    fits_in_memory(listing, f"listing the {summed.n_blocks:,} blocks to sum over", "use a larger block size")
    index = summed.indices()
    return _contracted((source, factor), modes, index, multiplicity(summed, index))


def _contracted(
    operands: tuple[Recipe, ...], modes: tuple[int, ...], summed: np.ndarray, weights: np.ndarray
) -> Filled:
    source = operands[0].layout
    layout = functools.reduce(Layout.without, sorted(modes, reverse=True), source)
    if layout.order == 0:
        layout = Layout.of((1,))
    dtype = np.result_type(*(operand.dtype for operand in operands))
    contraction = kernels.Contraction(source, modes, layout, summed, weights)
    bytes_read = layout.n_blocks * len(summed) * source.block_entries * dtype.itemsize
    tasks = -(-bytes_read // _TASK_READS)
    shares = min(len(summed), -(-tasks // layout.n_blocks))
    reads_per_entry = len(summed) * source.block_entries // layout.block_entries
    return Contracted(
        layout,
        dtype,
        f"contract-{token([operand.name for operand in operands], modes)}",
        functools.partial(fill_in_shares, contraction, shares),
        "write",
        seconds_per_entry=reads_per_entry * _PASS_SECONDS,
        flops_per_entry=2 * reads_per_entry,
        operands=operands,
        parts=_parts(layout, dtype, reads_per_entry * _PASS_SECONDS / shares, tasks),
        contraction=contraction,
        shares=shares,
    )


@np.errstate(all="ignore")
def _point_by_point(groups: Groups, dtype: np.dtype, parts: list[np.ndarray]) -> np.ndarray:
    """Join the passes' values, which have the points on their last axis, into an array that has them on its first."""
    values = np.empty((sum(part.shape[-1] for part in parts), *parts[0].shape[:-1]), dtype)
    np.concatenate(parts, axis=-1, out=np.moveaxis(values, 0, -1))
    mirror_array(np.moveaxis(values, 0, -1), groups)
    return no_overflow(values)


def _form_share(keep: int, columns: AlignedArrays, blocks: Blocks) -> np.ndarray:
    return kernels.form_values(columns.content, keep, blocks)


def form_values(build: Build, recipe: Recipe, columns: Sequence[np.ndarray], keep: int) -> Ref:
    """Add the tasks of `evaluate`. Each item of `columns` has a point in each column, and gets one pass if it fits."""
    passable(recipe.layout, recipe.dtype)
    passes, placed = fitted_passes(build, recipe, columns, keep)
    parts = reductions.on_blocks(functools.partial(_form_share, keep), passes.parts, tensors=1)
    totals: list[Key] = []
    for some in columns:
        for start in range(0, some.shape[1], passes.points):
            own = np.ascontiguousarray(some[:, start : start + passes.points])
            points = build.graph.add_constant(f"points-{token(own, build.salt)}", AlignedArrays(own))
            after: Waits = ()
            if len(totals) >= passes.at_once:
                earlier = totals[-passes.at_once]
                after = (build.graph.add_gate((task_name("gate", token(earlier)), 0), [earlier]),)
            label, constants = (points.key, keep), [points] * len(parts)
            total = reductions.reduction(
                build, label, [recipe], parts, reductions.total, constants, placed=placed, after=after
            )
            totals.append(total.key)
    groups = tuple(tuple(mode for mode in group if mode < keep) for group in recipe.layout.groups)
    join = functools.partial(_point_by_point, groups, columns[0].dtype)
    node = Node((task_name("reduce", token(totals)), 0), "reduce", "values")
    return Ref(build.graph.add(node, join, Refs(tuple(totals))))
