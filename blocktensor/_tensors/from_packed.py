"""Tensors from their unique entries, in an array or in a file."""

from __future__ import annotations

import bisect
import functools
import mmap
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, spelt
from blocktensor._files.hdf5 import Dataset
from blocktensor._graph.filled import Filled
from blocktensor._pickles.calls import noted
from blocktensor._storage import packed_in_windows, pairs, tuples
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor, filled
from blocktensor._tensors.from_large_files import DECOMPRESSING_SECONDS, Version, finite_windows

_COMPILED_SECONDS, _LOOKUP_SECONDS = 6e-10, 1e-8
"""To unpack an entry, in C and in NumPy."""
_LIKELY_PAIRS = 10
"""A matrix with a side of 3 or 6 fits the layout s4 too, but is far more often a plain matrix."""


def _least_dimension(length: int, count: Callable[[int], int]) -> int:
    return bisect.bisect_left(range(length + 1), length, key=count)


def _exact_dimension(length: int, count: Callable[[int], int]) -> int | None:
    """The n for which `count(n)` is `length`, if there is one."""
    n = _least_dimension(length, count)
    return n if count(n) == length else None


def _dimension(length: int, count: Callable[[int], int], what: str, order: int | None = None) -> int:
    """As `_exact_dimension`, or an error. Given the `order`, that names another layout which would fit."""
    if (n := _exact_dimension(length, count)) is not None:
        return n
    n = _least_dimension(length, count)
    raise ValueError(
        f"{length} values fit no {what}: n = {n - 1} has {count(n - 1)} unique entries and n = {n} has "
        f"{count(n)}; check the order, the layout and the length{_other_packings(length, order)}"
    )


def _other_packings(length: int, order: int | None) -> str:
    """For a message: the layout of two-electron integrals that has so many values, if there is one."""
    for packing in ("s8", "s4"):
        if order == pairs.ORDERS[packing]:
            count = functools.partial(pairs.length, order=pairs.ORDERS[packing], packing=packing)
            if (n := _exact_dimension(length, count)) is not None:
                return f". They would fit the layout {packing} with n = {n}"
    return ""


def _n_pairs(n: int) -> int:
    return tuples.count(n, 2)


def unpacking_hint(shape: tuple[int, ...]) -> str:
    """For a message about a tensor that does not fit its call: it may be packed entries, taken for a dense array."""
    if len(shape) == 1:
        remedy = spelt("make that tensor with from_packed", "pass --order and --layout")
        return advice(". If this vector holds the unique entries of a tensor, ", remedy)
    is_square = len(shape) == 2 and shape[0] == shape[1]
    if is_square and shape[0] >= _LIKELY_PAIRS and (n := _exact_dimension(shape[0], _n_pairs)):
        remedy = spelt('use from_packed(values, 4, "s4")', "pass --order 4 --layout s4")
        return advice(f". If this matrix holds integrals over pairs of {n} orbitals, ", remedy)
    return ""


def _orbitals(side: int) -> int:
    return _dimension(side, _n_pairs, "side of a matrix of pairs")


def _shape(given: tuple[int, ...], order: int, packing: str) -> tuple[int, ...]:
    """Of the tensor, from that of its packed entries."""
    if order != pairs.ORDERS.get(packing, order):
        what = "density-fitted" if packing == "s2" else "two-electron"
        raise ValueError(
            f"the layout {packing} is for {what} integrals, so the order must be {pairs.ORDERS[packing]}, not {order}"
        )
    if packing == "s2":
        if len(given) != 2:
            raise ValueError(f"the layout s2 needs a matrix with a column for each pair, not the shape {given}")
        return given[0], _orbitals(given[1]), _orbitals(given[1])
    if packing == "s4" and len(given) == 2:
        n, m = map(_orbitals, given)
        return n, n, m, m
    if len(given) != 1:
        other = "the layout s4 for a matrix of pairs, or " if order == pairs.ORDERS["s4"] else ""
        raise ValueError(
            f"values must be a vector of unique entries, but has shape {given}; use {other}from_dense for a dense array"
        )
    what = f"symmetric tensor of order {order}"
    if packing in pairs.PAIR_PACKINGS:
        what += f" in the layout {packing}"
    count = functools.partial(pairs.length, order=order, packing=packing)
    return (_dimension(given[0], count, what, order),) * order


def layout_of(shape: tuple[int, ...], dtype: np.dtype, order: int, packing: str, block_size: int | None) -> Layout:
    """Of the tensor whose packed entries have this shape."""
    layout = check.checked_layout(_shape(shape, order, packing), pairs.GROUPS.get(packing), block_size, dtype)
    check.passable(layout, dtype)
    return layout


def _lazy(
    layout: Layout, dtype: np.dtype, packing: str, name: str, fill: Any, seconds: float, **constants: Any
) -> LazyBlockTensor:
    constants = {f"{key}-{name}": value for key, value in constants.items()}
    return LazyBlockTensor(Filled(layout, dtype, name, fill, seconds_per_entry=seconds, constants=constants))._as_s8(
        packing == "s8"
    )


def _unpacking_seconds(values: np.ndarray, packing: str, dtype: np.dtype) -> float:
    return _COMPILED_SECONDS if pairs.is_compiled(values, packing, dtype) else _LOOKUP_SECONDS


def _fill_from_map(version: Version, how: dict[str, Any], packing: str, out: Blocks) -> None:
    version.check()
    pairs.unpack(packing, np.asarray(np.memmap(version.path, mode="r", **how)), out)


def _is_whole_map(values: Any) -> bool:
    """Whether another process could map the same entries from their file."""
    if not isinstance(values, np.memmap) or not isinstance(values.base, mmap.mmap) or values.mode == "c":
        return False
    return values.filename is not None and Path(values.filename).is_file()


def from_map(values: np.memmap, shape: tuple[int, ...], layout: Layout, packing: str) -> LazyBlockTensor:
    """Each task maps the file for itself, and takes its entries to have this shape."""
    version, dtype = Version.of(Path(str(values.filename))), check.working_dtype(values.dtype)
    how = {
        "dtype": values.dtype,
        "offset": values.offset,
        "shape": shape,
        "order": "C" if values.flags.c_contiguous else "F",
    }
    fill = functools.partial(_fill_from_map, version, how, packing)
    return _lazy(
        layout, dtype, packing, version.name(how, layout, packing), fill, _unpacking_seconds(values, packing, dtype)
    )


def _fill_from_dataset(version: Version, dataset: Dataset, packing: str, out: Blocks) -> None:
    version.check()
    with finite_windows(dataset, out.dtype) as read:
        packed_in_windows.fill(read, dataset.shape, packing, out)


def from_dataset(dataset: Dataset, layout: Layout, packing: str) -> LazyBlockTensor:
    """For one that is stored in chunks, and so cannot be mapped."""
    version, dtype = Version.of(dataset.path), check.working_dtype(dataset.dtype)
    fill = functools.partial(_fill_from_dataset, version, dataset, packing)
    return _lazy(layout, dtype, packing, version.name(dataset.name, layout, packing), fill, DECOMPRESSING_SECONDS)


@overload
def from_packed(
    values: Any, order: int, layout: str = "lex", block_size: int | None = None, *, lazy: Literal[False] = False
) -> BlockTensor: ...
@overload
def from_packed(
    values: Any, order: int, layout: str = "lex", block_size: int | None = None, *, lazy: Literal[True]
) -> LazyBlockTensor: ...
@overload
def from_packed(
    values: Any, order: int, layout: str = "lex", block_size: int | None = None, *, lazy: bool
) -> BlockTensor | LazyBlockTensor: ...
def from_packed(
    values: Any, order: int, layout: str = "lex", block_size: int | None = None, *, lazy: bool = False
) -> BlockTensor | LazyBlockTensor:
    """Build a symmetric tensor from its unique entries, those with ``i0 <= i1 <= ...``.

    Parameters
    ----------
    values : array_like
        A vector, or for "s2" and "s4" a matrix. Its shape gives the dimension.
    order : int
    layout : {"lex", "colex", "s2", "s4", "s8"}
        In "lex" the last index varies fastest (000, 001, 002, 011, ...), as in
        ``itertools.combinations_with_replacement``. In "colex" the first does (000, 001, 011, 111, 002, ...).
        The others are PySCF's. "s4" is the matrix of the pairs i >= j of two-electron integrals, and "s8" its lower
        triangle; both give the symmetry ``((0, 1), (2, 3))``. "s2" has a row of pairs for each fitting function, and
        gives ``((0,), (1, 2))``.
    block_size : int, optional
    lazy : bool
        Return a `LazyBlockTensor`, whose tasks make the blocks that they need. The values are not copied, so leave
        them unchanged while it is in use. Each worker of a cluster gets all of an array, but opens a memory map's
        file for itself.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    See Also
    --------
    from_dense, from_blocks, load

    Examples
    --------
    >>> from_packed([1, 2, 3], order=2).to_dense()
    array([[1., 2.],
           [2., 3.]])
    """
    order = check.whole_number(order, "order", 1, check.MAX_ORDER)
    packing = check.one_of(layout, "layout", pairs.PACKINGS)
    array = check.numbers(values, "values")
    dtype = check.working_dtype(array.dtype)
    blocked = layout_of(array.shape, dtype, order, packing, block_size)
    if not lazy:
        check.allocate(blocked, dtype)  # refuses a tensor that cannot fit, before its values are scanned
    check.finite(array, "values")
    unpack = functools.partial(pairs.unpack, packing)
    if not lazy:
        return filled(blocked, dtype, functools.partial(unpack, array))._as_s8(packing == "s8")
    if _is_whole_map(values):
        tensor = from_map(values, array.shape, blocked, packing)
    else:  # hashing the values would take about as long as a product
        seconds = _unpacking_seconds(array, packing, dtype)
        tensor = _lazy(blocked, dtype, packing, f"packed-{uuid.uuid4().hex}", unpack, seconds, values=array)
    return noted(tensor, "from_packed", [], array, order, packing, blocked.block_size, lazy=True)
