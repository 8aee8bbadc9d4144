"""A graph in the making: its steps, and the whole tensors that each worker holds meanwhile."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from blocksched.graph import Key, Node, Ref, TaskGraph, task_name
from blocksched.run.pacing import gate
from blocksched.run.resources import Resources, Worker
from blocktensor._graph.feed import Feed, Shard
from blocktensor._graph.memory import default_limit
from blocktensor._graph.recipes import Recipe, Stored
from blocktensor._names import token
from blocktensor._storage.blocks import Fetch
from blocktensor._storage.sink import Sink


class Residents:
    """A tensor arrives when its tasks are added, and leaves when the last step that reads it has been added."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._readers: Counter[str] = Counter()
        """For each tensor's name, the steps to come that read it."""
        self.on_each = 0
        """The bytes that every worker holds throughout."""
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
        held = np.full(self._workers, float(self.on_each))
        for name, keys in self._shards.items():
            if name != without and self._readers[name] > 0:
                for key in keys:
                    held[list(self._holders[key])] += self._sizes[key]
        return held


Rewrite = Callable[["Build", Recipe], Recipe]
"""Gives the recipe to use in place of one: itself, or another for the same tensor and with the same name."""


class Build:
    """One graph in the making. Recipes are added one after another, each after those that it reads.

    On a cluster a recipe's tasks start when those of the one before have ended, so that what each worker holds can be
    counted. On one machine that is so only among the recipes that have large temporaries.

    A graph that we run ourselves has a random `salt`, which keeps its keys apart from those of other runs. One without
    is drawn or handed to Dask, and is built without a word to any cluster.
    """

    def __init__(
        self, resources: Resources, memory_limit: int | None = None, salt: str = "", rewrite: Rewrite | None = None
    ) -> None:
        self.resources, self.memory_limit, self.salt = resources, memory_limit, salt
        self.graph = TaskGraph()
        self.residents = Residents(len(resources.cluster))
        self.expected: dict[str, Recipe] = {}
        """All recipes that the run needs, by their names."""
        self.made_bytes: Counter[str] = Counter()
        """Of each tensor, the bytes that tasks make: as its shards, or for their own use."""
        self.why_formed = ""
        """The reason for which `rewrite` last passed over a shortcut."""
        self.last_value: Key | None = None
        """The result of the latest step that gave a value."""
        self.may_hold_beyond_limit = False
        """Whether tensors on the way may be whole though they are larger than the limit."""
        workers = [worker.imagined for worker in resources.cluster]
        self._mark = token(salt, resources.workers, resources.remote, memory_limit, workers)
        self._rewrite = rewrite
        self._chosen: dict[str, Recipe] = {}
        self._emitted: dict[str, list[Shard]] = {}
        self._last_shards: list[Key] = []

    @property
    def cluster(self) -> tuple[Worker, ...]:
        return self.resources.cluster

    @property
    def is_bounded(self) -> bool:
        """Whether less than a machine's free memory may be used."""
        return self.memory_limit is not None or bool(self.cluster)

    @property
    def mark(self) -> str:
        """What, besides a recipe and its inputs' shards, decides its tasks."""
        return token(self._mark, self.may_hold_beyond_limit, self._last_shards[:1])

    @property
    def room(self) -> np.ndarray:
        """The bytes that each worker has left for a step's result and its working memory."""
        return np.array([worker.room for worker in self.cluster]) - self.residents.bytes_held()

    def for_trial(self) -> Build:
        """An empty graph with the same bounds, to find out whether something fits."""
        trial = Build(self.resources, self.memory_limit, rewrite=self._rewrite)
        trial.may_hold_beyond_limit = self.may_hold_beyond_limit
        return trial

    def chosen(self, recipe: Recipe) -> Recipe:
        """The recipe that this graph uses for a tensor."""
        if recipe.name not in self._chosen:
            self._chosen[recipe.name] = self._rewrite(self, recipe) if self._rewrite else recipe
        return self._chosen[recipe.name]

    def expect(self, results: Sequence[Recipe]) -> None:
        """Choose the recipes of all tensors that lead to these. Those that exist already take memory from the start."""
        pending = [recipe for recipe in results if recipe.name not in self.expected]
        for recipe in pending:
            self.residents.will_read(recipe.name)  # by the caller, at the end
        while pending:
            recipe = self.chosen(pending.pop())
            if recipe.name in self.expected:
                continue
            self.expected[recipe.name] = recipe
            self.residents.on_each += recipe.constant_bytes
            pending += recipe.inputs
            for source in recipe.inputs:
                self.residents.will_read(source.name)
            if isinstance(recipe, Stored) and self.cluster:
                self.shards(recipe)
                if recipe.client is not None:
                    self.residents.will_read(recipe.name)  # the user keeps it there

    def has_room_for(self, recipe: Recipe) -> bool:
        """Whether the machine or the workers could hold the whole tensor."""
        if self.cluster:
            return recipe.nbytes <= sum(worker.room for worker in self.cluster)
        return recipe.nbytes <= default_limit(self.resources, 0)

    def can_hold(self, recipe: Recipe) -> bool:
        """Whether there is room for the whole tensor, and the memory limit allows holding it."""
        is_within_limit = self.memory_limit is None or recipe.nbytes <= self.memory_limit
        return self.has_room_for(recipe) and (is_within_limit or self.may_hold_beyond_limit)

    def feeds(self, recipes: Sequence[Recipe], once: bool = False) -> list[Feed]:
        """For a `Step`. `once` says that no two of its tasks need the same block."""
        self.expect(recipes)
        feeds = []
        for recipe in map(self.chosen, recipes):
            maker = None if recipe.name in self._emitted else recipe.maker(self, once)
            feeds.append(Feed(recipe.layout, recipe.dtype, maker) if maker else self.feed(recipe))
        return feeds

    def feed(self, recipe: Recipe) -> Feed:
        """Tasks read the blocks for themselves if they can."""
        return Feed(recipe.layout, recipe.dtype, self.reader(recipe) or self.shards(recipe))

    def reader(self, recipe: Recipe) -> Fetch | Ref | None:
        """The function with which tasks read the recipe's blocks, if it has one.

        If it holds arrays it becomes a value of the graph, so that it travels to each worker only once.
        """
        if recipe.reader is not None and recipe.constant_bytes and self.resources.remote:
            return self.graph.add_constant(f"reader-{token(recipe.name, self.salt)}", recipe.reader)
        return recipe.reader

    def shards(self, recipe: Recipe) -> list[Shard]:
        """Tasks whose results are the recipe's blocks, added once."""
        self.expect([recipe])
        if recipe.name in self._emitted:
            return self._emitted[recipe.name]
        if isinstance(recipe, Stored):
            return self._keep(recipe, recipe.add_inputs(self))
        return self._keep(recipe, self.emit(recipe, Sink(recipe.layout, recipe.dtype)))

    def loaded(self, recipe: Recipe) -> list[Shard]:
        """As `shards`. But if tasks can read the tensor, they do so as a part of the recipe that is being added."""
        if recipe.reader is None or recipe.name in self._emitted:
            return self.shards(recipe)
        self.expect([recipe])
        return self._keep(recipe, recipe.emit(self, Sink(recipe.layout, recipe.dtype)))

    def _keep(self, recipe: Recipe, shards: list[Shard]) -> list[Shard]:
        self._emitted[recipe.name] = shards
        self.made_bytes[recipe.name] += recipe.nbytes
        if self.cluster:
            self.residents.arrive(recipe.name, [self.graph.nodes[shard.key] for shard in shards])
            self.promise(self.residents.bytes_held().max())
        return shards

    def emit(self, recipe: Recipe, sink: Sink) -> list[Shard]:
        """Add the tasks that lead to a recipe, and then its own, which pass every block to the sink."""
        self.expect([recipe])
        recipe = self.chosen(recipe)
        recipe.add_sources(self)
        if self.cluster or recipe.has_temporaries:
            shards = self._after_the_last(recipe, sink)
        else:
            shards = recipe.emit(self, sink)
        for source in recipe.inputs:
            self.residents.has_read(source.name)
        return shards

    def _after_the_last(self, recipe: Recipe, sink: Sink) -> list[Shard]:
        start = gate(self.graph, (task_name("gate", self.mark), "start"), self._last_shards)
        earlier = set(self.graph.nodes)
        shards = recipe.emit(self, sink)
        tasks = {key: self.graph.nodes[key] for key in self.graph.calls.keys() - earlier}
        for task in tasks.values():
            if tasks.keys().isdisjoint(task.waits_for):
                task.after += start
        if self.cluster:
            self.residents.note_copies(tasks.values())
        self._last_shards = [shard.key for shard in shards]
        return shards

    def promise(self, size: float) -> None:
        """The fullest worker may hold this many bytes at some time."""
        self.graph.planned_memory = max(self.graph.planned_memory, int(size))
