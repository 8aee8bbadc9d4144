"""Send a user's function to a cluster so that only the task that calls it unpickles it.

Dask unpickles a task as it arrives, and a worker that fails at that shuts down.
"""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from blocksched.run import internals


@dataclass(frozen=True, eq=False)
class UsersFunction:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        if internals.submitting_client() is None:
            return UsersFunction, (self.function,)
        from distributed.protocol.pickle import dumps

        return _Sealed, (dumps(self.function),)


@dataclass(eq=False)
class _Sealed:
    pickled: bytes

    @functools.cached_property
    def _function(self) -> Callable[..., Any]:
        try:
            return pickle.loads(self.pickled)
        except Exception as error:
            raise RuntimeError(
                f"a worker cannot unpickle your function ({type(error).__name__}: {error}). Put what it uses in a "
                'module that the workers can import, or pass scheduler="threads"'
            ) from error

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sealed, (self.pickled,)
