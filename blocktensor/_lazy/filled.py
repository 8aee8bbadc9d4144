"""The recipe of a tensor whose blocks are made by independent tasks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from blocktensor._checks import passable
from blocktensor._lazy.recipes import Build, Recipe
from blocktensor._methods.problem import Fetch
from blocktensor._names import token
from blocktensor._planning import nearby
from blocktensor._planning.feed import Shard
from blocktensor._planning.nearby import Nearby
from blocktensor._storage.blocks import Spans
from blocktensor._storage.sink import Sink


@dataclass(frozen=True, eq=False)
class Filled(Recipe):
    """Blocks made by ``fill(*constants, *operands' blocks, out)``.

    An operand gives the same blocks as `out`, or all of its blocks if `whole`, or those that `needs` names for it.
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
    scratch: int = 0

    @property
    def inputs(self) -> tuple[Recipe, ...]:
        return self.operands

    @property
    def reader(self) -> Fetch | None:
        if self.constants or self.operands:
            return None
        return nearby.reader_of(self.fill, self.layout, self.dtype)

    @property
    def reading_seconds(self) -> float | None:
        return None if self.reader is None else self.seconds_per_entry * self.layout.n_entries

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        passable(self.layout, self.dtype)
        feeds, parts = [build.feed(operand) for operand in self.operands], self.parts
        mark = token(self.name, build.mark, [feed.mark for feed in feeds])
        if parts is None and not self.whole and not self.needs:  # so that blocks are worked on where they lie
            parts = next(([shard.spans for shard in feed.shards] for feed in feeds if feed.placed), None)
        parts = parts or nearby.made_parts(self.layout, self.dtype, build.cluster)
        needs, nodes, tasks = list(map(self._needs, parts)), self.nodes(self.kind, mark, parts, sink), []
        for spans, own, node in zip(parts, needs, nodes, strict=True):
            entries = node.bytes // self.dtype.itemsize
            node.seconds, node.flops = entries * self.seconds_per_entry, entries * self.flops_per_entry
            node.scratch = self.scratch
            tasks.append((node, functools.partial(nearby.make_blocks, self.fill, sink, spans, own)))
        constants = [build.graph.add_constant(key + build.salt, value) for key, value in self.constants.items()]
        placed = Nearby.of(build.cluster, feeds, needs, [node.bytes for node in nodes])
        return list(map(Shard, placed.emit(build.graph, mark, feeds, tasks, constants), parts, placed.workers))

    def _needs(self, spans: Spans) -> Sequence[Spans]:
        if self.needs:
            return self.needs(spans)
        return [((0, operand.layout.n_blocks),) if self.whole else spans for operand in self.operands]
