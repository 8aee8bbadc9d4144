"""Between blocks and packed entries in any order, PySCF's layouts of integrals among them.

The pair i >= j has the number i(i+1)/2 + j. "s4" is the matrix of pairs (ij|kl), and "s8" its lower triangle by the
same rule. "s2" has a row for each P of (P|kl).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocktensor import _native as native
from blocktensor._storage import packed, tuples
from blocktensor._storage.batches import batches, index_chunks
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Groups, Layout

PAIRS = ((0, 1), (2, 3))
GROUPS: dict[str, Groups] = {"s2": ((0,), (1, 2)), "s4": PAIRS, "s8": PAIRS}
ORDERS = {"s2": 3, "s4": 4, "s8": 4}
MATRICES = ("s2", "s4")
PAIR_PACKINGS = ("s4", "s8")
PACKINGS = (*packed.PACKED_ORDERS, *GROUPS)
"""The orders in which unique entries may be listed. Users choose one with `layout=`, but a `Layout` is of blocks."""

_INTEGERS = native.Array(np.int64)
_MOVE_PAIRS = native.Function(
    "move_pairs",
    itemsize=int,
    blocks=int,
    addresses=_INTEGERS,
    corners=_INTEGERS,
    extents=_INTEGERS,
    packed=int,
    width=int,
    rows_are_pairs=int,
    direction=int,
    lists=native.Array(np.int64, written=True),
)
_TO_BLOCKS, _TO_PACKED, _LOWER_TO_PACKED = range(3)
"""As in pairs.c."""


def length(n: int, order: int, packing: str) -> int:
    """The number of packed entries of a tensor of dimension n."""
    if packing not in PAIR_PACKINGS:
        return tuples.count(n, order)
    return tuples.count(n, 2) ** 2 if packing == "s4" else tuples.count(tuples.count(n, 2), 2)


def packed_shape(layout: Layout, packing: str) -> tuple[int, ...]:
    if packing not in GROUPS:
        return (layout.n_unique,)
    height, width = (tuples.count(layout.shape[group[0]], len(group)) for group in GROUPS[packing])
    return (height, width) if packing in MATRICES else (tuples.count(height, 2),)


def pair_number(first: Any, second: Any) -> np.ndarray:
    larger = np.maximum(first, second)
    return larger * (larger + 1) // 2 + np.minimum(first, second)


def places(layout: Layout, packing: str, index: Sequence[np.ndarray]) -> np.ndarray:
    """Of these entries in the flattened packed array. It is right where the index is sorted."""
    if packing == "s8":
        return pair_number(pair_number(*index[:2]), pair_number(*index[2:]))
    # A matrix of pairs, row after row, is colex within each of the two groups.
    return packed.packed_rank(layout, index, "colex" if packing in MATRICES else packing)


def is_compiled(values: np.ndarray, packing: str, dtype: np.dtype) -> bool:
    is_plain = values.dtype == dtype and values.flags.c_contiguous
    return packing in GROUPS and is_plain and _MOVE_PAIRS.compiled() is not None


def _move_compiled(packing: str, values: np.ndarray, blocks: Blocks, direction: int) -> None:
    move, layout, itemsize = _MOVE_PAIRS.compiled(), blocks.layout, blocks.dtype.itemsize
    assert move is not None and values.size == math.prod(packed_shape(layout, packing))
    assert values.flags.writeable or direction == _TO_BLOCKS
    bases = np.array([native.Array(written=direction == _TO_BLOCKS).address(own) for own in blocks.buffers])
    width = packed_shape(layout, packing)[1] if packing in MATRICES else 0
    lists = np.empty(2 * math.prod(layout.block_shape[-2:]), np.int64)
    for index in index_chunks(layout, blocks.spans):
        which, offsets = blocks.locate(index)
        corners, extents = index * layout.block_size, layout.extents(index)
        if layout.order == 3:  # as if there were a first mode of length 1
            corners, extents = np.insert(corners, 0, 0, axis=1), np.insert(extents, 0, 1, axis=1)
        boxes = bases[which] + offsets * itemsize, np.ascontiguousarray(corners), np.ascontiguousarray(extents)
        move(itemsize, len(index), *boxes, values.ctypes.data, width, layout.order == 4, direction, lists)


def unpack(packing: str, values: np.ndarray, out: Blocks) -> None:
    if is_compiled(values, packing, out.dtype):
        _move_compiled(packing, values, out, _TO_BLOCKS)
    elif values.ndim == 1:
        packed.fill_by_index(out, lambda index: values[places(out.layout, packing, index)])
    else:
        packed.fill_by_index(out, lambda index: values[np.divmod(places(out.layout, packing, index), values.shape[1])])


def pack(packing: str, blocks: Blocks, values: np.ndarray, is_lower_only: bool = False) -> None:
    """Put the entries of these blocks in their places in `values`, which has no gaps.

    In "s8", (ij|kl) and (kl|ij) share a place. `is_lower_only` leaves out the one with the lesser first pair.
    """
    layout = blocks.layout
    if is_compiled(values, packing, blocks.dtype):
        direction = _LOWER_TO_PACKED if is_lower_only else _TO_PACKED
        _move_compiled(packing, values, blocks, direction)
        return
    for batch in batches(blocks):
        index = batch.coordinates()
        keep = layout.is_sorted(index)
        if packing == "s8" and is_lower_only:
            keep = keep & (pair_number(*index[:2]) >= pair_number(*index[2:]))
        keep = np.broadcast_to(keep, batch.shape)
        values.reshape(-1)[places(layout, packing, index)[keep]] = batch.read()[keep]


def check_packing(layout: Layout, packing: str) -> None:
    """Refuse one of PySCF's layouts for a tensor that does not have its symmetry."""
    if packing not in GROUPS:
        return
    if layout.groups not in (GROUPS[packing], (tuple(range(ORDERS[packing])),)):
        raise ValueError(
            f"the layout {packing} needs order {ORDERS[packing]} and the symmetry {GROUPS[packing]}, but this tensor "
            f"has {layout.groups}; use lex or colex, or take the dense array"
        )
    if packing == "s8" and len(set(layout.shape)) > 1:
        raise ValueError(f"the pairs of shape {layout.shape} cannot be exchanged, as s8 needs; use s4")


@np.errstate(over="ignore")
def exchange_gap(layout: Layout, data: np.ndarray) -> float:
    """The largest difference between (ij|kl) and (kl|ij), relative to the largest entry. The shape is a cube."""
    if layout.groups != PAIRS:
        return 0.0
    blocks, gap = Blocks.within(layout, data), 0.0
    for indices in index_chunks(layout, blocks.spans):
        indices = indices[pair_number(*indices.T[:2]) >= pair_number(*indices.T[2:])]
        if len(indices):
            for block, twin in zip(blocks.views(indices), blocks.views(indices[:, [2, 3, 0, 1]]), strict=True):
                gap = max(gap, float(np.abs(block - twin.transpose(2, 3, 0, 1)).max()))
    largest = float(max(data.max(), -data.min()))
    return gap / largest if largest else 0.0
