"""A product that hands out no block until all of them have been checked against A."""

from __future__ import annotations

import dataclasses
import functools
import operator
from dataclasses import dataclass
from typing import Any

from blocksched.graph import Node, Ref, Refs
from blocktensor._kernels import probing
from blocktensor._lazy.product import Product
from blocktensor._lazy.recipes import Build
from blocktensor._lazy.reductions import reduction
from blocktensor._methods.problem import Fetch
from blocktensor._names import token
from blocktensor._planning.feed import Shard, task_name
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.sink import Sink

_LEAST_PARTS = 4  # of A, so that threads share the reading of it


@dataclass(frozen=True)
class Probed(Sink):
    """Reads blocks on their way to another sink, which may not keep them."""

    inner: Sink
    probe: probing.Probe

    @property
    def keeps(self) -> bool:  # type: ignore[override]
        return self.inner.keeps

    def allocate(self, spans: Spans) -> Blocks:
        return self.inner.allocate(spans)

    def finish(self, blocks: Blocks) -> tuple[probing.Reading, Any]:
        return self.probe.read(blocks), self.inner.finish(blocks)


def _read(probe: probing.Probe, spans: Spans, fetch: Fetch) -> probing.Reading:
    held = fetch(spans)
    return probe.read(Blocks.wrap(held.layout, spans, next(held.runs(spans))))


@dataclass(frozen=True, eq=False)
class Verified(Product):
    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        graph, (of_a, of_c) = build.graph, probing.probes(self.problem, self.matrices)
        made = super().emit(build, Probed(sink.layout, sink.dtype, sink, of_c))
        parts = [(functools.partial(_read, of_a, spans), spans) for spans in self.source.even_shards(_LEAST_PARTS)]
        expected = reduction(build, self.name, [self.source], parts, probing.Reading.total)
        mark = token(expected.key, made[0].key)

        def item(position: int, k: int, **changes: Any) -> Any:
            """A task that takes one item of a write's result, where that lies."""
            write = graph.nodes[made[k].key]
            node = dataclasses.replace(
                write, key=(task_name("verify", mark), position, k), flops=0, seconds=0.0, **changes
            )
            return graph.add(node, operator.itemgetter(position), Ref(write.key))

        readings = Refs(tuple(item(0, k, kind="reduce", layer="probes", bytes=0, after=()) for k in range(len(made))))
        check = functools.partial(probing.check, self.problem, probing.underflow(self.problem, of_a, of_c))
        passed = graph.add(Node((task_name("verify", mark), 2, 0), "reduce", "check"), check, expected, readings)
        return [
            dataclasses.replace(shard, key=item(1, k, layer="verified C", after=(passed,)))
            for k, shard in enumerate(made)
        ]
