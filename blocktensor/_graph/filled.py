"""The recipe of a tensor whose blocks are made by independent tasks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from blocktensor._checks import passable
from blocktensor._graph import budget, memory, placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import Cost
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.placing import Placement
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._storage.batches import batches_of
from blocktensor._storage.blocks import Fetch, Spans
from blocktensor._storage.sink import Sink


@dataclass(frozen=True, eq=False)
class Filled(Recipe):
    """Blocks made by ``fill(*constants, *operands' blocks, out)``, with a task for each part of the tensor.

    Attributes
    ----------
    kind, seconds_per_entry, flops_per_entry
        Describe the tasks in traces and progress bars.
    constants
        Values that every task gets, by their keys.
    operands
        The tensors that it is made from. By default a task gets the same blocks of each as it makes.
    whole
        A task gets all blocks of each operand instead.
    parts
        The blocks that each task makes. By default they follow an operand's shards, or are of even size.
    needs
        Gives the blocks of each operand that a task gets instead, from the blocks that it makes.
    scratch
        The bytes that `fill` needs beside the blocks, or a function that gives them for the present size of a batch.
    scratch_per_entry
        The bytes that it needs beside those, for each entry that it makes.
    fits_itself
        The parts may be cut smaller to fit the memory; see `budget`. If not, whoever made the recipe has seen to that.
    """

    fill: Callable[..., None]
    kind: str = "input"
    seconds_per_entry: float = 5e-9
    flops_per_entry: int = 0
    constants: Mapping[str, Any] = field(default_factory=dict)
    operands: tuple[Recipe, ...] = ()
    whole: bool = False
    parts: Sequence[Spans] | None = None
    needs: Callable[[Spans], Sequence[Spans]] | None = None
    scratch: int | Callable[[], int] = 0
    scratch_per_entry: int = 0
    fits_itself: bool = False

    @property
    def inputs(self) -> tuple[Recipe, ...]:
        return self.operands

    @property
    def reader(self) -> Fetch | None:
        if self.constants or self.operands:
            return None
        return placing.reader_of(self.fill, self.layout, self.dtype)

    @property
    def reading_seconds(self) -> float | None:
        return None if self.reader is None else self.seconds_per_entry * self.layout.n_entries

    @property
    def _block_for_block(self) -> bool:
        """Whether a task gets the same blocks of each operand as it makes."""
        return not self.whole and self.needs is None

    def _feeds(self, build: Build) -> list[Feed]:
        return build.feeds(self.operands, once=self._block_for_block)

    def add_sources(self, build: Build) -> None:
        self._feeds(build)

    @property
    def _scratch_bytes(self) -> int:
        return self.scratch() if callable(self.scratch) else self.scratch

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        passable(self.layout, self.dtype)
        feeds = self._feeds(build)
        parts = self._usual_parts(build, feeds)
        demand_of = functools.partial(self._demand, feeds, sink)
        if self.fits_itself:
            parts, placed = budget.fit(build, feeds, budget.halvings(parts), demand_of)
        else:
            demand = demand_of(parts)
            placed = Placement.of(build.cluster, feeds, demand.needs, demand.loads)
        mark = token(self.name, build.mark, [feed.mark for feed in feeds], placed.mark)

        with batches_of(placed.batch):
            scratch = self._scratch_bytes
        tasks = []
        for node, spans, needs in zip(self.nodes(self.kind, mark, parts, sink), parts, placed.needs, strict=True):
            entries = node.bytes // self.dtype.itemsize
            node.seconds = entries * self.seconds_per_entry
            node.flops = entries * self.flops_per_entry
            node.scratch = scratch
            tasks.append((node, functools.partial(placing.make_blocks, self.fill, sink, spans, needs)))
        constants = [build.graph.add_constant(key + build.salt, value) for key, value in self.constants.items()]
        keys = placed.emit(build.graph, mark, feeds, tasks, constants)
        return list(map(Shard, keys, parts, placed.workers))

    def _usual_parts(self, build: Build, feeds: Sequence[Feed]) -> Sequence[Spans]:
        if self.parts:
            return self.parts
        if self._block_for_block and (parts := placing.placed_parts(feeds)):
            return parts
        return placing.made_parts(self.layout, self.dtype, build.cluster)

    def _needs(self, spans: Spans) -> Sequence[Spans]:
        if self.needs:
            return self.needs(spans)
        if self.whole:
            return [((0, operand.layout.n_blocks),) for operand in self.operands]
        return [spans] * len(self.operands)

    def _demand(self, feeds: Sequence[Feed], sink: Sink, parts: Sequence[Spans]) -> budget.Demand:
        sizes = placing.sizes_of(self.layout, self.dtype, parts)
        entries = max(sizes) // self.dtype.itemsize
        scratch = self._writing_bytes(max(sizes), self._scratch_bytes + entries * self.scratch_per_entry, sink)
        if self._block_for_block:
            scratch += budget.joining_bytes(feeds, parts)
        return budget.Demand([self._needs(spans) for spans in parts], sizes, scratch, keeps=sink.keeps)

    def _writing_bytes(self, size: int, scratch: int, sink: Sink) -> int:
        """What a task needs to make `size` bytes of blocks and to pass them to the sink."""
        return memory.writing_bytes(self.layout, self.dtype, Cost(0, 0, size, scratch), sink.keeps)
