"""The tasks of a contraction or a trace."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from blocktensor._algebra.tensordot import Tensordot, Tile
from blocktensor._checks import no_overflow
from blocktensor._graph import placing
from blocktensor._graph.build import Build
from blocktensor._graph.cuts import Cut, Part
from blocktensor._graph.feed import Feed
from blocktensor._graph.filled import Filled
from blocktensor._graph.step import sum_in_order
from blocktensor._storage.blocks import Blocks, Spans


def _share(share: Tensordot, dtype: np.dtype, spans: Spans, *operands: Blocks) -> np.ndarray:
    """The stored entries of these blocks, for one share of the sum."""
    out = Blocks.empty(share.target, spans, dtype)
    share.fill(*operands, out)
    return out.buffers[0]


def _write(total: np.ndarray, out: Blocks) -> None:
    out.copy_from(Blocks.wrap(out.layout, out.spans, no_overflow(total)))


def fill_in_shares(contraction: Tensordot, shares: int, *tensors: Blocks) -> None:
    """What the tasks of `Contracted` do, in one call and with the same rounding."""
    if shares == 1:
        contraction.fill(*tensors)
        return
    *operands, out = tensors
    _write(sum_in_order([_share(own, out.dtype, out.spans, *operands) for own in contraction.in_shares(shares)]), out)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Contracted(Filled):
    """A contraction or a trace. Each part is a tile of the result.

    If the result has few blocks, the task for one of them would read most of the source. The sum is then split into
    `shares`, whose results are added.
    """

    contraction: Tensordot
    shares: int

    @property
    def _block_for_block(self) -> bool:
        return False

    def maker(self, build: Build, once: bool) -> None:
        """It makes only whole tiles."""

    def _halves(self, tile: Tile) -> list[Tile]:
        """Across its longer side, which most reduces what a task reads."""
        rows, columns = tile
        height = len(rows) * self.contraction.rows.block_entries
        width = len(columns) * self.contraction.columns.block_entries
        if len(rows) > 1 and (height >= width or len(columns) == 1):
            middle = len(rows) // 2
            return [Tile(rows[:middle], columns), Tile(rows[middle:], columns)]
        if len(columns) > 1:
            middle = len(columns) // 2
            return [Tile(rows, columns[:middle]), Tile(rows, columns[middle:])]
        return [tile]

    def _cuts(self, build: Build, feeds: Sequence[Feed]) -> Iterator[Cut]:
        """Smaller parts come before more shares, since each share is one more copy of the result."""
        assert self.parts is not None
        count, tiles = self.shares, list(map(self.contraction.tile_of, self.parts))
        while True:
            yield self._cut(tiles, count)
            if len(tiles) == self.layout.n_blocks:
                break
            tiles = [half for tile in tiles for half in self._halves(tile)]
        while count < len(self.contraction.terms):
            count *= 2
            yield self._cut(tiles, count)

    def _cut(self, tiles: Sequence[Tile], count: int) -> Cut:
        shares, parts = self.contraction.in_shares(count), []
        all_spans = list(map(self.contraction.spans, tiles))
        sizes = placing.sizes_of(self.layout, self.dtype, all_spans)
        for tile, spans, size in zip(tiles, all_spans, sizes, strict=True):
            entries = size // self.dtype.itemsize
            flops, seconds = (
                entries * self.flops_per_entry // len(shares),
                entries * self.seconds_per_entry / len(shares),
            )
            if len(shares) == 1:
                parts.append(Part(shares[0].fill, shares[0].needs(tile), spans, flops=flops, seconds=seconds))
                continue
            terms = [
                Part(functools.partial(_share, own, self.dtype, spans), own.needs(tile), (), size, flops, seconds)
                for own in shares
            ]
            parts.append(Part(_write, spans=spans, terms=terms))
        longest_share = max(shares, key=lambda share: len(share.terms))
        tallest, widest = (max(ranges, key=len) for ranges in zip(*tiles, strict=True))
        dtypes = [operand.dtype for operand in self.operands]
        return Cut(parts, longest_share.scratch_bytes(Tile(tallest, widest), dtypes))
