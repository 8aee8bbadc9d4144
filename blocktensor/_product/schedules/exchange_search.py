"""Search the schedules in which no worker has all of A, T^(m-1) or C. `exchange` emits their tasks.

They differ in how C is cut, in who reduces which rows of T^(m-1) in which pass, and in the rounds of a pass.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from blocksched.run.pacing import gate
from blocktensor._graph import memory, reblocking
from blocktensor._graph.feed import Feed, Shard
from blocktensor._product.methods.method import Method, Rows, Unit
from blocktensor._product.schedules import cutting
from blocktensor._product.schedules.exchange import Batches, Exchange, Rounds
from blocktensor._product.schedules.exchange_costs import ExchangeCosts
from blocktensor._product.schedules.schedule import Conditions, Schedule
from blocktensor._product.schedules.tasks import Tasks
from blocktensor._product.schedules.teams import Pass, Teams
from blocktensor._storage.blocks import even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

MOST_LISTED = 40_000_000
"""Of the blocks that panels need, or that C is made in. Listing more would take over a minute."""
MOST_TASKS = 300_000
"""A scheduler needs about a gigabyte and a minute for so many."""
ROUNDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
SLOTS = (1, 0.75, 0.5, 0.25)
"""Shares of the ranges of rows that a worker could hold at once. Fewer leave it room for larger rounds."""
MORE_PASSES = 2
"""Beyond the fewest. They leave slots free for teams."""
PORTIONS = (math.inf, 1.0, 0.5)
"""Of a worker's load. Smaller ones balance better, and need more copies of T^(m-1)."""
UNITS_SHARE = 0.45
"""Of a worker's spare memory, for the units that its threads are running. T^(m-1) needs as much."""
UNITS_A_THREAD = 4
"""With under half as many, a pass would end with most threads idle, so then even slow, short units are better."""
UNEQUAL = 1.1
"""Workers whose memory for each thread differs by more than this may be given work by memory, not by speed."""
OTHER_BITS = 1.5
"""A cut whose bits differ from one machine's is taken only if it is this many times faster."""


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
    firsts = sorted({portion.first for own in one for portion in own})
    count = -(-sum(first.size for first in firsts) // cutting.PASS_ROWS)
    return [tuple(firsts[start:stop]) for start, stop in even_spans(len(firsts), count)]


def _thickened(exchange: Exchange, conditions: Conditions, out: Tasks) -> list[Shard]:
    """Make C in thin blocks, and then join those."""
    thin = exchange.method.problem
    shards = exchange.emit(dataclasses.replace(out, problem=thin, sink=Sink(thin.target, thin.dtype)))
    after = gate(out.graph, out.name("gate", "thin"), [shard.key for shard in shards])
    feed = Feed(thin.target, thin.dtype, shards)
    return reblocking.emit(out.graph, f"{out.mark}-C", feed, out.sink, conditions.cluster, after)


@dataclass
class Search:
    """Schedules that are sure to be slower than one found already that moves at most `cap` bytes are passed over."""

    name: str
    method: Method
    conditions: Conditions
    limit: int
    cap: int
    streams: bool
    found: list[Schedule] = field(default_factory=list)
    rounds: dict[tuple[tuple[float, ...], int], Rounds] = field(default_factory=dict)

    @functools.cached_property
    def spare(self) -> np.ndarray:
        """About what each worker has for T^(m-1), its exchange and its units, when half of C is written."""
        conditions, problem = self.conditions, self.method.problem
        share, shards = conditions.rooms / conditions.rooms.sum(), conditions.shares * (not self.streams)
        written = memory.stored_bytes(problem.target, problem.dtype) * conditions.keeps * share
        allowed = self.limit * share - shards * (conditions.reading is not None)
        fixed = self.method.fixed_bytes + problem.matrix_bytes
        return np.minimum(conditions.rooms - shards - written / 2, allowed) - fixed

    def cuts(self) -> Iterator[tuple[Teams, Batches | None]]:
        """Ever finer. The first may come with the batches that give the same bits as on one machine."""
        method, conditions, b = self.method, self.conditions, self.method.problem.target.block_size
        fastest, p = cutting.fastest_grain(method, conditions.threads), method.everything.first.size
        if not method.split_invariant:
            units = cutting.cut(method, fastest)
            batches = cutting.into_passes(units, cutting.fastest_passes(method, units))
            yield Teams(method, units, conditions.keeps), batches
        size = min(fastest.bytes, int((self.spare / conditions.speeds)[self.spare > 0].min() * UNITS_SHARE))
        seconds = max(cutting.total_seconds(method) / (UNITS_A_THREAD * conditions.threads), cutting.LONGEST_SECONDS)
        widths = [(method, width) for width in dict.fromkeys([fastest.width, b])]
        for own, width in itertools.chain(widths, ((t, t.problem.target.block_size) for t in _thinner(method))):
            last = Rows((p - 1) // width * width, p)
            narrowest = own.unit_cost(Unit(last, Rows(0, own.problem.target.block_shape[own.problem.modes[1]])))[
                0
            ].result
            if (min(width, p) * cutting.row_bytes(method) + conditions.speeds * narrowest < self.spare).any():
                units = cutting.cut(own, cutting.Grain(width, seconds, size, cutting.FULL_SPEED_ROWS, 2 * seconds))
                yield Teams(own, units, conditions.keeps or own is not method), None

    def arrangements(self, teams: Teams, one_pass: bool) -> Iterator[tuple[list[Pass], tuple[float, ...]]]:
        """Passes, and the share of the work that each worker takes."""
        speeds, rooms, firsts = self.conditions.speeds, self.conditions.rooms.clip(1), len(teams.units)
        unequal = (rooms / speeds).max() > UNEQUAL * (rooms / speeds).min()
        fitting = (self.spare // (next(iter(teams.units)).size * cutting.row_bytes(self.method))).clip(0)
        most, seen = min(fitting.max(), 2 * -(-firsts // len(speeds)) + 1), set()
        caps = sorted({1, *(int(most * share) or 1 for share in SLOTS)}, reverse=True) if most else []
        for cap, weights in itertools.product(caps, [speeds, rooms][: 1 + unequal]):
            slots = np.ceil(fitting * cap / fitting.max()).astype(int)
            least = -(-firsts // int(slots.sum()))
            counts = range(least, 1 + (1 if one_pass else min(least + MORE_PASSES, firsts)))
            for count, portion in itertools.product(counts, PORTIONS):
                passes = teams.passes(count, slots, weights, self.spare, portion)
                if (shape := (id(weights), *(tuple(map(id, own)) for one in passes for own in one))) not in seen:
                    seen.add(shape)
                    yield passes, tuple(weights.tolist())

    def run(self) -> list[Schedule]:
        """Those that fit. Finer cuts are tried until each worker can have rows of its own."""
        for teams, batches in self.cuts():
            for passes, weights in self.arrangements(teams, one_pass=batches is not None):
                costs = ExchangeCosts(
                    self.method, self.conditions, self.streams, passes, teams.method is not self.method
                )
                for window in (1, 2) if self._fits(*costs.bounds()) else ():
                    if rounds := self._fewest_rounds(costs, weights, window):
                        self.found.append(self._schedule(teams.method, costs, batches, rounds, window))
            fine_enough = len(teams.units) >= len(self.spare) or next(iter(teams.units)).size <= cutting.TILE_ROWS
            if self.found and batches is None and fine_enough:
                break
        return self.found

    def _fits(self, peak: int, held: tuple[int, ...]) -> bool:
        return peak <= self.limit and bool((held <= self.conditions.rooms).all())

    def _fewest_rounds(self, costs: ExchangeCosts, weights: tuple[float, ...], window: int) -> Rounds | None:
        quickest = min((own.seconds for own in self.found if own.moved <= self.cap), default=math.inf)
        least = max(window * costs.fewest_rounds(self.limit), window * window)  # so that overlapping pays
        for count in (count for count in ROUNDS if count >= least):
            if costs.least_tasks(count) > MOST_TASKS / 2 or costs.least_seconds(count) > quickest:
                break
            if (weights, count) not in self.rounds:
                feed = None if self.streams else self.conditions.feed
                self.rounds[weights, count] = Rounds.of(self.method, feed, weights, count)
            if self._fits(*costs.bounds(rounds := self.rounds[weights, count], window)):
                return rounds
            if count * len(weights) >= 2 * self.method.rest.n_blocks:  # a round has half the workers idle already
                break
        return None

    def _schedule(
        self, method: Method, costs: ExchangeCosts, batches: Batches | None, rounds: Rounds, window: int
    ) -> Schedule:
        conditions, passes, count = self.conditions, costs.passes, int(rounds.numbers.max()) + 1
        batched = [batches] if batches else list(map(_in_batches, passes))
        reading, threads = (conditions.reading or 0) * self.streams, conditions.speeds.tolist()
        exchange = Exchange(method, passes, batched, rounds, window, costs.stays, threads, reading)
        emit = functools.partial(_thickened, exchange, conditions) if costs.thin else exchange.emit
        how = "read in panels by" if self.streams else "left in place on" if costs.stays else "spread over"
        how += f" the {len(threads)} workers, with T^({method.problem.source.order - 1}) exchanged"
        how += f" in {count} round{'s' * (count > 1)} a pass"
        seconds = costs.seconds(rounds, window) * (1 if method.split_invariant or batches else OTHER_BITS)
        peak, held = costs.bounds(rounds, window)
        return Schedule(self.name, how, len(passes), seconds, peak, emit, self.streams, held, costs.moved(rounds))


def schedules(name: str, method: Method, conditions: Conditions, limit: int, cap: int) -> Iterator[Schedule]:
    source = method.problem.source
    for streams in conditions.ways_to_read:
        search = Search(name, method, conditions, limit, cap, streams)
        if (search.spare > 0).any() and (streams or source.n_blocks * source.order <= MOST_LISTED):
            yield from search.run()
