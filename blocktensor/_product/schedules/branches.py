"""The reduce and write tasks of one process: their order, the memory that they need, and their time.

The pieces of all temporaries of one depth take turns in a few buffers, the *slots*. A reduce task waits until the unit
that last had its slot is written. So all threads work on the same few units, and memory hardly grows with the threads.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from blocksched.graph import Key, Ref, Refs
from blocksched.run.pacing import Waits, gate
from blocktensor._graph import feed, memory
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
    """Each depth has slots for so many of its largest temporaries, and at least so many for each thread."""

    temporaries: float
    slots_a_thread: float
    one_write: bool = False
    """Whether write tasks run one at a time, so that only one needs scratch."""


PACINGS = (Pacing(math.inf, 0), Pacing(2, 2), Pacing(2, 1), Pacing(1, 1), Pacing(1, 0.5), Pacing(1, 0))
"""From the one that holds nothing back to the one that needs least memory."""

ONE_AT_A_TIME = Pacing(1, 0, one_write=True)


class Depth(NamedTuple):
    """The temporaries of all units with one number of ranges."""

    pieces: int
    most_pieces: int
    """Of one temporary."""
    piece_bytes: int
    scratch_bytes: int
    piece_seconds: float
    """On average."""
    most_writes: int
    """That read one temporary."""


@dataclass(frozen=True, eq=False)
class Sizes:
    """The largest of each thing in a cut. Its bounds hold for any part of the cut, in any order."""

    cut: Cut
    keeps: bool
    """Whether blocks of C stay in memory, and so do not count as working memory."""

    @functools.cached_property
    def depths(self) -> dict[int, Depth]:
        by_depth: dict[int, list[Branch]] = defaultdict(list)
        for branch in self.cut.everything:
            if branch.temporary is not None:
                by_depth[len(branch.unit)].append(branch)
        return {depth: _summed_up(branches) for depth, branches in sorted(by_depth.items())}

    @functools.cached_property
    def writes(self) -> list[Branch]:
        return [branch for branch in self.cut.everything if branch.temporary is None]

    @functools.cached_property
    def write_buffer_bytes(self) -> int:
        return max(write.costs[0].pooled for write in self.writes)

    @functools.cached_property
    def _other_write_bytes(self) -> int:
        problem = self.cut.method.problem
        costs = (write.costs[0] for write in self.writes)
        return max(memory.writing_bytes(problem.target, problem.dtype, cost, self.keeps) for cost in costs)

    @functools.cached_property
    def _write_seconds(self) -> list[float]:
        return [write.costs[0].seconds for write in self.writes]

    def slots(self, pacing: Pacing, threads: int) -> dict[int, int]:
        """For each depth."""
        found = {}
        for number, depth in self.depths.items():
            wanted = max(pacing.temporaries * depth.most_pieces, pacing.slots_a_thread * threads)
            found[number] = math.ceil(min(depth.pieces, wanted))
        return found

    def working_bytes(self, pacing: Pacing, threads: int) -> int:
        slots = self.slots(pacing, threads)
        temporaries = sum(slots[number] * depth.piece_bytes for number, depth in self.depths.items())
        reducing = min(threads, sum(slots.values()))
        writing = 1 if pacing.one_write else min(threads, len(self.writes))
        if self.depths:
            writing = min(writing, sum(slots[number] * depth.most_writes for number, depth in self.depths.items()))
        reduce_scratch = max((depth.scratch_bytes for depth in self.depths.values()), default=0)
        each_task = [reduce_scratch] * reducing + [self._other_write_bytes] * writing
        return temporaries + writing * self.write_buffer_bytes + int(memory.largest(each_task, threads))

    def graph_bytes(self, first_pieces: int) -> int:
        """`first_pieces` are those of T^(m-1)."""
        n_tasks, n_edges = self._graph_size
        reading_the_first = sum(len(top.costs) for tops in self.cut.branches.values() for top in tops)
        return memory.graph_bytes(n_tasks, n_edges + first_pieces * reading_the_first)

    @property
    def n_tasks(self) -> int:
        return self._graph_size[0]

    @functools.cached_property
    def _graph_size(self) -> tuple[int, int]:
        n_tasks = n_edges = 0
        for branch in self.cut.everything:
            n_tasks += len(branch.costs) + (1 if len(branch.children) > 1 else 0)  # with its gate
            n_edges += len(branch.costs) * sum(len(child.costs) for child in branch.children)
        return n_tasks, n_edges

    @functools.cached_property
    def chain_seconds(self) -> float:
        """From the start of a unit's first task to the end of its last, with any number of threads."""
        return sum(depth.piece_seconds for depth in self.depths.values()) + max(self._write_seconds)

    def paced_seconds(self, pacing: Pacing, threads: int, gate_seconds: float) -> float:
        """The least time that the slots allow for all of the cut: each is used by one piece after another."""
        slots, chains = self.slots(pacing, threads), [0.0]
        below = sum(self._write_seconds) / len(self.writes) + gate_seconds
        for number, depth in reversed(self.depths.items()):
            below += depth.piece_seconds
            chains.append((depth.pieces / slots[number] - 1) * below)
        if pacing.one_write:
            chains.append(sum(self._write_seconds))
        return max(chains)


def _summed_up(branches: list[Branch]) -> Depth:
    costs = [cost for branch in branches for cost in branch.costs]
    return Depth(
        pieces=len(costs),
        most_pieces=max(len(branch.costs) for branch in branches),
        piece_bytes=max(cost.result for cost in costs),
        scratch_bytes=max(cost.scratch for cost in costs),
        piece_seconds=sum(cost.seconds for cost in costs) / len(costs),
        most_writes=max(sum(1 for child in branch.children if child.temporary is None) for branch in branches),
    )


def elapsed_seconds(work: float, path: float, threads: int) -> float:
    """Between the time with no waiting and Brent's bound, which adds all of the longest path."""
    shorter, longer = sorted([work / threads, min(path, work)])
    if threads == 1:
        return work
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
        self._slots: dict[int, deque[_Written | None]] = {
            depth: deque([None] * count) for depth, count in sizes.slots(pacing, threads).items()
        }
        self._last_write: Waits = ()
        self._counter = itertools.count()

    def add(
        self, number: int, branch: Branch, pieces: Refs, select: Select, parent: Temporary | None = None
    ) -> list[Shard]:
        """The tasks of a branch in pass `number`. It reads `pieces`, which are those of `parent` or of T^(m-1)."""
        out, reading = self._out, _Reading(self._method, select, parent)
        if branch.temporary is None:
            return [self._add_write(number, branch, pieces, reading)]
        depth, title = len(branch.unit), _title(branch.unit, self._method)
        written = _Written(out.name("gate", *self._index(number)), [])
        buffer_bytes, keys = self._sizes.depths[depth].piece_bytes, []
        for piece, cost in enumerate(branch.costs):
            waits = self._wait_for(self._slots[depth].popleft())
            self._slots[depth].append(written)
            piece_title = f"{title} #{piece}" if len(branch.costs) > 1 else title
            node = out.node("reduce", self._index(number), piece_title, cost, self._worker, waits, depth)
            run = functools.partial(reading.reduce, branch.temporary, piece, buffer_bytes)
            keys.append(out.graph.add(node, run, out.xs, self._pool, pieces))
        shards = []
        for child in branch.children:
            shards += self.add(number, child, Refs(tuple(keys)), _contents, branch.temporary)
        written.keys += [shard.key for shard in shards]
        return shards

    def _add_write(self, number: int, branch: Branch, pieces: Refs, reading: _Reading) -> Shard:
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
        source, allocate = Source(self.select(results), self.parent), pool.allocator(len(temporary.unit), buffer_bytes)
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
