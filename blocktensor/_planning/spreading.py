"""Schedules for a cluster in which no worker has all of A, T^(m-1) or C. `exchange` emits their tasks.

They differ in how C is cut, how many rows of T^(m-1) a worker holds at once, the passes and the rounds.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blocksched.pacing import gate
from blocktensor._methods.timing import BYTES_PER_SECOND, TASK_SECONDS
from blocktensor._methods.tree import Rows, Tree
from blocktensor._planning import cutting, memory, reblocking
from blocktensor._planning.exchange import Batches, Exchange, Rounds
from blocktensor._planning.feed import Feed, Shard
from blocktensor._planning.schedule import Schedule, Situation
from blocktensor._planning.tasks import Tasks
from blocktensor._planning.teams import Pass, Teams
from blocktensor._storage.blocks import even_spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink

MOST_LISTED = 40_000_000
"""Of the blocks that panels need, or that C is made in. Listing more would take over a minute."""
MOST_TASKS = 300_000
"""A scheduler needs about a gigabyte and a minute for so many."""
ROUNDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
PORTIONS = (math.inf, 1.0, 0.5)
"""Of a worker's load. Smaller ones balance better, and need more copies of T^(m-1)."""
UNITS_SHARE = 0.45
"""Of a worker's spare memory, for the units that its threads are running."""
UNITS_A_THREAD = 4
UNHIDDEN = 0.5
"""Of the scheduler's time, the share that workers wait for; from simulations of 8 to 64 workers."""
OTHER_BITS = 1.5
"""A cut whose bits differ from one machine's is taken only if it is this many times faster."""
STAYING_GAIN = 2
"""Terms are added in another order if A stays, so it does only if that moves this many times less."""


def _thinner(method: Tree) -> Iterator[Tree]:
    """The product into smaller blocks, for when C has too few block rows or they are too large for a worker."""
    problem, b = method.problem, method.problem.target.block_size
    size = b
    while len(problem.modes) == problem.source.order:
        size = next((k for k in range(size // 2, 1, -1) if b % k == 0), 0)
        target = Layout(problem.target.shape, problem.target.groups, size or 1)
        if not size or target.n_blocks * target.order > MOST_LISTED:
            return
        yield dataclasses.replace(method, problem=dataclasses.replace(problem, target=target))


def _consecutive(firsts: list[Rows]) -> Batches:
    count = -(-sum(first.size for first in firsts) // cutting.PASS_ROWS)
    return [tuple(firsts[start:stop]) for start, stop in even_spans(len(firsts), count)]


@dataclass(frozen=True)
class Tally:
    """One pass, with an entry for each worker."""

    rows: int
    reduced: np.ndarray
    """The rows of X for which it holds T^(m-1)."""
    running: np.ndarray
    written: np.ndarray
    seconds: float
    tasks: int

    @classmethod
    def of(cls, one: Pass, threads: np.ndarray) -> Tally:
        firsts = [{portion.first for portion in own} for own in one]
        running = (  # the units of a portion keep their memory for each other
            sum(sum(portion.running[:count]) for portion in own) for own, count in zip(one, threads.tolist(), strict=True)
        )
        loads = np.array([sum(portion.load for portion in own) for own in one])
        longest = np.array([max((portion.longest for portion in own), default=0) for own in one])
        # Threads end half a task apart, on average.
        seconds = np.maximum(longest, loads / threads + longest / 2 * (1 - 1 / threads)).max()
        return cls(
            sum(first.size for first in set().union(*firsts)),
            np.array([sum(first.size for first in own) for own in firsts]),
            np.array(list(running)),
            np.array([sum(portion.written for portion in own) for own in one]),
            float(seconds),
            sum(len(portion.units) for own in one for portion in own),
        )


@dataclass(frozen=True, eq=False)
class Search:
    name: str
    method: Tree
    situation: Situation
    limit: int
    streams: bool

    @functools.cached_property
    def row(self) -> float:
        return cutting.row_bytes(self.method)

    @functools.cached_property
    def resident(self) -> np.ndarray:
        return self.situation.shares * (not self.streams)

    @functools.cached_property
    def counted(self) -> np.ndarray:
        """What `memory_limit` counts of that: blocks that the product read for itself."""
        return self.resident * (self.situation.reading is not None)

    @functools.cached_property
    def fixed(self) -> int:
        return self.method.fixed_bytes + self.method.problem.matrix_bytes

    @functools.cached_property
    def spare(self) -> np.ndarray:
        """About what each worker has for T^(m-1), its exchange and its units."""
        rooms, problem = self.situation.rooms, self.method.problem
        written = memory.stored_bytes(problem.target, problem.dtype) * self.situation.keeps * rooms / rooms.sum()
        allowed = self.limit * rooms / rooms.sum() - self.counted
        return np.minimum(rooms - self.resident - written / 2, allowed) - self.fixed

    @functools.cached_property
    def weights(self) -> list[np.ndarray]:
        """Work is shared out by speed, or by memory if that differs."""
        speeds, rooms = self.situation.speeds, self.situation.rooms.clip(1)
        return [speeds] if np.ptp(rooms / speeds) <= 0.1 * (rooms / speeds).max() else [speeds, rooms]

    @functools.cached_property
    def _rounds(self) -> dict[tuple[int, int], Rounds]:
        return {}

    def rounds(self, weighting: int, count: int) -> Rounds:
        if (weighting, count) not in self._rounds:
            feed = None if self.streams else self.situation.feed
            self._rounds[weighting, count] = Rounds.of(self.method, feed, self.weights[weighting].tolist(), count)
        return self._rounds[weighting, count]

    def cuts(self) -> Iterator[tuple[Teams, Batches | None]]:
        """Ever finer. The first may come with the batches that give the same bits as on one machine."""
        method, situation = self.method, self.situation
        fastest = cutting.fastest_grain(method, situation.threads)
        if not method.split_invariant:
            units = cutting.cut(method, fastest)
            yield (
                Teams(method, units, situation.keeps),
                cutting.into_passes(units, cutting.fastest_passes(method, units)),
            )
        b, able = method.problem.target.block_size, self.spare > 0
        size = int((self.spare / situation.speeds)[able].min() * UNITS_SHARE)
        seconds = max(cutting.total_seconds(method) / (UNITS_A_THREAD * situation.threads), cutting.LONGEST_SECONDS)
        widths = [(method, width) for width in dict.fromkeys([fastest.width, b])]
        for thin, width in itertools.chain(widths, ((t, t.problem.target.block_size) for t in _thinner(method))):
            if width * self.row < self.spare.max():
                grain = cutting.Grain(width, seconds, min(size, fastest.bytes), cutting.FULL_SPEED_ROWS)
                yield Teams(thin, cutting.cut(thin, grain), situation.keeps or thin is not method), None

    def schedules(self) -> Iterator[Schedule]:
        """Only those that fit."""
        workers, found = len(self.spare), False
        for teams, batches in self.cuts():
            width, firsts = next(iter(teams.units)).size, len(teams.units)
            fitting, seen = (self.spare // (width * self.row)).clip(0).astype(int), set()
            most = min(int(fitting.max()), 2 * -(-firsts // workers) + 1)
            for cap, weighting in itertools.product(
                {most, most * 3 // 4, most // 2, most // 4, 1}, range(len(self.weights))
            ):
                if not (slots := np.ceil(fitting * cap / max(1, fitting.max())).astype(int)).any():
                    continue
                least = -(-firsts // int(slots.sum()))
                counts = range(least, min(least + 2, firsts) + 1) if batches is None else [1] * (least == 1)
                for count, share in itertools.product(counts, PORTIONS):
                    passes = teams.passes(count, slots, self.weights[weighting], self.spare, share)
                    shape = weighting, tuple(tuple(map(id, own)) for one in passes for own in one)
                    if shape not in seen:
                        seen.add(shape)
                        for schedule in self._paced(teams, passes, batches, weighting):
                            found = True
                            yield schedule
            if found and batches is None and (firsts >= workers or width <= cutting.TILE_ROWS):
                return

    def _transit(self, rounds: Rounds, tally: Tally, stays: bool) -> tuple[np.ndarray, np.ndarray]:
        """The bytes that each worker sends for each chunk to be formed, and that it has in transit in each round."""
        chunks, formed = np.arange(len(rounds.panels)), rounds.fractions * self.row * tally.rows
        sent = (rounds.held > 0) * formed[:, None] if stays else rounds.held.copy()
        kept, sent[chunks, rounds.workers] = sent[chunks, rounds.workers] * stays * 2, 0
        gathering = sent.sum(axis=1) + kept + np.maximum(formed, sent.max(axis=1))
        scattering = formed + rounds.fractions * self.row * tally.reduced.sum()
        transit = np.zeros((rounds.numbers.max() + 1, len(self.spare)))
        # Dask counts a piece of T^(m-1) twice while it is being received.
        np.add.at(transit, rounds.numbers, sent + np.outer(rounds.fractions, tally.reduced * self.row))
        np.add.at(transit, (rounds.numbers, rounds.workers), np.maximum(gathering, scattering))
        return sent, transit

    @functools.cached_property
    def _forming(self) -> tuple[np.ndarray, float]:
        """What each worker's threads need as they form, and the seconds to form one row of X."""
        method, rows = self.method, min(cutting.PASS_ROWS, self.method.everything.first.size)
        cost = method.form_cost(rows, cutting.all_panels(method))
        reading = memory.reading_bytes(method.problem, self.situation, self.streams, method.fetch_bytes)
        return self.situation.speeds * (cost.scratch + reading), cost.seconds / rows

    def _paced(self, teams: Teams, passes: list[Pass], batches: Batches | None, weighting: int) -> Iterator[Schedule]:
        """These passes with the fewest rounds that fit, one round at a time and two."""
        situation, problem, workers = self.situation, self.method.problem, len(self.spare)
        tallies = [Tally.of(one, situation.speeds) for one in passes]
        made = np.cumsum([np.zeros(workers)] + [tally.written * teams.keeps for tally in tallies], axis=0)
        formed = np.array([tally.reduced * self.row for tally in tallies])
        # Rows of `blocks` and `working` are the phases of the run. C in thinner blocks is working memory.
        thin = teams.method is not self.method
        blocks, working = made[1:] * (not thin), formed + [tally.running for tally in tallies] + made[1:] * thin
        if thin:
            final, busy = reblocking.bounds(problem.target, problem.dtype, situation.cluster, made[-1], situation.keeps)
            blocks, working = np.vstack([blocks, final]), np.vstack([working, made[-1] + busy])
        if self._bounds(blocks, working) is None:
            return
        before = formed + self._forming[0] + made[:-1] * thin
        blocks = np.vstack([blocks, made[:-1] * (not thin)])
        source, rows = memory.stored_bytes(problem.source, problem.source_dtype), max(t.rows for t in tallies)
        stays = not self.streams and STAYING_GAIN * rows * self.row * min(workers, problem.source.grid[0]) < source
        left = (
            np.minimum(situation.rooms - self.resident - made[-2] * (not thin), self.limit) - self.fixed - before[-1]
        ).sum()
        least = (2 * rows * self.row + problem.source.order / 2 * source * (not self.streams and not stays)) / max(
            1, left
        )
        for window in (1, 2):
            for count in (c for c in ROUNDS if c >= window * max(least, 2 * window - 2) or c == 1 == window >= least):
                tasks = len(passes) * count * workers * (2 * workers + int(situation.speeds.max()))
                if tasks > MOST_TASKS:
                    break
                rounds = self.rounds(weighting, count)
                sent, transit = zip(*(self._transit(rounds, tally, stays) for tally in tallies), strict=True)
                under_way = np.array([np.sort(own, axis=0)[-window:].sum(axis=0) for own in transit])
                if bounds := self._bounds(blocks, np.vstack([working, before + under_way])):
                    seconds, moved = self._guess(rounds, tallies, sent, window)
                    seconds += thin * reblocking.seconds(made[-1], situation)
                    moved += int(thin * made[-1].sum() * (1 - 1 / workers))
                    seconds *= 1 if self.method.split_invariant or batches else OTHER_BITS
                    firsts = (sorted({portion.first for own in one for portion in own}) for one in passes)
                    batched = [batches] if batches else list(map(_consecutive, firsts))
                    reading, threads = (situation.reading or 0) * self.streams, situation.speeds.tolist()
                    exchange = Exchange(teams.method, passes, batched, rounds, window, stays, threads, reading)
                    emit = functools.partial(_thickened, exchange, situation) if thin else exchange.emit
                    how = "read in panels by" if self.streams else "left in place on" if stays else "spread over"
                    how = f"{how} the {workers} workers, with T^({problem.source.order - 1}) exchanged"
                    how += f" in {count} round{'s' * (count > 1)} a pass"
                    yield Schedule(
                        self.name, how, len(passes), seconds, bounds[0], emit, self.streams, bounds[1], moved
                    )
                    break
                if count * workers >= self.method.rest.n_blocks * 2:
                    break

    def _bounds(self, blocks: np.ndarray, working: np.ndarray) -> tuple[int, tuple[int, ...]] | None:
        """The schedule's `peak` and `held`, if they fit."""
        peak = memory.bound((working.max(axis=0) + self.fixed + self.counted).sum())
        held = memory.on_workers((blocks + working).max(axis=0) + self.fixed + self.resident, self.situation)
        return (peak, held) if peak <= self.limit and (held <= self.situation.rooms).all() else None

    def _guess(
        self, rounds: Rounds, tallies: list[Tally], sent: tuple[np.ndarray, ...], window: int
    ) -> tuple[float, int]:
        """The seconds times the threads, and the bytes moved."""
        situation, workers, count = self.situation, len(self.spare), int(rounds.numbers.max()) + 1
        share = np.bincount(rounds.workers, rounds.fractions, workers)
        reading = (situation.reading or 0) / situation.threads
        seconds, moved = reading * (not self.streams), 0.0
        for tally, blocks in zip(tallies, sent, strict=True):
            reduced = tally.reduced * self.row
            out = blocks.sum(axis=0) + share * (reduced.sum() - reduced)
            into = np.bincount(rounds.workers, blocks.sum(axis=1), workers) + reduced * (1 - share)
            forming = ((share * tally.rows * self._forming[1] + out / BYTES_PER_SECOND) / situation.speeds).max()
            forming += reading * self.streams * self.method.problem.source.order * -(-tally.rows // cutting.PASS_ROWS)
            shorter, longer = sorted([forming, situation.sending(out, into)])
            tasks = (
                np.count_nonzero(blocks) + len(rounds.panels) * np.count_nonzero(reduced) + count * situation.threads
            )
            seconds += longer + shorter / (count if window > 1 else 1) + tally.seconds
            seconds, moved = seconds + UNHIDDEN * TASK_SECONDS * (tasks + tally.tasks), moved + out.sum()
        return float(seconds * situation.threads), int(moved)


def _thickened(exchange: Exchange, situation: Situation, out: Tasks) -> list[Shard]:
    """Make C in thin blocks, and then join those."""
    thin = exchange.method.problem
    shards = exchange.emit(dataclasses.replace(out, problem=thin, sink=Sink(thin.target, thin.dtype)))
    after = gate(out.graph, out.name("gate", "thin"), [shard.key for shard in shards])
    feed = Feed(thin.target, thin.dtype, shards)
    return reblocking.emit(out.graph, f"{out.mark}-C", feed, out.sink, situation.cluster, after)


def schedules(name: str, method: Tree, situation: Situation, limit: int) -> Iterator[Schedule]:
    source = method.problem.source
    for streams in situation.ways_to_read:
        search = Search(name, method, situation, limit, streams)
        if (search.spare > 0).any() and (streams or source.n_blocks * source.order <= MOST_LISTED):
            yield from search.schedules()
