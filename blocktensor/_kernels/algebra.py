"""Contractions, outer products, subtensors and the values of a form, block by block."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._checks import no_overflow
from blocktensor._kernels.sums import khatri_rao
from blocktensor._storage.batches import batches, index_chunks
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.gathering import Lookup, dense_blocks, holding, in_order
from blocktensor._storage.layout import Layout
from blocktensor._storage.packed import fill_by_index
from blocktensor._storage.symmetry import mirror

_CACHED_ENTRIES = 1 << 15
"""Of a temporary that should stay in cache."""
_FEWEST_POINTS = 64
"""Fewer points at a time would leave a matrix product waiting for memory."""
_FEW_ENTRIES = 256
"""NumPy spends longer on a call than on this many entries."""


def _stored(layout: Layout, spans: Spans) -> np.ndarray:
    return np.concatenate(list(index_chunks(layout, spans)))


@dataclass(frozen=True, eq=False)
class Contraction:
    """C[I] = sum over the blocks J of weights[J] A[I, J] B[J], where J indexes `modes` of A.

    With no B, the two `modes` are summed along their diagonal. With no modes left, C has one entry.
    """

    source: Layout
    modes: tuple[int, ...]
    target: Layout
    summed: np.ndarray
    weights: np.ndarray

    @property
    def kept(self) -> list[int]:
        return [mode for mode in range(self.source.order) if mode not in self.modes]

    def _terms(self, index: np.ndarray) -> np.ndarray:
        """(I, J) for each of these I and every J."""
        terms = np.empty((len(index), len(self.summed), self.source.order), np.int64)
        terms[..., self.kept], terms[..., self.modes] = index[:, None, : len(self.kept)], self.summed
        return terms.reshape(-1, self.source.order)

    def needs(self, factor: Layout | None, spans: Spans) -> list[Spans]:
        own = holding(self.source, self._terms(_stored(self.target, spans)))
        return [own] if factor is None else [own, holding(factor, self.summed)]

    @np.errstate(all="ignore")
    def fill(self, source: Blocks, *tensors: Blocks) -> None:
        *factors, out = tensors
        kept, index, wide = self.kept, _stored(out.layout, out.spans), np.promote_types(out.dtype, float)
        labels = [k if factors or k in kept else self.modes[0] for k in range(self.source.order)]
        operands = [(block, self.modes) for factor in factors for block in dense_blocks(factor, self.summed)]
        for at, target in zip(index, out.views(index), strict=True):
            total, blocks = np.zeros(target.shape, wide), dense_blocks(source, self._terms(at[None]))
            for k, (block, weight) in enumerate(zip(blocks, self.weights, strict=True)):
                total += weight * np.einsum(block, labels, *(operands[k] if factors else ()), kept, dtype=wide)
            target[...] = total
            no_overflow(target)
        mirror(out)


@functools.lru_cache(maxsize=4)
def _splits(order: int, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Each way to give `first` of the modes to one factor, in a row, and the modes left for the other."""
    chosen, rest = (np.array(list(itertools.combinations(range(order), k))) for k in (first, order - first))
    return chosen, rest[::-1]


def outer_needs(left: Layout, right: Layout, target: Layout, spans: Spans) -> list[Spans]:
    index, sides = _stored(target, spans), zip((left, right), _splits(target.order, left.order), strict=True)
    return [holding(layout, index[:, modes].reshape(-1, layout.order)) for layout, modes in sides]


# C[I] = the mean, over the ways to split I into S and T, of A[S] B[T]
@np.errstate(all="ignore")
def outer(left: Blocks, right: Blocks, out: Blocks) -> None:
    """All three have one block size, so that the parts of a stored block's index are stored too."""
    first, second, wide = Lookup(left), Lookup(right), np.promote_types(out.dtype, float)
    own, other = _splits(out.layout.order, left.layout.order)
    share = np.ones((), wide) / len(own)
    for batch in batches(out):
        index, total = batch.coordinates(), np.zeros(batch.shape, wide)
        if total.size > _FEW_ENTRIES:
            for s, t in zip(own, other, strict=True):
                total += (share * first([index[k] for k in s])) * second([index[k] for k in t])
        else:  # a high order has many splits and few entries, so take many splits at a time
            flat, step = np.array([np.broadcast_to(i, total.shape).ravel() for i in index]), _FEW_ENTRIES
            for at in range(0, len(own), step):
                terms = (share * first([*flat[own[at : at + step].T]])) * second([*flat[other[at : at + step].T]])
                total += terms.sum(axis=0).reshape(total.shape)
        batch.write(no_overflow(total.astype(out.dtype, copy=False)))
    mirror(out)


def ascending(indices: Sequence[np.ndarray]) -> bool:
    return all((np.diff(own) >= 0).all() for own in indices)


def take_needs(source: Layout, indices: Sequence[np.ndarray], target: Layout, spans: Spans) -> list[Spans]:
    index = _stored(target, spans)
    for mode, own in enumerate(indices):  # one mode at a time, the target's blocks give way to those that they meet
        meets = np.zeros((target.grid[mode], source.grid[mode]), bool)
        meets[np.arange(len(own)) // target.block_size, own // source.block_size] = True
        rows, met = np.nonzero(meets[index[:, mode]])
        index = index[rows]
        index[:, mode] = met
        index = np.unique(index, axis=0)
    return [holding(source, index)]


# C[i, j, ...] = A[indices[0][i], indices[1][j], ...]
def take(indices: Sequence[np.ndarray], source: Blocks, out: Blocks) -> None:
    lookup, stays_sorted = Lookup(source), ascending(indices) and source.layout.groups == out.layout.groups

    def entries(index: list[np.ndarray]) -> np.ndarray:
        coordinates = [own[i] for own, i in zip(indices, index, strict=True)]
        return lookup(coordinates if stays_sorted else in_order(source.layout, coordinates))

    fill_by_index(out, entries)


def _kept_axes(layout: Layout, index: list[int], keep: int) -> Iterator[tuple[list[int], int]]:
    """Each way in which a stored block adds to a stored block of the first `keep` modes.

    Gives the block's axes that play those modes, and how many blocks of the dense tensor add the same.
    """
    choices = []
    for group in layout.groups:
        modes = [mode for mode in group if mode < keep]
        distinct = {tuple(index[k] for k in axes): axes for axes in itertools.combinations(group, len(modes))}
        choices.append([(modes, axes, [index[k] for k in group if k not in axes]) for axes in distinct.values()])
    for choice in itertools.product(*choices):
        axis_of: dict[int, int] = {}
        weight = 1
        for modes, axes, rest in choice:
            axis_of.update(zip(modes, axes, strict=True))
            weight *= math.factorial(len(rest)) // math.prod(map(math.factorial, Counter(rest).values()))
        yield [axis_of[mode] for mode in range(keep)], weight


def _times_points(block: np.ndarray, rows: list[np.ndarray], out: np.ndarray, weight: float) -> None:
    """Add the block, with its last axes contracted with `rows`. Half of its axes go in one matrix product."""
    split = len(rows) - min(len(rows), max(1, block.ndim // 2))
    matrix = block.reshape(-1, math.prod(map(len, rows[split:])))
    step = max(_FEWEST_POINTS, _CACHED_ENTRIES // max(matrix.shape))
    for at in range(0, out.shape[-1], step):
        some, target = [row[:, at : at + step] for row in rows], out[..., at : at + step]
        width = target.shape[-1]
        values = matrix @ khatri_rao(some[split:], np.empty((matrix.shape[1], width), matrix.dtype))
        for row in reversed(some[:split]):
            values = np.einsum("ijs,js->is", values.reshape(-1, len(row), width), row)
        target += weight * values.reshape(target.shape)


# F[I, s] = sum_R A[I, R] prod_{r in R} columns[r, s]
@np.errstate(all="ignore")
def form_values(columns: np.ndarray, keep: int, blocks: Blocks) -> np.ndarray:
    """These blocks' share of F, in double precision. It is right where I is sorted."""
    layout, b = blocks.layout, blocks.layout.block_size
    values = np.zeros((*layout.shape[:keep], columns.shape[1]), np.promote_types(columns.dtype, float))
    for index in index_chunks(layout, blocks.spans):
        for at, block in zip(index.tolist(), blocks.views(index), strict=True):
            windows = [slice(i * b, (i + 1) * b) for i in at]
            for axes, weight in _kept_axes(layout, at, keep):
                rest = [axis for axis in range(layout.order) if axis not in axes]
                turned = np.ascontiguousarray(block.transpose(axes + rest), columns.dtype)
                target = values[tuple(windows[axis] for axis in axes)]
                _times_points(turned, [columns[windows[axis]] for axis in rest], target, float(weight))
    return values
