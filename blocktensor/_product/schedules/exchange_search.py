"""Search the schedules in which no worker has all of A, T^(m-1) or C. `exchange` emits their tasks.

They differ in how C is cut, in who reduces which rows of T^(m-1) in which pass, and in the rounds of a pass.
"""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from blocktensor._graph.sharing import ALONE, Sharing, total_load
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.units import total_rows
from blocktensor._product.schedules import cutting, passes
from blocktensor._product.schedules.branches import Sizes
from blocktensor._product.schedules.exchange import Batches, Exchange
from blocktensor._product.schedules.exchange_costs import LEAST_MEMORY, PACES, Assignment, Pace, firsts_of
from blocktensor._product.schedules.portions import Dealer, Pass
from blocktensor._product.schedules.rounds import Rounds
from blocktensor._product.schedules.schedule import Conditions, Schedule, fits
from blocktensor._storage.blocks import even_spans
from blocktensor._storage.layout import Layout

MOST_LISTED = 40_000_000
"""Of the blocks that panels need, or that C is made in. Listing more would take over a minute."""

MOST_TASKS = 300_000
"""A scheduler needs about a gigabyte and a minute for so many."""

MOST_WRITES = 4000
"""The first cut that is tried has about so many write tasks at most, since a finer one takes seconds to make."""

ROUNDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)

MORE_ROUNDS = 4
"""Of those that may fit, how many are tried for an exchange that sends once a pass. A quick search tries the last."""

PLACES = (1, 0.75, 0.5, 0.25)
"""Shares of the ranges of rows that a worker could hold at once. Fewer leave it room for larger rounds."""

MORE_PASSES = 2
"""Beyond the fewest. They leave places free for further copies of the longest ranges."""

PORTIONS = (math.inf, 1.0, 0.5)
"""Of a worker's work. Smaller ones balance better, and need more copies of T^(m-1)."""

REDUCING_SHARES = (0.45, 0.15)
"""Of a worker's spare memory, for its deeper temporaries and scratch. The second is tried if the first is too much."""

LEFT_SHARE = 1.8
"""Times that, they may take of what one range of T^(m-1) leaves."""

TEMPORARIES_HELD = 3
"""That share should have room for so many of the largest temporaries."""

UNEQUAL = 1.1
"""Workers whose memory for each thread differs by more than this may be given work by memory, not by speed."""


def _thinner(method: Method) -> Iterator[Method]:
    """The product into smaller blocks, for when C has too few block rows or they are too large for a worker."""
    problem, size = method.problem, method.problem.target.block_size
    while len(problem.modes) == problem.source.order:
        size = next((k for k in range(size // 2, 1, -1) if problem.target.block_size % k == 0), 0)
        target = Layout(problem.target.shape, problem.target.groups, size or 1)
        if not size or target.n_blocks * target.order > MOST_LISTED:
            return
        yield dataclasses.replace(method, problem=dataclasses.replace(problem, target=target))


def _in_batches(one: Pass) -> Batches:
    firsts = firsts_of([portion for own in one for portion in own])
    count = -(-total_rows(firsts) // cutting.PASS_ROWS)
    return [firsts[start:stop] for start, stop in even_spans(len(firsts), count)]


@dataclass
class ExchangeSearch:
    """Schedules that are sure to be slower than one found already with modest traffic are passed over."""

    method: Method
    conditions: Conditions
    limit: int
    modest_traffic: float
    streams: bool
    is_quick: bool
    """If so, it ends with the first that fits, and tries few cuts and rounds."""
    found: list[Schedule] = field(default_factory=list)
    rounds: dict[tuple[tuple[float, ...], int], Rounds] = field(default_factory=dict)

    @functools.cached_property
    def spare(self) -> np.ndarray:
        """About what each worker has for T^(m-1), its exchange and its other temporaries, when half of C is written."""
        conditions, problem = self.conditions, self.method.problem
        share = conditions.rooms / conditions.rooms.sum()
        shards_of_a = 0 if self.streams else conditions.source_shares
        written = problem.target_bytes * share if conditions.keeps else 0
        allowed = self.limit * share - (shards_of_a if conditions.can_stream else 0)
        tables = self.method.fixed_bytes + problem.matrix_bytes
        return np.minimum(conditions.rooms - shards_of_a - written / 2, allowed) - tables

    def run(self) -> list[Schedule]:
        """Those that fit. Narrower ranges of the first mode are tried until each worker can have one of its own."""
        method, conditions = self.method, self.conditions
        fastest = cutting.fastest_limits(method, conditions)
        if not method.split_invariant:  # first with the cut and the batches of one machine, for the same bits
            sizes = Sizes(cutting.cut(method, fastest, conditions.kernel), conditions, conditions.keeps)
            batches = passes.Passes(sizes, passes.default_pass_count(sizes.cut)).ranges
            self._try(sizes, self._sharing_within(sizes, self._least_spare * REDUCING_SHARES[0]) or ALONE, batches)
        widths = [(method, rows) for rows in dict.fromkeys([fastest.first_rows, method.problem.target.block_size])]
        thinner = ((own, own.problem.target.block_size) for own in _thinner(method))
        for own, first_rows in itertools.chain(widths, thinner):
            first_bytes = min(first_rows, method.n_rows) * cutting.row_bytes(method)
            earlier = len(self.found)
            for share in self._shares_to_try(own, first_bytes):
                self._try(*self._cut_beside(own, fastest._replace(first_rows=first_rows), first_bytes, share), None)
                if len(self.found) > earlier:
                    break
            if self.is_quick and (self.found or first_rows <= cutting.TILE_ROWS):
                break
            if self.found and (method.n_rows >= first_rows * len(self.spare) or first_rows <= cutting.TILE_ROWS):
                break
        return self.found

    def _shares_to_try(self, method: Method, first_bytes: float) -> tuple[float, ...]:
        """None where no cut can fit, since making one takes a while."""
        thin_bytes = 0 if method is self.method else method.problem.target_bytes
        if not (self.spare > first_bytes).any() or thin_bytes + first_bytes > min(
            self.limit, self.conditions.rooms.sum()
        ):
            return ()
        return REDUCING_SHARES if method is self.method and method.split_invariant else REDUCING_SHARES[:1]

    @property
    def _least_spare(self) -> float:
        return float(self.spare[self.spare > 0].min())

    def _sharing_within(self, sizes: Sizes, allowed: float) -> Sharing | None:
        """The fastest, for a worker with an even share of the branches."""
        load = total_load(sizes.loads.values()).part(1 / len(self.conditions.cluster))
        fitting = (own for own in self.conditions.sharings(self.method) if sizes.working_bytes(own) <= allowed)
        return min(fitting, key=functools.partial(sizes.seconds, load), default=None)

    def _cut_beside(
        self, method: Method, limits: cutting.Limits, first_bytes: float, share: float
    ) -> tuple[Sizes, Sharing]:
        """The fastest cut that leaves a worker room for at least one range of T^(m-1), or else the finest."""
        spare = float(self.spare[self.spare > first_bytes].min())
        allowed = share * min(spare, (spare - first_bytes) * LEFT_SHARE)
        keeps = self.conditions.keeps or method is not self.method
        room = cutting.power_of_two(allowed * math.sqrt(2))  # the nearest
        least = cutting.power_of_two(method.problem.target_bytes / MOST_WRITES)
        limits = limits._replace(temporary_bytes=min(limits.temporary_bytes, max(least, room // TEMPORARIES_HELD)))
        tried = []
        for cut in cutting.finer_cuts(method, limits, self.conditions.kernel, narrower=False):
            tried.append(sizes := Sizes(cut, self.conditions, keeps))
            if sharing := self._sharing_within(sizes, allowed):
                return sizes, sharing
            if self.is_quick:
                break
        smallest = min(tried, key=lambda sizes: sizes.working_bytes(ALONE))
        return smallest, self._sharing_within(smallest, spare - first_bytes) or ALONE

    def _try(self, sizes: Sizes, sharing: Sharing, batches: Batches | None) -> None:
        """With `batches` there is one pass."""
        method, conditions = self.method, self.conditions
        for dealt, shares in self._ways_to_deal(Dealer(sizes), one_pass=batches is not None):
            assignment = Assignment(method, conditions, self.streams, sizes, sharing, dealt)
            if not fits(*assignment.memory_bounds(), conditions, self.limit):
                continue
            batched = [batches] if batches else list(map(_in_batches, dealt))
            other_bits = batches is None and not method.split_invariant
            for pace in [LEAST_MEMORY] if self.is_quick else PACES:
                if rounds := self._fewest_rounds(assignment, shares, pace):
                    schedule = Exchange(method, conditions, self.streams, assignment, batched, rounds, pace, other_bits)
                    self.found.append(schedule)
            if self.found and self.is_quick:
                return

    def _ways_to_deal(self, dealer: Dealer, one_pass: bool) -> Iterator[tuple[list[Pass], tuple[float, ...]]]:
        """Passes, and the share of the work that each worker takes."""
        threads, rooms, n_firsts = (
            self.conditions.worker_threads,
            self.conditions.rooms.clip(1),
            len(dealer.cut.branches),
        )
        unequal = (rooms / threads).max() > UNEQUAL * (rooms / threads).min()
        fitting = (self.spare // (next(iter(dealer.cut.branches)).size * cutting.row_bytes(self.method))).clip(0)
        most, seen = min(fitting.max(), 2 * -(-n_firsts // len(threads)) + 1), set()
        most_places = sorted({1, *(int(most * share) or 1 for share in PLACES)}, reverse=True) if most else []
        for most_of_one, shares in itertools.product(most_places, [threads, rooms] if unequal else [threads]):
            places = np.ceil(fitting * most_of_one / fitting.max()).astype(int)
            fewest = -(-n_firsts // int(places.sum()))
            counts = range(fewest, 1 + (1 if one_pass else min(fewest + MORE_PASSES, n_firsts)))
            for count, portion in itertools.product(counts, PORTIONS):
                dealt = dealer.passes(count, places, shares, self.spare, portion)
                if (shape := (id(shares), *(tuple(own) for one in dealt for own in one))) not in seen:
                    seen.add(shape)
                    yield dealt, tuple(shares.tolist())

    def _fewest_rounds(self, assignment: Assignment, shares: tuple[float, ...], pace: Pace) -> Rounds | None:
        modest = (own.costs.seconds for own in self.found if own.costs.bytes_moved <= self.modest_traffic)
        quickest = min(modest, default=math.inf)
        least = assignment.fewest_rounds(self.limit, pace)
        counts = [count for count in ROUNDS if count >= least]
        too_many = 2 * self.method.rest.n_blocks / len(shares)  # a round has half the workers idle then
        counts = counts[: bisect.bisect_left(counts, too_many) + 1]
        if self.is_quick:
            counts = counts[:MORE_ROUNDS][-1:]
        elif pace.sends_once:
            counts = counts[:MORE_ROUNDS]
        for count in counts:
            if assignment.least_tasks(count, pace) > MOST_TASKS or assignment.least_seconds(count, pace) > quickest:
                break
            if (shares, count) not in self.rounds:
                feed = None if self.streams else self.conditions.feed
                self.rounds[shares, count] = Rounds.of(self.method, feed, shares, count)
            rounds = self.rounds[shares, count]
            if fits(*assignment.memory_bounds(rounds, pace), self.conditions, self.limit):
                return rounds
        return None


def schedules(
    method: Method, conditions: Conditions, limit: int, modest_traffic: float, is_quick: bool = False
) -> list[Schedule]:
    source, found = method.problem.source, []
    for streams in conditions.ways_to_read:
        search = ExchangeSearch(method, conditions, limit, modest_traffic, streams, is_quick)
        if (search.spare > 0).any() and (streams or source.n_blocks * source.order <= MOST_LISTED):
            found += search.run()
    return found
