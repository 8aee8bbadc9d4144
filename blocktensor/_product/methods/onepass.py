"""One pass: read each block of A once, where it lies. It wins when p is much smaller than n.

Let U hold A's stored blocks, each divided by the factorials of the repeat counts in its index. Then

    A = sum over permutations s of s(U),   so   C = sum over s of s(U x_0 X ... x_{m-1} X).

Blocks that differ only in their first index lie back to back, so together they are one matrix.

The stored blocks form a tree: first by their last block index, then by the one before, and so on. Each node stacks the
results of its children and contracts one mode. A task makes a part of one stack, so the cut changes no sum.
"""

from __future__ import annotations

import itertools
import math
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
DENSE = Rate.byte("one pass: byte of a task's result, made or copied", 1)
EXCHANGED = Rate.byte("one pass: byte of the sum, added to its transpose", 3)
RUN = Rate.step("one pass: run of blocks", 6.5)
BLOCK = Rate.step("one pass: block of C", 4)
TASK = Rate.step("one pass: task", 30)

LISTED = 1024
"""The runs or blocks whose indices are listed at a time."""
LISTED_BYTES = 512
"""For each mode of each of those, as Python integers."""


Path = tuple[int, ...]
"""A node of the tree: the last few indices of its blocks, from the last one down. The root has none."""


@dataclass(frozen=True)
class OnePass:
    problem: Problem
    name: ClassVar[str] = "onepass"
    fixed_bytes: ClassVar[int] = 0
    split_invariant: ClassVar[bool] = True

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.fully_symmetric and problem.source.order > 1

    def mode_of(self, path: Path) -> int:
        """The mode that a node contracts."""
        return self.problem.source.order - 1 - len(path)

    def children(self, path: Path) -> range:
        """The block indices that this mode can have."""
        return range(path[-1] + 1 if path else self.problem.source.grid[0])

    def blocks_of(self, path: Path, children: range) -> Range:
        """The ranks of the blocks below some children of a node."""
        order = self.problem.source.order
        before = sum(count(index, order - depth) for depth, index in enumerate(path))
        return before + count(children.start, order - len(path)), before + count(children.stop, order - len(path))

    def _length(self, children: range) -> int:
        """Of these blocks along a mode."""
        source = self.problem.source
        return min(source.shape[0], children.stop * source.block_size) - children.start * source.block_size

    def _inner(self, path: Path) -> int:
        """The entries of a block in the modes that are contracted above this node."""
        return math.prod(self._length(range(index, index + 1)) for index in path)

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

    def form(self, path: Path, children: range, fetch: Fetch, xs: Matrices) -> np.ndarray:
        """The part of a node's stack that comes from these children."""
        runs = self._runs(self.blocks_of(path, children), fetch)
        return self._stack(path, children, self._inner(path), runs, xs[0])

    def reduce(self, path: Path, parts: Sequence[np.ndarray], xs: Matrices) -> np.ndarray:
        """A node's result from all parts of its stack. That is its own part of its parent's stack."""
        stack, p = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1), len(xs[0])
        out = np.empty((p ** self.mode_of(path), p, self._inner(path)), stack.dtype)
        self._contract(path, stack, xs[0], out)
        return out

    def _stack(self, path: Path, children: range, inner: int, runs: Iterator[np.ndarray], x: np.ndarray) -> np.ndarray:
        mode, p, (n, *_), b = self.mode_of(path), len(x), self.problem.source.shape, self.problem.source.block_size
        stack, at = np.empty((p ** (mode - 1), p, self._length(children) * inner), x.dtype), 0
        for index in children:
            child, width = (*path, index), min(b, n - index * b) * inner
            below = next(runs) if mode == 1 else self._stack(child, range(index + 1), width, runs, x)
            self._contract(child, below, x, stack[..., at : at + width])
            at += width
        return stack

    # out[J, j, I] = sum_i w_i x[j, i] stack[J, i, I]
    def _contract(self, path: Path, stack: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """The weight w is 1, but for the block that repeats the index above it."""
        b, inner = self.problem.source.block_size, out.shape[-1]
        if path:
            x = x[:, : (path[-1] + 1) * b].copy()
            x[:, path[-1] * b :] /= path.count(path[-1]) + 1
        if inner == 1:  # not into `out`, since NumPy would choose its way of summing by the strides
            out[..., 0] = stack.reshape(len(out), -1) @ x.T
        else:
            np.matmul(x, stack.reshape(len(out), -1, inner), out=out)

    def write(self, total: np.ndarray, xs: Matrices, out: Blocks) -> None:
        target = self.problem.target
        dense, b = permutation_sum(total.reshape(target.shape), target.groups), target.block_size
        for start in range(0, target.n_blocks, LISTED):
            index = target.indices(start, min(start + LISTED, target.n_blocks))
            for view, corner in zip(out.views(index), (index * b).tolist(), strict=True):
                view[...] = dense[tuple(slice(at, at + b) for at in corner)]

    def _entries_below(self, children: range, modes: int) -> int:
        """In so many modes, of the blocks whose last index there is one of `children`."""
        b = self.problem.source.block_size
        start = children.start * b
        return stored_entries(start + self._length(children), modes, b) - stored_entries(start, modes, b)

    def form_cost(self, path: Path, children: range) -> Cost:
        problem, mode, size = self.problem, self.mode_of(path), self.problem.dtype.itemsize
        p, inner, (start, stop) = problem.target.shape[0], self._inner(path), self.blocks_of(path, children)
        # After k contractions. The last of these is the task's result.
        entries = [p**k * inner * self._entries_below(children, mode + 1 - k) for k in range(mode + 1)]
        flops = 2 * p * sum(entries[:-1])
        work = {
            FLOP: flops * flop_weight(problem.dtype),
            READ: entries[0] * size,
            STACKED: sum(entries[1:-1]) * size,
            DENSE: entries[-1] * size,
            RUN: count(children.stop, mode) - count(children.start, mode),
            TASK: 1,
        }
        return Cost.of(flops, work, entries[-1] * size, self._form_scratch(mode, children, stop - start))

    def _form_scratch(self, mode: int, children: range, blocks: int) -> int:
        source, p = self.problem.source, self.problem.target.shape[0]
        n, b, order = self._length(range(children.stop)), source.block_size, source.order
        stacks = sum(p**k * n * b ** (order - 1 - k) for k in range(1, mode))
        copied_runs = 2 * self._run_entries  # where a run lies in two shards, or has another dtype
        weighted_x_and_product = p * n + p**mode
        listed = LISTED_BYTES * order * min(LISTED, blocks)
        return (stacks + copied_runs + weighted_x_and_product) * self.problem.dtype.itemsize + listed

    def reduce_cost(self, path: Path, parts: int) -> Cost:
        p, n, size = self.problem.target.shape[0], self._length(self.children(path)), self.problem.dtype.itemsize
        result = p ** (self.mode_of(path) + 1) * self._inner(path)
        stack = result // p * n
        joined = stack if parts > 1 else 0
        work = {FLOP: 2 * n * result * flop_weight(self.problem.dtype), DENSE: (joined + result) * size, TASK: 1}
        product = result if self._inner(path) == 1 else 0
        return Cost.of(2 * n * result, work, result * size, (joined + product + p * n) * size)

    def write_cost(self) -> Cost:
        target, dense = self.problem.target, self.dense_bytes
        entries, exchanges = target.shape[0] ** target.order, count(target.order - 1, 2)
        written = self.problem.target_bytes
        work = {EXCHANGED: exchanges * dense, DENSE: 2 * written, BLOCK: target.n_blocks, TASK: 1.5}
        partial_sums, listed = 2 * dense, LISTED_BYTES * target.order * min(LISTED, target.n_blocks)
        return Cost.of(exchanges * entries, work, written, partial_sums + listed)
