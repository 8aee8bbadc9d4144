"""The reduce and write tasks of one process: their order, the memory that they need, and their time.

The pieces of all temporaries take turns in a few buffers of one size, the *slots*. A reduce task waits until the unit
that last had its slot is written. So all threads work on the same few units, and memory hardly grows with the threads.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from blocksched.graph import Key, Ref, Refs
from blocksched.run.pacing import Waits, gate
from blocktensor._graph import feed, memory
from blocktensor._graph.costs import Cost
from blocktensor._graph.feed import Shard
from blocktensor._product.methods import units
from blocktensor._product.methods.method import Method, Source
from blocktensor._product.methods.units import Temporary, Unit
from blocktensor._product.schedules import tasks
from blocktensor._product.schedules.cutting import Branch, Cut
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Spans
from blocktensor._storage.pool import Pool
from blocktensor._storage.sink import Sink

Select = Callable[[list[AlignedArrays]], Sequence[Any]]
"""Takes the pieces that a unit reads from the results of the tasks that it needs."""


class Pacing(NamedTuple):
    spare_slots: float
    """For each thread, beyond those that one task after another would need."""
    one_write: bool = False
    """Whether write tasks run one at a time, so that only one needs scratch."""


PACINGS = tuple(map(Pacing, (12, 8, 6, 5, 4, 3, 2.5, 2, 1.5, 1, 0.5, 0)))
"""From the one that holds hardly any task back to the one that needs least memory."""

ONE_AT_A_TIME = Pacing(0, one_write=True)


@dataclass(frozen=True, eq=False)
class Sizes:
    """The largest of each thing in a cut. Its bounds hold for any part of the cut, in any order."""

    cut: Cut
    blocks_stay: bool
    """Whether blocks of C stay in memory, and so do not count as working memory."""

    @functools.cached_property
    def _pieces(self) -> list[Cost]:
        return [cost for branch in self.cut.everything if branch.temporary is not None for cost in branch.costs]

    @functools.cached_property
    def slot_bytes(self) -> int:
        return max((cost.result for cost in self._pieces), default=0)

    @functools.cached_property
    def _reduce_scratch(self) -> int:
        return max((cost.scratch for cost in self._pieces), default=0)

    @functools.cached_property
    def _tops(self) -> list[Branch]:
        return longest_first(top for tops in self.cut.branches.values() for top in tops)

    @functools.cached_property
    def _least_slots(self) -> int:
        return max(map(_least_slots, self._tops))

    @functools.cached_property
    def _most_writes(self) -> int:
        """The most write tasks that read one temporary."""
        return max(sum(1 for child in branch.children if child.temporary is None) for branch in self.cut.everything)

    @functools.cached_property
    def writes(self) -> list[Branch]:
        return [branch for branch in self.cut.everything if branch.temporary is None]

    @functools.cached_property
    def write_buffer_bytes(self) -> int:
        return max(write.costs[0].pooled for write in self.writes)

    @functools.cached_property
    def _other_write_bytes(self) -> int:
        problem = self.cut.method.problem
        in_c = self.cut.method.split_invariant and problem.fully_symmetric
        costs = (write.costs[0] for write in self.writes)
        return max(memory.writing_bytes(problem.target, problem.dtype, cost, self.blocks_stay, in_c) for cost in costs)

    def slots(self, pacing: Pacing, threads: int) -> int:
        return min(len(self._pieces), self._least_slots + math.ceil(pacing.spare_slots * threads))

    def working_bytes(self, pacing: Pacing, threads: int) -> int:
        slots = self.slots(pacing, threads)
        writing = 1 if pacing.one_write else min(threads, len(self.writes))
        if slots:
            writing = min(writing, slots * self._most_writes)
        each_task = [self._reduce_scratch] * min(threads, slots) + [self._other_write_bytes] * writing
        return slots * self.slot_bytes + writing * self.write_buffer_bytes + int(memory.largest(each_task, threads))

    def graph_bytes(self, formed_pieces: int, passes: int, may_join: bool) -> int:
        """`formed_pieces` are those of T^(m-1) in each pass."""
        from_the_formed = passes * tasks.edges(formed_pieces, -(-reading_tasks(self._tops) // passes), may_join)
        deeper = sum(count * tasks.edges(*sizes, may_join) for sizes, count in self._pieces_and_readers.items())
        return memory.graph_bytes(self.n_tasks + passes * formed_pieces, from_the_formed + deeper)

    @functools.cached_property
    def _pieces_and_readers(self) -> Counter[tuple[int, int]]:
        return Counter((len(own.costs), reading_tasks(own.children)) for own in self.cut.everything if own.children)

    @functools.cached_property
    def n_tasks(self) -> int:
        gates = sum(1 for branch in self.cut.everything if len(branch.children) > 1)
        return len(self._pieces) + len(self.writes) + gates

    @functools.cached_property
    def chain_seconds(self) -> float:
        """The longest path, if no task waits for a slot."""
        return self._path_seconds(len(self._pieces), 0)

    def paced_seconds(self, pacing: Pacing, threads: int, gate_seconds: float) -> float:
        """What waiting adds to that path, for all of the cut."""
        if pacing.one_write:
            waiting = sum(write.costs[0].seconds for write in self.writes)
            return waiting + self.paced_seconds(pacing._replace(one_write=False), threads, gate_seconds)
        return self._path_seconds(self.slots(pacing, threads), gate_seconds) - self.chain_seconds

    @functools.cached_property
    def _path_seconds(self) -> Callable[[int, float], float]:
        return functools.cache(functools.partial(_path_seconds, self._tops))


def longest_first(branches: Iterable[Branch]) -> list[Branch]:
    return sorted(branches, key=lambda branch: -branch.seconds)


def reading_tasks(branches: Iterable[Branch]) -> int:
    """The number of tasks that read the temporary above these branches."""
    return sum(len(branch.costs) for branch in branches)


def _least_slots(branch: Branch) -> int:
    if branch.temporary is None:
        return 0
    return len(branch.costs) + max(map(_least_slots, branch.children))


def _path_seconds(tops: list[Branch], slots: int, gate_seconds: float) -> float:
    """The longest path, with any number of threads. Slots are handed on as in `BranchTasks.add`."""
    free_at = deque([0.0] * slots)

    def written_at(branch: Branch, start: float) -> float:
        if branch.temporary is None:
            return start + branch.costs[0].seconds
        made = max(max(start, free_at.popleft()) + cost.seconds for cost in branch.costs)
        written = max(written_at(child, made) for child in branch.children)
        free_at.extend([written + gate_seconds] * len(branch.costs))
        return written

    return max(written_at(top, 0.0) for top in tops)


def elapsed_seconds(work: float, path: float, threads: int) -> float:
    """Between the time with no waiting and Brent's bound, which adds all of the longest path."""
    if threads == 1:
        return work
    shorter, longer = sorted([work / threads, min(path, work)])
    return longer + shorter * (1 - 1 / threads) / 2


@dataclass(eq=False)
class _Written:
    """The write tasks below one unit. A gate for them is added only if some task must wait."""

    name: tuple[Key, ...]
    keys: list[Key]
    waits: Waits | None = None


class BranchTasks:
    """Adds the tasks of one process. On one machine `worker` is None."""

    def __init__(self, out: Tasks, sizes: Sizes, pacing: Pacing, threads: int, worker: int | None, pool: Ref) -> None:
        self._out, self._sizes, self._pacing, self._worker, self._pool = out, sizes, pacing, worker, pool
        self._method = sizes.cut.method
        self._free_slots: deque[_Written | None] = deque([None] * sizes.slots(pacing, threads))
        self._last_write: Waits = ()
        self._counter = itertools.count()

    def add(
        self, number: int, branch: Branch, pieces: Ref | Refs, select: Select, parent: Temporary | None = None
    ) -> list[Shard]:
        """The tasks of a branch in pass `number`. It reads `pieces`, which are those of `parent` or of T^(m-1)."""
        out, reading = self._out, _Reading(self._method, select, parent)
        if branch.temporary is None:
            return [self._add_write(number, branch, pieces, reading)]
        depth, title = len(branch.unit), _title(branch.unit, self._method)
        keys = []
        for piece, cost in enumerate(branch.costs):
            waits = self._wait_for(self._free_slots.popleft())
            piece_title = f"{title} #{piece}" if len(branch.costs) > 1 else title
            node = out.node("reduce", self._index(number), piece_title, cost, self._worker, waits, depth)
            run = functools.partial(reading.reduce, branch.temporary, piece, self._sizes.slot_bytes)
            keys.append(out.graph.add(node, run, out.xs, self._pool, pieces))
        shards, made = [], out.joined(keys, reading_tasks(branch.children), self._index(number))
        for child in branch.children:
            shards += self.add(number, child, made, _contents, branch.temporary)
        written = _Written(out.name("gate", *self._index(number)), [shard.key for shard in shards])
        self._free_slots.extend([written] * len(keys))
        return shards

    def _add_write(self, number: int, branch: Branch, pieces: Ref | Refs, reading: _Reading) -> Shard:
        out, unit = self._out, branch.unit
        spans = _spans(self._method.problem, unit)
        title = _title(unit, self._method)
        node = out.node("write", self._index(number), title, branch.costs[0], self._worker, self._last_write)
        run = functools.partial(reading.write, unit, out.sink, spans, self._sizes.write_buffer_bytes)
        out.graph.add(node, run, out.xs, self._pool, pieces)
        if self._pacing.one_write:
            self._last_write = (node.key,)
        return Shard(node.key, spans, self._worker)

    def _index(self, number: int) -> tuple[int, ...]:
        if self._worker is None:
            return number, next(self._counter)
        return number, self._worker, next(self._counter)

    def _wait_for(self, written: _Written | None) -> Waits:
        if written is None:
            return ()
        if written.waits is None:
            written.waits = gate(self._out.graph, written.name, written.keys, self._worker)
        return written.waits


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
        self,
        temporary: Temporary,
        piece: int,
        buffer_bytes: int,
        xs: AlignedArrays,
        pool: Pool,
        results: list[AlignedArrays],
    ) -> AlignedArrays:
        source, allocate = Source(self.select(results), self.parent), pool.allocator("reduce", buffer_bytes)
        return AlignedArrays(self.method.reduce(temporary, piece, source, xs.content, allocate))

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
