"""What an exchange costs: first its memory, which is a promise, then its traffic and a guess of its time.

Arrays have an entry for each worker, along their last axis.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from blocktensor._graph import memory, reblocking
from blocktensor._graph.costs import BYTES_PER_SECOND, ROUND_TRIP_SECONDS, TASK_SECONDS
from blocktensor._graph.reblocking import COPIES
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.units import Rows, total_rows
from blocktensor._product.schedules import cutting, schedule
from blocktensor._product.schedules.branches import Pacing, Sizes, elapsed_seconds
from blocktensor._product.schedules.passes import PASS_ROWS
from blocktensor._product.schedules.rounds import Rounds
from blocktensor._product.schedules.schedule import Conditions, Costs
from blocktensor._product.schedules.teams import Pass, Portion

UNHIDDEN = 0.5
"""Of the scheduler's time, the share that workers wait for; from simulations of 8 to 64 workers."""

STAYING_GAIN = 2
"""Terms are added in another order if A stays, so it does only if that moves this many times less."""


def firsts_of(portions: list[Portion]) -> tuple[Rows, ...]:
    return tuple(sorted({portion.first for portion in portions}))


@dataclass(frozen=True, eq=False)
class Assignment:
    """An exchange but for its rounds: how C is cut, and who reduces what in each pass."""

    method: Method
    conditions: Conditions
    streams: bool
    sizes: Sizes
    pacing: Pacing
    passes: list[Pass]

    @property
    def is_thin(self) -> bool:
        """Whether C is made in smaller blocks than `method`'s, which are joined at the end."""
        return self.sizes.cut.method != self.method

    @functools.cached_property
    def _row_bytes(self) -> float:
        return cutting.row_bytes(self.method)

    def _bytes_of(self, portions: list[Portion]) -> float:
        return total_rows(firsts_of(portions)) * self._row_bytes

    @functools.cached_property
    def _formed(self) -> np.ndarray:
        """The bytes of T^(m-1) in each pass."""
        return np.array([self._bytes_of([portion for own in one for portion in own]) for one in self.passes])

    @functools.cached_property
    def _received(self) -> np.ndarray:
        """Those that each worker reduces in each pass."""
        return np.array([list(map(self._bytes_of, one)) for one in self.passes])

    @functools.cached_property
    def _sent(self) -> np.ndarray:
        """Those that are copied for sending in each pass. Workers that want the same rows fetch the same copy."""
        wanted = ({firsts_of(own): own for own in one}.values() for one in self.passes)
        return np.array([sum(map(self._bytes_of, distinct)) for distinct in wanted])

    @functools.cached_property
    def _written(self) -> np.ndarray:
        """The bytes of C that each worker holds before each pass, and after the last."""
        each = np.zeros((len(self.passes) + 1, len(self.conditions.cluster)))
        if self.is_thin or self.conditions.keeps:
            each[1:] = [[sum(portion.written_bytes for portion in own) for own in one] for one in self.passes]
        return each.cumsum(axis=0)

    @functools.cached_property
    def stays(self) -> bool:
        """Whether A does. A chunk of panels then has terms on each worker, or on one for each block along the mode."""
        problem = self.method.problem
        holders = min(len(self.conditions.cluster), problem.source.grid[problem.modes[0]])
        return not self.streams and bool(STAYING_GAIN * holders * self._formed.max() < problem.source_bytes)

    def _gathered(self, rounds: Rounds, number: int) -> np.ndarray:
        """The bytes that each chunk is sent by each other worker in a pass: blocks of A, or terms if A stays."""
        if self.stays:
            sent = np.where(rounds.held > 0, (rounds.fractions * self._formed[number])[:, None], 0)
        else:
            sent = rounds.held.copy()
        sent[np.arange(len(sent)), rounds.workers] = 0
        return sent

    # Memory

    @functools.cached_property
    def _reducing(self) -> np.ndarray:
        each = [self.sizes.working_bytes(self.pacing, threads) for threads in self.conditions.worker_threads.tolist()]
        return np.where(self._received > 0, each, 0)

    @functools.cached_property
    def _forming(self) -> np.ndarray:
        method, rows = self.method, min(PASS_ROWS, self.method.n_rows)
        reading = schedule.reading_bytes(method.problem, self.conditions, self.streams, method.fetch_bytes)
        return self.conditions.worker_threads * (method.form_cost(rows, cutting.all_panels(method)).scratch + reading)

    def _in_transit(self, rounds: Rounds, rounds_at_once: int, number: int) -> np.ndarray:
        received, gathered = self._received[number], self._gathered(rounds, number)
        formed = rounds.fractions * self._formed[number]
        being_realigned = gathered.max(axis=1)
        own_terms_and_sum = 2 * formed if self.stays else 0
        gathering = gathered.sum(axis=1) + np.maximum(formed, being_realigned) + own_terms_and_sum
        scattering = formed + rounds.fractions * self._sent[number]
        counted_twice = np.outer(rounds.fractions, received)  # by Dask, while a piece is being received
        by_round = np.zeros((rounds.count, len(received)))
        np.add.at(by_round, rounds.numbers, gathered + counted_twice)
        np.add.at(by_round, (rounds.numbers, rounds.workers), np.maximum(gathering, scattering))
        return np.sort(by_round, axis=0)[-rounds_at_once:].sum(axis=0)

    def memory_bounds(self, rounds: Rounds | None = None, rounds_at_once: int = 1) -> tuple[int, tuple[int, ...]]:
        """For all workers together, and for each. Without rounds, as if nothing were ever in transit."""
        problem, conditions, numbers = self.method.problem, self.conditions, range(len(self.passes))
        transit = [self._in_transit(rounds, rounds_at_once, number) for number in numbers] if rounds else 0
        # A row for each phase: the exchange of each pass, the reducing of each pass, and the joining of thin blocks.
        working = np.vstack([self._received + self._forming + transit, self._received + self._reducing])
        blocks_of_c = np.vstack([self._written[:-1], self._written[1:]])
        if self.is_thin:
            thin = self._written[-1]
            joined, joining = reblocking.bounds(
                problem.target, problem.dtype, conditions.cluster, thin, conditions.keeps
            )
            working = np.vstack([working + blocks_of_c, thin + joining])
            blocks_of_c = np.vstack([np.zeros_like(blocks_of_c), joined])
        tables = self.method.fixed_bytes + problem.matrix_bytes
        shards_of_a = 0 if self.streams else conditions.source_shares
        loaded = shards_of_a if conditions.can_stream else 0
        peak = memory.bound((working.max(axis=0) + tables + loaded).sum())
        return peak, schedule.on_workers((working + blocks_of_c).max(axis=0) + tables + shards_of_a, conditions)

    def fewest_rounds(self, limit: int) -> float:
        """About how many it takes for one round to fit beside the last pass's T^(m-1)."""
        peak, worker_memory = self.memory_bounds()
        if peak > limit:
            return np.inf
        not_yet_needed = self._reducing[-1] + self._written[-1] - self._written[-2]
        left = min(float((self.conditions.rooms - worker_memory + not_yet_needed).sum()), limit)
        problem = self.method.problem
        panels = 0 if self.streams or self.stays else problem.source.order / 2 * problem.source_bytes
        return float(2 * self._formed.max() + panels) / max(1, left)

    # Traffic and time

    def _traffic(self, rounds: Rounds, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The bytes that each worker sends and receives in a pass."""
        received, gathered = self._received[number], self._gathered(rounds, number)
        share = np.bincount(rounds.workers, rounds.fractions, len(received))
        blocks_in = np.bincount(rounds.workers, gathered.sum(axis=1), len(received))
        return gathered.sum(axis=0) + share * (received.sum() - received), blocks_in + received * (1 - share)

    def _bytes_moved(self, rounds: Rounds) -> int:
        joining = self._written[-1].sum() * (1 - 1 / len(self.conditions.cluster)) if self.is_thin else 0
        return int(joining + sum(self._traffic(rounds, number)[0].sum() for number in range(len(self.passes))))

    @functools.cached_property
    def _reducing_seconds(self) -> float:
        """Each pass ends with its slowest worker."""
        sizes, all_work, total = self.sizes, sum(self.sizes.cut.seconds.values()), 0.0
        threads = self.conditions.worker_threads.tolist()
        paced = {own: sizes.paced_seconds(self.pacing, own, ROUND_TRIP_SECONDS) for own in set(threads)}
        for one in self.passes:
            works = [sum(portion.seconds for portion in own) for own in one]
            paths = [
                sizes.chain_seconds + paced[own] * work / all_work for work, own in zip(works, threads, strict=True)
            ]
            total += max(map(elapsed_seconds, works, paths, threads))
        return total

    def least_tasks(self, rounds: int) -> int:
        """Without those that send blocks of A."""
        wanted = sum(len({firsts_of(own) for own in one if own}) for one in self.passes)
        sends = rounds * len(self.conditions.cluster) * wanted
        forms = rounds * len(self.passes) * self.conditions.threads
        return sends + forms + self.sizes.n_tasks

    def least_seconds(self, rounds: int) -> float:
        """What the time is at least, whoever forms which panels."""
        return self._reducing_seconds + UNHIDDEN * TASK_SECONDS * self.least_tasks(rounds)

    def _seconds(self, rounds: Rounds, rounds_at_once: int) -> float:
        method, conditions = self.method, self.conditions
        share = np.bincount(rounds.workers, rounds.fractions, len(conditions.cluster))
        reading = (conditions.reading_seconds or 0) / conditions.threads
        seconds = self.least_seconds(rounds.count) + (0 if self.streams else reading)
        if self.is_thin:
            seconds += _joining_seconds(self._written[-1], conditions)
        for number, formed in enumerate(self._formed.tolist()):
            (sent, received), rows = self._traffic(rounds, number), round(formed / self._row_bytes)
            work = share * method.form_cost(rows, cutting.all_panels(method)).seconds + sent / BYTES_PER_SECOND
            forming = (work / conditions.worker_threads).max()
            if self.streams:
                forming += reading * method.problem.source.order * -(-rows // PASS_ROWS)
            shorter, longer = sorted([forming, conditions.sending_seconds(sent, received)])
            if rounds_at_once > 1:  # then one hides behind the other, but for one round
                shorter /= rounds.count
            seconds += longer + shorter + UNHIDDEN * TASK_SECONDS * np.count_nonzero(rounds.held)
        return float(seconds)

    def costs(self, rounds: Rounds, rounds_at_once: int) -> Costs:
        bounds = self.memory_bounds(rounds, rounds_at_once)
        return Costs(self._seconds(rounds, rounds_at_once), *bounds, self._bytes_moved(rounds))


def _joining_seconds(held: np.ndarray, conditions: Conditions) -> float:
    """If every thin block has to move. `held` are their bytes on each worker."""
    copying = COPIES * float(held.sum()) / BYTES_PER_SECOND / conditions.threads
    return conditions.sending_seconds(held, held) + copying
