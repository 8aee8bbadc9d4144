"""Describe a tensor to copying.c, and with that write or check a whole dense array in long runs of memory."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor import _native as native
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout, offset_terms

LEAST_SLAB_BYTES = 1024
"""Shorter runs waste the memory's bandwidth. Longer ones leave more to be gathered from the blocks."""
MOST_SLAB_BYTES = 8 << 20
"""A check holds two slabs."""
GATHERED_BYTES = 1 << 20
"""A check gathers as many slabs at once as fit in this, since neighbouring slabs come from the same blocks."""

_TENSOR: dict[str, type | native.Array] = {"data": native.Array(), "facts": native.Array(np.int64), "array": int}
_EXPAND = native.Function("expand", None, **_TENSOR, start=int, stop=int)
_AGREES = native.Function(
    "agrees",
    int,
    **_TENSOR,
    part=int,
    parts=int,
    real_bytes=int,
    tolerance=float,
    gathered=native.Array(written=True),
    room=int,
    spare=native.Array(written=True, optional=True),
)

BLOCKS: dict[str, type | native.Array] = {
    "facts": native.Array(np.int64),
    "spans": native.Array(np.int64),
    "span_count": int,
}
"""The arguments of a C function that `described` gives."""


def facts_of(layout: Layout, itemsize: int, modes: Sequence[int], strides: Sequence[int], heads: int) -> np.ndarray:
    """A layout, and a dense array whose axes are these modes, in the order in which the C code reads them."""
    # The last group varies fastest in storage, so it is numbered first.
    groups = layout.groups[::-1]
    numbers = [groups.index(layout.group_of(mode)) for mode in modes]
    stored = [mode for group in groups for mode in group]
    facts = [itemsize, layout.block_size, layout.order, heads, max(layout.grid)]
    facts += [*(layout.shape[mode] for mode in modes), *strides, *numbers, *stored]
    return np.append(facts, offset_terms(layout)[stored])


@functools.lru_cache(maxsize=16)
def _facts_without_array(layout: Layout, itemsize: int) -> np.ndarray:
    return facts_of(layout, itemsize, range(layout.order), [0] * layout.order, heads=layout.order)


def described(blocks: Blocks, written: bool = False) -> tuple[np.ndarray, np.ndarray, int]:
    """What C code needs to find any of these blocks. The caller keeps them alive."""
    itemsize = blocks.dtype.itemsize
    addresses = np.array([native.Array(written=written).address(buffer) for buffer in blocks.buffers])
    spans = np.empty((len(blocks.bounds), 3), np.int64)
    spans[:, :2] = blocks.offsets
    spans[:, 2] = addresses[blocks.which] + blocks.shift * itemsize
    return _facts_without_array(blocks.layout, itemsize), spans, len(spans)


def check_found(found: int) -> None:
    """For the result of a C function that takes `described` blocks."""
    if not found:
        raise KeyError("a task asked for a block that it was not given")


@dataclass(frozen=True)
class Slabs:
    """A tensor's stored entries, and a dense array with its axes in the order in which they lie in memory.

    A slab is the part of the array at one index of its first `heads` axes. `facts` are the sizes, strides and offsets
    of both, in the order in which the C code reads them.
    """

    data: np.ndarray
    array: np.ndarray
    heads: int
    block_size: int
    facts: np.ndarray

    @classmethod
    def of(cls, layout: Layout, data: np.ndarray, array: np.ndarray) -> Slabs | None:
        """None where NumPy must do the work."""
        if array.shape != layout.shape or len(data) != layout.n_entries:
            raise ValueError(f"an array of shape {array.shape} and {len(data)} entries do not fit {layout}")
        if _EXPAND.compiled() is None or layout.order == 1 or array.dtype != data.dtype or not array.flags.aligned:
            return None
        modes = sorted(range(layout.order), key=lambda mode: -abs(array.strides[mode]))
        array = array.transpose(modes)
        sizes = {heads: math.prod(array.shape[heads:]) * array.itemsize for heads in range(1, layout.order)}
        heads = max((heads for heads, size in sizes.items() if size >= LEAST_SLAB_BYTES), default=1)
        if sizes[heads] > MOST_SLAB_BYTES:
            return None
        strides = array.strides if not array.flags.c_contiguous else _packed_strides(array)
        return cls(data, array, heads, layout.block_size, facts_of(layout, array.itemsize, modes, strides, heads))

    @property
    def writable(self) -> bool:
        return self.array.flags.c_contiguous and self.array.flags.writeable

    def expand(self, part: int, parts: int) -> None:
        """Write one of `parts` shares of an array that is `writable`."""
        compiled, n = _EXPAND.compiled(), len(self.array)
        assert compiled is not None and self.writable
        compiled(self.data, self.facts, self.array.ctypes.data, n * part // parts, n * (part + 1) // parts)

    def agree(self, tolerance: float, part: int, parts: int) -> bool:
        """Whether no real or imaginary part, in one of `parts` shares, differs by more than `tolerance` or is NaN."""
        compiled, slab = _AGREES.compiled(), self.array[(0,) * self.heads]
        assert compiled is not None
        room = max(1, min(GATHERED_BYTES // slab.nbytes, self.block_size))
        gathered = np.empty((room, *slab.shape), slab.dtype)
        spare = None if slab.flags.c_contiguous else np.empty_like(gathered[0])
        shared = self.data, self.facts, self.array.ctypes.data
        return bool(compiled(*shared, part, parts, slab.real.itemsize, tolerance, gathered, room, spare))


def _packed_strides(array: np.ndarray) -> tuple[int, ...]:
    """NumPy may give an axis of length 1 any stride."""
    return tuple(math.prod(array.shape[k + 1 :]) * array.itemsize for k in range(array.ndim))
