"""What an exchange costs: first its memory, which is a promise, then its traffic and a guess of its time.

Arrays have an entry for each worker, along their last axis.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blocktensor._graph import memory
from blocktensor._graph.costs import BYTES_PER_SECOND, TASK_SECONDS
from blocktensor._graph.sharing import Sharing, total_load
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.units import Rows, total_rows
from blocktensor._product.schedules import cutting, schedule
from blocktensor._product.schedules.branches import Sizes
from blocktensor._product.schedules.cutting import PASS_ROWS
from blocktensor._product.schedules.joining import COPIES, joining_bounds
from blocktensor._product.schedules.portions import Pass, Portion
from blocktensor._product.schedules.rounds import Rounds
from blocktensor._product.schedules.schedule import Conditions, Costs
from blocktensor._storage.blocks import even_spans

UNHIDDEN = 0.5
"""Of the scheduler's time, the share that workers wait for; from simulations of 8 to 64 workers."""

STAYING_GAIN = 2
"""Terms are added in another order if A stays, so it does only if that moves this many times less."""


class Pace(NamedTuple):
    rounds_at_once: int
    sends_once: bool
    """Whether T^(m-1) is sent once a pass. That takes far fewer tasks than sending it each round, and more memory."""


PACES = tuple(Pace(at_once, sends_once) for sends_once in (True, False) for at_once in (1, 2))
LEAST_MEMORY = Pace(1, sends_once=False)


def firsts_of(portions: list[Portion]) -> tuple[Rows, ...]:
    return tuple(sorted({portion.first for portion in portions}))


@dataclass(frozen=True, eq=False)
class Assignment:
    """An exchange but for its rounds: how C is cut, and who reduces what in each pass."""

    method: Method
    conditions: Conditions
    streams: bool
    sizes: Sizes
    sharing: Sharing
    passes: list[Pass]

    @property
    def is_thin(self) -> bool:
        """Whether C is made in smaller blocks than `method`'s, which are joined at the end."""
        return self.sizes.cut.method != self.method

    @functools.cached_property
    def sharings(self) -> list[Sharing]:
        """For each worker."""
        return [self.sharing.on(worker.threads) for worker in self.conditions.cluster]

    @functools.cached_property
    def forming(self) -> list[Sharing]:
        """How each worker's threads share a chunk of T^(m-1): as one team, unless most of the work is reading."""
        cost = self.method.form_cost(PASS_ROWS, cutting.all_panels(self.method))
        as_a_team = not self.streams and cost.shared_seconds > cost.seconds / 2
        threads = self.conditions.worker_threads.tolist()
        return [Sharing(own, 1, 1) if as_a_team else Sharing(1, own, own) for own in threads]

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
        each = list(map(self.sizes.working_bytes, self.sharings))
        return np.where(self._received > 0, each, 0)

    @functools.cached_property
    def _forming(self) -> np.ndarray:
        method, rows = self.method, min(PASS_ROWS, self.method.n_rows)
        reading = schedule.reading_bytes(method.problem, self.conditions, self.streams, method.fetch_bytes)
        each = method.form_cost(rows, cutting.all_panels(method)).scratch + reading
        each += method.finding_bytes + method.adding_bytes(rows)
        return self.conditions.worker_threads * each + method.team_cost(self.conditions.threads_in_a_process).scratch

    def _exchanging(self, rounds: Rounds, pace: Pace, number: int) -> np.ndarray:
        """The most that each worker holds of T^(m-1) and of other workers' A, until it has received all."""
        received, gathered = self._received[number], self._gathered(rounds, number)
        formed = rounds.fractions * self._formed[number]
        being_realigned = gathered.max(axis=1)
        own_terms_and_sum = 2 * formed if self.stays else 0
        gathering = gathered.sum(axis=1) + np.maximum(formed, being_realigned) + own_terms_and_sum
        by_round = np.zeros((rounds.count, len(received)))
        np.add.at(by_round, rounds.numbers, gathered)
        if pace.sends_once:
            np.add.at(by_round, (rounds.numbers, rounds.workers), gathering)
            share = np.bincount(rounds.workers, rounds.fractions, len(received))
            formed, sent = share * self._formed[number], share * self._sent[number]
            senders = share[share > 0]
            in_a_receive = max(senders[start:stop].sum() for start, stop in even_spans(len(senders), rounds.count))
            forming = formed + np.sort(by_round, axis=0)[-pace.rounds_at_once :].sum(axis=0)
            return np.max([forming, formed + sent, sent + received * (1 + in_a_receive)], axis=0)
        scattering = formed + rounds.fractions * self._sent[number]
        counted_twice = np.outer(rounds.fractions, received)  # by Dask, while a piece is being received
        np.add.at(by_round, rounds.numbers, counted_twice)
        np.add.at(by_round, (rounds.numbers, rounds.workers), np.maximum(gathering, scattering))
        return received + np.sort(by_round, axis=0)[-pace.rounds_at_once :].sum(axis=0)

    def memory_bounds(self, rounds: Rounds | None = None, pace: Pace = PACES[0]) -> tuple[int, tuple[int, ...]]:
        """For all workers together, and for each. Without rounds, as if nothing were ever in transit."""
        problem, conditions, numbers = self.method.problem, self.conditions, range(len(self.passes))
        exchanging = [self._exchanging(rounds, pace, number) for number in numbers] if rounds else self._received
        # A row for each phase: the exchange of each pass, the reducing of each pass, and the joining of thin blocks.
        working = np.vstack([self._forming + exchanging, self._received + self._reducing])
        blocks_of_c = np.vstack([self._written[:-1], self._written[1:]])
        if self.is_thin:
            thin = self._written[-1]
            joined, joining = joining_bounds(problem.target, problem.dtype, conditions.cluster, thin, conditions.keeps)
            working = np.vstack([working + blocks_of_c, thin + joining])
            blocks_of_c = np.vstack([np.zeros_like(blocks_of_c), joined])
        tables = self.method.fixed_bytes + problem.matrix_bytes
        shards_of_a = 0 if self.streams else conditions.source_shares
        loaded = shards_of_a if conditions.can_stream else 0
        peak = memory.bound((working.max(axis=0) + tables + loaded).sum())
        return peak, schedule.on_workers((working + blocks_of_c).max(axis=0) + tables + shards_of_a, conditions)

    def fewest_rounds(self, limit: int, pace: Pace) -> float:
        """About how many it takes for one round to fit beside the last pass's T^(m-1)."""
        peak, worker_memory = self.memory_bounds()
        if peak > limit:
            return np.inf
        not_yet_needed = self._reducing[-1] + self._written[-1] - self._written[-2]
        left = min(float((self.conditions.rooms - worker_memory + not_yet_needed).sum()), limit)
        problem = self.method.problem
        panels = 0 if self.streams or self.stays else problem.source.order / 2 * problem.source_bytes
        in_rounds = panels if pace.sends_once else 2 * self._formed.max() + panels
        return pace.rounds_at_once * max(
            pace.rounds_at_once, float(in_rounds) / max(1, left)
        )  # so that overlapping pays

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
        total = 0.0
        for one in self.passes:
            loads = (total_load(portion.load for portion in own) for own in one)
            total += max(map(self.sizes.seconds, loads, self.sharings))
        return total

    def least_tasks(self, rounds: int, pace: Pace) -> int:
        """Without those that send blocks of A."""
        wanted = sum(len({firsts_of(own) for own in one if own}) for one in self.passes)
        sends = (1 if pace.sends_once else rounds) * len(self.conditions.cluster) * wanted
        forms = rounds * len(self.passes) * sum(own.tasks_at_once for own in self.forming)
        return sends + forms + self.sizes.n_tasks

    def least_seconds(self, rounds: int, pace: Pace) -> float:
        """What the time is at least, whoever forms which panels."""
        return self._reducing_seconds + UNHIDDEN * TASK_SECONDS * self.least_tasks(rounds, pace)

    def _seconds(self, rounds: Rounds, pace: Pace) -> float:
        method, conditions = self.method, self.conditions
        share = np.bincount(rounds.workers, rounds.fractions, len(conditions.cluster))
        by_round = np.zeros((rounds.count, len(share)))
        np.add.at(by_round, (rounds.numbers, rounds.workers), rounds.fractions)
        if pace.rounds_at_once > 1:  # or else each round ends with its slowest worker
            by_round = by_round.sum(axis=0, keepdims=True)
        slowest_share = (by_round / conditions.worker_threads).max(axis=1).sum()
        reading = (conditions.reading_seconds or 0) / conditions.threads
        seconds = self.least_seconds(rounds.count, pace) + (0 if self.streams else reading)
        if self.is_thin:
            seconds += _joining_seconds(self._written[-1], conditions)
        for number, formed in enumerate(self._formed.tolist()):
            (sent, received), rows = self._traffic(rounds, number), round(formed / self._row_bytes)
            forming = slowest_share * method.form_cost(rows, cutting.all_panels(method)).seconds
            forming += (sent / conditions.worker_threads).max() / BYTES_PER_SECOND
            if self.streams:
                forming += reading * method.problem.source.order * -(-rows // PASS_ROWS)
            shorter, longer = sorted([forming, conditions.sending_seconds(sent, received)])
            if pace.rounds_at_once > 1:  # then one hides behind the other, but for one round
                shorter /= rounds.count
                if pace.sends_once:  # that comes after the last round
                    shorter += conditions.sending_seconds(share * self._sent[number], self._received[number])
            seconds += longer + shorter + UNHIDDEN * TASK_SECONDS * np.count_nonzero(rounds.held)
        return float(seconds)

    def costs(self, rounds: Rounds, pace: Pace) -> Costs:
        bounds = self.memory_bounds(rounds, pace)
        return Costs(self._seconds(rounds, pace), *bounds, self._bytes_moved(rounds))


def _joining_seconds(held: np.ndarray, conditions: Conditions) -> float:
    """If every thin block has to move. `held` are their bytes on each worker."""
    copying = COPIES * float(held.sum()) / BYTES_PER_SECOND / conditions.threads
    return conditions.sending_seconds(held, held) + copying
