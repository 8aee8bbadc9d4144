"""Recipes of tensors that are made from others by the algebra. Each task reads only the blocks that it needs."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocksched.graph import Ref
from blocktensor._algebra import kernels, reductions
from blocktensor._algebra.contraction import Contracted, fill_in_shares
from blocktensor._algebra.tensordot import Tensordot, shared_symmetry
from blocktensor._checks import addressable, fits_in_memory, passable, readable
from blocktensor._graph import fusing, memory, placing, reblocking
from blocktensor._graph.build import Build
from blocktensor._graph.costs import worthwhile_tasks
from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._product.problem import Problem
from blocktensor._product.recipe import Product
from blocktensor._storage.batches import batch_entries, visiting_bytes
from blocktensor._storage.blocks import Spans
from blocktensor._storage.boxes import reblock_from
from blocktensor._storage.indexing import Indices
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES

# Rough seconds on one core, which weigh tasks in progress bars and decide whether threads are worth starting.
_PASS_SECONDS = 2e-9
"""For each entry that is read in the order of storage."""
_LOOKUP_SECONDS = 3e-8
"""For each entry that is found by its index."""
TERM_SECONDS = 6e-10
"""For each term of a sum whose entries are used once."""
GEMM_SECONDS = 6e-11
"""For each term of a matrix product."""

_TASK_READS = 8 * SHARD_BYTES
"""About the most that one task should read."""
_OPERAND_PARTS = 4
"""A contraction has enough tasks that each reads about one such part of an operand, and no worker needs it whole."""
_FEW_BYTES = SHARD_BYTES // 2
"""But it may always read this much."""
_MOST_PARTS = 100_000
"""A scheduler cannot hold many more tasks. So for a tensor of over 6 TB, each reads more than `_TASK_READS`."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Taken(Filled):
    """Its operand at these indices of each mode."""

    indices: Sequence[Indices]


class Shuffled(Product):
    """A product with matrices of zeros and ones."""


class Outer(Filled):
    """The symmetrized outer product of its two operands."""


def _parts(layout: Layout, dtype: np.dtype, seconds_per_entry: float, least: int = 1) -> list[Spans]:
    """The blocks of the result that each task makes. A small job gets few tasks, since each has a cost of its own."""
    least = min(least, _MOST_PARTS)
    worthwhile = worthwhile_tasks(seconds_per_entry * layout.n_entries, placing.LEAST_SHARDS)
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
    return Taken(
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
        indices=indices,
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
    return Shuffled(layout, dtype, name, in_order, problem, matrices, "panels", memory_limit=memory_limit)


def outer(left: Recipe, right: Recipe, layout: Layout, dtype: np.dtype) -> Filled:
    terms = math.comb(layout.order, left.layout.order)
    return Outer(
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

    worthwhile = worthwhile_tasks(seconds / shares, placing.LEAST_SHARDS)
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
    seconds_per_entry = contraction.depth * (GEMM_SECONDS if contraction.columns.order else TERM_SECONDS)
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
