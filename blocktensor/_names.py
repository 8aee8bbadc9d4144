"""Names for Dask keys. Equal names must mean equal values."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np


def token(*parts: Any) -> str:
    """A name that follows from the parts: arrays by their entries, the rest by repr."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr((part.shape, part.dtype)).encode())
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            digest.update(repr(part).encode() + b"\0")
    return digest.hexdigest()[:32]
