"""Counting and ranking sorted tuples i_0 <= ... <= i_{k-1} over range(n)."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

_LONGEST_TABLE = 1 << 20
"""Only a vector or a matrix can be much longer, and a table for each of its indices could take gigabytes."""


def count(n: int, k: int) -> int:
    return math.comb(n + k - 1, k) if k else 1


@functools.lru_cache(maxsize=256)
def counts(n: int, k: int) -> np.ndarray:
    """count(i, k) for i = 0..n. The colex rank of a tuple is sum_t counts(n, t + 1)[i_t]."""
    table = np.ones(n + 1, np.int64)
    for _ in range(k):
        table[0] = 0
        np.cumsum(table, out=table)
    table.flags.writeable = False
    return table


def rank(indices: Sequence[np.ndarray], n: int, layout: str = "colex") -> np.ndarray:
    """Rank of sorted tuples given as broadcastable arrays, one for each position."""
    if layout == "lex":  # lex is colex read backwards, on the tuple reflected end to end
        return count(n, len(indices)) - 1 - rank([n - 1 - i for i in reversed(indices)], n)
    total = np.zeros((), np.int64)
    for t in reversed(range(len(indices))):
        total = total + _count_each(indices[t], n, t + 1)
    return total


def _count_each(indices: np.ndarray, n: int, k: int) -> np.ndarray:
    """count(i, k) for each of these indices, which are at most n."""
    if n <= _LONGEST_TABLE or k > 2:
        return counts(n, k)[indices]
    wide = np.asarray(indices, np.int64)
    return wide if k == 1 else wide * (wide + 1) // 2


def unrank(ranks: np.ndarray, n: int, k: int) -> np.ndarray:
    """The tuples with these colex ranks, one in each row."""
    indices = np.empty((len(ranks), k), np.int64)
    for t in reversed(range(k)):
        table = counts(n, t + 1)
        indices[:, t] = np.searchsorted(table, ranks, side="right") - 1
        ranks = ranks - table[indices[:, t]]
    return indices


def insertion_tables(n: int, longest: int) -> list[np.ndarray]:
    """tables[k][r, i] is the colex rank of sort(I + i), for the k-tuple I of rank r."""
    tables = [np.arange(n, dtype=np.int32)[None]]
    for k in range(1, longest + 1):
        first, first_longer = counts(n, k), counts(n, k + 1).astype(np.int32)
        table = np.empty((first[n], n), np.int32)
        for top in range(n):  # the tuples that end in `top` are consecutive
            rows = table[first[top] : first[top + 1]]
            np.add(tables[-1][: len(rows), :top], first_longer[top], out=rows[:, :top])
            ranks = np.arange(first[top], first[top + 1], dtype=np.int32)
            np.add(ranks[:, None], first_longer[top:n], out=rows[:, top:])
        tables.append(table)
    return tables


def count_arrangements(index: Sequence[int]) -> int:
    """The number of distinct orderings of a tuple."""
    return math.factorial(len(index)) // math.prod(map(math.factorial, Counter(index).values()))


def arrangements(index: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Each distinct ordering of a sorted tuple, once."""
    if not index:
        yield ()
    for t, value in enumerate(index):
        if t == 0 or value != index[t - 1]:
            for rest in arrangements(index[:t] + index[t + 1 :]):
                yield (value, *rest)
