"""A task graph whose nodes say what they cost."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from blocksched import teams
from blocksched.blas import one_blas_thread

Key = Any
"""A Dask key. Tasks of one layer share its first item."""

URGENT = ("gate", "send", "receive")
"""Kinds of task that are short and that other workers wait for, so that they run first."""


_OWN = "-blocks"


def task_name(kind: str, mark: str) -> str:
    """The first item of a key. Dask groups tasks by the words before the mark, and ours stay apart from a user's."""
    return f"{kind}{_OWN}-{mark}"


def name_of(key: Key) -> str:
    return key[0] if isinstance(key, tuple) else key


def own_prefixes(keys: Iterable[Key]) -> frozenset[str]:
    """The groups that Dask puts these keys in, for those that `task_name` made."""
    from dask.utils import key_split

    prefixes = map(key_split, set(map(name_of, keys)))
    return frozenset(prefix for prefix in prefixes if prefix.endswith(_OWN))


@dataclass(frozen=True)
class Ref:
    """An argument that stands for the result of another key."""

    key: Key


@dataclass(frozen=True)
class Refs:
    """An argument that stands for the list of several keys' results."""

    keys: tuple[Key, ...]


@dataclass
class Node:
    """`bytes` is the size of the result, and `seconds` an estimate for one thread."""

    key: Key
    kind: str
    layer: str = ""
    level: int = 0
    index: str = ""
    flops: int = 0
    bytes: int = 0
    seconds: float = 0.0
    worker: int | None = None
    """Where it runs, as an index into `Resources.cluster`; None is anywhere."""
    after: tuple[Key, ...] = ()
    """Keys that must finish first, though their results are not used."""
    needs: tuple[Key, ...] = ()
    scratch: int = 0
    """Bytes that it needs while it runs, besides its inputs and its result."""
    kept: bool = True
    """False if it writes its bytes to a file, and returns next to nothing."""
    stage: str = ""
    """The stretch of the computation that it belongs to, such as "pass 2". Pictures keep stages apart."""
    threads: int = 1
    """The size of its team."""
    shared_seconds: float = 0.0
    """The part of `seconds` that a team shares."""

    @property
    def elapsed_seconds(self) -> float:
        return teams.elapsed_seconds(self.seconds, self.shared_seconds, self.threads)

    @property
    def least_seconds(self) -> float:
        """If it has a team, with one as large as would pay."""
        if self.threads == 1:
            return self.seconds
        return teams.elapsed_seconds(self.seconds, self.shared_seconds, teams.fastest_size(self.shared_seconds))

    @property
    def waits_for(self) -> tuple[Key, ...]:
        return self.needs + self.after


@dataclass
class TaskGraph:
    """Nodes are kept in an order in which they can run. `data` holds the caller's values and futures."""

    nodes: dict[Key, Node] = field(default_factory=dict)
    calls: dict[Key, tuple[Callable[..., Any], tuple[Any, ...]]] = field(default_factory=dict)
    data: dict[Key, Any] = field(default_factory=dict)
    adopted: dict[Key, Any] = field(default_factory=dict)
    helper_workers: dict[Key, int | None] = field(default_factory=dict)
    """Where each of the adopted tasks that `add_helper` made runs."""
    annotations: dict[Key, Mapping[str, Any]] = field(default_factory=dict)
    """Of the nodes that run a task of the caller's: that task's own Dask annotations."""
    borrowed: dict[str, int] = field(default_factory=dict)
    """By name, the bytes of each of the caller's objects that `data` keeps alive."""
    planned_memory: int = 0
    """The plan's bound on the bytes that one process holds, with its inputs and results; 0 if there is none."""
    writes_files: bool = False
    """If so, a run that fails or is interrupted ends only when none of its tasks is running."""

    def add(self, node: Node, function: Callable[..., Any], *arguments: Any) -> Key:
        used: list[Key] = []
        for argument in arguments:
            if isinstance(argument, Ref | Refs):
                used += argument.keys if isinstance(argument, Refs) else [argument.key]
        node.needs = tuple(filter(self.nodes.__contains__, dict.fromkeys(used)))
        node.after = tuple(key for key in node.after if key not in node.needs)
        self.nodes[node.key], self.calls[node.key] = node, (function, arguments)
        return node.key

    def add_input(self, node: Node, value: Any) -> Key:
        self.nodes[node.key], self.data[node.key] = node, value
        return node.key

    def add_constant(self, key: Key, value: Any) -> Ref:
        """A value that many tasks use. It travels once and is not drawn."""
        self.data[key] = value
        return Ref(key)

    def add_helper(self, key: Key, make: Callable[[], Any], worker: int | None) -> Ref:
        """Like a constant, but made by a task, so that it is freed after its last use."""
        from dask.task_spec import Task

        self.adopted[key] = Task(key, make)
        self.helper_workers[key] = worker
        return Ref(key)

    def adopt(self, graph: Mapping[Key, Any]) -> None:
        """Take in a plain Dask graph whose keys our tasks use. It is not drawn or costed."""
        from dask.task_spec import DataNode

        for key, value in graph.items():
            if isinstance(value, DataNode):
                self.data[key] = value.value
            elif is_future(value) or hasattr(value, "dtype"):
                self.data[key] = value
            else:
                self.adopted[key] = value

    def add_gate(self, key: Key, after: Iterable[Key], worker: int | None = None) -> Key:
        """An empty task, so that waiting for others does not fetch their results."""
        return self.add(Node(key, "gate", worker=worker, after=tuple(after)), _nothing)

    def priorities(self) -> dict[Key, int]:
        """Of the tasks that are ready, the highest starts first. The graph's order has the long tasks first."""
        count = len(self.nodes)
        return {key: count * (node.kind in URGENT) - k for k, (key, node) in enumerate(self.nodes.items())}

    def tasks(self, wrap: Callable[[Node, Callable[..., Any]], Callable[..., Any]] | None = None) -> dict[Key, Any]:
        """The Dask tasks, without the data."""
        from dask.task_spec import List, Task, TaskRef

        def convert(argument: Any) -> Any:
            if isinstance(argument, Refs):
                return List(*map(TaskRef, argument.keys))
            return TaskRef(argument.key) if isinstance(argument, Ref) else argument

        tasks = dict(self.adopted)
        for key, (function, arguments) in self.calls.items():
            node = self.nodes[key]
            call = wrap(node, function) if wrap else function
            waits = map(TaskRef, node.after)
            tasks[key] = Task(
                key, _execute, call, len(arguments), *map(convert, arguments), *waits, threads=node.threads
            )
        return tasks

    def to_dask(self) -> dict[Key, Any]:
        """A graph that any Dask scheduler runs."""
        from dask.task_spec import DataNode

        data = {key: value if is_future(value) else DataNode(key, value) for key, value in self.data.items()}
        return data | self.tasks()


def is_future(value: Any) -> bool:
    """Tell a distributed.Future without importing distributed."""
    return type(value).__module__.startswith("distributed.") and hasattr(value, "client")


def identity(value: Any) -> Any:
    return value


def _nothing() -> None:
    return None


def _execute(function: Callable[..., Any], used: int, *arguments: Any, threads: int = 1) -> Any:
    with one_blas_thread(), teams.task(threads):
        return function(*arguments[:used])
