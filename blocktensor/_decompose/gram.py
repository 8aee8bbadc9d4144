"""The singular values and left singular vectors of a tensor's unfolding, from its Gram matrix.

The unfolding A_(0) is the matrix with a row for each index of the first mode.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from blocktensor._algebra.tensordot import Tensordot
from blocktensor._decompose.workspace import Workspace
from blocktensor._graph.memory import making_bytes
from blocktensor._graph.recipes import Recipe
from blocktensor._storage.blocks import Blocks, Fetch, Range, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.unfolding import Side, blocks_needed, unfolded, unfolding_bytes

_RESOLVED = 1e-4
"""A Gram matrix gives its eigenvalues above this share of the largest to twelve digits."""
_SQUARE_MATRICES = 12
"""Arrays of n x n that an SVD holds at once, with its input, its results and the work space of LAPACK."""
_UNFOLDED_ENTRIES = 1 << 14
"""Small panels are unfolded together, up to this many entries, which outweigh the cost of a call."""
_MOST_PANELS = 64
"""More at once would take memory for their blocks' indices."""


def svd_bytes(n: int, dtype: np.dtype) -> int:
    """A bound on what `unfolding_svd` holds, beside the passes over A."""
    return _SQUARE_MATRICES * n * n * np.promote_types(dtype, float).itemsize


def _with_itself(layout: Layout) -> Tensordot:
    """The Gram matrix is the contraction of A with its conjugate over all modes but the first."""
    modes = tuple(range(1, layout.order))
    return Tensordot.of(layout, modes, layout, modes)


def _panels_at_once(layout: Layout) -> int:
    """A panel is all blocks along the first mode, for one block of the others."""
    rest = layout.without(0)
    return max(1, min(rest.n_blocks, _MOST_PANELS, _UNFOLDED_ENTRIES // (layout.shape[0] * rest.block_entries)))


def gram_scratch(layout: Layout, dtype: np.dtype) -> int:
    """The bytes that `gram_of_panels` needs beside its blocks and its result."""
    contraction, count = _with_itself(layout), _panels_at_once(layout)
    n, itemsize = layout.shape[0], np.promote_types(dtype, float).itemsize
    unfolding = unfolding_bytes(contraction.rows, layout.grid[0], contraction.summed, count, dtype)
    rotated_and_conjugate = 2 * n * count * contraction.summed.block_entries
    return unfolding + (2 * n * n + rotated_and_conjugate) * itemsize


def _gram_of_unfolding(
    blocks: Blocks, rows: Side, columns: Side, scale: float, rotation: np.ndarray | None
) -> np.ndarray:
    matrix, permutations = unfolded(blocks, rows, columns)
    # Each factor gets the root of the weights. Both are then one array, which halves the work of BLAS.
    matrix /= np.maximum(scale / np.sqrt(permutations), np.finfo(float).smallest_subnormal)
    rotated = matrix if rotation is None else rotation @ matrix
    conjugate = rotated.conj() if rotated.dtype.kind == "c" else rotated
    return rotated @ conjugate.T


# G = W W^H with W = rotation A_(0) / scale, as a sum over the sorted tuples of the other modes
def gram_of_panels(
    layout: Layout, dtype: np.dtype, scale: float, ranks: Range, fetch: Fetch, rotation: np.ndarray | None
) -> np.ndarray:
    """The terms of `tensordot` for these blocks of the other modes. A is scaled and rotated before it is squared."""
    contraction, step = _with_itself(layout), _panels_at_once(layout)
    rows = contraction.left.kept_side(contraction.whole.rows)
    gram = np.zeros((layout.shape[0],) * 2, np.promote_types(dtype, float))
    for start in range(*ranks, step):
        columns = contraction.summed_side(contraction.left, range(start, min(start + step, ranks[1])))
        gram += _gram_of_unfolding(fetch(blocks_needed(layout, rows, columns)), rows, columns, scale, rotation)
    return gram


def gram_matrix(workspace: Workspace, recipe: Recipe, scale: float, rotation: np.ndarray | None) -> np.ndarray:
    """`gram_of_panels` for all the panels of a tensor on the workers."""
    layout, dtype = recipe.layout, recipe.dtype

    def part(ranks: Range) -> tuple[Callable[..., np.ndarray], Spans]:
        gram = functools.partial(gram_of_panels, layout, dtype, scale, ranks, rotation=rotation)
        share = dataclasses.replace(_with_itself(layout), terms=range(*ranks))
        return gram, share.blocks_read(share.left, share.whole.rows)

    scratch = gram_scratch(layout, dtype)
    if recipe.reader is not None:
        blocks_read = min(layout.n_blocks, _panels_at_once(layout) * layout.grid[0])
        scratch += blocks_read * layout.block_entries * dtype.itemsize + making_bytes(layout, dtype)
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
