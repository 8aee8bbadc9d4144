"""Which orbitals an active space freezes and keeps, from counts or from lists."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option, spelt

_SAME_ENERGY = 1e-3
"""In hartree. Orbitals that are degenerate, or nearly so, may come in either order."""
_FRAMES_TO_THE_USER = 3

Choice = tuple[list[int], list[int]]
"""The orbitals that a count took, and those that it passed over."""


def _is_list(value: Any) -> bool:
    return np.ndim(value) > 0


def _listed(given: Any, name: str, count: int) -> list[int]:
    numbers = [check.whole_number(number, f"each orbital of {name}", 0, count - 1) for number in given]
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"{name} names an orbital twice, in {numbers}; name each once")
    return numbers


def chosen(core: Any, active: Any, count: int) -> tuple[list[int], list[int]]:
    """The frozen and the active ones of `count` orbitals. A number in place of a list takes the first that are left."""
    named = _listed(active, "active", count) if _is_list(active) else []
    if _is_list(core):
        frozen = _listed(core, "core", count)
    else:
        left = [orbital for orbital in range(count) if orbital not in named]
        frozen = left[: check.whole_number(core, option("core"), 0, min(len(left), count - 1))]
    if both := sorted(set(frozen) & set(named)):
        raise ValueError(f"the orbitals {both} are both in core and in active; name each in one of them")
    kept = named if _is_list(active) else [orbital for orbital in range(count) if orbital not in frozen]
    if not kept:
        raise ValueError("no orbital is left active; freeze fewer, or name at least one in active")
    if active is not None and not _is_list(active):
        kept = kept[: check.whole_number(active, option("active"), 1, len(kept))]
    return frozen, kept


def choices_by_count(core: Any, active: Any, frozen: list[int], kept: list[int], count: int) -> list[Choice]:
    """What `core` and `active` chose, for each of them that is a count and leaves orbitals out."""
    empty = sorted(set(range(count)) - {*frozen, *kept})
    choices = []
    if not _is_list(core):
        choices.append((frozen, empty if _is_list(active) else kept + empty))
    if not _is_list(active):
        choices.append((kept, empty))
    return [(taken, others) for taken, others in choices if taken and others]


def warn_unless_lowest(choices: list[Choice], energies: np.ndarray, estimated: bool) -> None:
    for taken, others in choices:
        highest, lowest = max(taken, key=energies.__getitem__), min(others, key=energies.__getitem__)
        if energies[highest] > energies[lowest] + _SAME_ENERGY:
            source = "the diagonal of the Fock matrix" if estimated else "orbital_energies"
            said = (
                f"the orbitals are not in order of energy, as when a file lists them irrep by irrep: by {source}, "
                f"orbital {highest} is at {energies[highest]:.4g} and orbital {lowest} at {energies[lowest]:.4g}, "
                "counted from 0. A count takes the first orbitals, and so not the lowest; name them in lists, "
            )
            lists = "active_space(core=[0], active=[1, 2, 7])"
            how = spelt(f"as in {lists}", f"in Python, as in {lists}")
            warnings.warn(advice(said, how), stacklevel=_FRAMES_TO_THE_USER)
            return
