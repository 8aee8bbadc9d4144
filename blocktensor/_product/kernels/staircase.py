"""Every contraction of the packed method but the first, in C (staircase.h) or NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from blocksched import teams
from blocktensor import _native as native
from blocktensor._product.kernels.calling import INDICES, INTEGERS, parts_of, succeed
from blocktensor._product.kernels.temporaries import PIECES, alike, laid_out, pieces_for_c

GATHER_ENTRIES = 1 << 16
"""NumPy gathers this many entries at a time, which stay in cache until they are multiplied."""

_STAIRCASE = native.Function(
    "staircase",
    int,
    team=int,
    **PIECES,
    table=INDICES,
    rows=int,
    n=int,
    parts=int,
    x=native.Array(),
    steps=int,
    width=INTEGERS,
    start=INTEGERS,
    out=native.Array(written=True, strided=True),
    out_stride=int,
    out_spread=int,
)


def steps_for(latest: np.ndarray, low: int, high: int, tied: bool) -> tuple[np.ndarray, np.ndarray]:
    """For rows j = low..high-1 of X: how many columns each meets, and where its products go, j descending.

    `latest` is each column's last finished index, descending. If the next is `tied` to that, it does not exceed it.
    """
    j = np.arange(low, high)
    width = len(latest) - latest[::-1].searchsorted(j) if tied else np.full(len(j), len(latest))
    total = width.cumsum()
    return width, total[-1] - total


# out[r, start[j] + c] = sum_i x[j, i] T[table[r, i], c], for c < width[j]
def staircase(
    pieces: Sequence[np.ndarray],
    table: np.ndarray,
    x: np.ndarray,
    width: np.ndarray,
    start: np.ndarray,
    out: np.ndarray,
) -> None:
    """T is `pieces` stacked. `width` does not increase. Only C takes a matrix in lines."""
    if compiled := _STAIRCASE.compiled(x.dtype):
        pieces = alike(pieces, int(width[0]))
        succeed(compiled(teams.address(), *_arguments(pieces, table, x, width, start, out)))
        return
    rows, n = table.shape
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


def _arguments(
    pieces: Sequence[np.ndarray],
    table: np.ndarray,
    x: np.ndarray,
    width: np.ndarray,
    start: np.ndarray,
    out: np.ndarray,
) -> tuple[object, ...]:
    return (
        *pieces_for_c(pieces, out.dtype),
        table,
        *table.shape,
        parts_of(x.dtype),
        x,
        len(x),
        width,
        start,
        *laid_out(out),
    )


def prepared(
    t: np.ndarray, table: np.ndarray, x: np.ndarray, width: np.ndarray, start: np.ndarray, out: np.ndarray
) -> Callable[[], None]:
    """`staircase` on one piece and one thread, for arrays that are filled anew before each call."""
    if _STAIRCASE.compiled(x.dtype) is None:
        return lambda: staircase([t], table, x, width, start, out)
    call = _STAIRCASE.prepared(x.dtype, teams.NONE, *_arguments([t], table, x, width, start, out))

    def run(found_by_address: np.ndarray = t) -> None:  # which keeps it alive
        succeed(call())

    return run


def _treads(widths: list[int]) -> list[tuple[int, int]]:
    """Ranges of rows to multiply at once: the full-width ones, then a few that waste little."""
    full = widths.count(widths[0])
    step = max(4, math.isqrt(4 * len(widths)))
    return [(0, full)] + [(j, min(j + step, len(widths))) for j in range(full, len(widths), step)]
