"""A graph in the making: its steps, and the whole tensors that each worker holds meanwhile."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from blocksched.graph import Key, Node, TaskGraph, task_name
from blocksched.run.pacing import Waits, gate
from blocksched.run.resources import Resources, Worker
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.memory import default_limit
from blocktensor._graph.recipes import Recipe, Stored
from blocktensor._names import token
from blocktensor._storage.sink import Sink


class Residents:
    """A tensor arrives when its tasks are added, and leaves when the last step that reads it has been added."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._readers: Counter[str] = Counter()
        """For each tensor's name, the steps to come that read it."""
        self._shards: dict[str, list[Key]] = {}
        self._sizes: dict[Key, int] = {}
        self._holders: dict[Key, set[int]] = {}

    def will_read(self, name: str) -> None:
        self._readers[name] += 1

    def has_read(self, name: str) -> None:
        self._readers[name] -= 1

    def arrive(self, name: str, shards: Sequence[Node]) -> None:
        self._shards[name] = [shard.key for shard in shards]
        for shard in shards:
            self._sizes[shard.key] = shard.bytes
            self._holders[shard.key] = {shard.worker or 0}

    def note_copies(self, tasks: Iterable[Node]) -> None:
        """A worker that fetches a shard for one of these tasks keeps it for as long as the tensor stays."""
        for task in tasks:
            for key in self._holders.keys() & task.needs:
                if task.worker is not None:
                    self._holders[key].add(task.worker)

    def bytes_held(self, without: str = "") -> np.ndarray:
        """On each worker, of all tensors but the one with this name."""
        held = np.zeros(self._workers)
        for name, keys in self._shards.items():
            if name != without and self._readers[name] > 0:
                for key in keys:
                    held[list(self._holders[key])] += self._sizes[key]
        return held


class Build:
    """One graph in the making. It is a row of *steps*, each of which adds the tasks of one recipe.

    On a cluster a step starts when the one before has ended, so that what each worker holds can be counted.
    On one machine that is so only among the steps that have large temporaries.

    A graph that we run ourselves has a random `salt`, which keeps its keys apart from those of other runs. One without
    is drawn or handed to Dask, and is built without a word to any cluster.
    """

    def __init__(self, resources: Resources, memory_limit: int | None = None, salt: str = "") -> None:
        self.resources, self.memory_limit, self.salt = resources, memory_limit, salt
        self.graph = TaskGraph()
        self.residents = Residents(len(resources.cluster))
        workers = [worker.imagined for worker in resources.cluster]
        self._mark = token(salt, resources.workers, resources.remote, memory_limit, workers)
        self._expected: set[str] = set()
        self._emitted: dict[str, list[Shard]] = {}
        self._last_step: list[Key] = []
        self._start: Waits | None = None
        """What the step that is being added waits for; None between steps."""

    @property
    def cluster(self) -> tuple[Worker, ...]:
        return self.resources.cluster

    @property
    def mark(self) -> str:
        """What, besides a recipe and its inputs' shards, decides its tasks."""
        return token(self._mark, self._start or ())

    @property
    def room(self) -> np.ndarray:
        """The bytes that each worker has left for a step's result and its working memory."""
        return np.array([worker.room for worker in self.cluster]) - self.residents.bytes_held()

    def expect(self, results: Sequence[Recipe]) -> None:
        """Learn of all tensors that lead to these. Those that exist already take memory from the start."""
        pending = [recipe for recipe in results if recipe.name not in self._expected]
        for recipe in pending:
            self.residents.will_read(recipe.name)  # by the caller, at the end
        while pending:
            recipe = pending.pop()
            if recipe.name in self._expected:
                continue
            self._expected.add(recipe.name)
            pending += recipe.inputs
            for source in recipe.inputs:
                self.residents.will_read(source.name)
            if isinstance(recipe, Stored) and self.cluster:
                self.shards(recipe)
                if recipe.client is not None:
                    self.residents.will_read(recipe.name)  # the user keeps it there

    def can_hold(self, recipe: Recipe) -> bool:
        """Whether there is room for the whole tensor."""
        if self.cluster:
            return recipe.nbytes <= sum(worker.room for worker in self.cluster)
        return recipe.nbytes <= default_limit(self.resources, 0)

    def feeds(self, recipes: Sequence[Recipe], once: bool = False) -> list[Feed]:
        """For a step that is fitted by `budget`. `once` says that no two of its tasks need the same block."""
        self.expect(recipes)
        feeds = []
        for recipe in recipes:
            maker = None if recipe.name in self._emitted else recipe.maker(self, once)
            feeds.append(Feed(recipe.layout, recipe.dtype, maker) if maker else self.feed(recipe))
        return feeds

    def feed(self, recipe: Recipe) -> Feed:
        """Tasks read the blocks for themselves if they can."""
        return Feed(recipe.layout, recipe.dtype, recipe.reader or self.shards(recipe))

    def shards(self, recipe: Recipe) -> list[Shard]:
        """Tasks whose results are the recipe's blocks, added once."""
        self.expect([recipe])
        if recipe.name not in self._emitted:
            if isinstance(recipe, Stored):
                shards = recipe.add_inputs(self)
            else:
                shards = self.emit(recipe, Sink(recipe.layout, recipe.dtype))
            self._emitted[recipe.name] = shards
            if self.cluster:
                self.residents.arrive(recipe.name, [self.graph.nodes[shard.key] for shard in shards])
                self.promise(self.residents.bytes_held().max())
        return self._emitted[recipe.name]

    def emit(self, recipe: Recipe, sink: Sink) -> list[Shard]:
        """Add the steps that lead to a recipe, and then its own, which passes every block to the sink."""
        recipe = recipe.chosen(self)
        if self._start is not None:  # a step reads this tensor into memory, as a part of its own work
            return recipe.emit(self, sink)
        self.expect([recipe])
        recipe.add_sources(self)
        if self.cluster or recipe.has_temporaries:
            shards = self._after_last_step(recipe, sink)
        else:
            shards = recipe.emit(self, sink)
        for source in recipe.inputs:
            self.residents.has_read(source.name)
        return shards

    def _after_last_step(self, recipe: Recipe, sink: Sink) -> list[Shard]:
        name = (task_name("gate", token(self._mark, self._last_step)), "step")
        self._start = gate(self.graph, name, self._last_step)
        earlier = set(self.graph.nodes)
        shards = recipe.emit(self, sink)
        tasks = {key: self.graph.nodes[key] for key in self.graph.calls.keys() - earlier}
        for task in tasks.values():
            if tasks.keys().isdisjoint(task.waits_for):
                task.after += self._start
        if self.cluster:
            self.residents.note_copies(tasks.values())
        self._last_step, self._start = [shard.key for shard in shards], None
        return shards

    def promise(self, size: float) -> None:
        """The fullest worker may hold this many bytes at some time."""
        self.graph.planned_memory = max(self.graph.planned_memory, int(size))
