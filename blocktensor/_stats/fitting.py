"""How large the tasks of a moment or a cumulant may be, for a memory limit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._stats import summing
from blocktensor._stats.cumulants import bytes_of_terms
from blocktensor._stats.dask_samples import Pieces
from blocktensor._stats.samples import WithoutColumn
from blocktensor._storage.batches import BATCH_ENTRIES, BATCH_SIZES, batches_of, visiting_bytes
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES

PIECES_IN_TURN = 2
"""If the pieces of a Dask array are summed one after another, the next is read meanwhile."""
# Samples are converted in chunks. One of about this many bytes stays in the cache, and these lengths suit a GEMM.
_CHUNK_BYTES = 4 << 20
_SHORTEST_FAST_CHUNK, _LONGEST_CHUNK = 128, 1024
_SHORTEST_CHUNK = 16
"""Under a memory limit."""
_CHUNK_SHARE = 1 / 8
"""Of the limit, for the chunk of a task that has other work too."""
_MOST_PARTS = 4096
"""Larger tensors get larger parts, since a scheduler handles a few thousand tasks a second."""
_MOST_PARTS_UNDER_A_LIMIT = 1 << 16
"""Where smaller parts are the only way to fit, the scheduler may take a minute for them."""
_FEWEST_STORED = 1 << 12
"""A smaller part would save next to no memory."""
_NARROW_PARTS = 4
"""Blocks in single precision are first made in double. Their parts are this much smaller, to keep that copy small."""
_SMALL_OBJECTS_BYTES = 64 << 10
"""For the Python objects of a task."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples that are not a Dask array. Every task gets them whole, and `key` names them and their weights."""

    values: np.ndarray | WithoutColumn
    weights: np.ndarray
    key: str


@dataclass(frozen=True)
class Sizes:
    """What bounds a task's memory.

    Attributes
    ----------
    most_stored
        The most entries that a task makes, unless one block has more.
    task_bytes
        A bound on the working memory of a task.
    held_bytes
        What is held beside the tasks: lower tensors, and the running sums and two pieces of a Dask array.
    limited
        Whether these were chosen to fit a memory limit.
    batch
        The most entries that are finished at once.
    """

    most_stored: int
    task_bytes: int
    held_bytes: int
    limited: bool
    batch: int = BATCH_ENTRIES


@dataclass(frozen=True)
class Job:
    """What decides the memory of a moment's tasks."""

    layout: Layout
    dtype: np.dtype
    is_cumulant: bool
    source: Samples | Pieces

    @property
    def wide(self) -> np.dtype:
        return np.promote_types(self.dtype, float)

    def scratch(self, chunk: int, stored: int) -> int:
        """A bound on what a task holds beside its `stored` entries. It first sums them, and then finishes them."""
        layout, wide, source = self.layout, self.wide, self.source
        in_double = 0 if self.dtype == wide else stored * wide.itemsize

        sums = summing.fixed_bytes(layout, wide, stored)
        if isinstance(source, Pieces) or not summing.reads_in_place(wide, source.values):
            sums += summing.samples_held(wide, chunk) * summing.bytes_per_sample(layout, wide)
        if isinstance(source, Pieces):  # it returns new running sums
            sums += min(stored, layout.n_unique) * wide.itemsize
        elif isinstance(source.values, WithoutColumn):  # it copies whole samples
            sums += summing.samples_held(wide, chunk) * layout.shape[0] * source.values.itemsize

        finishing = visiting_bytes(stored * wide.itemsize)
        if self.is_cumulant:
            finishing += bytes_of_terms(layout)
        return in_double + max(sums, finishing) + _SMALL_OBJECTS_BYTES

    def _settings(self) -> Iterator[tuple[int, int, int]]:
        """A task's entries, its chunk and its batch, from the fastest to those that take the least memory."""
        layout, wide, batch = self.layout, self.wide, BATCH_ENTRIES
        most_stored = SHARD_BYTES // wide.itemsize
        if self.dtype != wide:
            most_stored //= _NARROW_PARTS
        most_stored = max(most_stored, layout.n_entries // _MOST_PARTS)
        fewest_stored = max(_FEWEST_STORED, layout.n_entries // _MOST_PARTS_UNDER_A_LIMIT)
        in_cache = _CHUNK_BYTES // summing.bytes_per_sample(layout, wide)
        chunk = min(_LONGEST_CHUNK, max(_SHORTEST_FAST_CHUNK, in_cache))

        yield most_stored, chunk, batch
        while chunk > _SHORTEST_FAST_CHUNK:
            chunk = max(_SHORTEST_FAST_CHUNK, chunk // 2)
            yield most_stored, chunk, batch
        while most_stored > fewest_stored:
            most_stored = max(fewest_stored, most_stored // 2)
            yield most_stored, chunk, batch
        while chunk > _SHORTEST_CHUNK:
            chunk //= 2
            yield most_stored, chunk, batch
        for batch in BATCH_SIZES[1:]:
            yield most_stored, chunk, batch

    def fitted(self, held_bytes: int, limit: int | None) -> tuple[Sizes, int]:
        """The sizes of a task, and the length of its chunks. Under a limit they are such that one task fits.

        The workers have no say in this, so that the bits do not depend on them. They run as many tasks at once as fit.
        """
        for most_stored, chunk, batch in self._settings():
            stored = min(self.layout.n_entries, max(most_stored, self.layout.block_entries))
            with batches_of(batch):
                task_bytes = stored * self.dtype.itemsize + self.scratch(chunk, stored)
            if limit is None or held_bytes + task_bytes <= limit:
                return Sizes(most_stored, task_bytes, held_bytes, limit is not None, batch), chunk
        least = check.exact_bytes(held_bytes + task_bytes)
        remedy = "; raise it, or use a smaller block size or smaller Dask chunks"
        raise check.TooLargeError(
            advice(f"this needs at least {least} of working memory, more than ", option("memory_limit"), remedy)
        )

    def chunk_within(self, limit: int | None) -> int:
        """For a task that makes a few blocks for its own use, and so leaves most of the limit to that."""
        per_sample = summing.bytes_per_sample(self.layout, self.wide)
        room = _CHUNK_BYTES if limit is None else min(_CHUNK_BYTES, int(_CHUNK_SHARE * limit))
        return min(_LONGEST_CHUNK, max(_SHORTEST_CHUNK, room // per_sample))
