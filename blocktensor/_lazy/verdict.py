"""The answer to ``==`` for a lazy tensor. Importing this imports Dask."""

from __future__ import annotations

from blocktensor._lazy.value import Value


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
