"""Bounds on memory, as sums of named terms. They are promises: the tests hold measured memory within them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from blocksched.run.resources import Resources, rounded_down
from blocktensor._graph.costs import Cost
from blocktensor._storage.batches import batch_bytes
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES

TASK_BYTES = 6000
EDGE_BYTES = 400
"""What a task and an edge take in our graph and Dask's together, by tracemalloc."""
SLACK = 1.03
"""For the headers and alignment of arrays."""
RUN_BYTES = 80 << 10
"""The runner, its threads and its queues."""
WORKER_BYTES = 24 << 20
"""What a worker's process grows by as it works: buffers of BLAS and of its connections, and freed memory."""
MESSAGE_BYTES = 50_000_000
"""Dask fetches up to this much from a worker at once, and we copy it to align it."""
LOOKUP_BYTES = 64
"""For each mode of a block that is looked up: eight int64 temporaries."""

FREE_SHARE = 0.7
"""Of the free memory, for a run with no limit; the rest is for the system and the user's other data."""


def bound(total: float) -> int:
    return int(total * SLACK) + RUN_BYTES


def graph_bytes(tasks: int, edges: int) -> int:
    return TASK_BYTES * tasks + EDGE_BYTES * edges


def stored_bytes(layout: Layout, dtype: np.dtype) -> int:
    return layout.n_entries * dtype.itemsize


def making_bytes(layout: Layout, dtype: np.dtype) -> int:
    """Reading or making blocks, beside the blocks themselves."""
    index_arrays = min(batch_bytes(), 16 * stored_bytes(layout, dtype))
    padded_blocks = 2 * layout.block_entries * dtype.itemsize
    return index_arrays + padded_blocks


def writing_bytes(target: Layout, dtype: np.dtype, write: Cost, keeps: bool, in_c: bool = False) -> int:
    """What a write task needs as it runs. Its blocks count unless they stay, as part of C.

    If they are checked and mirrored `in_c`, that needs no memory.
    """
    block = target.block_entries * dtype.itemsize
    lookups = LOOKUP_BYTES * (target.order + 2) * (write.result // block + 1)
    finite_mask = write.result // 8 if block > batch_bytes() else 0
    mirroring = 0 if in_c else min(batch_bytes(), 3 * write.result + lookups) + finite_mask
    if keeps:
        return max(write.scratch, mirroring)
    encoding = 4 * max(block, min(write.result, SHARD_BYTES // 4))  # Zarr copies a stack of blocks three times
    return write.result + max(write.scratch, mirroring, encoding)


def largest(amounts: Iterable[float], count: int) -> float:
    """The most that `count` of these come to."""
    return sum(sorted(amounts, reverse=True)[:count])


def default_limit(resources: Resources, held: int) -> int:
    """A share of what is left beside `held` bytes, and of an eighth if they leave less."""
    if resources.cluster and resources.memory == sum(worker.memory for worker in resources.cluster):
        return resources.memory  # each worker's own limit is the tighter
    return rounded_down(int(max(resources.memory - held, resources.memory / 8) * FREE_SHARE))
