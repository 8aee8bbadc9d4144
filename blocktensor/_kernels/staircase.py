"""The three steps of the packed method. Each has a compiled form and a NumPy form."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from blocktensor import _native as native
from blocktensor._kernels.panel import panel_chunks, panel_sources, panels
from blocktensor._storage.alignment import LINE, aligned
from blocktensor._storage.blocks import Blocks

GATHER_ENTRIES = 1 << 16


def padded_width(columns: int, itemsize: int) -> int:
    """An odd number of cache lines, so that the rows of a matrix do not evict each other."""
    if columns * itemsize < LINE:
        return columns
    lines = -(-columns * itemsize // LINE)
    return (lines | 1 if lines > 4 else lines) * LINE // itemsize


def padded_matrix(rows: int, columns: int, dtype: np.dtype, buffer: np.ndarray | None = None) -> np.ndarray:
    """A matrix with at least this many columns."""
    width = padded_width(columns, dtype.itemsize)
    buffer = aligned(rows * width, dtype) if buffer is None else buffer
    return buffer[: rows * width].reshape(rows, width)


def _row_stride(matrix: np.ndarray) -> int:
    return matrix.strides[0] // matrix.itemsize


def _succeed(status: int) -> None:
    if status:
        raise MemoryError("no memory left for a kernel's buffer; set a lower memory_limit")


# out[r, c] = sum_i A[I_r + i] x[c, i]
def form(
    blocks: Blocks, start: int, stop: int, first: np.ndarray, inner: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Panel q of start..stop-1 gives rows first[q]..first[q+1]-1; row r is column inner[r] of its panel."""
    layout, mode = blocks.layout, blocks.layout.order - 1
    compiled = native.function("form", x.dtype) if blocks.dtype == x.dtype else None
    if compiled is None:
        for q, panel in enumerate(panels(blocks, mode, start, stop, x.dtype), start):
            rows = inner[first[q] : first[q + 1]]
            unique = panel if len(rows) == panel.shape[1] else panel.take(rows, axis=1)
            np.matmul(unique.T, x.T, out=out[first[q] - first[start] : first[q + 1] - first[start], : len(x)])
        return
    n = layout.shape[mode]
    xt = padded_matrix(n, len(x), x.dtype)
    xt[:, : len(x)] = x.T
    bases = np.array([buffer.ctypes.data for buffer in blocks.buffers], np.int64)
    rest = layout.without(mode)
    for begin, end in panel_chunks(layout, mode, start, stop):
        index = rest.indices(begin, end)
        sources, axes = panel_sources(layout, mode, index)
        which, offsets = blocks.locate(sources)
        trailing = np.ones((len(index), layout.order), np.int64)
        trailing[:, :-1] = np.cumprod(rest.extents(index)[:, ::-1], axis=1)[:, ::-1]
        addresses = np.ascontiguousarray(bases[which] + offsets * x.itemsize)
        steps = np.ascontiguousarray(np.take_along_axis(trailing, axes, axis=1))
        target = out[first[begin] - first[start] :]
        gathered = (n, layout.block_size, end - begin, first[begin:], inner, addresses, steps)
        _succeed(compiled(*gathered, xt, _row_stride(xt), len(x), target, _row_stride(out)))


# out[r, start[j] + c] = sum_i x[j, i] T[table[r, i], c], for c < width[j]
def staircase(
    pieces: Sequence[np.ndarray],
    table: np.ndarray,
    x: np.ndarray,
    width: np.ndarray,
    start: np.ndarray,
    out: np.ndarray,
    order: np.ndarray | None = None,
) -> None:
    """T is `pieces` stacked. `width` does not increase. Taking the rows in `order` is kinder to the cache."""
    rows, n = table.shape
    if compiled := native.function("staircase", x.dtype):
        stride = max(pieces, key=len).strides[0]  # NumPy may give a single row any stride
        if any(len(piece) > 1 and piece.strides[0] != stride for piece in pieces):
            pieces, stride = [np.concatenate(pieces)], pieces[0].shape[1] * x.itemsize
        addresses = np.array([piece.ctypes.data for piece in pieces], np.int64)
        first = np.cumsum([0, *map(len, pieces)], dtype=np.int64)
        gathered = (n, rows, table, 0 if order is None else order, addresses, first, stride // x.itemsize)
        _succeed(compiled(*gathered, x, len(x), width, start, out, _row_stride(out)))
        return
    widths, starts = width.tolist(), start.tolist()
    parts = [piece[:, : widths[0]] for piece in pieces]
    source = np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)
    step = max(1, GATHER_ENTRIES // (n * widths[0]))
    treads = _treads(widths)
    for r in range(0, rows, step):
        taken = source[None] if rows == 1 else source.take(table[r : r + step], axis=0)
        for j, end in treads:
            w, target = widths[j], out[r : r + step]
            if w == widths[end - 1]:  # a rectangle, stored with j descending
                target = target[:, starts[end - 1] : starts[j] + w].reshape(len(target), end - j, w)
                np.matmul(np.ascontiguousarray(x[j:end][::-1]), taken[..., :w], out=target)
                continue
            product = np.matmul(x[j:end], taken[..., :w])
            for k in range(j, end):
                target[:, starts[k] : starts[k] + widths[k]] = product[:, k - j, : widths[k]]


def _treads(widths: list[int]) -> list[tuple[int, int]]:
    """Ranges of rows to multiply at once: the full-width ones, then a few that waste little."""
    full = widths.count(widths[0])
    step = max(4, math.isqrt(4 * len(widths)))
    return [(0, full)] + [(j, min(j + step, len(widths))) for j in range(full, len(widths), step)]


# out[base[c] + (j0 + j) step[c]] = values[start[j] + c], for c < width[j]
def scatter(
    values: np.ndarray,
    j0: int,
    width: np.ndarray,
    start: np.ndarray,
    base: np.ndarray,
    step: np.ndarray,
    out: np.ndarray,
) -> None:
    if compiled := native.function("scatter", out.dtype):
        compiled(values, j0, len(width), width, start, base, step, out)
        return
    for j, (w, at) in enumerate(zip(width.tolist(), start.tolist(), strict=True), j0):
        out[base[:w] + j * step[:w]] = values[at : at + w]
