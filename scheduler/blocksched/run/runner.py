"""What every way of running a graph offers."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

from blocksched.graph import Key, TaskGraph
from blocksched.limits import total_memory
from blocksched.run.resources import Resources

Receiver = Callable[[int, Any], None]
"""Takes the position of a finished key among those asked for, and its result."""


class Runner(abc.ABC):
    """Starts nothing until it has a graph to run, and closes only what it started."""

    def __init__(self, progress: bool | None) -> None:
        self.progress = progress
        self._started = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._started.close()

    @abc.abstractmethod
    def resources(self) -> Resources: ...

    @property
    def ready(self) -> bool:
        """Whether `resources` can answer without waiting for workers."""
        return True

    def assumed_resources(self) -> Resources:
        """For a graph that Dask's own functions will run later. No worker is waited for, and the answer is steady."""
        return dataclasses.replace(self.resources(), memory=total_memory())

    @abc.abstractmethod
    def run(self, graph: TaskGraph, keys: Sequence[Key], receive: Receiver) -> None: ...

    def compute(self, graph: TaskGraph, keys: Sequence[Key]) -> list[Any]:
        results: list[Any] = [None] * len(keys)
        self.run(graph, keys, results.__setitem__)
        return results

    def persist(self, graph: TaskGraph, keys: Sequence[Key], outlive: bool = True) -> list[Any]:
        """Values, or futures where the workers last long enough: beyond this runner, if `outlive`."""
        return self.compute(graph, keys)
