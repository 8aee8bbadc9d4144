"""The names of a tensor's variables, and a warning where two labelled things meet in different orders.

Values are always taken by position. pandas and xarray align by label, so their users may expect otherwise.
"""

from __future__ import annotations

import inspect
import os
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

Labels = tuple[Hashable, ...]
ByMode = tuple[Labels | None, ...]

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


def _package_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _is_tensor(value: Any) -> bool:
    return hasattr(type(value), "_mode_labels")  # the class of tensors imports this module


def _axes(value: Any) -> Sequence[Any]:
    """For each axis its labels or None, as the container holds them. Empty for what has no labels."""
    package = _package_of(value)
    if _is_tensor(value):
        return value._mode_labels
    if package == "xarray" and hasattr(value, "get_axis_num"):
        return [getattr(value, "indexes", {}).get(dimension) for dimension in value.dims]
    if package != "dask" and hasattr(value, "iloc"):
        return getattr(value, "axes", ())
    if package == "pyarrow":
        return [None, value.column_names] if hasattr(value, "column_names") else ()
    is_frame = package in ("polars", "dask") and type(value).__name__ == "DataFrame"
    if is_frame or (package == "blocktensor" and hasattr(value, "columns")):
        return [None, value.columns]
    return ()


def along(value: Any, axis: int) -> Labels | None:
    """The labels of one axis of a tensor or of a user's container."""
    axes = _axes(value)
    if not -len(axes) <= axis < len(axes) or axes[axis] is None:
        return None
    own = axes[axis]
    return tuple(own.tolist() if hasattr(own, "tolist") else own)


def of(value: Any) -> ByMode:
    return tuple(along(value, axis) for axis in range(len(_axes(value))))


def _way_to_align(value: Any, axis: int, name: str, wanted: str) -> str:
    package = _package_of(value)
    if _is_tensor(value):
        return f"{name}.take([{name}.labels.index(label) for label in {wanted}])"
    if package == "xarray":
        return f"{name}.sel({{{value.dims[axis]!r}: list({wanted})}})"
    if package in ("polars", "pyarrow"):
        return f"{name}.select(list({wanted}))"
    if package == "blocktensor":
        return f"read_table(..., columns={wanted})"
    is_rows = value.ndim == 1 or axis % 2 == 0
    return f"{name}.loc[list({wanted})]" if is_rows else f"{name}[list({wanted})]"


def _frames_to_the_user() -> int:
    """For `stacklevel`. NumPy's functions may lie between the user and this package."""
    frame, count = inspect.currentframe(), 0
    while frame and (frame.f_code.co_filename.startswith(_PACKAGE) or "numpy" in Path(frame.f_code.co_filename).parts):
        frame, count = frame.f_back, count + 1
    return count


def warn_if_reordered(expected: Labels | None, value: Any, axis: int, name: str, wanted: str = "A.labels") -> bool:
    """Returns whether it did. `name` and `wanted` are what the message calls the value and the expected labels."""
    found = None if expected is None else along(value, axis)
    if expected is None or found is None or found == expected or Counter(found) != Counter(expected):
        return False
    first = next(k for k, (ours, theirs) in enumerate(zip(expected, found, strict=True)) if ours != theirs)
    warnings.warn(
        f"{name} has the same labels as {wanted} in another order, but values are taken by position, so its "
        f"{found[first]!r} meets {expected[first]!r}; to align them, pass {_way_to_align(value, axis, name, wanted)}",
        stacklevel=_frames_to_the_user(),
    )
    return True


def warn_of_modes(tensor: Any, modes: Sequence[int], value: Any, axes: Sequence[int], name: str) -> None:
    """Where these modes of a tensor meet these axes of the value. One warning is enough."""
    for mode, axis in zip(modes, axes, strict=True):
        if warn_if_reordered(along(tensor, mode), value, axis, name):
            return


def shared(first: Labels | None, second: Labels | None) -> Labels | None:
    """Those of a mode that is made of two. If they differ, neither is right."""
    if first is None or second is None:
        return second if first is None else first
    return first if first == second else None
