"""Choose the method and the schedule: the fastest that keeps to the memory limit and fits each worker."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator

from blocktensor._advice import advice, option
from blocktensor._checks import TooLargeError
from blocktensor._graph import memory
from blocktensor._product.methods import small
from blocktensor._product.methods.method import Method
from blocktensor._product.methods.onepass import OnePass
from blocktensor._product.methods.packed import Packed
from blocktensor._product.methods.panels import Panels
from blocktensor._product.problem import Problem
from blocktensor._product.schedules import cutting, direct, exchange_search, lanes
from blocktensor._product.schedules.schedule import Conditions, Schedule

METHODS = ("auto", "panels", "packed", "onepass")
TRAFFIC_A_MODE = 2
"""Networks are often slower than the time model's, so a schedule moves at most this times m |A| if any does."""
CLEARLY_FASTER = 1.3
"""The time model is not trusted with smaller differences."""


def check_method(problem: Problem, method: str) -> None:
    """With mode groups it is for "auto" to choose the packed kernel, where that is the faster."""
    if method not in ("auto", "panels") and not problem.fully_symmetric:
        needs = advice(option("method", method), " needs a fully symmetric tensor; with mode groups use ")
        raise ValueError(advice(needs, '"auto", which works on unique entries where that is faster, or "panels"'))
    if method == "packed" and len(problem.modes) > 1 and not Packed.suits(problem):
        raise TooLargeError(
            advice(option("method", method), ' indexes at most 2**31 rows, too few for this tensor; use "auto"')
        )


def _tree(problem: Problem, name: str) -> Method:
    return (Packed if name == "packed" else Panels)(problem)


@functools.lru_cache(maxsize=256)
def ranked(problem: Problem, method: str, kernel: str) -> list[tuple[float, str]]:
    """The methods to try, each with its estimated seconds on one core, the fastest first."""
    names = ["panels", *["packed"] * Packed.suits(problem)]
    if len(problem.modes) == 1:
        rows, trees = problem.target.shape[problem.modes[0]], {name: _tree(problem, name) for name in names}
        panels = cutting.all_panels(trees["panels"])
        estimates = {
            n: t.form_cost(rows, panels).seconds + t.write_formed_cost(panels).seconds for n, t in trees.items()
        }
        method = method if method in names else "auto"  # a tensor of order 1 has no use for the others
    else:
        estimates = {name: cutting.total_seconds(_tree(problem, name)) for name in names}
        if problem.fully_symmetric:
            estimates["onepass"] = direct.onepass_seconds(OnePass(problem))
    return sorted((seconds, name) for name, seconds in estimates.items() if method in ("auto", name))


def _schedules(problem: Problem, name: str, conditions: Conditions, limit: float = math.inf) -> Iterator[Schedule]:
    """The fastest first, and all but those with an exchange."""
    if name == "onepass":
        return direct.in_one_pass(name, OnePass(problem), conditions)
    if len(problem.modes) == 1:
        return direct.in_one_mode(name, _tree(problem, name), conditions)
    in_lanes = lanes.on_each_worker if conditions.cluster else lanes.in_one_process
    return in_lanes(name, _tree(problem, name), conditions, limit)


def _peak(schedule: Schedule) -> int:
    return schedule.peak


def _seconds(schedule: Schedule) -> float:
    return schedule.seconds


@functools.lru_cache(maxsize=32)
def _fastest(problem: Problem, name: str, conditions: Conditions) -> Schedule | None:
    return next(_schedules(problem, name, conditions), None)


@functools.lru_cache(maxsize=8)
def _in_one_process(problem: Problem, method: str, conditions: Conditions, limit: int) -> Schedule | float:
    best, least = None, math.inf
    for estimate, name in ranked(problem, method, conditions.kernel):
        if best is None or estimate <= best.seconds:
            fitting, own = memory.fit(_schedules(problem, name, conditions, limit), _peak, limit)
            best, least = min(filter(None, [best, *fitting]), key=_seconds, default=None), min(least, own)
    return best or least


def _fits(schedule: Schedule, conditions: Conditions, limit: int) -> bool:
    return schedule.peak <= limit and bool((schedule.held <= conditions.rooms).all())


@functools.lru_cache(maxsize=16)
def _on_a_cluster(problem: Problem, method: str, conditions: Conditions, limit: int) -> Schedule | None:
    larger = max(memory.stored_bytes(layout, problem.dtype) for layout in (problem.source, problem.target))
    cap = TRAFFIC_A_MODE * problem.source.order * larger

    def best(schedules: Iterable[Schedule]) -> Schedule | None:
        fitting = [own for own in schedules if _fits(own, conditions, limit)]
        return min(fitting, key=lambda own: (own.moved > cap, own.seconds), default=None)

    for _, name in ranked(problem, method, conditions.kernel):
        simple = _fastest(problem, name, conditions)
        if simple is None or not _fits(simple, conditions, limit):
            simple = best(_schedules(problem, name, conditions, limit))
        spread = None
        # Two workers that copy A move it once, which no exchange beats.
        unbeaten = simple is not None and len(conditions.cluster) <= 2 and not simple.streams
        if name != "onepass" and len(problem.modes) > 1 and len(conditions.cluster) > 1 and not unbeaten:
            spread = best(exchange_search.schedules(name, _tree(problem, name), conditions, limit, cap))
        if simple is not None and spread is not None:
            if (simple.moved > cap) != (spread.moved > cap):
                return best([simple, spread])
            less, more = sorted([simple, spread], key=lambda own: own.moved)
            return more if less.seconds > CLEARLY_FASTER * more.seconds else less
        if found := simple or spread:
            return found
    return None


def schedule(problem: Problem, method: str, conditions: Conditions, limit: int) -> Schedule | float:
    """If there is none: the least limit that has one, or infinity where that is not known."""
    check_method(problem, method)
    if (cost := small.chosen(problem, method, limit)) and _fits(
        one := direct.in_one_task(problem, cost, conditions), conditions, limit
    ):
        return one
    if conditions.cluster:
        return _on_a_cluster(problem, method, conditions, limit) or math.inf
    fastest = _fastest(problem, ranked(problem, method, conditions.kernel)[0][1], conditions)
    return fastest if fastest and fastest.peak <= limit else _in_one_process(problem, method, conditions, limit)
