"""The tasks of a contraction or a trace."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from blocksched.graph import Key, Ref
from blocktensor._algebra import entrywise
from blocktensor._algebra.tensordot import Tensordot, Tile
from blocktensor._graph import budget, placing
from blocktensor._graph.build import Build
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.filled import Filled
from blocktensor._names import token
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.sink import Sink

_add_blocks = functools.partial(entrywise.combine, entrywise.add_up, ())


def fill_in_shares(contraction: Tensordot, shares: int, *tensors: Blocks) -> None:
    """What the tasks of `Contracted` do, in one call and with the same rounding."""
    if shares == 1:
        contraction.fill(*tensors)
        return
    *operands, out = tensors
    partial_sums = []
    for share in contraction.in_shares(shares):
        partial_sums.append(Blocks.empty(out.layout, out.spans, out.dtype))
        share.fill(*operands, partial_sums[-1])
    _add_blocks(*partial_sums, out)


class _Cut(NamedTuple):
    """There is a task for each part of the result and each share of the sum."""

    parts: Sequence[Spans]
    shares: list[Tensordot]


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

    def _cuts(self) -> Iterator[_Cut]:
        """Smaller parts come before more shares, since each share is one more copy of the result."""
        assert self.parts is not None
        count, tiles = self.shares, list(map(self.contraction.tile_of, self.parts))
        while True:
            parts = list(map(self.contraction.spans, tiles))
            yield _Cut(parts, self.contraction.in_shares(count))
            if len(tiles) == self.layout.n_blocks:
                break
            tiles = [half for tile in tiles for half in self._halves(tile)]
        while count < len(self.contraction.terms):
            count *= 2
            yield _Cut(parts, self.contraction.in_shares(count))

    def _demand_of_cut(self, feeds: Sequence[Feed], sink: Sink, cut: _Cut) -> budget.Demand:
        sizes = placing.sizes_of(self.layout, self.dtype, cut.parts)
        tiles = list(map(self.contraction.tile_of, cut.parts))
        needs = [share.needs(tile) for tile in tiles for share in cut.shares]
        loads = [size for size in sizes for _ in cut.shares]
        longest_share = max(cut.shares, key=lambda share: len(share.terms))
        tallest, widest = (max(ranges, key=len) for ranges in zip(*tiles, strict=True))
        arithmetic = longest_share.scratch_bytes(Tile(tallest, widest), [feed.dtype for feed in feeds])
        scratch = self._writing_bytes(max(sizes), arithmetic, sink)
        if len(cut.shares) == 1:
            return budget.Demand(needs, loads, scratch, keeps=sink.keeps)
        # The tasks' results are the partial sums, and a worker may add up any part of the result.
        return budget.Demand(needs, loads, scratch, partial_sums=sum(loads), result=sum(sizes), keeps=False)

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        feeds = self._feeds(build)
        cut, placed = budget.fit(build, feeds, self._cuts(), functools.partial(self._demand_of_cut, feeds, sink))
        count = len(cut.shares)
        mark = token(self.name, build.mark, [feed.mark for feed in feeds], count, placed.mark)
        own_sink = sink if count == 1 else Sink(self.layout, self.dtype)
        parts = [spans for spans in cut.parts for _ in cut.shares]
        nodes, tasks = self.nodes(self.kind, mark, parts, own_sink), []
        for node, spans, share, needs in zip(nodes, parts, itertools.cycle(cut.shares), placed.needs, strict=False):
            entries = node.bytes // self.dtype.itemsize
            node.seconds = entries * self.seconds_per_entry / count
            node.flops = entries * self.flops_per_entry // count
            tasks.append((node, functools.partial(placing.make_blocks, share.fill, own_sink, spans, needs)))
        keys = placed.emit(build.graph, mark, feeds, tasks)
        if count == 1:
            return list(map(Shard, keys, parts, placed.workers))
        return self._add_shares(build, token(mark, "sum"), sink, cut.parts, keys)

    def _add_shares(self, build: Build, mark: str, sink: Sink, parts: Sequence[Spans], keys: list[Key]) -> list[Shard]:
        """`keys` are the shares of the first part, then those of the second, and so on."""
        count, nodes, shards = len(keys) // len(parts), self.nodes(self.kind, mark, parts, sink), []
        workers = placing.spread_evenly([node.bytes for node in nodes], build.cluster)
        for k, (node, spans, worker) in enumerate(zip(nodes, parts, workers, strict=True)):
            node.worker = worker
            add = functools.partial(placing.make_blocks, _add_blocks, sink, spans, [spans] * count)
            shares = map(Ref, keys[k * count : (k + 1) * count])
            shards.append(Shard(build.graph.add(node, add, *shares), spans, worker))
        return shards
