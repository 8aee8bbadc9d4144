"""Run a recipe: into memory, onto the workers, or into a file."""

from __future__ import annotations

import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocksched.choose import describe_only
from blocksched.graph import Ref
from blocksched.resources import Resources
from blocksched.runner import Runner
from blocksched.units import format_bytes
from blocktensor._checks import TooLargeError, allocate, describe, exact_bytes
from blocktensor._files.store import Path, saving
from blocktensor._lazy.recipes import Build, InMemory, Persisted, Recipe
from blocktensor._options import RunOptions
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.sink import Sink


@dataclass(frozen=True)
class InPlace(Sink):
    """Threads write disjoint blocks straight into the result."""

    data: np.ndarray

    def allocate(self, spans: Spans) -> Blocks:
        return Blocks.within(self.layout, self.data, spans)

    def finish(self, blocks: Blocks) -> None:
        return None


def _near_its_data(recipe: Recipe, options: RunOptions) -> RunOptions:
    return options.over(RunOptions(recipe.client))


@contextlib.contextmanager
def building(recipe: Recipe, options: RunOptions) -> Iterator[tuple[Runner, Build]]:
    with _near_its_data(recipe, options).runner() as runner:
        yield runner, Build(runner.resources(), options.memory_limit, uuid.uuid4().hex)


def expected_resources(recipe: Recipe | None, options: RunOptions) -> Resources:
    """What a run would have, found without starting or connecting to anything."""
    options = options if recipe is None else _near_its_data(recipe, options)
    with dataclasses.replace(options, scheduler=describe_only(options.scheduler)).runner() as runner:
        return runner.resources()


def compute(recipe: Recipe, options: RunOptions) -> np.ndarray:
    if isinstance(recipe, InMemory):
        return recipe.data
    layout, data = recipe.layout, allocate(recipe.layout, recipe.dtype)
    with building(recipe, options) as (runner, build):
        remote = build.resources.remote
        shards = build.shards(recipe) if remote else recipe.emit(build, InPlace(layout, recipe.dtype, data))

        def receive(position: int, blocks: Blocks) -> None:
            if remote:
                Blocks.within(layout, data, shards[position].spans).copy_from(blocks)

        runner.run(build.graph, [shard.key for shard in shards], receive)
    return data


def persist(recipe: Recipe, options: RunOptions, outlive: bool = True) -> Persisted:
    with building(recipe, options) as (runner, build):
        if recipe.nbytes > build.resources.memory and not isinstance(recipe, InMemory | Persisted):
            raise TooLargeError(
                f"{describe(recipe.layout)} would need {exact_bytes(recipe.nbytes)} of memory, but the workers have "
                f"{format_bytes(build.resources.memory)}; save it to a .zarr path and load that with lazy=True"
            )
        shards = build.shards(recipe)
        values = runner.persist(build.graph, [shard.key for shard in shards], outlive)
    return Persisted(recipe.layout, recipe.dtype, recipe.name, shards, values)


def save(recipe: Recipe, path: Path, overwrite: bool, options: RunOptions) -> None:
    # The runner closes first, so that nothing writes while a failed save is cleared away.
    with (
        saving(path, recipe.layout, recipe.dtype, overwrite) as (sink, record),
        building(recipe, options) as (runner, build),
    ):
        shards = recipe.emit(build, sink)
        runner.run(build.graph, [shard.key for shard in shards], lambda k, sums: record(shards[k].spans, sums))


@contextlib.contextmanager
def resident(recipe: Recipe, options: RunOptions) -> Iterator[tuple[Recipe, RunOptions]]:
    """For an iteration: one runner for all steps, with the blocks made once and left on its workers."""
    options = _near_its_data(recipe, options)
    with options.runner() as runner:
        options = dataclasses.replace(options, scheduler=runner)
        resources = runner.resources()
        room = options.memory_limit or resources.memory // 2
        if recipe.reader is not None:
            stays = recipe.nbytes * max(1, resources.processes) > room // 2  # it is read again at each step
        else:
            stays = isinstance(recipe, Persisted) or (isinstance(recipe, InMemory) and not resources.remote)
        yield recipe if stays else persist(recipe, options, outlive=False), options


def evaluate(recipe: Recipe, options: RunOptions, add: Callable[[Build, Recipe], Ref]) -> Any:
    with building(recipe, options) as (runner, build):
        key = add(build, recipe).key
        return runner.compute(build.graph, [key])[0]
