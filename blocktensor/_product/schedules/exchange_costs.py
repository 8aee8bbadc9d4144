"""What an exchange costs: first its memory, which is a promise, then its traffic and a guess of its time.

Arrays have an entry for each worker, along their last axis.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from blocktensor._graph import memory, reblocking
from blocktensor._graph.costs import BYTES_PER_SECOND, TASK_SECONDS
from blocktensor._graph.reblocking import COPIES
from blocktensor._product.methods.method import Method
from blocktensor._product.schedules import cutting, schedule
from blocktensor._product.schedules.exchange import Rounds
from blocktensor._product.schedules.schedule import Conditions
from blocktensor._product.schedules.teams import Pass

UNHIDDEN = 0.5
"""Of the scheduler's time, the share that workers wait for; from simulations of 8 to 64 workers."""
STAYING_GAIN = 2
"""Terms are added in another order if A stays, so it does only if that moves this many times less."""


@dataclass(frozen=True)
class ExchangeCosts:
    """Of these passes. If `thin`, they make C in smaller blocks than `method`'s, which are then joined."""

    method: Method
    conditions: Conditions
    streams: bool
    passes: list[Pass]
    thin: bool

    @functools.cached_property
    def _row(self) -> float:
        return cutting.row_bytes(self.method)

    @functools.cached_property
    def _formed(self) -> np.ndarray:
        """The bytes of T^(m-1) in each pass."""
        return np.array([sum(r.size for r in {p.first for own in one for p in own}) * self._row for one in self.passes])

    @functools.cached_property
    def _received(self) -> np.ndarray:
        """Those that each worker reduces in each pass."""
        return (
            np.array([[sum(r.size for r in {p.first for p in own}) for own in one] for one in self.passes]) * self._row
        )

    @functools.cached_property
    def _written(self) -> np.ndarray:
        """The bytes of C that each worker holds before each pass, and after the last."""
        each = [[sum(portion.written for portion in own) for own in one] for one in self.passes]
        return np.cumsum([[0] * len(each[0]), *each], axis=0) * (self.thin or self.conditions.keeps)

    @functools.cached_property
    def _source(self) -> int:
        return memory.stored_bytes(self.method.problem.source, self.method.problem.source_dtype)

    @functools.cached_property
    def stays(self) -> bool:
        """A chunk of panels has terms on each worker, or on one for each block along the mode."""
        holders = min(len(self.conditions.cluster), self.method.problem.source.grid[self.method.problem.modes[0]])
        return not self.streams and bool(STAYING_GAIN * holders * self._formed.max() < self._source)

    def _gathered(self, rounds: Rounds, formed: float) -> np.ndarray:
        """The bytes that each chunk is sent by each other worker: blocks of A, or terms if A stays."""
        sent = (rounds.held > 0) * (rounds.fractions * formed)[:, None] if self.stays else rounds.held.copy()
        sent[np.arange(len(sent)), rounds.workers] = 0
        return sent

    # Memory

    @functools.cached_property
    def _running(self) -> np.ndarray:
        """A portion's units keep their memory for each other, so each portion counts for every thread."""
        threads = self.conditions.speeds.tolist()
        each = (
            [sum(sum(p.running[:k]) for p in own) for own, k in zip(one, threads, strict=True)] for one in self.passes
        )
        return np.array(list(each))

    @functools.cached_property
    def _forming(self) -> np.ndarray:
        method, rows = self.method, min(cutting.PASS_ROWS, self.method.everything.first.size)
        reading = schedule.reading_bytes(method.problem, self.conditions, self.streams, method.fetch_bytes)
        return self.conditions.speeds * (method.form_cost(rows, cutting.all_panels(method)).scratch + reading)

    def _in_transit(self, rounds: Rounds, window: int, number: int) -> np.ndarray:
        received, formed = self._received[number], rounds.fractions * self._formed[number]
        sent = self._gathered(rounds, self._formed[number])
        being_realigned, own_terms_and_sum = sent.max(axis=1), 2 * formed * self.stays
        gathering = sent.sum(axis=1) + np.maximum(formed, being_realigned) + own_terms_and_sum
        scattering = formed + rounds.fractions * received.sum()
        counted_twice = np.outer(rounds.fractions, received)  # by Dask, while a piece is being received
        by_round = np.zeros((rounds.numbers.max() + 1, len(received)))
        np.add.at(by_round, rounds.numbers, sent + counted_twice)
        np.add.at(by_round, (rounds.numbers, rounds.workers), np.maximum(gathering, scattering))
        return np.sort(by_round, axis=0)[-window:].sum(axis=0)

    def bounds(self, rounds: Rounds | None = None, window: int = 1) -> tuple[int, tuple[int, ...]]:
        """A schedule's `peak` and `held`. Without rounds, as if nothing were ever in transit."""
        problem, conditions, numbers = self.method.problem, self.conditions, range(len(self.passes))
        transit = [self._in_transit(rounds, window, number) for number in numbers] if rounds else 0
        # A row for each phase: the exchange of each pass, the units of each pass, and the joining of thin blocks.
        working = np.vstack([self._received + self._forming + transit, self._received + self._running])
        blocks = np.vstack([self._written[:-1], self._written[1:]])
        if self.thin:
            made = self._written[-1]
            joined, joining = reblocking.bounds(
                problem.target, problem.dtype, conditions.cluster, made, conditions.keeps
            )
            working, blocks = np.vstack([working + blocks, made + joining]), np.vstack([0 * blocks, joined])
        fixed, shares = self.method.fixed_bytes + problem.matrix_bytes, conditions.shares * (not self.streams)
        read_for_itself = shares * (conditions.reading is not None)
        peak = memory.bound((working.max(axis=0) + fixed + read_for_itself).sum())
        return peak, schedule.on_workers((working + blocks).max(axis=0) + fixed + shares, conditions)

    # Traffic and time

    def fewest_rounds(self, limit: int) -> float:
        """About how many it takes for one round to fit beside the last pass's T^(m-1)."""
        peak, held = self.bounds()
        left = min(
            float((self.conditions.rooms - held + self._running[-1] + np.diff(self._written, axis=0)[-1]).sum()), limit
        )
        panels = self.method.problem.source.order / 2 * self._source * (not self.streams and not self.stays)
        return float(2 * self._formed.max() + panels) / max(1, left) if peak <= limit else np.inf

    def _traffic(self, rounds: Rounds, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The bytes that each worker sends and receives in a pass."""
        received, sent = self._received[number], self._gathered(rounds, self._formed[number])
        share = np.bincount(rounds.workers, rounds.fractions, len(received))
        gathered = np.bincount(rounds.workers, sent.sum(axis=1), len(received))
        return sent.sum(axis=0) + share * (received.sum() - received), gathered + received * (1 - share)

    def moved(self, rounds: Rounds) -> int:
        joining = self._written[-1].sum() * self.thin * (1 - 1 / len(self.conditions.cluster))
        return int(joining + sum(self._traffic(rounds, number)[0].sum() for number in range(len(self.passes))))

    @functools.cached_property
    def _unit_seconds(self) -> float:
        threads = self.conditions.speeds
        loads = np.array([[sum(portion.load for portion in own) for own in one] for one in self.passes])
        longest = np.array(
            [[max((portion.longest for portion in own), default=0) for own in one] for one in self.passes]
        )
        ragged_end = longest / 2 * (1 - 1 / threads)
        return float(np.maximum(longest, loads / threads + ragged_end).max(axis=1).sum())

    def least_tasks(self, rounds: int) -> int:
        """Without those that send blocks of A."""
        sends = rounds * len(self.conditions.cluster) * int(np.count_nonzero(self._received))
        units = sum(len(portion.units) for one in self.passes for own in one for portion in own)
        return sends + rounds * len(self.passes) * self.conditions.threads + units

    def least_seconds(self, rounds: int) -> float:
        """What `seconds` is at least, whoever forms which panels."""
        return (self._unit_seconds + UNHIDDEN * TASK_SECONDS * self.least_tasks(rounds)) * self.conditions.threads

    def seconds(self, rounds: Rounds, window: int) -> float:
        """Times the threads."""
        method, conditions, count = self.method, self.conditions, int(rounds.numbers.max()) + 1
        share = np.bincount(rounds.workers, rounds.fractions, len(conditions.cluster))
        reading = (conditions.reading or 0) / conditions.threads
        elapsed = reading * (not self.streams) + self.thin * seconds(self._written[-1], conditions)
        for number, formed in enumerate(self._formed.tolist()):
            (sent, received), rows = self._traffic(rounds, number), round(formed / self._row)
            work = share * method.form_cost(rows, cutting.all_panels(method)).seconds + sent / BYTES_PER_SECOND
            rereading = reading * self.streams * method.problem.source.order * -(-rows // cutting.PASS_ROWS)
            shorter, longer = sorted([(work / conditions.speeds).max() + rereading, conditions.sending(sent, received)])
            elapsed += longer + shorter / (count if window > 1 else 1)  # two rounds at once hide one behind the other
            elapsed += UNHIDDEN * TASK_SECONDS * np.count_nonzero(rounds.held)
        return float(elapsed) * conditions.threads + self.least_seconds(count)


def seconds(held: np.ndarray, conditions: Conditions) -> float:
    """A guess of the time, if every block has to move. `held` are the bytes of old blocks on each worker."""
    copying = COPIES * float(held.sum()) / BYTES_PER_SECOND / conditions.threads
    return conditions.sending(held, held) + copying
