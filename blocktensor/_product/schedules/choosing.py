"""Choose the method and the schedule: the fastest that keeps to the memory limit and fits each worker.

The logger "blocktensor.plan" tells at level DEBUG what was rejected, and why.
"""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from blocksched.units import format_bytes, format_seconds
from blocktensor._advice import advice, option
from blocktensor._checks import MAX_BYTES, TooLargeError
from blocktensor._graph.costs import BYTES_PER_SECOND, FLOPS_PER_SECOND, flop_weight
from blocktensor._product.methods import small
from blocktensor._product.methods.onepass import OnePass
from blocktensor._product.methods.packed import Packed
from blocktensor._product.methods.panels import Panels
from blocktensor._product.problem import Problem
from blocktensor._product.schedules import cutting, direct, exchange_search, onepass_tree, passes, slabs
from blocktensor._product.schedules.schedule import Conditions, Schedule

METHODS = ("auto", "panels", "packed", "onepass")


TEAMS_MEMORY, THREADS_MEMORY = 2, 2.5
"""A schedule is *modest* if it keeps to this and the next. Teams need at most so many times the working memory of one
thread. Threads without teams may need the second number times that, or times |A|."""

TRAFFIC_A_MODE = 2
"""Networks are often slower than the time model's, so prefer to move at most this times m max(|A|, |C|)."""

CLEARLY_FASTER = 1.3
"""Between schedules of different kinds, the time model is not trusted with smaller differences."""

AS_FAST = 1.02
"""A schedule that is slower by no more than this is better if it needs less memory."""

READINGS, WRITINGS, NUMPY_SLOWDOWN = 2, 4, 2
"""Roughly, a product takes as long as its flops and so many copies of A and of C, and so much longer without C code."""

Search = Callable[[Any, Conditions, float], Iterator[list[Schedule]]]
"""For a method, the conditions and a limit: lists of schedules that are alike. The first list has the usual ones.

The others are fallbacks for when none of those fits.
"""

_log = logging.getLogger("blocktensor.plan")
_METHOD_CLASSES: dict[str, Any] = {kind.name: kind for kind in (Panels, Packed, OnePass)}


def check_method(problem: Problem, method: str) -> None:
    """With mode groups it is for "auto" to choose the packed kernel, where that is the faster."""
    if method not in ("auto", "panels") and not problem.fully_symmetric:
        needs = advice(option("method", method), " needs a fully symmetric tensor; with mode groups use ")
        raise ValueError(advice(needs, '"auto", which works on unique entries where that is faster, or "panels"'))
    if method == "packed" and len(problem.modes) > 1 and not Packed.suits(problem):
        raise TooLargeError(
            advice(option("method", method), ' indexes at most 2**31 rows, too few for this tensor; use "auto"')
        )


def _uncut_seconds(method: Any, kernel: str) -> float:
    if isinstance(method, OnePass):
        return onepass_tree.uncut_seconds(method)
    if len(method.problem.modes) == 1:
        panels = cutting.all_panels(method)
        return method.form_cost(method.n_rows, panels).seconds + method.write_formed_cost(panels).seconds
    return cutting.total_seconds(method, kernel)


@functools.lru_cache(maxsize=256)
def ranked(problem: Problem, wanted: str, kernel: str) -> list[tuple[float, Any]]:
    """The methods to try, each with its estimated seconds on one core, the fastest first."""
    suited = [name for name, kind in _METHOD_CLASSES.items() if kind.suits(problem)]
    names = [wanted] if wanted in suited else suited  # a tensor of order 1 has no use for some
    methods = [_METHOD_CLASSES[name](problem) for name in names]
    return sorted(((_uncut_seconds(method, kernel), method) for method in methods), key=lambda pair: pair[0])


def least_seconds(problem: Problem, kernel: str) -> float:
    """A quick guess of the time on one core, to weigh against other ways to the same tensor."""
    moved = READINGS * problem.source_bytes + WRITINGS * problem.target_bytes
    slowdown = NUMPY_SLOWDOWN if kernel == "numpy" else 1
    return slowdown * (problem.flops * flop_weight(problem.dtype) / FLOPS_PER_SECOND + moved / BYTES_PER_SECOND)


def _search_without_exchange(method: Any) -> Search:
    if isinstance(method, OnePass):
        return onepass_tree.schedules
    return direct.in_one_mode if len(method.problem.modes) == 1 else passes.schedules


def _reject(schedule: Schedule, reason: str) -> None:
    if _log.isEnabledFor(logging.DEBUG):
        what = f"{schedule.method.name}, A {schedule.handling_of_a}, {schedule.choices}"
        _log.debug("rejected %s: %s", what, reason)


@dataclass
class _Choice:
    """The best so far among the schedules that were offered."""

    limit: int
    modest_memory: float
    modest_traffic: float
    fitting: list[Schedule] = field(default_factory=list)
    least_memory: float = math.inf
    """Of all that were offered."""
    was_limited: bool = False
    """Whether none of some method's usual schedules fitted."""

    def _is_modest(self, schedule: Schedule) -> bool:
        costs = schedule.costs
        return costs.peak_memory <= self.modest_memory and costs.bytes_moved <= self.modest_traffic

    def offer(self, schedules: list[Schedule]) -> None:
        for schedule in schedules:
            peak = schedule.costs.peak_memory
            self.least_memory = min(self.least_memory, peak)
            if peak > self.limit:
                _reject(schedule, f"it needs {format_bytes(peak)}, and the limit is {format_bytes(self.limit)}")
            elif not schedule.fits(self.limit):
                _reject(schedule, f"a worker would hold {format_bytes(max(schedule.costs.worker_memory))}")
            else:
                self.fitting.append(schedule)

    def search(self, found: Iterator[list[Schedule]]) -> None:
        """If one of the usual schedules fits, is modest, and is about as fast as any, no others are looked at."""
        earlier, usual = len(self.fitting), next(found, [])
        self.offer(usual)
        fitting = self.fitting[earlier:]
        self.was_limited |= not fitting
        if fitting and not fitting[0].method.split_invariant:  # only the limit may force a cut that gives other bits
            return
        seconds = min((own.costs.seconds for own in filter(self._is_modest, usual)), default=0.0)
        if not any(own.costs.seconds <= CLEARLY_FASTER * seconds for own in filter(self._is_modest, fitting)):
            for schedules in found:
                self.offer(schedules)

    def best(self) -> Schedule | None:
        candidates = list(filter(self._is_modest, self.fitting)) or self.fitting
        if not candidates:
            return None
        seconds = min(schedule.costs.seconds for schedule in candidates)
        fast = [schedule for schedule in candidates if schedule.costs.seconds <= AS_FAST * seconds]
        return min(fast, key=lambda schedule: schedule.costs.peak_memory)

    def log_the_rest(self, chosen: Schedule) -> None:
        for schedule in self.fitting:
            if schedule is chosen:
                continue
            if self._is_modest(chosen) and not self._is_modest(schedule):
                _reject(schedule, "it needs much more memory or traffic than the chosen one")
            elif schedule.costs.seconds > chosen.costs.seconds:
                times = map(format_seconds, (schedule.costs.seconds, chosen.costs.seconds))
                _reject(schedule, "it would take {} against {}".format(*times))
            else:
                _reject(schedule, "it is not enough faster to be worth its memory or traffic")


def _modest_memory(method: Any, conditions: Conditions) -> float:
    if conditions.threads == 1 or conditions.cluster:
        return math.inf
    one_mode = len(method.problem.modes) == 1
    usual = next(_search_without_exchange(method)(method, conditions.alone, math.inf))
    least = min(own.costs.peak_memory for own in usual)
    if conditions.allows_teams and isinstance(method, Packed) and method.split_invariant and not one_mode:
        return TEAMS_MEMORY * least
    return THREADS_MEMORY * max(least, method.problem.source_bytes)


def _may_be_faster(uncut_seconds: float, best: Schedule) -> bool:
    """Than a schedule that the limit has slowed, if all threads share the work."""
    return CLEARLY_FASTER * uncut_seconds < best.costs.seconds * best.conditions.threads


def _in_slabs_as_fast_as(best: Schedule, fitting: list[Schedule]) -> list[Schedule]:
    """Those that read A only once, never hold it, and are not clearly slower."""
    if isinstance(best, slabs.InSlabs):
        return []
    in_one_pass = [own for own in fitting if isinstance(own, slabs.InSlabs) and own.n_passes == 1]
    return [own for own in in_one_pass if own.costs.seconds <= CLEARLY_FASTER * best.costs.seconds]


@functools.lru_cache(maxsize=32)
def _in_one_process(problem: Problem, wanted: str, conditions: Conditions, limit: int) -> Schedule | float:
    methods = ranked(problem, wanted, conditions.kernel)
    choice = _Choice(limit, _modest_memory(methods[0][1], conditions), math.inf)
    for uncut_seconds, method in methods:
        # Methods round differently, so a later one is tried only if the limit ruled out the usual schedules.
        best = choice.best()
        if best is not None and not (choice.was_limited and _may_be_faster(uncut_seconds, best)):
            _log.debug("rejected %s: it would take %s on one core", method.name, format_seconds(uncut_seconds))
            continue
        choice.search(_search_without_exchange(method)(method, conditions, limit))
        if slabs.suits(method, conditions):
            choice.search(slabs.schedules(method, conditions, limit))
    if (best := choice.best()) is None:
        return choice.least_memory
    best = min([best, *_in_slabs_as_fast_as(best, choice.fitting)], key=lambda schedule: schedule.costs.peak_memory)
    choice.log_the_rest(best)
    return best


def _may_exchange(method: Any, conditions: Conditions, without: Schedule | None) -> bool:
    if isinstance(method, OnePass) or len(method.problem.modes) == 1 or len(conditions.cluster) == 1:
        return False
    # Two workers that copy A move it once, which no exchange beats.
    return without is None or without.streams or len(conditions.cluster) > 2


def _better(first: Schedule, second: Schedule, modest_traffic: float) -> Schedule:
    quieter, louder = sorted([first, second], key=lambda schedule: schedule.costs.bytes_moved)
    if louder.costs.bytes_moved > modest_traffic >= quieter.costs.bytes_moved:
        return quieter
    return louder if quieter.costs.seconds > CLEARLY_FASTER * louder.costs.seconds else quieter


@functools.lru_cache(maxsize=16)
def _on_a_cluster(problem: Problem, wanted: str, conditions: Conditions, limit: int) -> Schedule | float:
    modest_traffic = TRAFFIC_A_MODE * problem.source.order * max(problem.source_bytes, problem.target_bytes)
    for _, method in ranked(problem, wanted, conditions.kernel):
        without, exchanging = _Choice(limit, math.inf, modest_traffic), _Choice(limit, math.inf, modest_traffic)
        without.search(_search_without_exchange(method)(method, conditions, limit))
        if _may_exchange(method, conditions, without.best()):
            exchanging.offer(exchange_search.schedules(method, conditions, limit, modest_traffic))
        if found := [best for best in (without.best(), exchanging.best()) if best is not None]:
            chosen = _better(found[0], found[-1], modest_traffic)
            without.log_the_rest(chosen)
            exchanging.log_the_rest(chosen)
            return chosen
    return math.inf


def surely_fits(problem: Problem, wanted: str, conditions: Conditions, limit: int) -> bool:
    """On a cluster, by a quick search that may miss a schedule which only just fits."""
    _, method = ranked(problem, wanted, conditions.kernel)[0]
    for schedules in _search_without_exchange(method)(method, conditions, limit):
        if any(own.fits(limit) for own in schedules):
            return True
    if not _may_exchange(method, conditions, None):
        return False
    return bool(exchange_search.schedules(method, conditions, limit, math.inf, is_quick=True))


def schedule(problem: Problem, method: str, conditions: Conditions, limit: int) -> Schedule | float:
    """If there is none: the least limit that has one, or infinity where that is not known."""
    check_method(problem, method)
    if cost := small.chosen(problem, method, limit):
        one_task = direct.InOneTask(Packed(problem), conditions, conditions.can_stream, cost)
        if one_task.fits(limit):
            return one_task
    if conditions.cluster:
        return _on_a_cluster(problem, method, conditions, limit)
    # The default limit wavers with the free memory. It seldom matters, and then the shape is not planned again.
    unlimited = _in_one_process(problem, method, conditions, MAX_BYTES)
    if isinstance(unlimited, Schedule) and unlimited.fits(limit):
        return unlimited
    return _in_one_process(problem, method, conditions, limit)
