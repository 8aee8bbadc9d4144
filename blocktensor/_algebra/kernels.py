"""Outer products, subtensors and the values of a form, block by block."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from blocktensor._algebra.sums import khatri_rao
from blocktensor._checks import no_overflow
from blocktensor._storage import tuples
from blocktensor._storage.batches import batch_entries, batches, each_block, index_chunks
from blocktensor._storage.blocks import Blocks, Spans, joined_ranges, spans_of, union
from blocktensor._storage.gathering import Lookup, can_select, holding, in_order, select_boxes
from blocktensor._storage.indexing import Indices
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.packed import fill_by_index
from blocktensor._storage.symmetry import mirror

_CACHED_ENTRIES = 1 << 15
"""Of a temporary that should stay in cache."""
_FEWEST_POINTS = 64
"""Fewer points at a time would leave a matrix product waiting for memory."""
_FEW_ENTRIES = 256
"""NumPy spends longer on a call than on this many entries."""
_FEW_SHUFFLED = 1 << 13
"""Entries. For indices out of order, compiled code finds a block for nearly each, and NumPy is faster for more."""
_FORM_TEMPORARIES = 4
"""The products of the points' coordinates, the matrix product, that times its weight, and the last matrix product."""


def _stored(layout: Layout, spans: Spans) -> np.ndarray:
    """The index of each of these blocks, in a row."""
    return np.concatenate(list(index_chunks(layout, spans)))


@functools.lru_cache(maxsize=4)
def _splits(order: int, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Each way to give `first` of the modes to one factor, in a row, and the modes left for the other."""
    chosen, rest = (np.array(list(itertools.combinations(range(order), k))) for k in (first, order - first))
    return chosen, rest[::-1]


def outer_needs(left: Layout, right: Layout, target: Layout, spans: Spans) -> list[Spans]:
    index, needs = _stored(target, spans), []
    for layout, modes in zip((left, right), _splits(target.order, left.order), strict=True):
        step = max(1, batch_entries() // len(modes))  # a block of high order has thousands of splits
        ranks = [np.unique(layout.rank(index[at : at + step, modes])) for at in range(0, len(index), step)]
        needs.append(spans_of(np.concatenate(ranks)))
    return needs


# C[I] = the mean, over the ways to split I into S and T, of A[S] B[T]
@np.errstate(all="ignore")
def outer(left: Blocks, right: Blocks, out: Blocks) -> None:
    """All three have one block size, so that the parts of a stored block's index are stored too."""
    left_entries, right_entries = Lookup(left), Lookup(right)
    left_modes, right_modes = _splits(out.layout.order, left.layout.order)
    wide = np.promote_types(out.dtype, float)
    weight = np.ones((), wide) / len(left_modes)
    for batch in batches(out):
        index, total = batch.coordinates(), np.zeros(batch.shape, wide)
        if total.size > _FEW_ENTRIES:
            for s, t in zip(left_modes, right_modes, strict=True):
                total += (weight * left_entries([index[k] for k in s])) * right_entries([index[k] for k in t])
        else:  # a high order has many splits and few entries, so take many splits at a time
            flat = np.array([np.broadcast_to(i, total.shape).ravel() for i in index])
            step = batch_entries() // _FEW_ENTRIES
            for at in range(0, len(left_modes), step):
                splits = slice(at, at + step)
                terms = weight * left_entries(list(flat[left_modes[splits].T]))
                terms = terms * right_entries(list(flat[right_modes[splits].T]))
                total += terms.sum(axis=0).reshape(total.shape)
        batch.write(no_overflow(total.astype(out.dtype, copy=False)))
    mirror(out)


def ascending(indices: Sequence[Indices]) -> bool:
    return all(own.step > 0 if isinstance(own, range) else (np.diff(own) >= 0).all() for own in indices)


def _at(indices: Indices, positions: np.ndarray) -> np.ndarray:
    """``indices[positions]``, without listing a range."""
    if isinstance(indices, range):
        return indices.start + indices.step * positions
    return indices[positions]


def count_blocks_met(indices: Indices, block_size: int) -> int:
    """How many blocks along a mode hold some of these indices."""
    if isinstance(indices, range):
        return min(len(indices), abs(indices[-1] // block_size - indices[0] // block_size) + 1)
    return len(np.unique(indices // block_size))


def _blocks_met(indices: Indices, blocks: np.ndarray, new_size: int, old_size: int) -> np.ndarray:
    """Along one mode: the sorted pairs of one of these new blocks and an old block that holds some of its indices."""
    # The indices of a range are evenly spaced, so it is enough to look at one for each old block.
    stride = max(1, old_size // abs(indices.step)) if isinstance(indices, range) else 1
    length = min(new_size, len(indices))
    offsets = np.append(np.arange(0, length, stride), length - 1)
    positions = np.minimum(blocks[:, None] * new_size + offsets, len(indices) - 1)
    old = np.sort(_at(indices, positions) // old_size, axis=1)
    rows, columns = np.nonzero(np.diff(old, axis=1, prepend=-1))  # the first of each run of equal blocks
    return np.column_stack([blocks[rows], old[rows, columns]])


def take_needs(source: Layout, indices: Sequence[Indices], target: Layout, spans: Spans) -> list[Spans]:
    """The blocks of the source that `take` reads to make these blocks of the target."""
    return [union(_taken_from(source, indices, target, index) for index in index_chunks(target, spans))]


def _taken_from(source: Layout, indices: Sequence[Indices], target: Layout, index: np.ndarray) -> Spans:
    for mode, own in enumerate(indices):
        # Replace each row by one for each block of the source that it meets along this mode.
        new, old = _blocks_met(own, np.unique(index[:, mode]), target.block_size, source.block_size).T
        firsts = np.searchsorted(new, index[:, mode])
        counts = np.searchsorted(new, index[:, mode], side="right") - firsts
        index = index.repeat(counts, axis=0)
        index[:, mode] = old[joined_ranges(firsts, counts)]
        index = np.unique(index, axis=0)
    return holding(source, index)


# C[i, j, ...] = A[indices[0][i], indices[1][j], ...]
def take(indices: Sequence[Indices], source: Blocks, out: Blocks) -> None:
    is_ascending = ascending(indices)
    if can_select(indices) and (is_ascending or out.layout.n_entries <= _FEW_SHUFFLED):
        modes, (data,) = range(out.layout.order), out.buffers
        for index in index_chunks(out.layout, out.spans):
            corners, extents = index * out.layout.block_size, out.layout.extents(index)
            select_boxes(source, indices, modes, corners, extents, out.locate(index)[1], data)
        return
    lookup = Lookup(source)
    stays_sorted = is_ascending and source.layout.groups == out.layout.groups

    def entries(index: list[np.ndarray]) -> np.ndarray:
        coordinates = [_at(own, positions) for own, positions in zip(indices, index, strict=True)]
        return lookup(coordinates if stays_sorted else in_order(source.layout, coordinates))

    fill_by_index(out, entries)


def _distinct_choices(runs: list[list[int]], count: int) -> Iterator[tuple[int, ...]]:
    """The ways to choose `count` axes from runs of axes, where the axes of one run are interchangeable.

    >>> list(_distinct_choices([[0, 1, 2], [3]], 2))
    [(1, 2), (2, 3)]
    """
    if count == 0:
        yield ()
        return
    first, *others = runs
    least = max(0, count - sum(map(len, others)))
    for taken in reversed(range(least, min(count, len(first)) + 1)):
        for rest in _distinct_choices(others, count - taken):
            yield (*first[len(first) - taken :], *rest)


@functools.lru_cache(maxsize=256)
def _kept_axes(groups: Groups, index: tuple[int, ...], keep: int) -> list[tuple[list[int], list[int], float]]:
    """Each way in which a stored block adds to a stored block of the first `keep` modes.

    Gives the block's axes that play those modes, its other axes, and how many blocks of the dense tensor add the same.
    It matters only which of the block's indices are equal.
    """
    kept_modes = [[mode for mode in group if mode < keep] for group in groups]
    choices, ways = [], []
    for group, modes in zip(groups, kept_modes, strict=True):
        runs = [list(run) for _, run in itertools.groupby(group, index.__getitem__)]  # axes with one block index
        choices.append(_distinct_choices(runs, len(modes)))
    for choice in itertools.product(*choices):
        axis_of: dict[int, int] = {}
        weight = 1
        for group, modes, axes in zip(groups, kept_modes, choice, strict=True):
            axis_of.update(zip(modes, axes, strict=True))
            weight *= tuples.count_arrangements([index[axis] for axis in group if axis not in axes])
        kept = [axis_of[mode] for mode in range(keep)]
        ways.append((kept, [axis for axis in range(len(index)) if axis not in kept], float(weight)))
    return ways


def _multiplied_axes(order: int, contracted: int) -> int:
    """How many of a block's contracted axes go in one matrix product: half of all, for a matrix that is square."""
    return min(contracted, max(1, order // 2))


def _points_at_a_time(longest_side: int) -> int:
    return max(_FEWEST_POINTS, _CACHED_ENTRIES // longest_side)


def form_values_scratch(layout: Layout, keep: int, points: int) -> int:
    """A bound on the entries that `form_values` holds beside its arguments and its result."""
    multiplied = _multiplied_axes(layout.order, layout.order - keep)
    lengths = sorted(layout.block_shape, reverse=True)
    longest_side = math.prod(lengths[: max(multiplied, layout.order - multiplied)])
    temporary = min(points * longest_side, max(_CACHED_ENTRIES, _FEWEST_POINTS * longest_side))
    return 2 * layout.block_entries + _FORM_TEMPORARIES * temporary


def _times_points(block: np.ndarray, rows: list[np.ndarray], out: np.ndarray, weight: float) -> None:
    """Add the block, with its last axes contracted with `rows`. Each of those has a column for each point."""
    split = len(rows) - _multiplied_axes(block.ndim, len(rows))
    matrix = block.reshape(-1, math.prod(map(len, rows[split:])))
    step = _points_at_a_time(max(matrix.shape))
    for at in range(0, out.shape[-1], step):
        some, target = [row[:, at : at + step] for row in rows], out[..., at : at + step]
        width = target.shape[-1]
        values = matrix @ khatri_rao(some[split:], np.empty((matrix.shape[1], width), matrix.dtype))
        for row in reversed(some[:split]):
            values = np.einsum("ijs,js->is", values.reshape(-1, len(row), width), row)
        target += weight * values.reshape(target.shape)


def _times_point(block: np.ndarray, axes: list[int], vectors: list[np.ndarray]) -> np.ndarray:
    """The block with these axes contracted, each with its vector. The other axes stay in order. Nothing is copied."""
    values, later = block, 1  # the entries of the axes that stay, after the one that is contracted
    for axis in reversed(range(block.ndim)):
        length = block.shape[axis]
        if axis not in axes:
            later *= length
        elif later == 1:
            values = values.reshape(-1, length).dot(vectors[axis])
        else:
            values = vectors[axis] @ values.reshape(-1, length, later)
    return values


# F[I, s] = sum_R A[I, R] prod_{r in R} columns[r, s]
@np.errstate(all="ignore")
def form_values(columns: np.ndarray, keep: int, blocks: Blocks) -> np.ndarray:
    """These blocks' share of F, in double precision. It is right where I is sorted."""
    layout = blocks.layout
    values = np.zeros((*layout.shape[:keep], columns.shape[1]), np.promote_types(columns.dtype, float))
    for index, block in each_block(blocks):
        window = layout.window(index)
        rows = [columns[own] for own in window]
        equal_indices = tuple(map(index.index, index))
        for axes, rest, weight in _kept_axes(layout.groups, equal_indices, keep):
            target = values[tuple(window[axis] for axis in axes)]
            if columns.shape[1] == 1:  # a matrix product would not repay turning the block
                in_stored_order = target[..., 0].transpose(sorted(range(keep), key=axes.__getitem__))
                term = _times_point(block, rest, [row[:, 0] for row in rows])
                in_stored_order += weight * term.reshape(in_stored_order.shape)
            else:
                turned = np.ascontiguousarray(block.transpose(axes + rest), columns.dtype)
                _times_points(turned, [rows[axis] for axis in rest], target, weight)
    return values
