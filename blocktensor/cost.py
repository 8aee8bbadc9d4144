"""The cost model of Schatz, Low, van de Geijn and Kolda, exact in Python integers.

Throughout, `order` is m, A has dimension `n` and block size `block_size`, and C has dimension `p`
and block size `out_block_size`, which defaults to A's. Sizes count entries, and a multiply and an add
are two flops. Where a block size does not divide its dimension, the short last block counts as it is.

>>> round(dense_storage(2, 512) / storage(2, 512, 64), 2)
1.78
"""

from __future__ import annotations

from blocktensor._checks import whole_number as _whole
from blocktensor._storage.layout import stored_entries as _stored

__all__ = [
    "dense_flops",
    "dense_memops",
    "dense_storage",
    "dense_temporaries",
    "flops",
    "memops",
    "minimum_flops",
    "minimum_storage",
    "storage",
    "temporaries",
]


def storage(order: int, n: int, block_size: int) -> int:
    """Entries in the unique blocks: ``b^m C(n/b + m - 1, m)``.

    The paper adds ``(n/b)^m`` for a table of blocks. Blocks are found by rank here, so there is none.
    """
    return _stored(_whole(n, "n"), _whole(order, "order"), _whole(block_size, "block_size"))


def dense_storage(order: int, n: int) -> int:
    """``n^m``."""
    return storage(order, n, n)


def minimum_storage(order: int, n: int) -> int:
    """The unique entries: ``C(n + m - 1, m)``."""
    return storage(order, n, 1)


def _check_sizes(order: int, n: int, block_size: int) -> None:
    _whole(n, "n")
    _whole(order, "order")
    _whole(block_size, "block_size")


def _levels(order: int, n: int, p: int, block_size: int, out_block_size: int | None) -> list[int]:
    """Entries computed at each level, from T^(m-1) down to C."""
    _check_sizes(order, n, block_size)
    out = block_size if out_block_size is None else out_block_size
    return [storage(d, p, out) * _stored(int(n), int(order) - d, int(block_size)) for d in range(1, order + 1)]


def flops(order: int, n: int, p: int, block_size: int, out_block_size: int | None = None) -> int:
    """Flops of the algorithm-by-blocks with partially symmetric temporaries, which the panel method does."""
    return 2 * int(n) * sum(_levels(order, n, p, block_size, out_block_size))


def dense_flops(order: int, n: int, p: int) -> int:
    """``2 p n^m sum_d (p/n)^d``."""
    return flops(order, n, p, n, p)


def minimum_flops(order: int, n: int, p: int) -> int:
    """The same loops on unique entries alone, which the packed method does."""
    return flops(order, n, p, 1, 1)


def temporaries(order: int, n: int, p: int, block_size: int, out_block_size: int | None = None) -> int:
    """Entries in T^(m-1), ..., T^(1) for one block of C: ``sum_k b_C^(m-k) storage(k)``."""
    _check_sizes(order, n, block_size)
    if out_block_size is None:
        out_block_size = block_size
    out = min(_whole(p, "p"), _whole(out_block_size, "out_block_size"))
    return sum(out ** (int(order) - k) * storage(k, n, block_size) for k in range(1, order))


def dense_temporaries(order: int, n: int, p: int) -> int:
    """``p n^(m-1) sum_{d <= m-2} (p/n)^d``."""
    return temporaries(order, n, p, n, p)


def memops(order: int, n: int, p: int, block_size: int, out_block_size: int | None = None) -> int:
    """Entries that the paper's algorithm moves to permute blocks.

    Each block of a temporary is permuted twice, before and after its product, and each block that it is made from once.
    The panel method moves fewer.
    """
    made = _levels(order, n, p, block_size, out_block_size)
    n, p, b = int(n), int(p), int(block_size)
    out = b if out_block_size is None else int(out_block_size)
    # Block row j of X reads the temporary of every block of finished modes whose block indices are all j or more.
    # finished[j] counts the entries in those blocks; before the first contraction there is one, with no modes.
    sizes = [min(out, p - start) for start in range(0, p, out)]
    finished = [1] * len(sizes)
    read = 0
    for d in range(1, order + 1):
        read += n * sum(finished) * _stored(n, int(order) - d, b)
        total = 0
        for j in reversed(range(len(sizes))):
            total += finished[j] * sizes[j]
            finished[j] = total
    return read + 2 * sum(made)


def dense_memops(order: int, n: int, p: int) -> int:
    """``(1 + 2p/n) n^m sum_d (p/n)^d``."""
    return memops(order, n, p, n, p)
