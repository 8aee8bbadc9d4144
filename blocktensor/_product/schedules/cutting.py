"""Cut a product into tasks, as deep as the work needs. This is the paper's loop nest, stopped early.

The rows of X for the first mode are cut into ranges, and below each of them grows a tree of units. A unit whose
remaining work is short is one write task. Any other is split, or gets a temporary that several tasks make and read:

    T^(3) for j0 in 48..64                                   form tasks
      T^(2) for j0 in 48..64, j1 in 32..64                   reduce tasks, each for some rows of it
        T^(1) for j0 in 48..64, j1 in 48..64, j2 in 0..64    reduce tasks
          j2 in 32..64                                       a write task
          j2 in 0..32                                        a write task
        j1 in 32..48, with all the rest                      a write task
      T^(2) for j0 in 48..64, j1 in 0..32
        ...

A unit with all that is below it is a *branch*, and the branches that read T^(m-1) are the *tops*.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from blocktensor._graph.costs import TASK_SECONDS, THREAD_TASK_SECONDS, Cost
from blocktensor._product.kernels.descend import TILE_ROWS
from blocktensor._product.kernels.panel import panel_spans
from blocktensor._product.methods import units
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.units import Rows, Temporary, Unit
from blocktensor._product.schedules.schedule import Conditions
from blocktensor._storage.blocks import Range, Spans, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.tuples import count

TASKS_A_THREAD, MOST_TASKS_A_THREAD = 3.3, 16
"""Each thread gets the first number times the square root of the threads, up to the second. Short tasks keep threads
from waiting for each other, which matters more with many threads, but they need temporaries that leave the cache."""

PIECES_A_TASK = 3.7
"""Reduce tasks are this many times shorter than others, since each thread needs several of their results in memory."""

SHORTEST_PIECE = 0.6
"""A reduce task may be this share of the shortest task, since only about half of all tasks are such."""

SHORTEST_SECONDS, SHORTEST_ON_A_CLUSTER = 0.001, 0.02
"""The shortest task on threads, and on a cluster. Each is long beside what Dask spends on a task there."""

SHORT_PRODUCT_SECONDS, LEAST_TASKS_A_THREAD = 0.08, 2
"""A shorter product stays in cache unless it is cut finely, so its threads get fewer tasks in proportion."""

LONGEST_SECONDS, MOST_TASKS = 0.5, 1500
"""A longer task would keep an interrupt waiting. A large product gets longer ones, to stay near the most tasks."""

FIXED_CUT_TASKS, FIXED_CUT_SECONDS = 16, (0.004, 0.04)
"""For a cut that may not depend on the threads: the tasks of a small product, and the shortest and longest task."""

TEMPORARY_BYTES, TEMPORARY_SHARE = 16 << 20, 0.05
"""A unit's T^(m-2) may take this much, or this share of all of T^(m-1). A longer unit reads that less often."""

DEEPER_SHARE = 0.25
"""Each deeper temporary may take this share of what T^(m-2) may, since they are held at the same time."""

LEAST_SCRATCH_BYTES = 2 << 20
"""A write task that needs no more works in a core's own cache, and gains nothing from a shared temporary."""

LONG_ROWS = 3 * TILE_ROWS
"""With this many rows of X in its last range, a task's arithmetic hides most of its reading."""

MOST_FIRST_RANGES = 80
"""The most ranges of the first mode. There are about as many units as the square of that."""

MOST_LISTED, FEW_BLOCKS = 25_000, 50_000
"""Listing more blocks for one task would outweigh planning, unless the whole tensor has so few."""


class Limits(NamedTuple):
    """What a cut aims at. Ranges are whole blocks of C, so a unit may miss these."""

    first_rows: int
    """In each range of the first mode."""
    task_seconds: float
    write_seconds: float
    """A write task that cannot be split may take this long. A longer one gets a temporary."""
    temporary_bytes: int
    piece_bytes: float
    """Of a temporary, in one reduce task."""
    scratch_bytes: float
    """A write task that would need more gets a temporary, which threads share."""
    holds_top: bool = True
    """Whether T^(m-2) is held. If not, write tasks make a few of its columns at a time, which wide blocks need."""


@dataclass(frozen=True, eq=False)
class Branch:
    """A unit and its tasks: one that writes, or those that make its temporary, which its children read."""

    unit: Unit
    costs: tuple[Cost, ...]
    temporary: Temporary | None = None
    children: tuple[Branch, ...] = ()

    def walk(self) -> Iterator[Branch]:
        yield self
        for child in self.children:
            yield from child.walk()

    @functools.cached_property
    def seconds(self) -> float:
        """With all below it."""
        return sum(cost.seconds for cost in self.costs) + sum(child.seconds for child in self.children)

    @functools.cached_property
    def written_bytes(self) -> int:
        return sum(branch.costs[0].result for branch in self.walk() if branch.temporary is None)

    @functools.cached_property
    def n_tasks(self) -> int:
        return sum(len(branch.costs) for branch in self.walk())


@dataclass(frozen=True, eq=False)
class Cut:
    method: Method
    limits: Limits

    @functools.cached_property
    def branches(self) -> dict[Rows, list[Branch]]:
        """For each range of the first mode."""
        rows, step = self.method.n_rows, self.limits.first_rows
        firsts = (Rows(start, min(rows, start + step)) for start in range(0, rows, step))
        return {first: self._cut(units.extended(self.method.problem, (first,))) for first in firsts}

    @functools.cached_property
    def everything(self) -> list[Branch]:
        """At every depth."""
        return [branch for tops in self.branches.values() for top in tops for branch in top.walk()]

    @functools.cached_property
    def seconds(self) -> dict[Rows, float]:
        return {first: sum(top.seconds for top in tops) for first, tops in self.branches.items()}

    def _cut(self, unit: Unit) -> list[Branch]:
        method, limits = self.method, self.limits
        is_last_mode = len(unit) == len(method.problem.modes)
        if not method.split_invariant:
            return self._in_two_tasks(unit)
        if len(unit) == 2 and limits.holds_top and not is_last_mode:
            return self._with_temporary(unit)
        write = method.write_cost(unit)
        if len(unit) == 2 and write.all_scratch > limits.temporary_bytes and (halves := self._halves(unit)):
            return self._cut_each(halves)
        if len(unit) > 2 and write.all_scratch > limits.scratch_bytes and not is_last_mode:
            return self._with_temporary(unit)
        if write.result > limits.temporary_bytes and (halves := self._halves(unit)):
            return self._cut_each(halves)
        if write.seconds > limits.task_seconds:
            if halves := self._halves(unit, least_rows=1 if is_last_mode else LONG_ROWS):
                return self._cut_each(halves)
            if write.seconds > limits.write_seconds and limits.holds_top and not is_last_mode:
                return self._with_temporary(unit)
        return [Branch(unit, (write,))]

    def _cut_each(self, parts: list[Unit]) -> list[Branch]:
        return [branch for part in parts for branch in self._cut(part)]

    def _with_temporary(self, unit: Unit) -> list[Branch]:
        method, limits = self.method, self.limits
        whole = method.reduce_cost(Temporary(unit, unit[-1:], 1, False), 0)
        most_pieces = method.most_pieces(len(unit))
        allowed = min(
            limits.temporary_bytes * (1 if len(unit) == 2 else DEEPER_SHARE), most_pieces * limits.piece_bytes
        )
        if whole.result > allowed and (parts := self._parts(unit, math.ceil(whole.result / allowed))):
            return self._cut_each(parts)
        children = tuple(self._cut(units.extended(method.problem, unit)))
        slices = tuple(dict.fromkeys(child.unit[-2] for child in children))
        wanted_pieces = max(whole.seconds / limits.task_seconds, whole.result / limits.piece_bytes)
        pieces = min(math.ceil(wanted_pieces), most_pieces)
        only_writes = all(child.temporary is None for child in children)
        temporary = Temporary(unit, slices, pieces, may_have_gaps=only_writes)
        return [Branch(unit, method.reduce_costs(temporary), temporary, children)]

    def _in_two_tasks(self, unit: Unit) -> list[Branch]:
        """For a method whose bits depend on the cut: a reduce task and a write task, or with two modes only a write."""
        method, limits = self.method, self.limits
        if len(method.problem.modes) == 2:
            branch = Branch(unit, (method.write_cost(unit),))
        else:
            temporary, rest = Temporary(unit, unit[-1:], 1, False), units.extended(method.problem, unit)
            branch = Branch(
                unit, method.reduce_costs(temporary), temporary, (Branch(rest, (method.write_cost(rest),)),)
            )
        first = branch.costs[0]
        too_large = max(first.result + first.all_scratch, branch.written_bytes) > limits.temporary_bytes
        too_long = branch.seconds > limits.task_seconds and unit[-1].size > method.unit_rows[1]
        if (too_large or too_long) and (halves := self._halves(unit)):
            return self._cut_each(halves)
        return [branch]

    def _halves(self, unit: Unit, least_rows: int = 1) -> list[Unit]:
        return self._parts(unit, 2, least_rows)

    def _parts(self, unit: Unit, most: int, least_rows: int = 1) -> list[Unit]:
        """The unit as 2 to `most` smaller ones, the highest rows first; or none, if it cannot be split.

        The range before the last is split if it can be, since the parts then read different columns. Parts of the last
        range read the same ones again, so each keeps `least_rows`.
        """
        *earlier, before, last = unit
        block_size, tied = self.method.problem.target.block_size, self.method.problem.tied[len(unit) - 1]
        if len(unit) > 2 and before.size > block_size:
            parts = _split(before, most, block_size)
            return [(*earlier, part, Rows(0, part.stop) if tied else last) for part in parts]
        parts = _split(last, min(most, max(1, last.size // least_rows)), block_size)
        return [(*earlier, before, part) for part in parts] if len(parts) > 1 else []


def _split(rows: Rows, most: int, block_size: int) -> list[Rows]:
    spans = even_spans(-(-rows.size // block_size), most)
    ends = [(rows.start + start * block_size, min(rows.stop, rows.start + stop * block_size)) for start, stop in spans]
    return [Rows(*own) for own in reversed(ends)]


def all_panels(method: Method) -> Range:
    return 0, method.rest.n_blocks


@functools.lru_cache(maxsize=64)
def total_seconds(method: Method, kernel: str) -> float:
    """On one core, uncut. The kernel in use is an argument only so that the cache tells them apart."""
    return method.form_cost(method.n_rows, all_panels(method)).seconds + method.write_cost(method.everything).seconds


def row_bytes(method: Method) -> float:
    """The bytes of T^(m-1), for each row of X."""
    return method.form_cost(TILE_ROWS, all_panels(method)).result / TILE_ROWS


def fixed_task_seconds(total: float) -> float:
    """For tasks whose bits depend on how they are cut."""
    shortest, longest = FIXED_CUT_SECONDS
    return max(min(max(total / FIXED_CUT_TASKS, shortest), longest), total / MOST_TASKS)


def task_seconds(total: float, conditions: Conditions) -> float:
    """For tasks that may be cut to suit the threads."""
    longest = max(LONGEST_SECONDS, total / MOST_TASKS)
    if conditions.threads == 1:
        return longest
    tasks_a_thread = min(TASKS_A_THREAD * math.sqrt(conditions.threads), MOST_TASKS_A_THREAD)
    if total < SHORT_PRODUCT_SECONDS:
        tasks_a_thread = max(LEAST_TASKS_A_THREAD, tasks_a_thread * total / SHORT_PRODUCT_SECONDS)
    return max(_shortest_seconds(conditions), min(longest, total / (tasks_a_thread * conditions.threads)))


def _shortest_seconds(conditions: Conditions) -> float:
    """One scheduler must hand out tasks as fast as all threads end them."""
    if conditions.remote:
        return max(SHORTEST_ON_A_CLUSTER, conditions.threads * TASK_SECONDS)
    return max(SHORTEST_SECONDS, conditions.threads * THREAD_TASK_SECONDS)


def _first_rows(method: Method, tasks: float) -> int:
    """Whole blocks, near the width that the method wants, and filling the kernel's tiles."""
    block_size, rows = method.problem.target.block_size, method.n_rows
    units_each = 2 if method.split_invariant else 3  # the C kernel gains more from long units than from wide ones
    wanted = max(method.unit_rows[0], rows / min(max(2, tasks / units_each), MOST_FIRST_RANGES))
    most_blocks = max(1, min(round(1.3 * wanted / block_size), -(-rows // block_size) // 2))

    def loss(width: int) -> float:
        idle_lanes = -width % TILE_ROWS / width
        return idle_lanes + abs(width / wanted - 1) / 4

    return min((blocks * block_size for blocks in range(most_blocks, most_blocks // 2, -1)), key=loss)


def _top_bytes(method: Method, first_rows: int, second_rows: int) -> int:
    """The bytes of T^(m-2), for a unit of about this size, away from the diagonal."""
    block_size, (first, second) = method.problem.target.block_size, method.everything
    length = min(-(-second_rows // block_size) * block_size, second.size)
    unit = Rows((first.stop - 1) // first_rows * first_rows, first.stop), Rows(0, length)
    cost = method.reduce_cost(Temporary(unit, unit[-1:], 1, False), 0)
    return (cost.result + cost.scratch) * min(first_rows, first.size) // unit[0].size


def _piece_bytes(method: Method, total: float, conditions: Conditions) -> float:
    """The bytes that a reduce task of the wanted length makes. Each entry is a sum of n products."""
    problem = method.problem
    flops = method.form_cost(method.n_rows, all_panels(method)).flops + method.write_cost(method.everything).flops
    entries = flops / (2 * problem.source.shape[problem.modes[1]])
    seconds = max(_shortest_seconds(conditions) * SHORTEST_PIECE, task_seconds(total, conditions) / PIECES_A_TASK)
    return entries * problem.dtype.itemsize * seconds / total


def fastest_limits(method: Method, conditions: Conditions) -> Limits:
    total = total_seconds(method, conditions.kernel)
    fixed = fixed_task_seconds(total)
    first_rows = _first_rows(method, total / fixed)
    allowed = max(TEMPORARY_BYTES, int(method.n_rows * row_bytes(method) * TEMPORARY_SHARE))
    long_unit = _top_bytes(method, first_rows, LONG_ROWS)
    if not method.split_invariant:
        return Limits(
            first_rows, max(2 * fixed, 4 * total / MOST_TASKS), math.inf, max(allowed, long_unit), math.inf, math.inf
        )
    seconds, threads = task_seconds(total, conditions), conditions.threads_in_a_process
    allowed = max(allowed, long_unit)
    write_seconds = 2 * seconds if conditions.threads > 1 else math.inf
    scratch = max(LEAST_SCRATCH_BYTES, allowed / threads) if threads > 1 else math.inf
    piece = _piece_bytes(method, total, conditions) if threads > 1 else math.inf
    return Limits(first_rows, seconds, write_seconds, allowed, piece, scratch)


@functools.lru_cache(maxsize=96)
def cut(method: Method, limits: Limits, kernel: str) -> Cut:
    """The kernel in use is an argument only so that the cache tells them apart."""
    return Cut(method, limits)


def power_of_two(size: float) -> int:
    """Rounded down, so that searches under different limits ask for the same cuts, which are cached."""
    return 1 << max(0, int(size).bit_length() - 1)


def finer_cuts(method: Method, limits: Limits, kernel: str, narrower: bool = True) -> Iterator[Cut]:
    """The cut for these limits, and then ones that need ever less memory: with shorter units, and `narrower` ones."""
    block_size = method.problem.target.block_size
    least_first_rows = block_size if narrower else limits.first_rows
    while True:
        yield (found := cut(method, limits, kernel))
        tops = [top for own in found.branches.values() for top in own]
        finest = limits.first_rows == least_first_rows and all(top.unit[1].size <= block_size for top in tops)
        if finest or len(tops) > 4 * MOST_TASKS:
            break
        largest = max(max(sum(cost.result for cost in top.costs), top.costs[0].all_scratch) for top in tops)
        limits = limits._replace(
            first_rows=max(least_first_rows, limits.first_rows // block_size // 2 * block_size),
            temporary_bytes=power_of_two(min(limits.temporary_bytes, largest) * 2 // 3),
            scratch_bytes=limits.scratch_bytes / 2,
        )
    if method.split_invariant and len(method.problem.modes) > 2:
        yield cut(method, limits._replace(holds_top=False), kernel)


@functools.lru_cache(maxsize=1024)
def panel_reads(source: Layout, mode: int, blocks: Range) -> Spans:
    """At least the blocks that these panels need."""
    if (blocks[1] - blocks[0]) * source.grid[mode] <= MOST_LISTED or source.n_blocks <= FEW_BLOCKS:
        return panel_spans(source, mode, *blocks)
    if len(source.groups) > 1:
        return ((0, source.n_blocks),)
    # No block is needed whose last index is below the first panel's.
    top = max(source.without(mode).indices(blocks[0], blocks[0] + 1)[0].tolist(), default=0)
    return ((count(top, source.order), source.n_blocks),)
