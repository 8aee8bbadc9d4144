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
    totals = np.array([0.0 if most is None or most[k] else math.inf for k in range(len(speeds))])
    rates = np.array(speeds, float)
    for item in sorted(range(len(loads)), key=loads.__getitem__, reverse=True):
        soonest = int(((totals + loads[item]) / rates).argmin())
        dealt[soonest].append(item)
        totals[soonest] += math.inf if most is not None and len(dealt[soonest]) >= most[soonest] else loads[item]
    return dealt


def in_runs(sizes: Sequence[float], shares: Sequence[float]) -> list[int]:
    """Keep neighbours together: each worker takes one run of items, as large as its share.

    >>> in_runs([1, 1, 1, 1], shares=[3, 1])
    [0, 0, 0, 1]
    """
    ends, bounds = np.cumsum(sizes, dtype=float), np.cumsum(shares, dtype=float)
    middles = (ends - np.divide(sizes, 2)) / ends[-1]
    return np.searchsorted(bounds / bounds[-1], middles).tolist()


def nearest(held: np.ndarray, loads: Sequence[float], shares: Sequence[float]) -> list[int]:
    """Put each item on the worker that holds most of its input, ``held[item, worker]``, and is not full.

    No worker gets more than its share of the load and one item.

    >>> nearest(np.array([[0, 9], [0, 5], [1, 7], [4, 0]]), loads=[1, 1, 1, 1], shares=[1, 1])
    [1, 0, 1, 0]
    """
    left = np.multiply(shares, sum(loads) / sum(shares))
    chosen = [0] * len(loads)
    for item in np.argsort(-held.max(axis=1), kind="stable").tolist():
        pull = np.where(left >= loads[item] / 2, held[item], 0)
        chosen[item] = worker = int(pull.argmax() if pull.any() else left.argmax())
        left[worker] -= loads[item]
    return chosen
