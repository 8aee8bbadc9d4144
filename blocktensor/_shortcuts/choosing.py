"""Weigh the shortcuts to a result against forming the tensor, and warn where a large one is formed after all."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from blocksched.units import format_bytes
from blocktensor._checks import TooLargeError, level_of_user
from blocktensor._graph.build import Build
from blocktensor._graph.recipes import Recipe, Stored, leading_to
from blocktensor._product.recipe import Product
from blocktensor._shortcuts.terms import as_mapping
from blocktensor._stats.statistic import Statistic

MARGIN = 1.2
"""The seconds are guesses, so a shortcut must promise to be this many times faster."""
LARGE_BYTES = 1_000_000_000
"""Forming a moment of this size takes seconds to hours, where its shortcuts take milliseconds."""
SMALL_SHARE = 0.01
"""A result is small beside a moment if it has less than this share of its size."""


class Way(NamedTuple):
    """One way to a result: a guess of its seconds on one core, and a function that adds its tasks."""

    seconds: float
    add: Callable[[Build], Any]


def making_seconds(build: Build, recipe: Recipe) -> float:
    """Of the tensor and of all that leads to it, by the recipes that this graph would use."""
    needed = leading_to(recipe, lambda own: build.chosen(own).inputs)
    return sum(build.chosen(own).seconds for own in needed)


def _fits(build: Build, way: Way) -> bool:
    try:
        way.add(build.for_trial())
    except TooLargeError:
        return False
    return True


def best_shortcut(
    build: Build,
    shortcuts: Sequence[Way],
    formed_seconds: float,
    whole: Recipe | None = None,
    may_not_fit: bool = False,
) -> int | None:
    """The position of the shortcut to take, or None to form the tensor.

    `whole` is a tensor that would then have to be held whole. Shortcuts are tried on a graph that is thrown away if
    memory is bounded, or if they `may_not_fit` even otherwise.
    """
    if not shortcuts:
        return None
    is_needed = (
        whole is not None and whole.reader is None and not isinstance(whole, Stored) and not build.can_hold(whole)
    )
    ranked = sorted(range(len(shortcuts)), key=lambda k: shortcuts[k].seconds)
    worthwhile = [k for k in ranked if is_needed or MARGIN * shortcuts[k].seconds < formed_seconds]
    for k in worthwhile:
        if not (build.is_bounded or may_not_fit) or _fits(build, shortcuts[k]):
            return k
    if whole is not None and is_needed and not build.has_room_for(whole):
        return ranked[0]  # its refusal names a limit that would do
    build.why_formed = "its shortcut does not fit in memory" if worthwhile else "that is faster than its shortcut"
    return None


def warn_of_forming(build: Build, result_bytes: int = 0) -> None:
    """For a graph that is complete and has not run."""
    for name, recipe in build.expected.items():
        is_large = isinstance(recipe, Statistic) and recipe.nbytes > max(LARGE_BYTES, result_bytes / SMALL_SHARE)
        if is_large and 2 * build.made_bytes[name] > recipe.nbytes:
            warnings.warn(
                f"all {format_bytes(recipe.nbytes)} of a lazy {name.partition('-')[0]} of shape {recipe.layout.shape} "
                f"will be computed for a small result, since {_reason(build)}. If it is needed again, persist or save "
                "it first; docs/shortcuts.md lists the calls that do without it",
                RuntimeWarning,
                stacklevel=level_of_user(),
            )


def _reason(build: Build) -> str:
    if any(isinstance(recipe, Product) and as_mapping(recipe) is None for recipe in build.expected.values()):
        return "a method or verify=True was asked for"
    return build.why_formed or "this use of it has no shortcut"
