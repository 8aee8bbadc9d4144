"""The singular values and left singular vectors of a tensor's first unfolding, from its Gram matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from blocktensor._jobs.iterating import summed
from blocktensor._kernels.panel import panels
from blocktensor._lazy import reductions
from blocktensor._lazy.recipes import Recipe
from blocktensor._methods.problem import Fetch, Range
from blocktensor._methods.tree import fetch_panels, panel_fetch_bytes
from blocktensor._options import RunOptions
from blocktensor._planning.cutting import panel_reads
from blocktensor._storage.layout import Layout
from blocktensor._storage.symmetry import multiplicity

_RESOLVED = 1e-4
"""A Gram matrix gives its eigenvalues above this share of the largest to twelve digits."""


# G = W W^H with W = turn A_(0) / scale: the sum over panels P of multiplicity * (turn P) (turn P)^H / scale^2
def gram_part(
    layout: Layout, dtype: np.dtype, scale: float, blocks: Range, fetch: Fetch, turn: np.ndarray | None
) -> np.ndarray:
    rest, wide = layout.without(0), np.promote_types(dtype, float)
    gram = np.zeros((layout.shape[0],) * 2, wide)
    for source, start, stop in fetch_panels(layout, 0, dtype, blocks, fetch):
        weights = multiplicity(rest, rest.indices(start, stop))
        for panel, weight in zip(panels(source, 0, start, stop, wide), weights, strict=True):
            panel /= scale
            turned = panel if turn is None else turn @ panel
            gram += weight * (turned @ (turned.conj() if wide.kind == "c" else turned).T)
    return gram


def gram_of(recipe: Recipe, scale: float, options: RunOptions, turn: np.ndarray | None) -> np.ndarray:
    layout, n = recipe.layout, recipe.layout.shape[0]
    rest, size = layout.without(0), np.promote_types(recipe.dtype, float).itemsize

    def part(blocks: Range) -> reductions.Part:
        gram = functools.partial(gram_part, layout, recipe.dtype, scale, blocks, turn=turn)
        return gram, panel_reads(layout, 0, blocks)

    fetching = 2 * panel_fetch_bytes(layout, 0, recipe.dtype) if recipe.reader else 0
    scratch = n * (2 * n + 3 * rest.block_entries) * size + fetching
    return summed(recipe, options, rest.n_blocks, part, n * n * size, scratch)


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
    """All left singular vectors and values. `gram` takes the `turn` of `gram_part`.

    Squaring loses values below 1e-8 of the largest. If the first `rank` are at risk, a second pass
    in the basis of the first holds the large and the small in separate rows.
    """
    vectors, values = singular_pairs(_root(gram(None)))
    if values[rank - 1] ** 2 >= _RESOLVED * values[0] ** 2:
        return vectors, values
    finer, values = singular_pairs(_root(gram(vectors.conj().T)))
    return vectors @ finer, values
