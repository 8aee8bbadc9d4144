"""A small result of a lazy tensor. Importing this imports Dask."""

from __future__ import annotations

from typing import Any

from dask.delayed import Delayed

from blocktensor._lazy.collection import own_optimizer


class Value(Delayed):
    __slots__ = ()

    @property
    def __dask_optimize__(self) -> Any:
        return own_optimizer()
