"""A schedule: the tasks of one product, and the order that bounds their memory.

Work comes in *passes*. A pass forms part of T^(m-1), and its units reduce that and write blocks of C.
Passes in one lane run one after another, and a lane has at most `window` units under way.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from blocktensor._methods.problem import Cost, Problem, Range
from blocktensor._storage.batches import BATCH_BYTES
from blocktensor._storage.blocks import Spans
from blocktensor._storage.sink import SHARD_BYTES

_TASK_BYTES = 6000
_EDGE_BYTES = 400


@dataclass(frozen=True)
class Situation:
    """What a schedule depends on besides the shapes.

    `reading` is the seconds to read or make all of A, if tasks can do that themselves, else None.
    `writing` says that C's blocks leave the task, for a file or the caller, and are not kept in place.
    """

    workers: int
    processes: int
    reading: float | None
    writing: bool
    kernel: str


@dataclass(frozen=True)
class Form:
    run: Callable[..., Any]
    blocks: Range
    cost: Cost


@dataclass(frozen=True)
class Branch:
    """A reduce, if there is one, and the write that follows it."""

    label: str
    reduce: Callable[..., Any] | None
    write: Callable[..., None]
    spans: Spans
    reduce_cost: Cost
    write_cost: Cost

    @property
    def seconds(self) -> float:
        return self.reduce_cost.seconds + self.write_cost.seconds


@dataclass(frozen=True)
class Pass:
    forms: tuple[Form, ...]
    branches: tuple[Branch, ...]
    lane: int


@dataclass(frozen=True)
class Pace:
    """How much is under way at once. A `window` of None needs no gates within a pass."""

    lanes: int
    window: int | None
    streaming: bool


@dataclass(frozen=True, eq=False)
class Schedule:
    method: str
    problem: Problem
    situation: Situation
    pace: Pace
    passes: tuple[Pass, ...]
    reads: Callable[[Range], Spans]
    """At least the blocks of A that a form task needs."""
    peak: int
    signature: str
    """Differs between schedules of one problem whose tasks differ."""

    @property
    def flops(self) -> int:
        forms = sum(form.cost.flops for one in self.passes for form in one.forms)
        return forms + sum(b.reduce_cost.flops + b.write_cost.flops for one in self.passes for b in one.branches)


@dataclass(frozen=True)
class Candidate:
    """A schedule that is costed but not built."""

    peak: int
    seconds: float
    build: Callable[[], Schedule]


def peak_memory(
    problem: Problem,
    situation: Situation,
    pace: Pace,
    *,
    form: Cost,
    forms: int,
    units: Sequence[Sequence[tuple[Cost, Cost]]],
    fetch_bytes: int,
    fixed_bytes: int = 0,
) -> int:
    """A bound on working memory. `form` is all `forms` tasks of the widest pass; `units` has a list for each pass."""
    workers, hosts = situation.workers, max(1, situation.processes)
    source = problem.source.n_entries * problem.source_dtype.itemsize
    fetching = held = 0
    if situation.reading is not None:  # making blocks takes temporaries, and a file's are padded
        fetching = min(BATCH_BYTES, 16 * source) + 2 * problem.source.block_entries * problem.source_dtype.itemsize
        fetching, held = (fetching + 2 * fetch_bytes, 0) if pace.streaming else (fetching, source * hosts)
    forming = min(workers, forms * pace.lanes) * (form.scratch + fetching)

    def under_way(costs: Sequence[tuple[Cost, Cost]]) -> int:
        alive = min(len(costs), pace.window or len(costs))
        reduced = sorted((reduce.result for reduce, _ in costs), reverse=True)[:alive]
        running = sorted((max(r.scratch, _writing_bytes(problem, situation, w)) for r, w in costs), reverse=True)
        return sum(reduced) * (1 + (hosts > pace.lanes)) + sum(running[: min(alive, workers)])

    reducing = sum(sorted(map(under_way, units), reverse=True)[: pace.lanes])
    # On a cluster, each worker of a lane comes to hold that lane's T^(m-1).
    formed = (form.result + 64 * forms) * max(hosts, pace.lanes)
    graph = sum(_TASK_BYTES * (forms + 2 * len(costs)) + _EDGE_BYTES * forms * len(costs) for costs in units)
    busy = max(forming, reducing) if pace.lanes == 1 else forming + reducing
    total = (fixed_bytes + problem.matrix_bytes) * hosts + held + formed + busy + graph
    return int(total * 1.03) + (96 << 10)


def _writing_bytes(problem: Problem, situation: Situation, write: Cost) -> int:
    block = problem.target.block_entries * problem.dtype.itemsize
    lookups = 64 * (problem.target.order + 2) * (write.result // block + 1)
    mirroring = min(BATCH_BYTES, 3 * write.result + lookups) + write.result // 8 * (block > BATCH_BYTES)
    if not situation.writing:
        return max(write.scratch, mirroring)
    return write.result + max(write.scratch, mirroring, 4 * max(block, min(write.result, SHARD_BYTES // 4)))
