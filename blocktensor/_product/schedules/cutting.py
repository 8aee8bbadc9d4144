"""Cut a product into tasks. This is the paper's loop nest, stopped after two modes.

The rows of X for the first mode are cut into ranges, and so are those for the second. Such a unit is a *branch*: a
reduce task makes its temporary, and one or more write tasks read that:

    T^(3) for j0 in 48..64                        form tasks
      T^(2) for j0 in 48..64, j1 in 32..64        a reduce task
        j1 in 48..64, with all the rest           a write task
        j1 in 32..48, with all the rest           a write task
      T^(2) for j0 in 48..64, j1 in 0..32
        ...

Teams share the work of each task, so the cut hardly depends on the threads.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from blocktensor._graph.costs import ROUND_TRIP_SECONDS, TASK_SECONDS, THREAD_TASK_SECONDS, Cost
from blocktensor._product.kernels.descend import TILE_ROWS
from blocktensor._product.kernels.panel import panel_spans
from blocktensor._product.methods import units
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.units import Rows, Temporary, Unit
from blocktensor._product.schedules.schedule import Conditions
from blocktensor._storage.blocks import Range, Spans, even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.tuples import count

TASKS_A_CHAIN = 6
"""Where tasks run side by side, so that their chains end at about the same time."""

LONGEST_SECONDS, MOST_TASKS = 0.5, 1500
"""A longer task would keep an interrupt waiting. A large product gets longer ones, to stay near the most tasks."""

FIXED_CUT_TASKS, FIXED_CUT_SECONDS = 16, (0.004, 0.04)
"""For a cut that may not depend on the threads: the tasks of a small product, and the shortest and longest task."""

TEMPORARY_BYTES, TEMPORARY_SHARE = 16 << 20, 0.05
"""A unit's T^(m-2) may take this much, or this share of all of T^(m-1). A longer unit reads that less often."""

TEMPORARY_BYTES_A_THREAD, MOST_TEMPORARY_SHARE = 6 << 20, 1.0
"""A large team needs long tasks. So T^(m-2) may take this much a thread, up to this share of a pass's T^(m-1)."""

PASS_BYTES = 32 << 20
"""A pass aims to hold this much of T^(m-1) or more, so that a small product reads A once."""

PASS_ROWS = 256
"""A pass aims at no more rows of X, since they would leave the second-level cache."""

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
    branch_seconds: float
    temporary_bytes: int
    holds_temporary: bool = True
    """Whether T^(m-2) is held. If not, write tasks make a few of its columns at a time, which wide blocks need."""


class Write(NamedTuple):
    unit: Unit
    cost: Cost


@dataclass(frozen=True, eq=False)
class Branch:
    """Without a `temporary` and the cost of its `reduce` task, a write task reads T^(m-1) itself."""

    first: Rows
    writes: tuple[Write, ...]
    temporary: Temporary | None = None
    reduce: Cost | None = None

    @functools.cached_property
    def costs(self) -> list[Cost]:
        """Of its tasks, in order."""
        writing = [write.cost for write in self.writes]
        return [self.reduce, *writing] if self.reduce else writing

    @functools.cached_property
    def seconds(self) -> float:
        return sum(cost.seconds for cost in self.costs)

    @property
    def shared_seconds(self) -> float:
        return sum(cost.shared_seconds for cost in self.costs)

    @functools.cached_property
    def written_bytes(self) -> int:
        return sum(write.cost.result for write in self.writes)

    @property
    def second(self) -> Rows:
        return self.writes[0].unit[1] if self.temporary is None else self.temporary.unit[1]


@dataclass(frozen=True, eq=False)
class Cut:
    method: Method
    limits: Limits

    @functools.cached_property
    def branches(self) -> dict[Rows, list[Branch]]:
        """For each range of the first mode."""
        rows, step = self.method.n_rows, self.limits.first_rows
        firsts = (Rows(start, min(rows, start + step)) for start in range(0, rows, step))
        return {first: self._cut_each(self._units_of(first)) for first in firsts}

    @functools.cached_property
    def seconds(self) -> dict[Rows, float]:
        return {first: sum(branch.seconds for branch in own) for first, own in self.branches.items()}

    @functools.cached_property
    def _second_rows(self) -> int:
        """The whole blocks of rows in a second range whose temporary is as large and takes as long as it may."""
        method, block_size = self.method, self.method.problem.target.block_size
        if len(method.problem.modes) == 2 or not self.limits.holds_temporary:
            return method.everything[1].size
        cost, rows = _typical_reduce(method, self.limits.first_rows, LONG_ROWS)
        held = cost.result if method.split_invariant else cost.result + cost.scratch
        most = rows * min(self.limits.temporary_bytes / held, self.limits.task_seconds / cost.seconds)
        return max(1, int(most / block_size)) * block_size

    def _units_of(self, first: Rows) -> list[Unit]:
        """All first ranges have the same second ones, so that few costs have to be worked out."""
        _, second = units.extended(self.method.problem, (first,))
        starts = range(0, second.stop, self._second_rows)
        return [(first, Rows(start, min(second.stop, start + self._second_rows))) for start in reversed(starts)]

    @functools.cached_property
    def _costs(self) -> dict[Unit | Temporary, Cost]:
        return {}

    def _alike(self, unit: Unit) -> Unit:
        """A unit with the same costs. Away from the diagonal, they do not depend on where the first range lies."""
        first, second, *later = unit
        if self.method.problem.tied[1] and first.start <= second.stop:
            return unit
        start = second.stop if self.method.problem.tied[1] else 0
        return Rows(start, start + first.size), second, *later

    def _write_cost(self, unit: Unit) -> Cost:
        if (alike := self._alike(unit)) not in self._costs:
            self._costs[alike] = self.method.write_cost(unit)
        return self._costs[alike]

    def _reduce_cost(self, temporary: Temporary) -> Cost:
        if (alike := temporary._replace(unit=self._alike(temporary.unit))) not in self._costs:
            self._costs[alike] = self.method.reduce_cost(temporary)
        return self._costs[alike]

    def _cut(self, unit: Unit) -> list[Branch]:
        if not self.method.split_invariant:
            return self._in_two_tasks(unit)
        if self.limits.holds_temporary and len(self.method.problem.modes) > 2:
            return self._with_temporary(unit)
        return [Branch(unit[0], (write,)) for write in self._writes(unit)]

    def _cut_each(self, parts: list[Unit]) -> list[Branch]:
        return [branch for part in parts for branch in self._cut(part)]

    def _writes(self, unit: Unit) -> list[Write]:
        limits, cost = self.limits, self._write_cost(unit)
        is_branch = len(unit) == 2
        halves = []
        if max(cost.result, cost.all_scratch if is_branch else 0) > limits.temporary_bytes:
            halves = self._halves(unit)
        elif cost.seconds > (min(limits.task_seconds, limits.branch_seconds) if is_branch else limits.task_seconds):
            halves = self._halves(unit, least_rows=1 if len(unit) == len(self.method.problem.modes) else LONG_ROWS)
        return [write for half in halves for write in self._writes(half)] or [Write(unit, cost)]

    def _with_temporary(self, unit: Unit) -> list[Branch]:
        method, limits = self.method, self.limits
        writes = tuple(self._writes(units.extended(method.problem, unit)))
        temporary = Temporary(unit, tuple(dict.fromkeys(write.unit[-2] for write in writes)), may_have_gaps=True)
        branch = Branch(unit[0], writes, temporary, self._reduce_cost(temporary))
        if branch.seconds > limits.branch_seconds and (halves := self._halves(unit)):
            return self._cut_each(halves)
        return [branch]

    def _in_two_tasks(self, unit: Unit) -> list[Branch]:
        """For a method whose bits depend on the cut: a reduce task and a write task, or with two modes only a write."""
        method, limits = self.method, self.limits
        if len(method.problem.modes) == 2:
            branch = Branch(unit[0], (Write(unit, self._write_cost(unit)),))
        else:
            temporary, rest = Temporary(unit, unit[-1:], False), units.extended(method.problem, unit)
            branch = Branch(unit[0], (Write(rest, self._write_cost(rest)),), temporary, self._reduce_cost(temporary))
        first = branch.costs[0]
        too_large = max(first.result + first.all_scratch, branch.written_bytes) > limits.temporary_bytes
        too_long = branch.seconds > limits.task_seconds and unit[-1].size > method.unit_rows[1]
        if (too_large or too_long) and (halves := self._halves(unit)):
            return self._cut_each(halves)
        return [branch]

    def _halves(self, unit: Unit, least_rows: int = 1) -> list[Unit]:
        """The unit as two smaller ones, the highest rows first; or none, if it cannot be split.

        The range before the last is split if it can be, since the parts then read different columns. Parts of the last
        range read the same ones again, so each keeps `least_rows`.
        """
        *earlier, before, last = unit
        block_size, tied = self.method.problem.target.block_size, self.method.problem.tied[len(unit) - 1]
        if len(unit) > 2 and before.size > block_size:
            parts = _split(before, block_size)
            return [(*earlier, part, Rows(0, part.stop) if tied else last) for part in parts]
        if last.size <= block_size or last.size < 2 * least_rows:
            return []
        return [(*earlier, before, part) for part in _split(last, block_size)]


def _split(rows: Rows, block_size: int) -> list[Rows]:
    spans = even_spans(-(-rows.size // block_size), 2)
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


def longest_seconds(total: float) -> float:
    return max(LONGEST_SECONDS, total / MOST_TASKS)


def even_seconds(total: float, chains: int, remote: bool) -> float:
    """For work that is dealt to so many chains: short enough to share it evenly, unless that starts too many tasks."""
    if chains == 1:
        return math.inf
    starting = TASK_SECONDS if remote else THREAD_TASK_SECONDS
    # Tasks start one at a time, and total / count + count * starting is least where the two are equal.
    shortest = max(ROUND_TRIP_SECONDS if remote else 0, math.sqrt(total * starting))
    return max(shortest, total / (TASKS_A_CHAIN * chains))


def pass_rows(method: Method) -> float:
    """About `Method.pass_rows`, within the bounds above."""
    return min(PASS_ROWS, max(method.pass_rows, PASS_BYTES // row_bytes(method)))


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


def _typical_reduce(method: Method, first_rows: int, second_rows: int) -> tuple[Cost, float]:
    """The cost of a unit of about this size, and how many rows of the second range that would be off the diagonal."""
    block_size, (first, second) = method.problem.target.block_size, method.everything
    length = min(-(-second_rows // block_size) * block_size, second.size)
    stop = max(first.stop // first_rows * first_rows, min(first_rows, first.stop))
    unit = Rows(max(0, stop - first_rows), stop), Rows(0, min(length, stop) if method.problem.tied[1] else length)
    columns = units.sizes(method.problem, unit)[1]
    return method.reduce_cost(Temporary(unit, unit[-1:], False)), columns / unit[0].size


def _chains(conditions: Conditions) -> int:
    """How many tasks may have to run side by side. A team does not share the saving of C."""
    if conditions.allows_teams and conditions.keeps:
        return max(1, len(conditions.cluster))
    return conditions.threads


def fastest_limits(method: Method, conditions: Conditions) -> Limits:
    total = total_seconds(method, conditions.kernel)
    fixed = fixed_task_seconds(total)
    first_rows = _first_rows(method, total / fixed)
    share = int(method.n_rows * row_bytes(method) * TEMPORARY_SHARE)
    long_unit, rows = _typical_reduce(method, first_rows, LONG_ROWS)
    long_rows = -(-LONG_ROWS // method.problem.target.block_size) * method.problem.target.block_size
    allowed = max(TEMPORARY_BYTES, share, math.ceil((long_unit.result + long_unit.scratch) * long_rows / rows))
    if not method.split_invariant:
        return Limits(first_rows, max(2 * fixed, 4 * total / MOST_TASKS), math.inf, allowed)
    formed = min(method.n_rows, pass_rows(method)) * row_bytes(method)
    for_a_team = min(TEMPORARY_BYTES_A_THREAD * conditions.threads_in_a_process, MOST_TEMPORARY_SHARE * formed)
    branch_seconds = 2 * even_seconds(total, _chains(conditions), conditions.remote)  # a branch has two tasks or more
    return Limits(first_rows, longest_seconds(total), branch_seconds, max(allowed, int(for_a_team)))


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
        branches = [branch for own in found.branches.values() for branch in own]
        finest = limits.first_rows == least_first_rows and all(own.second.size <= block_size for own in branches)
        if finest or len(branches) > 4 * MOST_TASKS:
            break
        largest = max(max(own.costs[0].result, own.costs[0].all_scratch) for own in branches)
        limits = limits._replace(
            first_rows=max(least_first_rows, limits.first_rows // block_size // 2 * block_size),
            temporary_bytes=power_of_two(min(limits.temporary_bytes, largest) * 2 // 3),
        )
    if method.split_invariant and len(method.problem.modes) > 2:
        yield cut(method, limits._replace(holds_temporary=False), kernel)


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
