"""What the calls of the compiled contractions share: how a tensor's storage is described to storage.h, and errors."""

from __future__ import annotations

import functools

import numpy as np

from blocktensor import _native as native
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout, offset_terms

INTEGERS = native.Array(np.int64)
INDICES = native.Array(np.int32)
STORAGE: dict[str, type | native.Array] = {"layout": INTEGERS, "held": INTEGERS, "spans": int}
"""The arguments that `storage` fills."""

_NO_MEMORY, _NO_BLOCK, _NOT_FINITE = 1, 2, 4
"""The bits of a status."""


def succeed(status: int) -> bool:
    """Raises for a failure. False says that a result is not finite."""
    if status & _NO_MEMORY:
        raise native.no_memory()
    if status & _NO_BLOCK:
        raise KeyError("a task asked for a block that it was not given")
    return not status & _NOT_FINITE


def parts_of(dtype: np.dtype) -> int:
    return 2 if dtype.kind == "c" else 1


@functools.lru_cache(maxsize=64)
def _described(layout: Layout) -> np.ndarray:
    """The order, block size and longest grid, then `shape`, `sequence` and `before` of storage.h."""
    before = offset_terms(layout)
    sequence = [mode for group in layout.groups for mode in reversed(group)]
    return np.append([layout.order, layout.block_size, before.shape[1], *layout.shape, *sequence], before)


def storage(blocks: Blocks, written: bool = False) -> tuple[np.ndarray, np.ndarray, int]:
    """The layout, each span's first and last offset and its address, and the number of spans."""
    address = native.Array(blocks.dtype, written).address
    bases = np.array([address(buffer) for buffer in blocks.buffers], np.int64)
    held = np.empty((len(blocks.bounds), 3), np.int64)
    held[:, :2] = blocks.offsets
    held[:, 2] = bases[blocks.which] + (held[:, 0] + blocks.shift) * blocks.dtype.itemsize
    return _described(blocks.layout), held, len(held)
