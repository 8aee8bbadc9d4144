"""The Gram matrix of a tensor's first unfolding."""

from __future__ import annotations

import functools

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


# G = A_(0) A_(0)^H / scale^2 = sum over panels P of multiplicity * P P^H / scale^2
def _gram_part(layout: Layout, dtype: np.dtype, scale: float, blocks: Range, fetch: Fetch) -> np.ndarray:
    rest, wide = layout.without(0), np.promote_types(dtype, float)
    gram = np.zeros((layout.shape[0],) * 2, wide)
    for source, start, stop in fetch_panels(layout, 0, dtype, blocks, fetch):
        weights = multiplicity(rest, rest.indices(start, stop))
        for panel, weight in zip(panels(source, 0, start, stop, wide), weights, strict=True):
            panel /= scale
            gram += weight * (panel @ (panel.conj() if wide.kind == "c" else panel).T)
    return gram


# G = A_(0) A_(0)^H / scale^2 = sum over panels P of multiplicity * P P^H / scale^2
def gram_part(layout: Layout, dtype: np.dtype, scale: float, blocks: Range, fetch: Fetch) -> np.ndarray:
    rest, wide = layout.without(0), np.promote_types(dtype, float)
    gram = np.zeros((layout.shape[0],) * 2, wide)
    for source, start, stop in fetch_panels(layout, 0, dtype, blocks, fetch):
        weights = multiplicity(rest, rest.indices(start, stop))
        for panel, weight in zip(panels(source, 0, start, stop, wide), weights, strict=True):
            panel /= scale
            gram += weight * (panel @ (panel.conj() if wide.kind == "c" else panel).T)
    return gram


def gram_of(recipe: Recipe, scale: float, options: RunOptions) -> np.ndarray:
    layout, n = recipe.layout, recipe.layout.shape[0]
    rest, size = layout.without(0), np.promote_types(recipe.dtype, float).itemsize

    def part(blocks: Range) -> reductions.Part:
        return functools.partial(gram_part, layout, recipe.dtype, scale, blocks), panel_reads(layout, 0, blocks)

    fetching = 2 * panel_fetch_bytes(layout, 0, recipe.dtype) if recipe.reader else 0
    return summed(
        recipe, options, rest.n_blocks, part, n * n * size, 2 * n * (n + rest.block_entries) * size + fetching
    )
