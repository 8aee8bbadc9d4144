"""One pass: read each block of A once, where it lies. It wins when p is much smaller than n.

Let U hold A's stored blocks, each divided by the factorials of the repeat counts in its index. Then

    A = sum over permutations s of s(U),   so   C = sum over s of s(U x_0 X ... x_{m-1} X).

Blocks that differ only in their first index lie back to back, so together they are one matrix.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from blocktensor._graph.costs import Cost, Rate, flop_weight
from blocktensor._product.problem import FETCH_BYTES, Matrices, Problem
from blocktensor._storage.blocks import Blocks, Fetch, Range
from blocktensor._storage.layout import stored_entries
from blocktensor._storage.symmetry import permutation_sum
from blocktensor._storage.tuples import count

# From traces of the shapes of `make bench ARGS=methods`; the steps of a run and a task from `fit_time_model.py`.
FLOP = Rate.flop("one pass: flop of a thin product", 1.3)
READ = Rate.byte("one pass: byte of A, read where it lies", 0.4)
STACKED = Rate.byte("one pass: byte of a temporary, which stays in cache", 0.6)
DENSE = Rate.byte("one pass: byte of a dense share, added or copied", 1)
EXCHANGED = Rate.byte("one pass: byte of the sum, added to its transpose", 3)
RUN = Rate.step("one pass: run of blocks", 6.5)
BLOCK = Rate.step("one pass: block of C", 4)
TASK = Rate.step("one pass: task", 30)

LISTED = 1024
"""The runs or blocks whose indices are listed at a time."""
LISTED_BYTES = 512
"""For each mode of each of those, as Python integers."""


@dataclass(frozen=True)
class OnePass:
    problem: Problem
    fixed_bytes: ClassVar[int] = 0

    @property
    def dense_bytes(self) -> int:
        target = self.problem.target
        return target.shape[0] ** target.order * self.problem.dtype.itemsize

    @property
    def fetch_bytes(self) -> int:
        source, size = self.problem.source, self.problem.source_dtype.itemsize
        return min(max(FETCH_BYTES, self._run_entries * size), source.n_entries * size)

    @property
    def _run_entries(self) -> int:
        source = self.problem.source
        return source.shape[0] * source.block_size ** (source.order - 1)

    def _runs(self, blocks: Range, fetch: Fetch) -> Iterator[np.ndarray]:
        """In order, the entries of each set of blocks that differ in their first index only."""
        source = self.problem.source
        rest = source.without(0)
        ends = rest.rank(source.unrank(np.array([blocks[0], blocks[1] - 1]))[:, 1:]).tolist()
        most = self.fetch_bytes // (self._run_entries * self.problem.source_dtype.itemsize)
        step = LISTED if isinstance(fetch, Blocks) else min(LISTED, most)
        for at in range(ends[0], ends[1] + 1, step):
            later = rest.indices(at, min(at + step, ends[1] + 1))
            index = np.column_stack([np.zeros(len(later), np.int64), later])
            starts = source.rank(index)
            bounds = np.clip(np.append(starts, starts[-1] + index[-1, 1] + 1), *blocks).tolist()
            yield from fetch(((bounds[0], bounds[-1]),)).runs(tuple(itertools.pairwise(bounds)))

    def form(self, blocks: Range, fetch: Fetch, xs: Matrices) -> np.ndarray:
        """These blocks' share of U x X ... x X, dense."""
        x, runs = xs[0], self._runs(blocks, fetch)
        (p, n), b, order = x.shape, self.problem.source.block_size, self.problem.source.order

        def contract(mode: int, rank: int, above: int, repeats: int, out: np.ndarray) -> None:
            """Modes 0..mode of the blocks from `rank` on, whose next index is `above`, `repeats` times."""
            own = (
                [
                    i
                    for i in range(above + 1)
                    if blocks[0] < rank + count(i + 1, mode + 1) and rank + count(i, mode + 1) < blocks[1]
                ]
                if mode
                else range(max(0, blocks[0] - rank), min(above + 1, blocks[1] - rank))
            )
            low, high, inner = own[0] * b, min(n, (own[-1] + 1) * b), out.shape[-1]
            weighted = x[:, low:high]
            if own[-1] == above and repeats:
                weighted = weighted.copy()
                weighted[:, above * b - low :] /= repeats + 1
            if mode == 0:
                np.matmul(weighted, next(runs).reshape(high - low, inner), out=out[0])
                return
            stack = np.empty((p ** (mode - 1), p, (high - low) * inner), x.dtype)
            for i in own:
                part = stack[..., (i * b - low) * inner : ((i + 1) * b - low) * inner]
                contract(mode - 1, rank + count(i, mode + 1), i, 1 + repeats * (i == above), part)  # noqa: F821
            if inner == 1:
                np.matmul(stack.reshape(p**mode, -1), weighted.T, out=out[..., 0])
            else:
                np.matmul(weighted, stack.reshape(p**mode, -1, inner), out=out)

        result = np.empty((p ** (order - 1), p, 1), x.dtype)
        try:
            contract(order - 1, 0, self.problem.source.grid[0] - 1, 0, result)
        finally:
            del contract  # it refers to itself, which would keep the blocks until a collection
        return result.reshape((p,) * order)

    def reduce(self, shares: Sequence[np.ndarray], xs: Matrices) -> np.ndarray:
        total = shares[0].copy()
        for share in shares[1:]:
            total += share
        return total

    def write(self, total: np.ndarray, xs: Matrices, out: Blocks) -> None:
        target = self.problem.target
        dense, b = permutation_sum(total, target.groups), target.block_size
        for start in range(0, target.n_blocks, LISTED):
            index = target.indices(start, min(start + LISTED, target.n_blocks))
            for view, corner in zip(out.views(index), (index * b).tolist(), strict=True):
                view[...] = dense[tuple(slice(at, at + b) for at in corner)]

    def _entries_before(self, rank: int, round_up: bool) -> list[int]:
        """For each mode k: entries of the blocks before `rank`, counting modes k.. and each such index once."""
        source = self.problem.source
        n, b, order = source.shape[0], source.block_size, source.order
        if rank == source.n_blocks:
            return [stored_entries(n, order - k, b) for k in range(order)]
        index = source.indices(rank, rank + 1)[0].tolist()
        totals = []
        for k in range(order):
            total, size = 0, 1
            for t in reversed(range(k, order)):
                total += size * stored_entries(index[t] * b, t - k + 1, b)
                size *= min(b, n - index[t] * b)
            totals.append(total + size * (round_up and any(index[:k])))
        return totals

    def form_cost(self, blocks: Range) -> Cost:
        problem, source, size = self.problem, self.problem.source, self.problem.dtype.itemsize
        before, after = self._entries_before(blocks[0], False), self._entries_before(blocks[1], True)
        p = problem.target.shape[0]
        read = [(stop - start) * p**k for k, (start, stop) in enumerate(zip(before, after, strict=True))]
        flops = 2 * p * sum(read)
        work = {
            FLOP: flops * flop_weight(problem.dtype),
            READ: read[0] * size,
            STACKED: sum(read[1:]) * size,
            DENSE: self.dense_bytes,
            RUN: (blocks[1] - blocks[0]) * source.order / (source.grid[0] + source.order - 1),
            TASK: 1,
        }
        return Cost.of(flops, work, self.dense_bytes, self._form_bytes)

    @property
    def _form_bytes(self) -> int:
        source, p = self.problem.source, self.problem.target.shape[0]
        n, b, order = source.shape[0], source.block_size, source.order
        stacks = sum(p**k * n * b ** (order - 1 - k) for k in range(1, order))
        copied_runs = 2 * self._run_entries  # where a run lies in two shards, or has another dtype
        weighted_matrices = order * p * n
        listed = LISTED_BYTES * order * min(LISTED, source.n_blocks)
        return (stacks + copied_runs + weighted_matrices) * self.problem.dtype.itemsize + listed

    def unit_cost(self, shares: int) -> tuple[Cost, Cost]:
        target, dense = self.problem.target, self.dense_bytes
        entries, exchanges = target.shape[0] ** target.order, count(target.order - 1, 2)
        reduce = Cost.of((shares - 1) * entries, {DENSE: shares * dense}, dense, 0)
        written = target.n_entries * self.problem.dtype.itemsize
        work = {EXCHANGED: exchanges * dense, DENSE: 2 * written, BLOCK: target.n_blocks, TASK: 1.5}
        partial_sums, listed = 2 * dense, LISTED_BYTES * target.order * min(LISTED, target.n_blocks)
        return reduce, Cost.of(exchanges * entries, work, written, partial_sums + listed)
