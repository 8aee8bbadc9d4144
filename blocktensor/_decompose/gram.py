"""The singular values and left singular vectors of a tensor's unfolding, from its Gram matrix.

The unfolding A_(0) is the matrix with a row for each index of the first mode.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from blocktensor._decompose.workspace import Workspace
from blocktensor._graph import reductions
from blocktensor._graph.memory import making_bytes
from blocktensor._graph.recipes import Recipe
from blocktensor._product.kernels.panel import panels
from blocktensor._product.methods.method import fetch_panels, panel_fetch_bytes
from blocktensor._product.schedules.cutting import panel_reads
from blocktensor._storage.blocks import Fetch, Range
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import multiplicity

_RESOLVED = 1e-4
"""A Gram matrix gives its eigenvalues above this share of the largest to twelve digits."""
_SQUARE_MATRICES = 12
"""Arrays of n x n that an SVD holds at once, with its input, its results and the work space of LAPACK."""


def svd_bytes(n: int, dtype: np.dtype) -> int:
    """A bound on what `unfolding_svd` holds, beside the passes over A."""
    return _SQUARE_MATRICES * n * n * np.promote_types(dtype, float).itemsize


def gram_scratch(layout: Layout, dtype: np.dtype) -> int:
    """The bytes that `gram_of_panels` needs beside its blocks and its result."""
    n, itemsize = layout.shape[0], np.promote_types(dtype, float).itemsize
    panel = n * layout.without(0).block_entries
    return (2 * n * n + 3 * panel) * itemsize


# G = W W^H with W = rotation A_(0) / scale. Each stored panel P adds multiplicity (rotation P) (rotation P)^H / scale^2
def gram_of_panels(
    layout: Layout, dtype: np.dtype, scale: float, ranks: Range, fetch: Fetch, rotation: np.ndarray | None
) -> np.ndarray:
    rest, double = layout.without(0), np.promote_types(dtype, float)
    gram = np.zeros((layout.shape[0],) * 2, double)
    for source, start, stop in fetch_panels(layout, 0, dtype, ranks, fetch):
        weights = multiplicity(rest, rest.indices(start, stop))
        for panel, weight in zip(panels(source, 0, start, stop, double), weights, strict=True):
            panel /= scale
            rotated = panel if rotation is None else rotation @ panel
            conjugate = rotated.conj() if double.kind == "c" else rotated
            gram += weight * (rotated @ conjugate.T)
    return gram


def gram_matrix(workspace: Workspace, recipe: Recipe, scale: float, rotation: np.ndarray | None) -> np.ndarray:
    """`gram_of_panels` for all the panels of a tensor on the workers."""
    layout, dtype = recipe.layout, recipe.dtype

    def part(ranks: Range) -> reductions.Part:
        gram = functools.partial(gram_of_panels, layout, dtype, scale, ranks, rotation=rotation)
        return gram, panel_reads(layout, 0, ranks)

    scratch = gram_scratch(layout, dtype)
    if recipe.reader is not None:
        scratch += 2 * panel_fetch_bytes(layout, 0, dtype) + making_bytes(layout, dtype)
    result = layout.shape[0] ** 2 * np.promote_types(dtype, float).itemsize
    return workspace.sum_of_parts(recipe, layout.without(0).n_blocks, part, result, scratch)


def singular_pairs(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Left vectors and values, descending. Taking large rows first keeps the digits of the small ones."""
    rows = np.argsort(-np.abs(factor).max(axis=1), kind="stable")
    _, values, vectors = np.linalg.svd(factor[rows].T, full_matrices=False)
    return vectors.T[np.argsort(rows)], values


def _root(gram: np.ndarray) -> np.ndarray:
    """R with R R^H = gram, each row as exact as that row of `gram`."""
    sizes = np.sqrt(gram.diagonal().real)
    divisors = np.where(sizes > 0, sizes, 1)
    squares, vectors = np.linalg.eigh(gram / divisors / divisors[:, None])
    return sizes[:, None] * vectors * np.sqrt(np.maximum(squares, 0))


def unfolding_svd(gram: Callable[[np.ndarray | None], np.ndarray], rank: int) -> tuple[np.ndarray, np.ndarray]:
    """All left singular vectors and values. `gram` takes the `rotation` of `gram_of_panels`.

    Squaring loses values below 1e-8 of the largest. If any of the first `rank` are at risk, a second pass uses the
    vectors of the first as its basis. The large and the small values then lie in separate rows, and do not mix.
    """
    vectors, values = singular_pairs(_root(gram(None)))
    if values[rank - 1] ** 2 >= _RESOLVED * values[0] ** 2:
        return vectors, values
    finer, values = singular_pairs(_root(gram(vectors.conj().T)))
    return vectors @ finer, values
