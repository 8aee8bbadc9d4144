"""A small result of a lazy tensor. Importing this imports Dask."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dask.delayed import Delayed

from blocktensor._lazy.collection import own_optimizer

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow")


class Value(Delayed):
    """A delayed value that keeps its place in `dask.compute`, and so does arithmetic on it."""

    __slots__ = ()

    @property
    def __dask_optimize__(self) -> Any:
        return own_optimizer()

    def __float__(self) -> float:
        raise TypeError("this value of a lazy tensor is not computed yet; call its compute()")


def _staying_a_value(name: str) -> Callable[..., Value]:
    def method(*operands: Any) -> Value:
        result = getattr(Delayed, name)(*operands)
        return Value(result.key, result.dask)

    return method


for _name in (*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC), "neg", "abs", "getitem"):
    setattr(Value, f"__{_name}__", _staying_a_value(f"__{_name}__"))
