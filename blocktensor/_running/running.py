"""Run a recipe: into memory, onto the workers, or into a file."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, ParamSpec, TypeVar

import numpy as np

from blocksched import teams
from blocksched.graph import Ref
from blocksched.run.annotations import NO_ANNOTATIONS
from blocksched.run.choose import client_of, describe_only, is_address
from blocksched.run.futures import release
from blocksched.run.history import LostInputError
from blocksched.run.resources import Resources
from blocksched.run.runner import Runner
from blocksched.units import format_bytes
from blocktensor._checks import TooLargeError, allocate, describe, exact_bytes
from blocktensor._files.store import Path, StorageOptions, saving
from blocktensor._graph.build import Build
from blocktensor._graph.filled import copied
from blocktensor._graph.recipes import SHARED_SHARDS, InMemory, Persisted, Recipe, Stored
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._shortcuts import rewriting
from blocktensor._shortcuts.choosing import warn_of_forming
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.pool import touch
from blocktensor._storage.sink import Sink

ATTEMPTS = 4
"""As many as Dask gives a task whose workers die."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _again_if_an_input_is_lost(run: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Building the graph again restores the input; see `blocksched.run.history`."""

    @functools.wraps(run)
    def attempts(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        for _ in range(ATTEMPTS - 1):
            with contextlib.suppress(LostInputError):
                return run(*arguments, **options)
        return run(*arguments, **options)

    return attempts


@dataclass(frozen=True)
class InPlace(Sink):
    """Threads write disjoint blocks straight into the result."""

    data: np.ndarray

    def allocate(self, spans: Spans) -> Blocks:
        return Blocks.within(self.layout, self.data, spans)

    def finish(self, blocks: Blocks) -> None:
        return None


@dataclass(frozen=True)
class PassedOn(Sink):
    """Threads hand their blocks to a function, and then drop them."""

    write: Callable[[Blocks], None]
    keeps: ClassVar[bool] = False

    def finish(self, blocks: Blocks) -> None:
        self.write(blocks)


def _near_its_data(recipe: Recipe, options: RunOptions) -> RunOptions:
    return options.over(RunOptions(recipe.client))


def new_build(resources: Resources, memory_limit: int | None, salt: str = "") -> Build:
    """A graph that takes shortcuts."""
    return Build(resources, memory_limit, salt, rewriting.cheapest)


def _added(empty: Build, limit: int | None, add: Callable[[Build], Result]) -> tuple[Build, Result]:
    """Tensors on the way that are larger than the limit are made where they are used, unless only holding them fits."""
    build = new_build(empty.resources, limit, empty.salt)
    try:
        return build, add(build)
    except TooLargeError as refusal:
        if limit is None or all(recipe.nbytes <= limit or recipe.reader for recipe in build.expected.values()):
            raise
        build = new_build(empty.resources, limit, empty.salt)
        build.may_hold_beyond_limit = True
        with contextlib.suppress(TooLargeError):
            return build, add(build)
        raise refusal


def planned(empty: Build, add: Callable[[Build], Result], result_bytes: int = 0) -> tuple[Build, Result]:
    """A graph like the empty one with all tasks of a run, and what `add` returned for it.

    A refusal names a limit that would do for all steps, and not just for the first that did not fit. Under
    it, no larger tensor is held on the way.
    """
    limit = empty.memory_limit
    try:
        build, found = _added(empty, limit, add)
    except TooLargeError as first:
        refusal = first
        while limit is not None and (refusal._needed or 0) > limit:
            limit = refusal._needed
            try:
                add(new_build(empty.resources, limit, empty.salt))
            except TooLargeError as later:
                refusal = later
        raise refusal from None
    warn_of_forming(build, result_bytes)
    return build, found


def _into_a_sink(recipe: Recipe) -> Recipe:
    """Blocks that exist already are copied there."""
    if isinstance(recipe, Stored):
        return copied(recipe, recipe.layout, f"copy-{token(recipe.name)}", SHARED_SHARDS)
    return recipe


@contextlib.contextmanager
def building(recipe: Recipe, options: RunOptions) -> Iterator[tuple[Runner, Build]]:
    with _near_its_data(recipe, options).runner() as runner:
        yield runner, new_build(runner.resources(), options.memory_limit, uuid.uuid4().hex)


def portable(options: RunOptions) -> RunOptions:
    """Without a scheduler that cannot be pickled, and without annotations, which speak of one cluster."""
    scheduler = options.scheduler if isinstance(options.scheduler, str | os.PathLike) else None
    return dataclasses.replace(options, scheduler=scheduler, annotations=NO_ANNOTATIONS)


def _described(recipe: Recipe | None, options: RunOptions) -> AbstractContextManager[Runner]:
    """A runner that starts nothing and makes no connection."""
    options = options if recipe is None else _near_its_data(recipe, options)
    return dataclasses.replace(options, scheduler=describe_only(options.scheduler)).runner()


def describing(recipe: Recipe, options: RunOptions) -> Build:
    """For a graph that is to be looked at."""
    resources = asked_resources(_near_its_data(recipe, options)) or assumed_resources(recipe, options)
    return new_build(resources, options.memory_limit)


def assumed_resources(recipe: Recipe, options: RunOptions) -> Resources:
    """What to plan for, without making a connection or waiting for workers."""
    with _described(recipe, options) as runner:
        return runner.assumed_resources()


def client_for(recipe: Recipe, options: RunOptions) -> Any:
    """The Client that would run it, or None."""
    return client_of(_near_its_data(recipe, options).scheduler)


def expected_resources(recipe: Recipe | None, options: RunOptions) -> Resources:
    """What a run would have. This waits for a cluster that has no workers yet."""
    with _described(recipe, options) as runner:
        return runner.resources()


def asked_resources(options: RunOptions) -> Resources | None:
    """What a run would have. This connects to an address. None for a cluster that has no workers yet."""
    with dataclasses.replace(options, progress=False).runner() as runner:
        return runner.resources() if runner.ready else None


def known_resources(recipe: Recipe, options: RunOptions) -> Resources | None:
    """As `asked_resources`, but None for a cluster that is known only by its address."""
    return None if is_address(options.scheduler) else asked_resources(_near_its_data(recipe, options))


@_again_if_an_input_is_lost
def compute(recipe: Recipe, options: RunOptions) -> np.ndarray:
    if isinstance(recipe, InMemory):
        return recipe.data
    layout, data = recipe.layout, allocate(recipe.layout, recipe.dtype)
    with building(recipe, options) as (runner, build):
        remote = build.resources.remote
        if remote:
            build, shards = planned(build, lambda own: own.shards(recipe), recipe.nbytes)
        else:
            sink = InPlace(layout, recipe.dtype, data)
            build, shards = planned(build, lambda own: own.emit(_into_a_sink(recipe), sink), recipe.nbytes)
            with teams.here(max(node.threads for node in build.graph.nodes.values())):
                touch(data)

        def receive(position: int, blocks: Blocks) -> None:
            if remote:
                Blocks.within(layout, data, shards[position].spans).copy_from(blocks)

        runner.run(build.graph, [shard.key for shard in shards], receive)
    return data


@_again_if_an_input_is_lost
def pass_to(write: Callable[[Blocks], None], recipe: Recipe, options: RunOptions) -> None:
    """Call `write` in this process for all blocks, a few at a time, and maybe on several threads at once."""
    with building(recipe, options) as (runner, build):
        sink = PassedOn(recipe.layout, recipe.dtype, write)
        if not build.resources.remote and _fits(build.for_trial(), _into_a_sink(recipe), sink):
            build, shards = planned(build, lambda own: own.emit(_into_a_sink(recipe), sink), recipe.nbytes)
            runner.run(build.graph, [shard.key for shard in shards], lambda position, nothing: None)
        else:
            build, shards = planned(build, lambda own: own.shards(recipe), recipe.nbytes)
            runner.run(build.graph, [shard.key for shard in shards], lambda position, blocks: write(blocks))


def _fits(trial: Build, recipe: Recipe, sink: Sink) -> bool:
    """Blocks on their way to a sink count as working memory. Under a very low limit they must be a result instead."""
    if trial.memory_limit is None and recipe.memory_limit is None:
        return True
    try:
        trial.emit(recipe, sink)
    except TooLargeError:
        return False
    return True


@_again_if_an_input_is_lost
def persist(recipe: Recipe, options: RunOptions, outlive: bool = True) -> Persisted:
    with building(recipe, options) as (runner, build):
        if recipe.nbytes > build.resources.memory and not isinstance(recipe, InMemory | Persisted):
            raise TooLargeError(
                f"{describe(recipe.layout)} would need {exact_bytes(recipe.nbytes)} of memory, but the workers have "
                f"{format_bytes(build.resources.memory)}; save it to a .zarr path and load that lazily"
            )
        build, shards = planned(build, lambda own: own.shards(recipe), recipe.nbytes if outlive else 0)
        values = runner.persist(build.graph, [shard.key for shard in shards], outlive)
    # Tasks that use it name its keys, which no other persist of the same tensor has.
    return Persisted(recipe.layout, recipe.dtype, f"persisted-{build.salt}", shards, values)


@_again_if_an_input_is_lost
def save(
    recipe: Recipe, path: Path, overwrite: bool, options: RunOptions, storage_options: StorageOptions = None
) -> None:
    # The runner closes first, so that nothing writes while a failed save is cleared away.
    with (
        saving(path, recipe.layout, recipe.dtype, overwrite, storage_options) as (sink, record),
        building(recipe, options) as (runner, build),
    ):
        sink = dataclasses.replace(sink, repeatable=build.resources.remote)
        build, shards = planned(build, lambda own: own.emit(_into_a_sink(recipe), sink), recipe.nbytes)
        build.graph.writes_files = True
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
            stays = recipe.nbytes > room // 2  # it is read again at each step
        else:
            stays = isinstance(recipe, Persisted) or (isinstance(recipe, InMemory) and not resources.remote)
        if stays:
            yield recipe, options
            return
        copy = persist(recipe, options, outlive=False)
        try:
            yield copy, options
        finally:
            release(copy.values)


@_again_if_an_input_is_lost
def evaluate(recipe: Recipe, options: RunOptions, add: Callable[[Build, Recipe], Ref]) -> Any:
    with building(recipe, options) as (runner, build):
        build, value = planned(build, lambda own: add(own, recipe))
        return runner.compute(build.graph, [value.key])[0]
