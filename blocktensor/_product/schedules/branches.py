"""The reduce and write tasks of one process: their order, the memory that they need, and their time.

Branches are dealt into chains. The tasks of a chain run one after another, and so hold one temporary at a time:

    chain 0    reduce -> write -> write -> reduce -> write -> ...
    chain 1    reduce -> write -> reduce -> write -> ...
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from blocksched.graph import Ref, Refs
from blocksched.run.pacing import Chain, Chains
from blocktensor._graph import feed, memory
from blocktensor._graph.costs import SAVED_BYTES_PER_SECOND, Cost
from blocktensor._graph.feed import Shard
from blocktensor._graph.sharing import Load, Sharing, total_load
from blocktensor._product.methods import units
from blocktensor._product.methods.method import Method, Source
from blocktensor._product.methods.units import Temporary, Unit
from blocktensor._product.schedules import tasks
from blocktensor._product.schedules.cutting import Branch, Cut, Write
from blocktensor._product.schedules.schedule import Conditions
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Spans
from blocktensor._storage.pool import Pool
from blocktensor._storage.sink import Sink

Select = Callable[[list[AlignedArrays]], Sequence[Any]]
"""Takes the pieces that a unit reads from the results of the tasks that it needs."""


@dataclass(frozen=True, eq=False)
class Sizes:
    """The largest of each thing in a cut. Its bounds hold for any part of the cut, in any order."""

    cut: Cut
    conditions: Conditions
    blocks_stay: bool
    """Whether blocks of C stay in memory, and so do not count as working memory."""

    @functools.cached_property
    def _branches(self) -> list[Branch]:
        return [branch for own in self.cut.branches.values() for branch in own]

    @functools.cached_property
    def n_tasks(self) -> int:
        return sum(len(branch.costs) for branch in self._branches)

    @functools.cached_property
    def temporary_bytes(self) -> int:
        return max(branch.reduce.result if branch.reduce else 0 for branch in self._branches)

    @property
    def _pools_write_buffers(self) -> bool:
        """If not, a task frees its buffer before it saves its blocks. A worker would keep that memory anyway."""
        return self.blocks_stay or bool(self.conditions.cluster)

    @functools.cached_property
    def _write_buffer_bytes(self) -> int:
        return max(write.cost.pooled for branch in self._branches for write in branch.writes)

    @functools.cached_property
    def _scratch_bytes(self) -> int:
        problem = self.cut.method.problem
        in_c = self.cut.method.split_invariant and problem.target.has_adjacent_groups
        costs = (write.cost for branch in self._branches for write in branch.writes)
        if not self._pools_write_buffers:
            costs = (Cost(0, 0.0, cost.result, cost.all_scratch) for cost in costs)
        writing = (memory.writing_bytes(problem.target, problem.dtype, cost, self.blocks_stay, in_c) for cost in costs)
        return max(*writing, *(branch.reduce.scratch if branch.reduce else 0 for branch in self._branches))

    def write_buffer_bytes(self, team: int) -> int:
        """Of the one that a write task takes from the pool."""
        return self._write_buffer_bytes + self.cut.method.team_cost(team).pooled if self._pools_write_buffers else 0

    def pooled_bytes(self, sharing: Sharing) -> int:
        """They stay from one pass to the next."""
        chains = min(sharing.chains, len(self._branches))
        return chains * self.temporary_bytes + min(chains, sharing.tasks_at_once) * self.write_buffer_bytes(
            sharing.team
        )

    def scratch_bytes(self, sharing: Sharing) -> int:
        team = self.cut.method.team_cost(sharing.team)
        each = self._scratch_bytes + (team.scratch if self._pools_write_buffers else team.all_scratch)
        return min(sharing.tasks_at_once, len(self._branches)) * each

    def working_bytes(self, sharing: Sharing) -> int:
        return self.pooled_bytes(sharing) + self.scratch_bytes(sharing)

    def graph_bytes(self, formed_pieces: int, passes: int) -> int:
        """`formed_pieces` are those of T^(m-1) in each pass."""
        edges = len(self._branches) * formed_pieces + 2 * self.n_tasks
        return memory.graph_bytes(self.n_tasks + passes * formed_pieces, edges)

    def load(self, branch: Branch) -> Load:
        saving = 0 if self.blocks_stay or self.conditions.keeps else branch.written_bytes / SAVED_BYTES_PER_SECOND
        return Load(len(branch.costs), branch.seconds + saving, branch.shared_seconds)

    @functools.cached_property
    def loads(self) -> dict[units.Rows, Load]:
        """For each range of the first mode."""
        return {first: total_load(map(self.load, own)) for first, own in self.cut.branches.items()}

    @functools.cached_property
    def longest(self) -> Load:
        """Of a branch."""
        return max(map(self.load, self._branches), key=lambda load: load.seconds)

    def seconds(self, load: Load, sharing: Sharing) -> float:
        """A guess of the time that one process takes for these of the branches."""
        return sharing.seconds(load, self.longest, self.conditions.remote)


def longest_first(branches: Iterable[Branch]) -> list[Branch]:
    return sorted(branches, key=lambda branch: -branch.seconds)


class BranchTasks:
    """Adds the tasks of one process. On one machine `worker` is None."""

    def __init__(self, out: Tasks, sizes: Sizes, sharing: Sharing, worker: int | None, pool: Ref) -> None:
        self._out, self._sizes, self._team, self._worker, self._pool = out, sizes, sharing.team, worker, pool
        self._method = sizes.cut.method
        self.chains = Chains(sharing.chains)
        self._counter = itertools.count()

    def add(self, number: int, branch: Branch, formed: Refs, select: Select) -> list[Shard]:
        """The tasks of a branch in pass `number`. It reads the pieces of T^(m-1) that `select` takes from `formed`."""
        out, chain = self._out, self.chains.shortest()
        source, reading = formed, _Reading(self._method, select, None)
        if branch.temporary and branch.reduce:
            title = _title(branch.temporary.unit, self._method)
            node = out.node("reduce", self._index(number), title, branch.reduce, self._worker, depth=2, team=self._team)
            run = functools.partial(reading.reduce, branch.temporary, self._sizes.temporary_bytes)
            source = Refs((out.graph.add(chain.append(node), run, out.xs, self._pool, formed),))
            reading = _Reading(self._method, _contents, branch.temporary)
        return [self._add_write(number, write, chain, source, reading) for write in branch.writes]

    def add_writes(self, number: int, branch: Branch, reduced: Refs, select: Select) -> list[Shard]:
        """For a branch whose temporary other tasks have made. `select` takes its pieces from their results."""
        reading = _Reading(self._method, select, branch.temporary)
        return [self._add_write(number, write, self.chains.shortest(), reduced, reading) for write in branch.writes]

    def _add_write(self, number: int, write: Write, chain: Chain, source: Refs, reading: _Reading) -> Shard:
        out, spans, title = self._out, _spans(self._method.problem, write.unit), _title(write.unit, self._method)
        node = out.node("write", self._index(number), title, write.cost, self._worker, team=self._team)
        run = functools.partial(reading.write, write.unit, out.sink, spans, self._sizes.write_buffer_bytes(self._team))
        out.graph.add(chain.append(node), run, out.xs, self._pool, source)
        return Shard(node.key, spans, self._worker)

    def _index(self, number: int) -> tuple[int, ...]:
        if self._worker is None:
            return number, next(self._counter)
        return number, self._worker, next(self._counter)


_spans = functools.lru_cache(maxsize=4096)(units.spans)


def _title(unit: Unit, method: Method) -> str:
    """Its block indices, in the order of C's modes."""
    return " ".join(feed.label(rows, method.problem.target.block_size) for rows in reversed(unit))


def _contents(results: list[AlignedArrays]) -> Sequence[Any]:
    return [result.content for result in results]


@dataclass(frozen=True)
class _Reading:
    """The two tasks that read a temporary."""

    method: Method
    select: Select
    parent: Temporary | None

    @tasks.quiet
    def reduce(
        self, temporary: Temporary, buffer_bytes: int, xs: AlignedArrays, pool: Pool, results: list[AlignedArrays]
    ) -> AlignedArrays:
        allocate = pool.allocator("reduce", buffer_bytes)
        return AlignedArrays(self.method.reduce(temporary, self.select(results), xs.content, allocate))

    @tasks.quiet
    def write(
        self,
        unit: Unit,
        sink: Sink,
        spans: Spans,
        buffer_bytes: int,
        xs: AlignedArrays,
        pool: Pool,
        results: list[AlignedArrays],
    ) -> Any:
        source, out = Source(self.select(results), self.parent), sink.allocate(spans)
        finite = self.method.write(unit, source, xs.content, out, pool.allocator("write", buffer_bytes))
        return tasks.finish(out, finite, sink)
