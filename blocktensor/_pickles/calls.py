"""A lazy tensor's pickle holds the public calls that made it, so that it opens whatever becomes of private code.

It has a list of calls, each as its name, the positions of its operands in that list, and its other arguments. The calls
are made again when the tensor is first used. Pickles name `tensor` and `value` in this module, which must stay.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from blocktensor._graph.walking import readers_first

Listed = list[tuple[str, list[int], tuple[Any, ...], dict[str, Any]]]
Result = TypeVar("Result")

AS_IT_IS = "as it is"
"""In place of a name: the result is the only argument. It is for what has no public call, such as a number."""
SAME_FILE = "same file"
"""In place of a name: the result is the operand, which was loaded from a path, if that still has the given version."""


@dataclass(frozen=True, eq=False)
class Call:
    """``blocktensor.name(*operands, *arguments, **keywords)``. A name that begins with a dot is a method of the first.

    The arguments are the call's own, so that no later change of the user's reaches them.
    """

    name: str
    operands: Sequence[Call] = ()
    arguments: tuple[Any, ...] = ()
    keywords: Mapping[str, Any] = field(default_factory=dict)

    def _in_order(self) -> list[Call]:
        return readers_first(self, lambda call: call.operands, key=id)[::-1]

    def listed(self) -> Listed:
        calls = self._in_order()
        position = {id(call): k for k, call in enumerate(calls)}
        return [
            (own.name, [position[id(one)] for one in own.operands], own.arguments, dict(own.keywords)) for own in calls
        ]

    @classmethod
    def of(cls, listed: Listed) -> Call:
        calls: list[Call] = []
        for name, operands, arguments, keywords in listed:
            calls.append(cls(name, [calls[k] for k in operands], arguments, keywords))
        return calls[-1]

    def made_again(self) -> Any:
        results: dict[int, Any] = {}
        for call in self._in_order():
            results[id(call)] = call._result([results[id(own)] for own in call.operands])
        return results[id(self)]

    def _result(self, operands: Sequence[Any]) -> Any:
        arguments = [*operands, *self.arguments]
        first, *others = arguments
        if self.name == AS_IT_IS:
            return first
        if self.name == SAME_FILE:
            path, version = others
            if first._file_version != version:
                raise ValueError(f"{path} has changed since it was opened, or was replaced; load it again")
            return first
        if self.name.startswith("."):
            found = getattr(first, self.name[1:])
            is_property = isinstance(getattr(type(first), self.name[1:], None), property)
            return found if is_property else found(*others, **self.keywords)
        return getattr(importlib.import_module("blocktensor"), self.name)(*arguments, **self.keywords)


def call_of(operand: Any) -> Call:
    return operand._call if hasattr(type(operand), "_call") else Call(AS_IT_IS, arguments=(operand,))


def noted(result: Result, name: str, operands: Sequence[Any], /, *arguments: Any, **keywords: Any) -> Result:
    """Tell a lazy tensor or a delayed value that was just made which call made it. Anything else is left alone."""
    if hasattr(type(result), "_call") and not any(result is operand for operand in operands):
        result._call = Call(name, list(map(call_of, operands)), arguments, keywords)  # type: ignore[attr-defined]
    return result


def tensor(calls: Listed, facts: Mapping[str, Any]) -> Any:
    from blocktensor._tensors.classes import LazyBlockTensor  # which imports this module

    return LazyBlockTensor._unpickled(Call.of(calls), facts)


def value(calls: Listed, options: Mapping[str, Any]) -> Any:
    from blocktensor._running.value import Value  # imports Dask

    return Value.unpickled(Call.of(calls), options)
