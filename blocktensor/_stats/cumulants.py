"""The step from a central moment to a cumulant."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from blocksched import teams
from blocktensor import _native as native
from blocktensor._storage.batches import batch_entries, batches
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import block_tables

_INTEGERS, _FLAGS, _DOUBLES = native.Array(np.int64), native.Array(bool), native.Array(np.float64)
_SUBTRACT = native.Function(
    "subtract_outer_products",
    int,
    team=int,
    data=native.Array(np.float64, written=True),
    entries=int,
    blocks=int,
    order=int,
    offset=_INTEGERS,
    extent=_INTEGERS,
    tied=_FLAGS,
    splits=int,
    in_first=_FLAGS,
    first=_DOUBLES,
    first_offset=_INTEGERS,
    second=_DOUBLES,
    second_offset=_INTEGERS,
)


def _terms_a_call() -> int:
    """Of a cumulant's products: enough to outweigh the cost of a NumPy call, and less memory than a batch takes."""
    return batch_entries() // 16


def bytes_of_terms(layout: Layout) -> int:
    """A bound on what `subtract_products` holds for the terms of one call, beside a batch of entries."""
    most_subsets_of_a_size = math.comb(layout.order - 1, layout.order // 2)
    terms = min(_terms_a_call(), most_subsets_of_a_size * layout.n_entries)
    numbers_per_term = 3 * layout.order  # its index, its block's index, and the steps to its address
    return terms * numbers_per_term * 8


# kappa[I] = mu[I] - sum over subsets S of I that hold its first index, of kappa[S] mu[I - S]
# Terms with a single index on either side vanish, because the samples are centred.
def subtract_products(out: Blocks, lower: Sequence[Blocks]) -> bool:
    """At the sorted indices, at least. Returns whether the results are known to be finite.

    `lower` has the central moments and the cumulants of order 2, then those of order 3, and so on.
    """
    flat = [next(tensor.runs(((0, tensor.layout.n_blocks),))) for tensor in lower]
    if out.dtype == np.float64 and _SUBTRACT.compiled():
        return _subtract_compiled(out, lower, [np.require(values, requirements="A") for values in flat])
    _subtract_by_numpy(out, lower, flat)
    return False


def _position(order: int, cumulant: bool) -> int:
    """Among the lower tensors."""
    return 2 * (order - 2) + (1 if cumulant else 0)


def _splits(order: int, at_once: int) -> Iterator[tuple[int, np.ndarray]]:
    """The size of S, and for some subsets of that size their modes, followed by the others."""
    for size in range(2, order - 1):
        chosen = itertools.combinations(range(1, order), size - 1)
        splits = ([0, *own, *(k for k in range(1, order) if k not in own)] for own in chosen)
        while some := list(itertools.islice(splits, max(1, at_once))):
            yield size, np.array(some)


def _subtract_compiled(out: Blocks, lower: Sequence[Blocks], flat: Sequence[np.ndarray]) -> bool:
    subtract, layout, (data,) = _SUBTRACT.compiled(), out.layout, out.buffers
    assert subtract
    not_finite = 0
    for index, offsets, extents, tied in block_tables(out):
        blocks = data, layout.block_entries, len(index), layout.order, offsets, extents, tied
        for size, modes in _splits(layout.order, _terms_a_call() // len(index)):
            factors: list[np.ndarray] = []
            for own, cumulant in ((modes[:, :size], True), (modes[:, size:], False)):
                k = _position(own.shape[1], cumulant)
                factors += flat[k], np.ascontiguousarray(lower[k].layout.offset(index[:, own]))
            in_first = modes.argsort(axis=1) < size
            not_finite |= subtract(teams.address(), *blocks, len(modes), in_first, *factors)
    return not not_finite


def _subtract_by_numpy(out: Blocks, lower: Sequence[Blocks], flat: Sequence[np.ndarray]) -> None:
    def entries(index: Sequence[np.ndarray], cumulant: bool) -> np.ndarray:
        k = _position(len(index), cumulant)
        return flat[k][lower[k].layout.address(index)]

    for batch in batches(out):
        index, values = batch.coordinates(), batch.read()
        # High orders have many subsets and few entries, so several subsets go into one call.
        step = _terms_a_call() // values.size
        stacked = np.stack(np.broadcast_arrays(*index)) if step > 1 else None
        for size, some in _splits(out.layout.order, step):
            modes = [index[k][None] for k in some[0]] if stacked is None else list(stacked[some.T])
            terms = entries(modes[:size], True) * entries(modes[size:], False)
            values = functools.reduce(np.subtract, terms, values)
        batch.write(values)
