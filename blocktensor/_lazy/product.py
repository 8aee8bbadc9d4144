"""The recipe of a tensor times matrices."""

from __future__ import annotations

from dataclasses import dataclass

from blocksched.graph import Key
from blocksched.resources import Resources
from blocktensor import _native as native
from blocktensor._lazy.recipes import Build, InMemory, Recipe, Stored
from blocktensor._methods.problem import Matrices, Problem
from blocktensor._names import token
from blocktensor._planning import choosing
from blocktensor._planning.emit import Feed, Shard, emit
from blocktensor._planning.schedule import Schedule, Situation
from blocktensor._storage.alignment import Parcel
from blocktensor._storage.sink import Sink


@dataclass(frozen=True, eq=False)
class Product(Recipe):
    source: Recipe
    problem: Problem
    matrices: Matrices
    method: str
    memory_limit: int | None

    @property
    def inputs(self) -> tuple[Recipe, ...]:
        return (self.source,)

    def schedule(self, resources: Resources, memory_limit: int | None, kept: bool) -> Schedule:
        """`kept` says that C stays in memory."""
        writing, kernel = resources.remote or not kept, native.kernel_for(self.dtype)
        situation = Situation(resources.workers, resources.processes, self.source.reading_seconds, writing, kernel)
        given = memory_limit or self.memory_limit
        copies = 0 if self.source.reader else resources.processes or not isinstance(self.source, Stored)
        copies += resources.remote and isinstance(self.source, InMemory)  # the scheduler keeps one
        limit = given or choosing.default_limit(resources, self.nbytes * kept + self.source.nbytes * copies)
        return choosing.schedule(self.problem, self.method, situation, limit, given is not None)

    def emit(self, build: Build, sink: Sink) -> list[Shard]:
        return self.emit_schedule(build, sink, self.schedule(build.resources, build.memory_limit, sink.keeps))

    def emit_schedule(self, build: Build, sink: Sink, schedule: Schedule) -> list[Shard]:
        reader = self.source.reader if schedule.pace.streaming else None
        feed = Feed(reader or build.shards(self.source))
        keys = [shard.key for shard in feed.shards]
        mark = token(self.name, build.salt, schedule.signature, build.resources.processes, keys[:1])
        after: tuple[Key, ...] = ()
        if isinstance(self.source, Product):  # so that the two never hold their temporaries at once
            gates = [build.graph.add_gate((f"gate-{mark}", -1, k), [key]) for k, key in enumerate(keys)]
            after = (build.graph.add_gate((f"gate-{mark}", -1, -1), gates),)
        xs = build.graph.add_constant(f"matrix-{mark}", Parcel(self.matrices))
        return emit(build.graph, schedule, mark, feed, xs, sink, after)

    def check(self, resources: Resources) -> None:
        """Raise now for a method or a memory limit that no run could follow."""
        choosing.check_method(self.problem, self.method)
        if self.memory_limit is not None:
            self.schedule(resources, None, kept=True)
