"""Dask's annotations: on which workers a run may be, and with what priority.

A plan is one whole, so an annotation on any part of it holds for all of its tasks.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from blocksched.run import internals

Facts = Mapping[str, Mapping[str, Any]]
"""By address, what a scheduler tells of each worker."""

_PLANNED_FOR = ("workers", "allow_other_workers", "resources", "priority")


@dataclass(frozen=True)
class Annotations:
    """Each of `given` is as `dask.annotate` takes it. All of them hold."""

    given: tuple[Mapping[str, Any], ...] = ()

    @classmethod
    def current(cls) -> Annotations:
        """Those of `dask.annotate`, and of the call of Dask's that is asking for a graph."""
        if "dask" not in sys.modules:
            return cls()
        import dask

        call = internals.sending_call()
        given = dask.get_annotations() | ({} if call is None else call.annotations)
        return cls((given,)) if given else cls()

    def __bool__(self) -> bool:
        return bool(self.given)

    def __hash__(self) -> int:
        return len(self.given)  # their values may be lists and dicts

    def __or__(self, other: Annotations) -> Annotations:
        return Annotations(self.given + tuple(own for own in other.given if own not in self.given))

    @property
    def name_workers(self) -> bool:
        return any(own.get("workers") is not None or own.get("resources") for own in self.given)

    @property
    def are_strict(self) -> bool:
        """Whether a task must wait, and not go to another worker, if its own is gone."""
        return any(own.get("resources") or _is_strict(own) for own in self.given)

    @property
    def priority(self) -> float:
        return max((own["priority"] for own in self.given if "priority" in own), default=0)

    @property
    def for_each_task(self) -> dict[str, Any]:
        """What is passed on to Dask as it is."""
        passed = {name: value for own in self.given for name, value in own.items() if name not in _PLANNED_FOR}
        resources: dict[str, float] = {}
        for own in self.given:
            for name, amount in (own.get("resources") or {}).items():
                resources[name] = max(amount, resources.get(name, 0))
        if resources:
            passed["resources"] = resources
        return passed

    def allowed(self, facts: Facts) -> Facts:
        """Those of these workers that tasks may run on. It is an error if there are workers, but none will do."""
        for own in self.given:
            if function := next((name for name in _PLANNED_FOR if callable(own.get(name))), None):
                raise ValueError(
                    f"blocktensor cannot plan for the annotation {function} as a function of the key; give it one value"
                )
        left = facts
        for own in sorted(self.given, key=_is_strict, reverse=True):
            left = {address: worker for address, worker in left.items() if _has(worker, own.get("resources") or {})}
            named = {address: worker for address, worker in left.items() if _is_named(address, worker, own)}
            if named or _is_strict(own):
                left = named
        if facts and not left:
            raise ValueError(
                f"none of the workers {', '.join(facts)} meets the annotations {' and '.join(map(str, self.given))}; "
                "name workers that are there. All annotations hold for a whole run, so persist parts that differ first"
            )
        return left


NO_ANNOTATIONS = Annotations()


def _is_strict(given: Mapping[str, Any]) -> bool:
    return given.get("workers") is not None and not given.get("allow_other_workers")


def _has(worker: Mapping[str, Any], resources: Mapping[str, float]) -> bool:
    return all(worker.get("resources", {}).get(name, 0) >= amount for name, amount in resources.items())


def _is_named(address: str, worker: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    """Dask knows a worker by its address, with or without the protocol, by its name and by its host."""
    names = given.get("workers")
    if names is None:
        return True
    if not isinstance(names, list | tuple | set | frozenset):
        names = [names]
    own_names = {address, address.partition("://")[2], worker.get("name"), worker["host"]}
    return any(name in own_names for name in names)


def by_key(graph: Any) -> dict[Any, dict[str, Any]]:
    """The annotations of each task of a collection's graph that has some."""
    found = {}
    for layer in getattr(graph, "layers", {}).values():
        if layer.annotations:
            for key in layer:
                found[key] = {name: own(key) if callable(own) else own for name, own in layer.annotations.items()}
    return found
