"""What `cp`, `tucker` and `eigenpairs` share: their warning, their input, and their conventions for vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from blocktensor._graph.recipes import Recipe
from blocktensor._options import RunOptions
from blocktensor._tensors.classes import LazyBlockTensor
from blocktensor._tensors.construct import as_tensor
from blocktensor._tensors.from_packed import unpacking_hint


class ConvergenceWarning(RuntimeWarning):
    """An iteration stopped before it converged."""


def symmetric_input(A: Any, job: str, options: RunOptions) -> tuple[Recipe, RunOptions]:
    """A's recipe, and the options with those of a lazy A as their defaults."""
    tensor = as_tensor(A)
    if len(tensor.symmetry) > 1 or tensor.ndim < 2:
        raise ValueError(
            f"{job} needs a fully symmetric tensor of order 2 or more, not one with symmetry {tensor.symmetry}"
            f"{unpacking_hint(tensor.shape)}"
        )
    if isinstance(tensor, LazyBlockTensor):
        options = options.over(tensor._options)
    return tensor._recipe, options


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors along the last axis, scaled to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def largest_entries(vectors: np.ndarray) -> np.ndarray:
    """The entry of largest size in each row. Where a vector's sign is free, results make that entry positive."""
    return vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)]
