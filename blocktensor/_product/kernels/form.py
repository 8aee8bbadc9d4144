"""The first contraction of the packed method, from the blocks of A, in C (form.h) or NumPy."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocksched import teams
from blocktensor import _native as native
from blocktensor._product.kernels.calling import INDICES, INTEGERS, STORAGE, parts_of, storage, succeed
from blocktensor._product.kernels.panel import panel_parts
from blocktensor._product.kernels.temporaries import row_stride
from blocktensor._storage.alignment import LINE
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout

_FORM = native.Function(
    "form",
    int,
    team=int,
    **STORAGE,
    parts=int,
    low=int,
    high=int,
    chosen=INTEGERS,
    count=int,
    others=INDICES,
    first=INTEGERS,
    inner=INDICES,
    x=native.Array(),
    x_rows=int,
    x_parts=int,
    resume=int,
    sheets=INTEGERS,
    top=int,
)


class PanelRows(NamedTuple):
    """The sorted entries of the modes that are left, block by block.

    Panel q has the block index others[q] and the rows first[q]..first[q+1]-1. Row r is entry inner[r] of its block.
    """

    others: np.ndarray
    first: np.ndarray
    inner: np.ndarray


def reads_in_place(layout: Layout, mode: int, stored: np.dtype, dtype: np.dtype) -> bool:
    """Whether the C kernel can read A where it lies. If not, each panel is copied first."""
    group = layout.group_of(mode)
    return group[-1] - group[0] < len(group) and stored.char.lower() == dtype.char.lower()


# out[r - top, c] = sum_i A[I_r + i] x[c, i]
def form(
    blocks: Blocks,
    mode: int,
    chosen: np.ndarray,
    rows: PanelRows,
    x: np.ndarray,
    out: Sequence[np.ndarray],
    top: int,
    add: bool,
) -> None:
    """`chosen` lists panels and their blocks, as `whole_panels` does. With `add` the sums go on from those in `out`.

    The matrices `out` lie side by side, and all but the last are whole cache lines wide.
    Its columns past those of x are padding, and may be overwritten.
    """
    compiled, starts = _FORM.compiled(x.dtype), [0, *itertools.accumulate(sheet.shape[1] for sheet in out)]
    if starts[-1] < len(x) or any(start * x.itemsize % LINE for start in starts[:-1]):
        raise ValueError(f"columns from {starts} on do not suit {len(x)} rows of x")

    def multiply(blocks: Blocks, mode: int, chosen: np.ndarray, rows: PanelRows, x: np.ndarray) -> None:
        assert compiled is not None
        group = blocks.layout.group_of(mode)
        source = (*storage(blocks), parts_of(blocks.dtype), group[0], group[-1] + 1, chosen, len(chosen), *rows)
        address = native.Array(x.dtype, written=True, strided=True).address
        sheets = np.array([(address(sheet), row_stride(sheet), sheet.shape[1]) for sheet in out], np.int64)
        succeed(compiled(teams.address(), *source, x, len(x), parts_of(x.dtype), add, sheets, top))

    if compiled and reads_in_place(blocks.layout, mode, blocks.dtype, x.dtype):
        multiply(blocks, mode, chosen, rows, x)
        return
    dtype = x.real.dtype if compiled and blocks.dtype.kind == "f" else x.dtype
    for q, (terms, panel) in zip(chosen[:, 0].tolist(), panel_parts(blocks, mode, chosen, dtype), strict=True):
        if compiled:  # the copy is a tensor of one block
            whole = Blocks.within(Layout(panel.shape, ((0,), (1,)), max(panel.shape)), panel)
            own = PanelRows(np.zeros(1, np.int32), rows.first[q:], rows.inner)
            multiply(whole, 0, np.array([[0, 0, 1]], np.int64), own, np.ascontiguousarray(x[:, terms]))
            continue
        begin, end = rows.first[q : q + 2]
        unique = panel if end - begin == panel.shape[1] else panel.take(rows.inner[begin:end], axis=1)
        for sheet, columns in zip(out, itertools.pairwise(starts), strict=True):
            right = x[slice(*columns), terms].T
            target = sheet[begin - top : end - top, : right.shape[1]]
            if add:
                target += unique.T @ right
            else:
                np.matmul(unique.T, right, out=target)
