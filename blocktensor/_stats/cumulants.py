"""The step from a central moment to a cumulant."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from blocktensor._storage.batches import batch_entries, batches
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout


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
def subtract_products(out: Blocks, lower: Sequence[Blocks]) -> None:
    """`lower` has the central moments and the cumulants of order 2, then those of order 3, and so on."""
    order = out.layout.order
    flat = [next(tensor.runs(((0, tensor.layout.n_blocks),))) for tensor in lower]

    def entries(index: Sequence[np.ndarray], cumulant: bool) -> np.ndarray:
        k = 2 * (len(index) - 2) + cumulant
        return flat[k][lower[k].layout.address(index)]

    for batch in batches(out):
        index, values = batch.coordinates(), batch.read()
        # High orders have many subsets and few entries, so several subsets go into one call.
        step = _terms_a_call() // values.size
        stacked = np.stack(np.broadcast_arrays(*index)) if step > 1 else None
        for size in range(1, order - 2):
            chosen = itertools.combinations(range(1, order), size)
            splits = ([0, *own, *(k for k in range(1, order) if k not in own)] for own in chosen)
            while some := list(itertools.islice(splits, max(1, step))):
                modes = [index[k][None] for k in some[0]] if stacked is None else list(stacked[np.transpose(some)])
                terms = entries(modes[: size + 1], True) * entries(modes[size + 1 :], False)
                values = functools.reduce(np.subtract, terms, values)
        batch.write(values)
