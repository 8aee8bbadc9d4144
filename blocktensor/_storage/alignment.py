"""Arrays arrive from other processes at any byte offset. NumPy would then copy them for every product,
and BLAS would round differently, so they are put back on a cache line once, on arrival.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

LINE = 64


def aligned(entries: int, dtype: np.dtype) -> np.ndarray:
    raw = np.empty(entries * dtype.itemsize + LINE, np.uint8)
    skip = -raw.ctypes.data % LINE
    return raw[skip : skip + entries * dtype.itemsize].view(dtype)


def realigned(array: np.ndarray) -> np.ndarray:
    if array.flags.aligned:
        return array
    copy = aligned(array.size, array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


@dataclass(eq=False)
class AlignedArrays:
    """An array or a sequence of arrays that passes between tasks."""

    content: Any

    def __setstate__(self, state: dict[str, Any]) -> None:
        content = state["content"]
        if isinstance(content, np.ndarray):
            self.content = realigned(content)
        else:  # one matrix may be listed for many modes
            distinct = {key: realigned(array) for key, array in {id(array): array for array in content}.items()}
            self.content = [distinct[id(array)] for array in content]

    def __sizeof__(self) -> int:  # dask.sizeof falls back on this
        arrays = [self.content] if isinstance(self.content, np.ndarray) else self.content
        return sum(array.nbytes for array in arrays)
