"""A product that hands out no block until all of them have been checked against A."""

from __future__ import annotations

import dataclasses
import functools
import operator
from dataclasses import dataclass
from typing import Any

from blocksched.graph import Key, Node, Ref, Refs, task_name
from blocktensor._algebra.reductions import by_shard
from blocktensor._graph.build import Build
from blocktensor._graph.feed import Shard
from blocktensor._names import token
from blocktensor._product.kernels import verification
from blocktensor._product.recipe import Product
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.sink import Sink

_MEASUREMENTS, _BLOCKS = 0, 1
"""The positions in the pair that `Probed.finish` returns."""


@dataclass(frozen=True)
class Probed(Sink):
    """Measures blocks on their way to another sink, which may not keep them."""

    inner: Sink
    probes: list[verification.Probe]

    @property
    def keeps(self) -> bool:  # type: ignore[override]
        return self.inner.keeps

    def allocate(self, spans: Spans) -> Blocks:
        return self.inner.allocate(spans)

    def finish(self, blocks: Blocks) -> tuple[list[verification.Measurement], Any]:
        return verification.measure(self.probes, blocks), self.inner.finish(blocks)


@dataclass(frozen=True, eq=False)
class Verified(Product):
    """Its write tasks also measure C, other tasks measure A, and every shard waits for the task that compares them."""

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        graph = build.graph
        comparisons = verification.comparisons(self.problem, self.matrices)
        written = super().emit(build, Probed(sink.layout, sink.dtype, sink, [each.of_c for each in comparisons]))
        measure_a = functools.partial(verification.measure, [each.of_a for each in comparisons])
        of_a = by_shard(build, self.name, [self.source], measure_a, verification.total)
        name = task_name("verify", token(of_a.key, written[0].key))

        def pick(position: int, k: int, **changes: Any) -> Key:
            """Add a task that takes one item of the pair that write task k returns, on the same worker."""
            write = graph.nodes[written[k].key]
            node = dataclasses.replace(write, key=(name, position, k), flops=0, seconds=0.0, **changes)
            return graph.add(node, operator.itemgetter(position), Ref(write.key))

        of_c = [pick(_MEASUREMENTS, k, kind="reduce", layer="probes", bytes=0, after=()) for k in range(len(written))]
        underflows = [verification.underflow_bound(self.problem, each) for each in comparisons]
        check = functools.partial(verification.check, self.problem, underflows)
        passed = graph.add(Node((name, 2, 0), "reduce", "check"), check, of_a, Refs(tuple(of_c)))
        return [
            dataclasses.replace(shard, key=pick(_BLOCKS, k, layer="verified C", after=(passed,)))
            for k, shard in enumerate(written)
        ]
