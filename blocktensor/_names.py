"""Names for Dask keys. Equal names must mean equal values."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import struct
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_EXACT_REPR = (type(None), bool, str, bytes, range, type(Ellipsis))
_TRUSTED = ("numpy", "blocktensor")  # packages whose functions have no hidden state
_PIECE_ENTRIES = 1 << 16  # an array that is not contiguous is copied this much at a time


def token(*parts: Any) -> str:
    """A name that follows from the types and the exact values of the parts, at any nesting.

    Parts are numbers, strings, arrays, dtypes, containers, dataclasses, and functions of NumPy or of this package.
    Anything else is a TypeError, since it may have state that cannot be seen: name that with `uuid.uuid4().hex`.
    """
    digest = hashlib.sha256()
    _spell(parts, digest.update)
    return digest.hexdigest()[:32]


def _spell(part: Any, write: Callable[[Any], None]) -> None:
    """Write a part as bytes. It gives its type first and shows where it ends, so different parts never read alike."""
    kind = type(part)
    write(f"<{kind.__qualname__}>".encode())
    if kind is int:
        write(b"%x;" % part)
    elif kind in _EXACT_REPR:
        write(repr(part).encode())
    elif kind is float or kind is complex:
        write(struct.pack("<dd", part.real, part.imag))
    elif isinstance(part, np.dtype):
        write(repr(part.descr).encode())
    elif (kind in (np.ndarray, np.memmap) or isinstance(part, np.generic)) and not part.dtype.hasobject:
        _spell((part.shape, part.dtype), write)
        array = np.asarray(part)
        if array.flags.c_contiguous:
            write(array.reshape(-1).view(np.uint8).data)
        else:
            for piece in np.nditer(array, ["external_loop", "buffered"], order="C", buffersize=_PIECE_ENTRIES):
                write(np.asarray(piece).tobytes())
    else:
        members = _members(part)
        write(b"%x;" % len(members))
        for member in members:
            _spell(member, write)


def _members(part: Any) -> tuple[Any, ...] | list[Any]:
    """The simpler parts that a container, a record or a function is named by."""
    if isinstance(part, tuple | list):
        return part
    if isinstance(part, Mapping):
        return list(part.items())
    if isinstance(part, set | frozenset):
        return sorted(map(token, part))
    if isinstance(part, str):
        return ("".join(part),)  # a subclass's characters, as a plain str
    if isinstance(part, slice):
        return part.start, part.stop, part.step
    if isinstance(part, functools.partial):
        return part.func, part.args, part.keywords
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        return [type(part).__module__, *(getattr(part, field.name) for field in dataclasses.fields(part))]
    if callable(part) and not isinstance(part, types.MethodType):
        module = getattr(part, "__module__", None) or "numpy"  # a ufunc may name no module
        name = getattr(part, "__name__", "")
        is_importable = module.split(".")[0] in _TRUSTED and getattr(sys.modules.get(module), name, None) is part
        if is_importable:
            return module, name
        raise TypeError(
            f"the function {name or part!r} cannot be named by its value; use one from the top level of a module of "
            "this package or of NumPy"
        )
    raise TypeError(f"a {type(part).__qualname__} cannot be named by its value")
