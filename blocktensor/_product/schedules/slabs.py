"""A schedule for integrals that tasks read or unpack, which holds neither A nor T^(m-1).

If A's last group is a pair, as kl is in (ij|kl), its blocks for one block of the other modes lie back to back. They are
a *slab*. Contracting both modes of the pair needs nothing outside the slab, so one task does that while it is in cache:

    slab of A --form--> its rows of T^(m-1) --reduce--> its rows of each T^(m-2) of the pass

The write tasks of the pass follow when all slabs are done. A is read once for each pass.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.graph import Ref, Refs
from blocksched.run.pacing import Chains, Waits
from blocktensor._graph import feed, memory
from blocktensor._graph.costs import BYTES_PER_SECOND, Cost, added
from blocktensor._graph.feed import Shard
from blocktensor._graph.sharing import Load, Sharing, total_load
from blocktensor._product.methods import packed_columns
from blocktensor._product.methods.packed import Packed
from blocktensor._product.methods.packed_costs import unique_before
from blocktensor._product.methods.units import Rows, Temporary
from blocktensor._product.schedules import cutting, tasks
from blocktensor._product.schedules.branches import BranchTasks, Sizes
from blocktensor._product.schedules.cutting import Branch
from blocktensor._product.schedules.passes import Passes
from blocktensor._product.schedules.schedule import Conditions, Costs, Schedule
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._storage.alignment import LINE, AlignedArrays
from blocktensor._storage.blocks import Fetch, Range
from blocktensor._storage.pool import Pool

HELD_SHARE = 0.5
"""By default a pass holds no more of T^(m-2) than this share of |A|."""
MOST_SLABS = 20_000
"""More would be too small to outweigh the Python around each."""


def suits(method: Any, conditions: Conditions) -> bool:
    if not (isinstance(method, Packed) and method.split_invariant and method.problem.has_slabs):
        return False
    return conditions.can_stream and not conditions.remote and _n_slabs(method) <= MOST_SLABS


def _n_slabs(method: Packed) -> int:
    return method.rest.n_blocks // method.problem.source.grid[-1]


@functools.lru_cache(maxsize=16)
def _rows_before(method: Packed) -> np.ndarray:
    """Of T^(m-2), for each slab and for the end."""
    others = method.rest.without(method.rest.order - 1)
    return np.array([unique_before(others, slab) for slab in range(others.n_blocks + 1)])


def _branches(passes: Passes, number: int) -> list[Branch]:
    return [branch for first in passes.ranges[number] for branch in passes.cut.branches[first]]


def _temporaries(passes: Passes, number: int) -> list[Temporary]:
    return [branch.temporary for branch in _branches(passes, number) if branch.temporary]


@dataclass(frozen=True, eq=False)
class InSlabs(Schedule):
    passes: Passes
    sharing: Sharing
    handling_of_a = "read once for each pass, a slab at a time"

    @property
    def n_passes(self) -> int:
        return len(self.passes.ranges)

    @property
    def choices(self) -> tuple[Any, ...]:
        return self.passes.cut.limits, self.n_passes, self.sharing

    @property
    def idle_threads(self) -> int:
        return self.conditions.threads - self.sharing.threads

    def _halfway(self, number: int) -> Cost:
        """To read all slabs and to contract their pair, for one pass."""
        costs = [self.passes.forming[self.passes.widths[number]]]
        costs += [branch.reduce for branch in _branches(self.passes, number) if branch.reduce]
        work = added(*(cost.work for cost in costs))
        return Cost.of(sum(cost.flops for cost in costs), work, result=0, scratch=0)

    @functools.cached_property
    def _runs(self) -> list[Range]:
        """The slabs of each task. They have about as many rows, since each gets room for those of the longest."""
        at_once, before = self.sharing.tasks_at_once, _rows_before(self.method)
        count = math.ceil(self._halfway(0).seconds / self.passes.cut.limits.task_seconds / at_once) * at_once
        ends = np.abs(before[:, None] - np.linspace(0, before[-1], count + 1)).argmin(axis=0)
        return list(itertools.pairwise(np.unique(ends).tolist()))

    @functools.cached_property
    def _most_rows(self) -> int:
        return int(np.diff(_rows_before(self.method)[np.array(self._runs)]).max())

    @functools.cached_property
    def _piece_bytes(self) -> int:
        """Of what one task returns, in the pass that has most."""
        problem = self.method.problem
        widths = [
            sum(
                packed_columns.total(problem, own) + LINE // problem.dtype.itemsize
                for own in _temporaries(self.passes, number)
            )
            for number in range(self.n_passes)
        ]
        return self._most_rows * max(widths) * problem.dtype.itemsize

    @property
    def _slab_bytes(self) -> int:
        """What a task holds for one slab: its blocks, its part of T^(m-1), and its table."""
        method, source = self.method, self.method.problem.source
        blocks = source.n_blocks // _n_slabs(method) * source.block_entries * method.problem.source_dtype.itemsize
        rows = int(np.diff(_rows_before(method)).max())
        share = rows / _rows_before(method)[-1]
        forming = self.passes.widest
        reducing = max(
            branch.reduce.scratch for own in self.passes.cut.branches.values() for branch in own if branch.reduce
        )
        table = rows * source.shape[-1] * np.dtype(np.int32).itemsize
        reading = memory.making_bytes(source, method.problem.source_dtype) + method.finding_bytes
        return blocks + math.ceil(share * forming.result) + table + max(reading, forming.scratch, reducing)

    def work_out_costs(self) -> Costs:
        method, sizes, sharing = self.method, self.passes.sizes, self.sharing
        held, at_once = len(self._runs) * self._piece_bytes, min(sharing.tasks_at_once, len(self._runs))
        on_slabs = at_once * (self._slab_bytes + method.team_cost(sharing.team).scratch)
        write_buffers = sharing.tasks_at_once * sizes.write_buffer_bytes(sharing.team)
        fixed = method.fixed_bytes + method.problem.matrix_bytes + sizes.graph_bytes(len(self._runs), self.n_passes)
        peak = fixed + held + write_buffers + max(on_slabs, sizes.scratch_bytes(sharing))

        seconds = held / BYTES_PER_SECOND / sharing.threads  # the system clears it
        for number in range(self.n_passes):
            load = Load.of(self._halfway(number), len(self._runs))
            load = load._replace(seconds=load.seconds + (self.conditions.reading_seconds or 0))
            seconds += sharing.seconds(load, load.part(1 / load.tasks), remote=False)
            writing = total_load(sizes.load(Branch(own.first, own.writes)) for own in _branches(self.passes, number))
            seconds += sizes.seconds(writing, sharing)
        return Costs(seconds, memory.bound(peak))

    def emit(self, out: Tasks) -> list[Shard]:
        pool, window, shards = out.pool(0, None), out.window(1, "passes"), []
        branch_tasks = BranchTasks(out, self.passes.sizes, self.sharing, None, pool)
        for number in range(self.n_passes):
            pieces = self._add_runs(out, number, window.wait(), pool)
            for position, branch in enumerate(_branches(self.passes, number)):
                shards += branch_tasks.add_writes(number, branch, pieces, functools.partial(_pieces_of, position))
            window.add(branch_tasks.chains.ends())
        return shards

    def _add_runs(self, out: Tasks, number: int, after: Waits, pool: Ref) -> Refs:
        whole, chains, keys = self._halfway(number), Chains(self.sharing.tasks_at_once), []
        before = _rows_before(self.method).tolist()
        run = _Run(
            self.method,
            self.passes.ranges[number],
            _temporaries(self.passes, number),
            self._most_rows,
            self._piece_bytes,
        )
        for k, (start, stop) in enumerate(self._runs):
            share = (before[stop] - before[start]) / before[-1]
            flops = whole.flops * before[stop] // before[-1] - whole.flops * before[start] // before[-1]
            work = {rate: share * count for rate, count in whole.work.items()}
            cost = Cost.of(flops, work, self._piece_bytes, self._slab_bytes)
            node = out.node("form", (number, k), feed.label((start, stop)), cost, None, after, 2, self.sharing.team)
            node.seconds += share * (self.conditions.reading_seconds or 0)
            task = functools.partial(run.halfway, (start, stop))
            keys.append(out.graph.add(chains.shortest().append(node), task, out.xs, pool, out.feed.reader))
        return Refs(tuple(keys))


@dataclass(frozen=True)
class _Run:
    """The task for a run of slabs. Its pieces have room for `most_rows`, so that those of all runs lie alike."""

    method: Packed
    ranges: tuple[Rows, ...]
    temporaries: Sequence[Temporary]
    most_rows: int
    buffer_bytes: int

    def _new_pieces(self, slabs: Range, pool: Pool) -> list[np.ndarray]:
        dtype, before = self.method.problem.dtype, _rows_before(self.method)
        free = pool.allocator(slabs, self.buffer_bytes)(self.buffer_bytes // dtype.itemsize, dtype)
        pieces = []
        for temporary in self.temporaries:
            piece = self.method.temporary_in(free, temporary, self.most_rows)
            pieces.append(piece[..., : before[slabs[1]] - before[slabs[0]], :])
            free = free[-(-piece.nbytes // LINE) * LINE // dtype.itemsize :]
        return pieces

    @tasks.quiet
    def halfway(self, slabs: Range, xs: AlignedArrays, pool: Pool, fetch: Fetch) -> AlignedArrays:
        method, source = self.method, self.method.problem.source
        pieces, before = self._new_pieces(slabs, pool), _rows_before(method).tolist()
        panels, blocks = source.grid[-1], source.n_blocks // _n_slabs(method)
        for slab in range(*slabs):
            own_panels = (slab * panels, (slab + 1) * panels)
            formed = method.form(self.ranges, own_panels, fetch(((slab * blocks, (slab + 1) * blocks),)), xs.content)
            by_range = dict(zip(self.ranges, method.by_range(self.ranges, formed), strict=True))
            table = method.gathered_within(own_panels, slice(before[slab], before[slab + 1]))
            rows = slice(before[slab] - before[slabs[0]], before[slab + 1] - before[slabs[0]])
            for temporary, piece in zip(self.temporaries, pieces, strict=True):
                method.reduce_into(temporary, [by_range[temporary.unit[0]]], table, xs.content, piece[..., rows, :])
            del formed, by_range  # before the next slab is read
        return AlignedArrays(pieces)


def _pieces_of(position: int, results: list[AlignedArrays]) -> list[np.ndarray]:
    return [result.content[position] for result in results]


def schedules(method: Packed, conditions: Conditions, limit: float) -> Iterator[list[Schedule]]:
    """With the usual number of passes, with one, and then with ever more."""
    cut = cutting.cut(method, cutting.fastest_limits(method, conditions), conditions.kernel)
    sizes = Sizes(cut, conditions, blocks_stay=conditions.in_place)
    held = sum(branch.reduce.result for own in cut.branches.values() for branch in own if branch.reduce)
    usual, most = math.ceil(held / (HELD_SHARE * method.problem.source_bytes)), len(cut.branches)
    for count in dict.fromkeys([min(usual, most), *range(1, most + 1)]):
        if held / count <= limit or count == most:
            passes = Passes(sizes, count)
            yield [InSlabs(method, conditions, True, passes, own) for own in conditions.sharings(method)]
