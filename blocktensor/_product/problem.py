"""What is to be multiplied, in shapes alone, and what a piece of the work costs."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from blocktensor._storage.layout import Layout

Matrices = tuple[np.ndarray, ...]
"""One C-contiguous matrix for each contracted mode, in the order of `Problem.modes`."""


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
        cls, source: Layout, rows: Mapping[int, int], block_size: int | None, source_dtype: np.dtype, dtype: np.dtype
    ) -> Problem:
        """`rows` gives the new dimension of each contracted mode."""
        shape = tuple(rows.get(k, n) for k, n in enumerate(source.shape))
        halves = (tuple(k for k in group if (k in rows) == done) for group in source.groups for done in (False, True))
        groups = tuple(sorted(half for half in halves if half))
        if len(rows) < source.order or (block_size is None and shape == source.shape):
            block_size = source.block_size
        contracted = [group for group in groups if group[0] in rows]
        if len({(len(group), source.shape[group[0]], shape[group[0]]) for group in contracted}) == 1:
            contracted.reverse()  # the same flops, but the kernels' vectors then lie along the last axis of C
        modes = tuple(k for group in contracted for k in reversed(group))
        return cls(source, Layout.of(shape, groups, block_size), modes, source_dtype, dtype)

    @property
    def fully_symmetric(self) -> bool:
        """Whether this is the paper's sttsm."""
        return len(self.source.groups) == 1 and len(self.modes) == self.source.order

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
