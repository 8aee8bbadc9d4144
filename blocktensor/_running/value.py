"""A small result of a lazy tensor. Importing this imports Dask."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef

from blocksched.graph import Ref, identity
from blocksched.report.analysis import task_count
from blocksched.report.export import export
from blocksched.run.dask_layer import for_dask
from blocktensor._graph.build import Build
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._options import RunOptions
from blocktensor._pickles import calls
from blocktensor._pickles.calls import Call, noted
from blocktensor._running import collection, running

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow")
_RUN_OPTIONS = ("scheduler", "workers", "memory_limit", "progress")


class Question(NamedTuple):
    """``add(build, recipe, *arguments)`` adds the tasks of the answer."""

    recipe: Recipe
    options: RunOptions
    add: Callable[..., Ref]
    arguments: tuple[Any, ...]

    def tasks(self, build: Build, recipe: Recipe) -> Ref:
        return self.add(build, recipe, *self.arguments)


class _Asked(NamedTuple):
    """It is unpickled as the value of a question that no public call asked, as in a pickle of an earlier release."""

    kind: type[Value]
    question: Question

    def __reduce__(self) -> tuple[Any, ...]:
        return self.kind.asked, (self.question._replace(options=running.portable(self.question.options)),)


class Value(Delayed):
    """A delayed value that keeps its place in `dask.compute`, and so does arithmetic on it.

    One that is `asked` has no graph until Dask wants it, since its own `compute` plans for the scheduler that it gets.
    """

    __slots__ = ("_call", "_collections", "_graphs", "question")
    question: Question | None
    _call: Call
    """The public call that made it, which that call sets."""
    _collections: collection.Collections
    _graphs: dict[collection.Collection, Delayed]

    def __init__(self, key: Any, graph: Any, length: int | None = None, layer: str | None = None) -> None:
        super().__init__(key, graph, length, layer)
        self.question = None
        self._call = Call(calls.AS_IT_IS, arguments=(Delayed(key, graph, length, layer),))

    @classmethod
    def asked(cls, question: Question) -> Self:
        question = question._replace(options=question.options.annotated())
        value = cls.__new__(cls)
        value.question = question
        value._collections = collection.Collections(question.recipe, question.options)
        value._graphs = {}
        value._call = Call(calls.AS_IT_IS, arguments=(_Asked(cls, question),))
        return value

    def __getattr__(self, name: str) -> Any:
        """One that is asked leaves the fields of a Delayed empty. They are those of the same value with its graph."""
        if name == "question":  # pickles of the first release have none
            return None
        if name == "_call":  # nor have those of earlier releases this
            return Call(calls.AS_IT_IS, arguments=(Delayed(self.key, self.dask),))
        if name not in Delayed.__slots__ or self.question is None:
            return super().__getattr__(name)
        current = self._collections.current()
        if current not in self._graphs:
            add = functools.partial(self.question.tasks, recipe=self.question.recipe)
            build, answer = running.planned(current.build(), add)
            key = f"value-{token(answer.key)}"  # some of Dask's functions need a Delayed's key to be a string
            build.graph.adopted[key] = Task(key, identity, TaskRef(answer.key))
            self._graphs[current] = Delayed(key, for_dask(build.graph, key, current.annotations))
        return getattr(self._graphs[current], name)

    def __hash__(self) -> int:
        return super().__hash__() if self.question is None else id(self)

    def __reduce__(self) -> tuple[Any, ...]:
        options = running.portable(self.question.options) if self.question else RunOptions()
        return calls.value, (self._call.listed(), options.keywords)

    @staticmethod
    def unpickled(call: Call, options: Mapping[str, Any]) -> Value:
        value = call.made_again()
        if not isinstance(value, Value):
            return Value(value.key, value.dask, None, *value.__dask_layers__())
        if value.question is not None:
            value = value.asked(value.question._replace(options=RunOptions(**options)))
        value._call = call
        return value

    def compute(self, **given: Any) -> Any:
        """Takes the run options of `sttsm`, or those of `dask.compute`."""
        if (
            self.question is None
            or given.keys() - {*_RUN_OPTIONS, "num_workers"}
            or not _is_ours(given.get("scheduler"))
        ):
            return super().compute(**given)
        options = RunOptions.checked(*map(({"workers": given.get("num_workers")} | given).get, _RUN_OPTIONS))
        return running.evaluate(self.question.recipe, options.over(self.question.options), self.question.tasks)

    def visualize(self, filename: Any = None, *arguments: Any, **given: Any) -> Any:
        """Draw the tasks as `Plan.visualize` does. With Dask's own options it is Dask's, which needs Graphviz."""
        if self.question is None or arguments or given:
            return super().visualize(filename or "mydask", *arguments, **given)
        build = running.describing(self.question.recipe, self.question.options)
        self.question.tasks(build, self.question.recipe)
        return export(build.graph, filename, f"{task_count(build.graph)} for a value of a tensor")

    @property
    def __dask_scheduler__(self) -> Any:  # type: ignore[override]
        return collection.default_get(self.question and self.question.recipe.client)

    @property
    def __dask_optimize__(self) -> Any:
        return collection.own_optimizer()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.compute(), dtype)

    def __float__(self) -> float:
        raise TypeError("this value of a lazy tensor is not computed yet; call its compute()")


def _is_ours(scheduler: Any) -> bool:
    """Dask also takes a function or an executor."""
    try:
        RunOptions.checked(scheduler, None, None, None)
    except ValueError:
        return False
    return True


def _staying_a_value(name: str) -> Callable[..., Value]:
    def method(*operands: Any) -> Value:
        result = getattr(Delayed, name)(*operands)
        return noted(Value(result.key, result.dask), f".{name}", operands)

    return method


for _name in (*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC), "neg", "abs", "getitem"):
    setattr(Value, f"__{_name}__", _staying_a_value(f"__{_name}__"))


class Verdict(Value):
    """A delayed truth, which ``if`` and ``in`` compute."""

    __slots__ = ()

    def __bool__(self) -> bool:
        return bool(self.compute())

    def all(self, *_: object, **__: object) -> Verdict:
        """NumPy's `all` and `any` call these, and Dask would look for them on a bool."""
        return self

    any = all

    @classmethod
    def of(cls, value: Value) -> Verdict:
        assert value.question is not None
        return cls.asked(value.question)
