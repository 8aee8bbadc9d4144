"""Fill a dense or a packed array from a tensor. A lazy tensor's blocks go there as they are made."""

from __future__ import annotations

import functools
import math
import sys
import threading
from collections.abc import Callable

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, spelt
from blocktensor._algebra import operations
from blocktensor._files.contents import loose_rtol
from blocktensor._graph.recipes import InMemory, Recipe
from blocktensor._options import RunOptions
from blocktensor._running import running
from blocktensor._storage import dense, pairs
from blocktensor._storage.batches import batch_entries, each_block
from blocktensor._storage.blocks import Blocks, spans_of
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES
from blocktensor._tensors import converting

ANY_DIFFERENCE = sys.float_info.max
"""An rtol that lets (ij|kl) and (kl|ij) differ by any amount."""
_SMALL_SHARE = 1 / 16
"""Blocks that take less than this share of the dense array are held whole, since C code then writes it much faster."""


def _pass_to(write: Callable[[Blocks], None], recipe: Recipe, options: RunOptions) -> None:
    """Call `write` for all blocks, a few at a time if that saves memory."""
    if not isinstance(recipe, InMemory) and recipe.nbytes > SHARD_BYTES:
        running.pass_to(write, recipe, options)
    else:
        write(Blocks.within(recipe.layout, running.compute(recipe, options)))


def fill_dense(recipe: Recipe, options: RunOptions, out: np.ndarray) -> None:
    layout = recipe.layout
    is_worth_it = (
        recipe.nbytes > max(SHARD_BYTES, _SMALL_SHARE * out.nbytes) and layout.block_entries >= dense.SMALL_BLOCK
    )
    if is_worth_it and not isinstance(recipe, InMemory):
        running.pass_to(lambda blocks: dense.expand(blocks, out), recipe, options)
    else:
        converting.expand(layout, running.compute(recipe, options), out, options)


class _Triangle:
    """Packs blocks as "s8", and finds how far (ij|kl) and (kl|ij) differ, whichever of their two blocks comes first."""

    def __init__(self, layout: Layout, values: np.ndarray) -> None:
        self._layout, self._values = layout, values
        self._seen = np.zeros(layout.n_blocks, bool)
        self._lock = threading.Lock()
        self.largest, self.gap = 0.0, 0.0
        self.where: tuple[int, ...] = ()

    def write(self, blocks: Blocks) -> None:
        step = max(1, batch_entries() // self._layout.block_entries)
        for start, stop in blocks.spans:
            for at in range(start, stop, step):
                with self._lock:
                    self._write(blocks.only(((at, min(at + step, stop)),)))

    @np.errstate(over="ignore")
    def _write(self, blocks: Blocks) -> None:
        layout, ((start, stop),), (own,) = self._layout, blocks.spans, blocks.buffers
        is_first = ~self._seen[layout.rank(layout.indices(start, stop)[:, [2, 3, 0, 1]])]
        self._seen[start:stop] = True
        if is_first.any():
            pairs.pack("s8", blocks.only(spans_of(start + np.flatnonzero(is_first))), self._values)
        twins = Blocks.empty(layout, blocks.spans, blocks.dtype)
        pairs.unpack("s8", self._values, twins)
        gaps = np.abs(twins.buffers[0] - own)
        self.largest = max(self.largest, float(np.abs(own).max()))
        if gaps.max() > self.gap:
            self.gap = float(gaps.max())
            index, worst = max(each_block(Blocks.wrap(layout, blocks.spans, gaps)), key=lambda item: item[1].max())
            entry = layout.sort(np.multiply(index, layout.block_size) + np.unravel_index(worst.argmax(), worst.shape))
            lower, upper = sorted([entry[:2].tolist(), entry[2:].tolist()], key=lambda pair: pair[::-1])
            self.where = (*upper, *lower)
        pairs.pack("s8", blocks, self._values, is_lower_only=True)


def fill_packed(recipe: Recipe, packing: str, rtol: float | None, options: RunOptions, out: np.ndarray) -> None:
    layout, rtol = recipe.layout, loose_rtol(rtol, recipe.dtype)
    if pairs.GROUPS.get(packing, layout.groups) != layout.groups:  # it has more symmetry than the packing uses
        if isinstance(recipe, InMemory):
            options = options.over(RunOptions("sync"))
        recipe = operations.stored_as(recipe, Layout(layout.shape, pairs.GROUPS[packing], layout.block_size))
        rtol = ANY_DIFFERENCE
    if packing != "s8" or rtol == ANY_DIFFERENCE:
        _pass_to(functools.partial(pairs.pack, packing, values=out, is_lower_only=True), recipe, options)
        return
    triangle = _Triangle(layout, out)
    _pass_to(triangle.write, recipe, options)
    if triangle.gap > rtol * triangle.largest:
        where, gap = triangle.where, triangle.gap / triangle.largest
        raise ValueError(
            advice(
                f"the pairs cannot be exchanged, as s8 needs: entries {where} and {where[2:] + where[:2]} differ by "
                f"{gap:.2g} of the largest entry. The layout s4 keeps both; to allow more than {rtol:.2g}, raise ",
                spelt("the rtol of to_packed", "--rtol"),
            )
        )


def to_packed(recipe: Recipe, packing: str, rtol: float | None, options: RunOptions) -> np.ndarray:
    pairs.check_packing(recipe.layout, check.one_of(packing, "layout", pairs.PACKINGS))
    shape = pairs.packed_shape(recipe.layout, packing)
    check.fits_in_memory(
        math.prod(shape) * recipe.dtype.itemsize, "the packed entries", "save the tensor to a .zarr path"
    )
    out = np.empty(shape, recipe.dtype)
    fill_packed(recipe, packing, rtol, options, out)
    return out
