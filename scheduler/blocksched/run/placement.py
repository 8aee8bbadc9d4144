"""Choose a worker for each piece of work. Workers are numbered from 0."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np


def deal(loads: Sequence[float], speeds: Sequence[float], most: Sequence[float] | None = None) -> list[list[int]]:
    """Deal out items, the longest first, each to the worker that would finish it soonest and has under `most` items.

    >>> deal([1, 4, 2, 1], speeds=[1, 1])
    [[1], [2, 0, 3]]
    """
    dealt: list[list[int]] = [[] for _ in speeds]
    totals = np.zeros(len(speeds))  # a full worker's is infinite, so that it is never the soonest
    if most is not None:
        totals[np.equal(most, 0)] = math.inf
    rates = np.array(speeds, float)
    for item in sorted(range(len(loads)), key=loads.__getitem__, reverse=True):
        soonest = int(((totals + loads[item]) / rates).argmin())
        dealt[soonest].append(item)
        totals[soonest] += loads[item]
        if most is not None and len(dealt[soonest]) >= most[soonest]:
            totals[soonest] = math.inf
    return dealt


def in_runs(sizes: Sequence[float], shares: Sequence[float]) -> list[int]:
    """Keep neighbours together: each worker takes one run of items, as large as its share.

    >>> in_runs([1, 1, 1, 1], shares=[3, 1])
    [0, 0, 0, 1]
    """
    # Items and shares are each laid end to end from 0 to 1. An item goes to the share in which its middle falls.
    ends = np.cumsum(sizes, dtype=float)
    bounds = np.cumsum(shares, dtype=float)
    middles = (ends - np.divide(sizes, 2)) / ends[-1]
    return np.searchsorted(bounds / bounds[-1], middles).tolist()


def nearest(held: np.ndarray, loads: Sequence[float], shares: Sequence[float]) -> list[int]:
    """Put each item on the worker that holds most of its input, ``held[item, worker]``, and is not full.

    No worker gets more than its share of the load and one item.

    >>> nearest(np.array([[0, 9], [0, 5], [1, 7], [4, 0]]), loads=[1, 1, 1, 1], shares=[1, 1])
    [1, 0, 1, 0]
    """
    room = np.multiply(shares, sum(loads) / sum(shares))
    chosen = [0] * len(loads)
    # The items that gain most from their best worker choose first.
    for item in np.argsort(-held.max(axis=1), kind="stable").tolist():
        held_with_room = np.where(room >= loads[item] / 2, held[item], 0)
        worker = int(held_with_room.argmax() if held_with_room.any() else room.argmax())
        chosen[item] = worker
        room[worker] -= loads[item]
    return chosen
