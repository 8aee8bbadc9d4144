"""What is to be multiplied, in shapes alone, and what a piece of the work costs."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._storage import tuples
from blocktensor._storage.layout import Layout

Matrices = tuple[np.ndarray, ...]
"""One C-contiguous matrix for each contracted mode, in the order of `Problem.modes`."""


MOST_PERMUTED = 5
"""All orders of so many groups are tried, which takes milliseconds."""

SLABS_FLOPS = 1.5
"""An order of the modes in which A can be taken slab by slab may have this many times the flops of the cheapest."""

FETCH_BYTES = 8 << 20
"""A task fetches about this much of its input at a time."""


@dataclass(frozen=True)
class Problem:
    """`modes` are contracted in this order: group by group, each from its last mode down."""

    source: Layout
    target: Layout
    modes: tuple[int, ...]
    source_dtype: np.dtype
    dtype: np.dtype

    @classmethod
    def of(
        cls,
        source: Layout,
        rows: Mapping[int, int],
        block_size: int | None,
        source_dtype: np.dtype,
        dtype: np.dtype,
        kinds: Mapping[int, Hashable] | None = None,
        is_read: bool = False,
    ) -> Problem:
        """`rows` gives the new dimension of each contracted mode.

        Modes of one group stay symmetric if they get the same matrix, or none. `kinds` tells the matrices apart, where
        a group has several. `is_read` says that tasks may read A for themselves.
        """
        shape = tuple(rows.get(k, n) for k, n in enumerate(source.shape))
        alike: dict[Hashable, list[int]] = {}
        for mode in range(source.order):
            alike.setdefault((source.group_of(mode), mode in rows, (kinds or {}).get(mode)), []).append(mode)
        groups = tuple(map(tuple, alike.values()))
        # Modes that are left alone keep their blocks. And the default would make a mode with no symmetry one block.
        if len(rows) < source.order or (block_size is None and (shape == source.shape or groups != source.groups)):
            block_size = source.block_size
        target = Layout.of(shape, groups, block_size)
        problems = [
            cls(source, target, tuple(k for group in order for k in reversed(group)), source_dtype, dtype)
            for order in _orders(source, target, [group for group in groups if group[0] in rows])
        ]
        cheapest = min(problems, key=lambda problem: problem.flops)
        if is_read and groups != source.groups:  # a few more flops may save reading A several times
            suited = [own for own in problems if own.has_slabs and own.flops <= SLABS_FLOPS * cheapest.flops]
            return min(suited, key=lambda problem: problem.flops, default=cheapest)
        return cheapest

    @property
    def has_slabs(self) -> bool:
        """Whether A's last group is a pair, which is contracted first, and before other modes."""
        pair = (self.source.order - 2, self.source.order - 1)
        return len(self.modes) > 2 and self.source.groups[-1] == pair == tuple(sorted(self.modes[:2]))

    @property
    def fully_symmetric(self) -> bool:
        """Whether this is the paper's sttsm."""
        return len(self.target.groups) == 1 and len(self.modes) == self.source.order

    @property
    def sizes(self) -> list[tuple[int, int, int]]:
        """For each contraction, the length of its sums, and the unique indices of the modes left and of those done."""
        source, target, sizes = self.source, self.target, []
        for k, mode in enumerate(self.modes):
            done = set(self.modes[: k + 1])
            rows = math.prod(tuples.count(source.shape[g[0]], len(set(g) - done)) for g in source.groups)
            columns = math.prod(tuples.count(target.shape[g[0]], len(set(g) & done)) for g in target.groups)
            sizes.append((source.shape[mode], rows, columns))
        return sizes

    @property
    def flops(self) -> int:
        """On unique entries alone."""
        return sum(2 * n * rows * columns for n, rows, columns in self.sizes)

    @functools.cached_property
    def tied(self) -> tuple[bool, ...]:
        """Whether each contracted mode is in the group of the one before, so that its index cannot be larger."""
        groups = [self.target.group_of(mode) for mode in self.modes]
        return (False, *(group == before for before, group in itertools.pairwise(groups)))

    @functools.cached_property
    def contracted_groups(self) -> list[slice]:
        """Where in `modes` each group lies."""
        starts = [k for k, tied in enumerate(self.tied) if not tied]
        return list(itertools.starmap(slice, itertools.pairwise([*starts, len(self.modes)])))

    @property
    def source_bytes(self) -> int:
        return self.source.n_entries * self.source_dtype.itemsize

    @property
    def target_bytes(self) -> int:
        return self.target.n_entries * self.dtype.itemsize

    @property
    def matrix_bytes(self) -> int:
        tops = [group[-1] for group in self.target.groups if group[-1] in self.modes]
        return sum(self.source.shape[k] * self.target.shape[k] for k in tops) * self.dtype.itemsize


def _orders(source: Layout, target: Layout, groups: list[tuple[int, ...]]) -> Iterable[Sequence[tuple[int, ...]]]:
    """Those to choose from, in which to contract these groups of the target. The first wins a tie."""
    if len({(len(group), source.shape[group[0]], target.shape[group[0]]) for group in groups}) == 1:
        groups = groups[::-1]  # the kernels' vectors then lie along the last axis of C
    if len(groups) <= MOST_PERMUTED:
        return itertools.permutations(groups)
    # This is the cheapest order for a tensor with no symmetry.
    return [groups, sorted(groups, key=lambda group: 1 / source.shape[group[0]] - 1 / target.shape[group[0]])]
