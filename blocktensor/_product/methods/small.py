"""The packed method for a small product: uncut, with every address looked up in tables that the next call reuses.

A temporary has a row for each unique index of the uncontracted modes, and a column for each of the finished ones.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from blocktensor import _native as native
from blocktensor._graph.costs import Cost, Rate, flop_weight
from blocktensor._product.kernels.staircase import prepared, steps_for
from blocktensor._product.kernels.temporaries import padded_width
from blocktensor._product.problem import Matrices, Problem
from blocktensor._storage import packed, tuples
from blocktensor._storage.alignment import aligned
from blocktensor._storage.batches import batch_bytes
from blocktensor._storage.blocks import Blocks

MOST_ENTRIES = 1 << 19
"""In A, in C or in any temporary. Beyond this they leave the cache, and tasks are worth their cost."""
MOST_FLOPS = 2.5e8
"""A few milliseconds. More is worth sharing between threads."""
KEPT_PROBLEMS = 12
"""Whose tables a process keeps: enough for an iteration that alternates between a few shapes."""
KEPT_WORKSPACE_BYTES = 2 << 20
"""A product that needs more takes far longer than setting up its workspace."""

_FLOP = Rate.flop("small flop", 1.5)  # short rows leave vector lanes idle
_LOOKED_UP = Rate.byte("small byte looked up", 1)
_STEP = Rate.step("small step", 15)

_BUILDING_BYTES = 48  # for each entry of the largest array, while the tables are built
_LOOKUP_BYTES = 64  # for each mode of each block, in a batch of blocks that may be single entries
_OBJECT_BYTES = 128 << 10  # of Python's objects, with a graph of one task

_LOOK_UP = native.Function(
    "look_up",
    itemsize=int,
    source=native.Array(),
    place=native.Array(np.int32),
    count=int,
    to=native.Array(written=True),
)


@dataclass(frozen=True)
class SmallStep:
    """The arguments of `staircase` that follow from the shapes, and those of its result."""

    table: np.ndarray
    width: np.ndarray
    start: np.ndarray
    shape: tuple[int, int]


@dataclass(frozen=True)
class SmallTables:
    """`panel` has the place in A of each entry of the first step's operand, and `result` that of each entry of C."""

    panel: np.ndarray
    steps: list[SmallStep]
    result: np.ndarray
    room: int
    idle: dict[str, SmallWorkspace] = field(default_factory=dict)
    """By kernel. A call takes it out, so that no two threads share it."""


def _room(problem: Problem) -> int:
    """Entries in each half of the workspace, which the temporaries use in turn."""
    sizes, itemsize = problem.sizes, problem.dtype.itemsize
    largest = max(sizes[0][0] * sizes[0][1], *(rows * padded_width(columns, itemsize) for _, rows, columns in sizes))
    return padded_width(largest, itemsize)


@functools.lru_cache(maxsize=256)
def _cost(problem: Problem) -> Cost | None:
    source, target, itemsize = problem.source.n_entries, problem.target.n_entries, problem.dtype.itemsize
    sizes, room = problem.sizes, _room(problem)
    work, tables = problem.flops, [n * rows for n, rows, _ in sizes]
    largest = max(room, source, target, *tables)
    if largest > MOST_ENTRIES or work > MOST_FLOPS:
        return None
    kept = 8 * (target + sum(tables) + 2 * sizes[0][1])
    working = (3 * room + 2 * source + 2 * target) * itemsize + (len(sizes) + 3) * problem.matrix_bytes
    building = _BUILDING_BYTES * largest + min(batch_bytes(), _LOOKUP_BYTES * problem.source.order * (source + target))
    counted = {_FLOP: work * flop_weight(problem.dtype), _LOOKED_UP: (tables[0] + target) * itemsize, _STEP: len(sizes)}
    return Cost.of(work, counted, target * itemsize, kept + max(working, building) + _OBJECT_BYTES)


def chosen(problem: Problem, method: str, memory_limit: int | None) -> Cost | None:
    """The cost, if the product is to be done this way. Its scratch bounds all working memory.

    The scheduler has no say, so that every one gives the same bits.
    """
    cost = _cost(problem) if method == "auto" else None
    return cost if cost and (memory_limit is None or cost.scratch <= memory_limit) else None


def _insertions(lengths: list[int], left: list[int], g: int) -> np.ndarray:
    """table[r, i] is the row before a step for row r after it, with i inserted into group g. `left` is for after."""
    counts = [tuples.count(n, k) for n, k in zip(lengths, left, strict=True)]
    outer, inner = (
        np.arange(math.prod(counts[:g]), dtype=np.int32),
        np.arange(math.prod(counts[g + 1 :]), dtype=np.int32),
    )
    within = tuples.insertion_tables(lengths[g], left[g])[-1]
    longer = outer[:, None, None] * tuples.count(lengths[g], left[g] + 1) + within
    return (longer[:, :, None] * len(inner) + inner[:, None]).reshape(-1, lengths[g])


@functools.lru_cache(maxsize=KEPT_PROBLEMS)
def _tables(problem: Problem) -> SmallTables:
    source, target = problem.source, problem.target
    lengths, left = [source.shape[group[0]] for group in source.groups], [len(group) for group in source.groups]
    steps: list[SmallStep] = []
    finished: dict[int, np.ndarray] = {}  # each mode's index in each column
    latest, previous = np.zeros(1, np.int64), -1
    for mode in problem.modes:
        g, p = source.groups.index(source.group_of(mode)), target.shape[mode]
        left[g] -= 1
        width, start = steps_for(latest, 0, p, tied=previous in target.group_of(mode))
        latest, previous = np.arange(p)[::-1].repeat(width[::-1]), mode
        columns = len(latest)
        parent = np.arange(columns) - start[::-1].repeat(width[::-1])
        finished = {k: index[parent] for k, index in finished.items()} | {mode: latest}
        table = _insertions(lengths, left, g)
        steps.append(SmallStep(table, width, start, (len(table), padded_width(columns, problem.dtype.itemsize))))

    # The first step has one column, which would waste the vector lanes. So there X and A change places.
    unique = packed.pack(Blocks.within(source, np.arange(source.n_entries)), "colex")
    rows, p, panel = len(steps[0].table), len(steps[0].width), unique[steps[0].table[::-1]]
    everything = np.arange(panel.shape[1], dtype=np.int32)[None]
    steps[0] = SmallStep(everything, np.full(rows, p), np.arange(rows - 1, -1, -1) * p, (rows, p))
    result = _result_places(problem, finished, steps[-1].shape)
    return SmallTables(panel.astype(np.int32, order="C"), steps, result.astype(np.int32), _room(problem))


def _result_places(problem: Problem, finished: dict[int, np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """Where in the last temporary each stored entry of C lies."""
    target, index, rows = problem.target, dict(finished), np.arange(shape[0])
    for group in reversed(problem.source.groups):
        if kept := [mode for mode in group if mode not in finished]:
            n = target.shape[kept[0]]
            rows, ranks = np.divmod(rows, tuples.count(n, len(kept)))
            index |= zip(kept, tuples.unrank(ranks, n, len(kept)).T[..., None], strict=True)
    unique, places = np.empty(target.n_unique, np.int64), np.empty(target.n_entries, np.int64)
    ranks = packed.packed_rank(target, [index[mode] for mode in range(target.order)], "colex")
    unique[ranks] = np.arange(shape[0])[:, None] * shape[1] + np.arange(len(finished[problem.modes[0]]))
    packed.unpack(unique, "colex", Blocks.within(target, places))
    return places


class SmallWorkspace:
    """Room for the matrices and temporaries, and each step's call on it."""

    def __init__(self, problem: Problem, tables: SmallTables) -> None:
        free, used = aligned(2 * tables.room, problem.dtype).reshape(2, -1)
        shapes = [(problem.target.shape[mode], problem.source.shape[mode]) for mode in problem.modes]
        transposed, *later = (np.empty(shape, problem.dtype) for shape in (shapes[0][::-1], *shapes[1:]))
        self.matrices, self.panel = [transposed.T[::-1], *later], _matrix(free, tables.panel.shape)
        first, t = tables.steps[0], _matrix(used, tables.steps[0].shape)
        self.calls = [prepared(transposed, first.table, self.panel, first.width, first.start, t.reshape(1, -1))]
        for step, x in zip(tables.steps[1:], later, strict=True):
            product = _matrix(free, step.shape)
            self.calls.append(prepared(t, step.table, x, step.width, step.start, product))
            t, free, used = product, used, free
        self.last = used


def _matrix(buffer: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return buffer[: math.prod(shape)].reshape(shape)


def _look_up(source: np.ndarray, places: np.ndarray, out: np.ndarray) -> np.ndarray:
    """In C it takes half the time of NumPy's, which widens and checks each place."""
    if (compiled := _LOOK_UP.compiled()) is None:
        return source.take(places, out=out, mode="wrap")  # "raise" would buffer
    compiled(out.itemsize, source, places, places.size, out)
    return out


def multiply(problem: Problem, data: np.ndarray, xs: Matrices) -> np.ndarray:
    """The stored entries of C from those of A. Mirror images are read from one place, so they are equal."""
    tables, kernel = _tables(problem), native.kernel_for(problem.dtype)
    space = tables.idle.pop(kernel, None) or SmallWorkspace(problem, tables)
    _look_up(data.astype(problem.dtype, order="C", copy=False), tables.panel, space.panel)
    for call, own, x in zip(space.calls, space.matrices, xs, strict=True):
        own[...] = x
        call()
    result = _look_up(space.last, tables.result, np.empty(len(tables.result), problem.dtype))
    if 2 * space.last.nbytes <= KEPT_WORKSPACE_BYTES:
        tables.idle[kernel] = space
    return result
