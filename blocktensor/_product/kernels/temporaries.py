"""How a temporary of the packed method lies in memory; pieces.h has a diagram.

It is a matrix in rows, or *in lines*: [line, row, entry], where the last axis is a cache line long.
"""

from __future__ import annotations

import numpy as np

from blocktensor._storage.alignment import LINE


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


def in_lines(buffer: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """A matrix in lines, at the start of `buffer`. Less than a line of columns stays in rows."""
    width, line = whole_lines(columns, buffer.itemsize), LINE // buffer.itemsize
    return buffer[: rows * width].reshape((rows, width) if width < line else (-1, rows, line))


def row_stride(matrix: np.ndarray) -> int:
    return matrix.strides[0] // matrix.itemsize


def laid_out(matrix: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The first line of each row, and the `stride` and `spread` of pieces.h."""
    if matrix.ndim == 2:
        return matrix, row_stride(matrix), 1
    if matrix[:1, :1].nbytes != LINE or matrix.strides[0] % LINE:
        raise TypeError(f"expected cache lines, got shape {matrix.shape} and strides {matrix.strides}")
    return matrix[0], row_stride(matrix[0]), matrix.strides[0] // LINE
