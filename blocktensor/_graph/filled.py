"""The recipe of a tensor whose blocks are made by independent tasks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from blocksched.graph import Node, Ref, task_name
from blocktensor._checks import passable
from blocktensor._graph import memory, placing
from blocktensor._graph.build import Build
from blocktensor._graph.costs import BYTES_PER_SECOND
from blocktensor._graph.cuts import Cut, Part, halvings, joining_bytes
from blocktensor._graph.feed import Feed, Maker, Shard, as_fetch
from blocktensor._graph.recipes import Recipe, copy_blocks
from blocktensor._graph.step import Step
from blocktensor._names import token
from blocktensor._storage.blocks import Blocks, Fetch, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES, Sink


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
        The blocks that each task makes, if memory allows. By default they are of even size. A task that needs the
        same blocks as it makes follows the shards of an operand on a cluster instead.
    needs
        Gives the blocks of each operand that a task gets instead, from the blocks that it makes.
    scratch
        The bytes that `fill` needs beside the blocks, or a function that gives them for the present size of a batch.
    scratch_per_entry
        The bytes that it needs beside those, for each entry that it makes.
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

    @property
    def inputs(self) -> tuple[Recipe, ...]:
        return self.operands

    @property
    def seconds(self) -> float:
        return self.seconds_per_entry * self.layout.n_entries

    @property
    def reader(self) -> Fetch | None:
        if self.operands:
            return None
        return placing.reader_of(functools.partial(self.fill, *self.constants.values()), self.layout, self.dtype)

    @property
    def constant_bytes(self) -> int:
        return sum(value.nbytes for value in self.constants.values())

    @property
    def _block_for_block(self) -> bool:
        """Whether a task gets the same blocks of each operand as it makes."""
        return not self.whole and self.needs is None

    def add_sources(self, build: Build) -> None:
        build.feeds(self.operands, self._block_for_block)

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        passable(self.layout, self.dtype)
        constants = [build.graph.add_constant(key + build.salt, value) for key, value in self.constants.items()]
        cuts = functools.partial(self._cuts, build)
        step = Step(
            self.name,
            cuts,
            self.operands,
            constants,
            self._block_for_block,
            kind=self.kind,
            memory_limit=self.memory_limit,
        )
        return step.add_blocks(build, sink)

    def maker(self, build: Build, once: bool) -> Maker | None:
        """If it is too large to hold. Each worker would get all of an operand that its tasks cannot read."""
        is_sent = (operand.reader is None and operand.nbytes > SHARD_BYTES for operand in self.operands)
        if not self.operands or self.constants or build.can_hold(self) or (build.cluster and any(is_sent)):
            return None
        feeds = build.feeds(self.operands, once and self._block_for_block)
        key = (task_name("input", token(self.name, build.salt, [feed.mark for feed in feeds])), "operands")
        if key not in build.graph.nodes:
            sources = [feed.argument(((0, feed.layout.n_blocks),)) for feed in feeds]
            bind = functools.partial(_bound, self.fill, Sink(self.layout, self.dtype), self.needs)
            build.graph.add(Node(key, "input", "operands"), bind, *sources)

        def scratch(parts: Sequence[Spans]) -> int:
            blocks, reading = placing.reading_bytes(feeds, list(map(self._needs, parts)))
            return blocks + max(reading, self._filling_bytes(feeds, parts))

        making = sum(feed.maker.seconds_per_entry for feed in feeds if feed.maker)
        return Maker(Ref(key), scratch, self.seconds_per_entry + making)

    def _filling_bytes(self, feeds: Sequence[Feed], parts: Sequence[Spans]) -> int:
        entries = max(placing.sizes_of(self.layout, self.dtype, parts)) // self.dtype.itemsize
        joining = joining_bytes(feeds, parts) if self._block_for_block else 0
        return self._scratch_bytes + entries * self.scratch_per_entry + joining

    def _cuts(self, build: Build, feeds: Sequence[Feed]) -> Iterator[Cut]:
        for all_spans in halvings(self._usual_parts(build, feeds)):
            entries = [size // self.dtype.itemsize for size in placing.sizes_of(self.layout, self.dtype, all_spans)]
            yield Cut(list(map(self._part, all_spans, entries)), self._filling_bytes(feeds, all_spans))

    def _usual_parts(self, build: Build, feeds: Sequence[Feed]) -> Sequence[Spans]:
        if self._block_for_block and (parts := placing.placed_parts(feeds)):
            return parts
        return self.parts or placing.made_parts(self.layout, self.dtype, build.cluster)

    @property
    def _scratch_bytes(self) -> int:
        own = self.scratch() if callable(self.scratch) else self.scratch
        return own if self.operands else max(own, memory.making_bytes(self.layout, self.dtype))

    def _part(self, spans: Spans, entries: int) -> Part:
        flops, seconds = entries * self.flops_per_entry, entries * self.seconds_per_entry
        return Part(self.fill, self._needs(spans), spans, flops=flops, seconds=seconds)

    def _needs(self, spans: Spans) -> Sequence[Spans]:
        if self.needs:
            return self.needs(spans)
        if self.whole:
            return [((0, operand.layout.n_blocks),) for operand in self.operands]
        return [spans] * len(self.operands)


def _bound(fill: Callable[..., None], sink: Sink, needs: Any, *sources: Any) -> Fetch:
    return functools.partial(_made, fill, sink, needs, list(map(as_fetch, sources)))


def _made(fill: Callable[..., None], sink: Sink, needs: Any, sources: Sequence[Fetch], spans: Spans) -> Blocks:
    return placing.make_blocks(fill, sink, spans, needs(spans) if needs else [spans] * len(sources), *sources)


def copied(source: Recipe, layout: Layout, name: str, least_parts: int = 1) -> Filled:
    """The same stored entries, in a layout that stores them alike."""
    parts, seconds = source.even_shards(least_parts), source.dtype.itemsize / BYTES_PER_SECOND
    return Filled(layout, source.dtype, name, copy_blocks, "write", seconds, operands=(source,), parts=parts)
