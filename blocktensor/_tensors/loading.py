"""Tensors from files and from lists of unique entries."""

from __future__ import annotations

import bisect
import functools
from typing import Any

from blocktensor import _checks as check
from blocktensor._files.store import Path, Reader
from blocktensor._lazy.recipes import Filled, read_seconds
from blocktensor._names import token
from blocktensor._storage import packed, tuples
from blocktensor._tensors.construct import made
from blocktensor._tensors.memory import BlockTensor, filled


def from_packed(values: Any, order: int, layout: str = "lex", block_size: int | None = None) -> BlockTensor:
    """Build a symmetric tensor from its unique entries, those with ``i0 <= i1 <= ...``.

    Parameters
    ----------
    values : array_like
        A vector. Its length gives the dimension.
    order : int
    layout : {"lex", "colex"}
        In "lex" the last index varies fastest (000, 001, 002, 011, ...), as in
        ``itertools.combinations_with_replacement``. In "colex" the first does (000, 001, 011, 111, 002, ...).
    block_size : int, optional
    """
    order = check.whole_number(order, "order", 1, check.MAX_ORDER)
    check.one_of(layout, "layout", packed.PACKED_ORDERS)
    values = check.numbers(values, "values")
    if values.ndim != 1:
        raise ValueError(
            f"values must be a vector of unique entries, but has shape {values.shape}; use from_dense for a dense array"
        )
    n = bisect.bisect_left(range(len(values) + 1), len(values), key=lambda n: tuples.count(n, order))
    if tuples.count(n, order) != len(values):
        raise ValueError(
            f"{len(values)} values fit no symmetric tensor of order {order}: n = {n - 1} has "
            f"{tuples.count(n - 1, order)} unique entries and n = {n} has {tuples.count(n, order)}; "
            "check the order and the length"
        )
    dtype = check.working_dtype(values.dtype)
    blocked = check.cube_layout(order, n, None, block_size, dtype)
    return filled(blocked, dtype, functools.partial(packed.unpack, check.finite(values, "values"), layout))


def load(path: Path, lazy: bool = False) -> Any:
    """Read a tensor that `save` wrote. Every block is checked against its checksum as it is read.

    Parameters
    ----------
    path : path or fsspec URL
    lazy : bool
        Return a `LazyBlockTensor`, whose tasks read the blocks that they need.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    Raises
    ------
    ValueError
        If the files are damaged, unfinished or of a newer format.
    """
    reader = Reader.open(path)
    name = f"load-{token(reader.place.root, reader.array)}"
    return made(
        Filled(reader.layout, reader.dtype, name, reader.fill, seconds_per_entry=read_seconds(reader.layout)), lazy
    )
