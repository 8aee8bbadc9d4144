"""MATLAB's files up to version 7, through SciPy. Version 7.3 is HDF5."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

MOST_BYTES = (1 << 31) - 1024
"""Of one variable, in the version that SciPy writes."""


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The value if it is numbers, or else those in its fields. A Tensor Toolbox tensor has them in `data`."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(value, MatlabFunction | MatlabOpaque) or not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())


def variables(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with open(path, "rb") as file:
        if file.read(19) == b"# Created by Octave":
            raise ValueError(f"{path} is in Octave's text format; write it again with save -v7")
        file.seek(0)
        try:
            found = loadmat(file)
        except Exception as error:  # SciPy raises a dozen kinds for a damaged file
            raise ValueError(
                f"{path} is not a whole MATLAB file ({error}); write it again with save, and without -ascii"
            ) from None
    return dict(pair for name, value in found.items() if not name.startswith("__") for pair in _arrays(name, value))


def write_mat(path: Path, array: np.ndarray) -> None:
    from scipy.io import savemat

    with open(path, "wb") as file:
        savemat(file, {"A": array}, oned_as="column")
