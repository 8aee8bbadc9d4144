"""Let pickles from earlier releases find what has moved. A pickle names each class and function by its module."""

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _MovedModules(MetaPathFinder, Loader):
    def __init__(self, moves: Mapping[str, list[str]]) -> None:
        self._moves = moves
        self._packages = {name.rpartition(".")[0] for name in moves}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in self._moves or name in self._packages:
            return ModuleSpec(name, self, is_package=name in self._packages)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_look_up, self._moves.get(module.__name__, []))


def _look_up(modules: list[str], name: str) -> Any:
    for module in [] if name.startswith("__") else map(importlib.import_module, modules):
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(name)


def forward(package: str, moves: Mapping[str, str]) -> None:
    """Each key is a module of the package that is gone. Its value lists the modules that now have its contents."""
    full = {f"{package}.{old}": [f"{package}.{new}" for new in found.split()] for old, found in moves.items()}
    sys.meta_path.append(_MovedModules(full))  # last, so that a module which exists is never hidden
