"""How a temporary of the packed method lies in memory; pieces.h has a diagram.

It is a matrix in rows, or *in lines*: [line, row, entry], where the last axis is a cache line long.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from blocktensor import _native as native
from blocktensor._product.kernels.calling import INTEGERS
from blocktensor._storage.alignment import LINE

PIECES: dict[str, type | native.Array] = {
    "pieces": int,
    "first": INTEGERS,
    "address": INTEGERS,
    "stride": int,
    "spread": int,
}
"""The arguments of a C function that make the `Pieces` of pieces.h."""


def whole_lines(columns: int, itemsize: int) -> int:
    """The columns, rounded up to cache lines unless they are less than one."""
    return columns if columns * itemsize < LINE else -(-columns * itemsize // LINE) * LINE // itemsize


def padded_width(columns: int, itemsize: int) -> int:
    """An odd number of cache lines, so that the rows of a matrix do not evict each other."""
    width, line = whole_lines(columns, itemsize), LINE // itemsize
    return (width // line | 1) * line if width > 4 * line else width


def padded_matrix(buffer: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """A matrix with at least this many columns, at the start of `buffer`."""
    width = padded_width(columns, buffer.itemsize)
    return buffer[: rows * width].reshape(rows, width)


def row_stride(matrix: np.ndarray) -> int:
    return matrix.strides[0] // matrix.itemsize


def laid_out(matrix: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The first line of each row, and the `stride` and `spread` of pieces.h."""
    if matrix.ndim == 2:
        return matrix, row_stride(matrix), 1
    if matrix[:1, :1].nbytes != LINE or matrix.strides[0] % LINE:
        raise TypeError(f"expected cache lines, got shape {matrix.shape} and strides {matrix.strides}")
    return matrix[0], row_stride(matrix[0]), matrix.strides[0] // LINE


def row_count(matrix: np.ndarray) -> int:
    return matrix.shape[-2]


def from_column(matrix: np.ndarray, column: int) -> np.ndarray:
    """The column must begin a cache line."""
    return matrix[:, column:] if matrix.ndim == 2 else matrix[column // matrix.shape[-1] :]


def in_rows(matrix: np.ndarray, columns: int) -> np.ndarray:
    """Its first columns. They are copied if the matrix is in lines."""
    if matrix.ndim == 3:
        lines = matrix[: -(-columns // matrix.shape[-1])]
        matrix = lines.transpose(1, 0, 2).reshape(row_count(matrix), -1)
    return matrix[:, :columns]


def alike(pieces: Sequence[np.ndarray], columns: int) -> Sequence[np.ndarray]:
    """Pieces with equal strides, as C needs. Those that came from other workers may have to be joined for that."""
    strides = {piece.strides for piece in pieces if len(piece) > 1}  # NumPy may give a single row or line any stride
    if len(strides) <= 1 and len({piece.ndim for piece in pieces}) == 1:
        return pieces
    return [np.concatenate([in_rows(piece, columns) for piece in pieces])]


def pieces_for_c(pieces: Sequence[np.ndarray], dtype: np.dtype) -> tuple[int, np.ndarray, np.ndarray, int, int]:
    """The arguments `PIECES`, for pieces that are `alike`. The caller keeps them alive."""
    longest, stride, spread = laid_out(max(pieces, key=len))
    native.Array(dtype, strided=True).address(longest)  # raises for what C would misread
    first = np.array([0, *itertools.accumulate(map(row_count, pieces))], np.int64)
    return len(pieces), first, np.array([piece.ctypes.data for piece in pieces], np.int64), stride, spread
