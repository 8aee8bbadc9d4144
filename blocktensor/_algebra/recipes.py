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
from blocktensor._algebra.tensordot import Tensordot, shared_symmetry
from blocktensor._checks import addressable, fits_in_memory, no_overflow, passable, readable
from blocktensor._graph import fusing, memory, placing, reblocking, reductions
from blocktensor._graph.build import Build
from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._product.problem import Problem
from blocktensor._product.recipe import Product
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.batches import batch_entries, visiting_bytes
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.boxes import reblock_from
from blocktensor._storage.indexing import Indices
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.sink import SHARD_BYTES
from blocktensor._storage.symmetry import mirror_array

# Rough seconds on one core, which weigh tasks in progress bars and decide whether threads are worth starting.
_PASS_SECONDS = 2e-9
"""For each entry that is read in the order of storage."""
_LOOKUP_SECONDS = 3e-8
"""For each entry that is found by its index."""
_TERM_SECONDS = 6e-10
"""For each term of a sum whose entries are used once."""
_GEMM_SECONDS = 6e-11
"""For each term of a matrix product."""
_TASK_SECONDS = 2e-3
"""The least work that is worth a task."""

_TASK_READS = 8 * SHARD_BYTES
"""About the most that one task should read."""
_OPERAND_PARTS = 4
"""A contraction has enough tasks that each reads about one such part of an operand, and no worker needs it whole."""
_FEW_BYTES = SHARD_BYTES // 2
"""But it may always read this much."""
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
        scratch=functools.partial(visiting_bytes, memory.stored_bytes(layout, dtype)),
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


def common_layout(left: Layout, right: Layout) -> Layout:
    """`right`, with only the symmetry that `left` has too."""
    return shared_symmetry(left, range(left.order), right, range(right.order))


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
        scratch=functools.partial(_lookup_bytes, layout, source.dtype),
        fits_itself=True,
    )


def _lookup_bytes(layout: Layout, dtype: np.dtype) -> int:
    """To make a batch of entries by looking up their indices, which takes two integer arrays for each mode."""
    entries = min(batch_entries(), layout.n_entries)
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
        scratch=functools.partial(_lookup_bytes, layout, dtype),
        fits_itself=True,
    )


def traced(source: Recipe, modes: tuple[int, int]) -> Filled:
    return _contracted((source,), Tensordot.trace(source.layout, modes))


def contracted(left: Recipe, left_modes: tuple[int, ...], right: Recipe, right_modes: tuple[int, ...]) -> Filled:
    """Both have one block size. The result has the other modes of `left`, and then those of `right`."""
    return _contracted((left, right), Tensordot.of(left.layout, left_modes, right.layout, right_modes))


def _contraction_tasks(
    contraction: Tensordot, dtype: np.dtype, seconds: float, largest: int
) -> tuple[list[Spans], int]:
    """The parts of the result, and the shares of the sum. `largest` is the bytes of the larger operand."""
    rows, columns = contraction.rows, contraction.columns
    height, width = contraction.tile_shape
    tiles_down, tiles_across = math.ceil(rows.n_blocks / height), math.ceil(columns.n_blocks / width)
    result_bytes = memory.stored_bytes(contraction.target, dtype)
    # Each tile reads its rows of A and its columns of B.
    entries_read = contraction.depth * (rows.n_entries * tiles_across + columns.n_entries * tiles_down)
    task_reads = min(_TASK_READS, max(_FEW_BYTES, largest // _OPERAND_PARTS))
    tasks = min(_MOST_PARTS, math.ceil(entries_read * dtype.itemsize / task_reads))
    most_shares = max(1, largest // (_OPERAND_PARTS * result_bytes))  # each is a copy of the result
    shares = min(len(contraction.terms), most_shares, max(1, tasks // (tiles_down * tiles_across)))

    worthwhile = min(placing.LEAST_SHARDS, int(seconds / shares / _TASK_SECONDS))
    full_shards = min(placing.MOST_SHARDS, math.ceil(result_bytes / SHARD_BYTES))
    parts = max(math.ceil(tasks / shares), worthwhile, full_shards)
    # A part is a rectangle of whole tiles, and as square as may be, so that it reads little.
    tiles_in_a_part = max(1, tiles_down * tiles_across // parts)
    across = min(tiles_across, max(math.isqrt(tiles_in_a_part), tiles_in_a_part // tiles_down))
    shape = tiles_in_a_part // across * height, across * width
    return [contraction.spans(tile) for tile in contraction.tiles(contraction.whole, shape)], shares


def _contracted(operands: tuple[Recipe, ...], contraction: Tensordot) -> Filled:
    dtype = np.result_type(*(operand.dtype for operand in operands))
    layout = addressable(contraction.target, dtype)
    for tensor in operands:
        passable(tensor.layout, tensor.dtype)
    passable(layout, dtype)
    seconds_per_entry = contraction.depth * (_GEMM_SECONDS if contraction.columns.order else _TERM_SECONDS)
    seconds_per_entry += _PASS_SECONDS
    largest = max(operand.nbytes for operand in operands)
    parts, shares = _contraction_tasks(contraction, dtype, seconds_per_entry * layout.n_entries, largest)
    sides = zip(operands, (contraction.left, contraction.right), strict=False)  # a trace has one operand
    summed = [(recipe.name, side.summed) for recipe, side in sides if side]
    return Contracted(
        layout,
        dtype,
        f"contract-{token(repr(summed))}",
        functools.partial(fill_in_shares, contraction, shares),
        "write",
        seconds_per_entry=seconds_per_entry,
        flops_per_entry=2 * contraction.depth,
        operands=operands,
        parts=parts,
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


def form_seconds(layout: Layout, points: int, keep: int) -> float:
    """A guess for `evaluate`. Each block is read, and multiplied by the points, for each way to keep modes of it."""
    ways = min(math.comb(layout.order, keep), math.prod(layout.grid[:keep]))
    return ways * layout.n_entries * (_TERM_SECONDS + points * _GEMM_SECONDS)


def _kept_groups(layout: Layout, keep: int) -> Groups:
    return tuple(tuple(mode for mode in group if mode < keep) for group in layout.groups)


def form_values_here(blocks: Blocks, columns: Sequence[np.ndarray], keep: int) -> np.ndarray:
    """What the tasks of `form_values` do, in one call."""
    passes = [kernels.form_values(some, keep, blocks) for some in columns]
    return _point_by_point(_kept_groups(blocks.layout, keep), columns[0].dtype, passes)


def _form_share(keep: int, columns: AlignedArrays, blocks: Blocks) -> np.ndarray:
    return kernels.form_values(columns.content, keep, blocks)


def form_values(build: Build, recipe: Recipe, columns: Sequence[np.ndarray], keep: int) -> Ref:
    """Add the tasks of `evaluate`. Each item of `columns` has a point in each column, and gets one pass if it fits."""
    passable(recipe.layout, recipe.dtype)
    feeds = build.feeds([recipe])
    passes, placed = fitted_passes(build, recipe, feeds, columns, keep)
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
                build, label, [recipe], feeds, parts, reductions.total, constants, placed=placed, after=after
            )
            totals.append(total.key)
    join = functools.partial(_point_by_point, _kept_groups(recipe.layout, keep), columns[0].dtype)
    node = Node((task_name("reduce", token(totals)), 0), "reduce", "values")
    return Ref(build.graph.add(node, join, Refs(tuple(totals))))
