"""Choose the method and the schedule: the fastest that keeps to the memory limit."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

from blocksched.resources import Resources
from blocksched.units import format_bytes
from blocktensor._checks import TooLargeError, exact_bytes
from blocktensor._methods.onepass import OnePass
from blocktensor._methods.packed import Packed
from blocktensor._methods.panels import Panels
from blocktensor._methods.problem import Problem
from blocktensor._planning import cutting
from blocktensor._planning.schedule import Candidate, Schedule, Situation

METHODS = ("auto", "panels", "packed", "onepass")


def default_limit(resources: Resources, held: int) -> int:
    """A share of what is left beside `held` bytes. Dask's workers start to spill at 60%."""
    share = 0.5 if resources.remote else 0.7
    return int(max(resources.memory - held, resources.memory / 8) * share)


def check_method(problem: Problem, method: str) -> None:
    if method not in ("auto", "panels") and not problem.fully_symmetric:
        raise ValueError(f'method="{method}" needs a fully symmetric tensor; with mode groups use "panels" or "auto"')
    if method == "packed" and len(problem.modes) > 1 and not Packed.suits(problem):
        raise TooLargeError('method="packed" indexes at most 2**31 rows, too few for this tensor; use "auto"')


@functools.lru_cache(maxsize=256)
def _ranked(problem: Problem, method: str, kernel: str) -> list[tuple[float, str]]:
    """The methods to try, each with its estimated seconds, the fastest first."""
    check_method(problem, method)
    if len(problem.modes) == 1:  # the three methods are the same matrix-vector product
        return [(0.0, "panels")]
    estimates = {"panels": cutting.tree_estimate(Panels(problem))}
    if problem.fully_symmetric:
        estimates["onepass"] = cutting.onepass_estimate(OnePass(problem))
    if Packed.suits(problem):
        estimates["packed"] = cutting.tree_estimate(Packed(problem))
    return sorted((seconds, name) for name, seconds in estimates.items() if method in ("auto", name))


def _candidates(problem: Problem, name: str, situation: Situation) -> Iterator[Candidate]:
    if len(problem.modes) == 1:
        return cutting.one_mode_candidates(Panels(problem), situation)
    if name == "onepass":
        return cutting.onepass_candidates(OnePass(problem), situation)
    return cutting.tree_candidates(name, (Packed if name == "packed" else Panels)(problem), situation)


@functools.lru_cache(maxsize=32)
def _fastest(problem: Problem, name: str, situation: Situation) -> Candidate:
    first = next(_candidates(problem, name, situation))
    return Candidate(first.peak, first.seconds, functools.cache(first.build))


@functools.lru_cache(maxsize=8)
def _within(problem: Problem, method: str, situation: Situation, limit: int) -> Schedule | int:
    """The best schedule within the limit, or the least limit that has one."""
    best, least = None, math.inf
    for estimate, name in _ranked(problem, method, situation.kernel):
        if best is not None and best.seconds < estimate:
            break
        for candidate in _candidates(problem, name, situation):
            least = min(least, candidate.peak)
            if candidate.peak <= limit and (best is None or candidate.seconds < best.seconds):
                best = candidate
    return int(least) if best is None else best.build()


def schedule(problem: Problem, method: str, situation: Situation, limit: int, given: bool) -> Schedule:
    """`given` says that the limit is the user's."""
    fastest = _fastest(problem, _ranked(problem, method, situation.kernel)[0][1], situation)
    if fastest.peak <= limit:
        return fastest.build()
    found = _within(problem, method, situation, limit)
    if isinstance(found, Schedule):
        return found
    step = 10 ** max(0, len(str(found)) - 3)
    enough = format_bytes(-(-found // step) * step).replace(" ", "")
    cause = f"memory_limit is {format_bytes(limit)}" if given else f"only {format_bytes(limit)} can be spared here"
    others = [
        "a smaller block size",
        *["fewer workers"] * (situation.workers > 1),
        *['method="auto"'] * (method != "auto"),
    ]
    raise TooLargeError(
        f"this product needs at least {exact_bytes(found)} of working memory, but {cause}. "
        f'memory_limit="{enough}" would do; it may need less with {" or ".join(others)}'
    )
