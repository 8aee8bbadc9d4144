"""Tasks that read parts of the dense tensor, each from a few blocks."""

from __future__ import annotations

import functools
import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from blocksched.graph import Node, Ref
from blocktensor._checks import TooLargeError
from blocktensor._lazy.recipes import Build, Recipe
from blocktensor._lazy.reductions import reduction
from blocktensor._methods.problem import Fetch
from blocktensor._names import token
from blocktensor._planning.feed import as_fetch
from blocktensor._storage.blocks import Spans, spans_of
from blocktensor._storage.gathering import Box, Points, Selection, in_order
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import SHARD_BYTES

if TYPE_CHECKING:
    import dask.array

MOST_CHUNKS = 200_000
"""Of a Dask array. Their graph takes about a minute to build."""
_USUAL_CHUNKS = 1000
_LARGEST_CHUNK = 128 << 20
"""Dask's own default."""

Window = tuple[slice, ...]


def _blocks_per_task(layout: Layout, dtype: np.dtype) -> int:
    return max(1, SHARD_BYTES // (layout.block_entries * dtype.itemsize))


def _whole(layout: Layout) -> Box:
    return Box(tuple(map(range, layout.shape)), tuple(range(layout.order)))


def _windows(cuts: Sequence[Sequence[int]]) -> Iterator[Window]:
    return itertools.product(*([slice(*ends) for ends in itertools.pairwise(own)] for own in cuts))


def tiles(box: Box, layout: Layout, dtype: np.dtype) -> Iterator[Window]:
    """Parts of a box that each meet about a shard's worth of blocks."""
    cuts = box.cuts(layout.block_size)
    side = int(_blocks_per_task(layout, dtype) ** (1 / max(1, sum(len(own) > 2 for own in cuts))))
    return _windows([own[:-1:side] + own[-1:] for own in cuts])


def _read(where: Box | Points, spans: Spans, fetch: Fetch) -> np.ndarray:
    return where.read(as_fetch(fetch)(spans))


def _point_parts(points: Points, recipe: Recipe) -> Iterator[tuple[np.ndarray, Points, Spans]]:
    """The points that lie in each run of blocks, after their places in the flattened result."""
    layout, shape = recipe.layout, points.shape
    ranks = np.empty(math.prod(shape), np.int64)
    for place, coordinates in points.chunks():
        ranks[place] = layout.rank(np.stack(in_order(layout, coordinates), axis=-1) // layout.block_size)
    order, firsts = np.argsort(ranks), np.unique(ranks)[:: _blocks_per_task(layout, recipe.dtype)]
    for places in np.split(order, np.searchsorted(ranks, firsts, sorter=order))[1:]:
        own = Points([np.broadcast_to(axis, shape).flat[places] for axis in points.coordinates])
        yield places, own, spans_of(ranks[places])


def _assemble(whole: tuple[int, ...], shape: tuple[int, ...], dtype: np.dtype, places: list[Any], parts: Any) -> Any:
    out = np.empty(whole, dtype)
    for place, part in zip(places, parts, strict=True):
        out[place] = part
    return out.reshape(shape)[()]


def entries(build: Build, recipe: Recipe, selection: Selection) -> Ref:
    where, layout = selection.where, recipe.layout
    parts: list[tuple[Any, Box | Points, Spans]]
    if isinstance(where, Box):
        whole, label = where.shape, token(where)
        boxes = ((window, where.within(window)) for window in tiles(where, layout, recipe.dtype))
        parts = [(window, box, box.spans(layout)) for window, box in boxes]
    else:
        whole, label = (math.prod(where.shape),), token(where)
        parts = list(_point_parts(where, recipe))
    assemble = functools.partial(_assemble, whole, selection.shape, recipe.dtype, [place for place, _, _ in parts])
    reads = [(functools.partial(_read, own, spans), spans) for _, own, spans in parts]
    return reduction(build, ("entries", label, selection.shape), [recipe], reads, assemble)


def _test_tile(test: Callable[..., Any], box: Box, spans: Spans, values: np.ndarray, fetch: Fetch) -> Any:
    return test(_read(box, spans, fetch), values)


def against_array(build: Build, recipe: Recipe, array: np.ndarray, test: Callable[..., Any], combine: Any) -> Ref:
    """Combine `test` of each tile of the dense tensor with the same tile of an array."""
    layout, whole, name, parts, values = recipe.layout, _whole(recipe.layout), uuid.uuid4().hex, [], []
    for window in tiles(whole, layout, recipe.dtype):
        spans = whole.within(window).spans(layout)
        parts.append((functools.partial(_test_tile, test, whole.within(window), spans), spans))
        values.append(build.graph.add_constant((f"tile-{name}", len(parts)), array[window]))
    return reduction(build, name, [recipe], parts, combine, values)


def _check_count(count: int, shape: tuple[int, ...]) -> None:
    if count > MOST_CHUNKS:
        raise TooLargeError(
            f"the dense array of shape {shape} would have {count:,} chunks, and the limit is {MOST_CHUNKS:,}; "
            "pass larger chunks, or take() a part of the tensor first"
        )


def _chunks(given: Any, shape: tuple[int, ...], dtype: np.dtype) -> tuple[tuple[int, ...], ...]:
    """Dask lists every chunk's length, so plain lengths are counted before it sees them."""
    from dask.array.core import normalize_chunks
    from dask.utils import parse_bytes

    if isinstance(given, str) and given != "auto":  # bytes
        _check_count(math.prod(shape) * dtype.itemsize // max(1, parse_bytes(given)), shape)
    if isinstance(given, dict):
        given = [given.get(axis) for axis in range(len(shape))]
    sides = [given] * len(shape) if isinstance(given, int | np.integer) else given
    if isinstance(sides, tuple | list) and len(sides) == len(shape):
        plain = {k: min(int(s), shape[k]) for k, s in enumerate(sides) if isinstance(s, int | np.integer) and s >= 0}
        if 0 in plain.values():
            raise ValueError(f"chunks must have lengths of at least 1, or -1 for a whole mode, not {given!r}")
        _check_count(math.prod(-(-shape[k] // side) for k, side in plain.items()), shape)
        given = tuple(plain.get(k, side) for k, side in enumerate(sides))
    chunks = normalize_chunks(given, shape, dtype=dtype)
    _check_count(math.prod(map(len, chunks)), shape)
    return chunks


def dense_array(build: Build, recipe: Recipe, chunks: Any) -> dask.array.Array:
    import dask.array

    from blocksched.dask_layer import for_dask

    layout, dtype = recipe.layout, recipe.dtype
    if chunks is None:
        size = min(_LARGEST_CHUNK, max(SHARD_BYTES, math.prod(layout.shape) * dtype.itemsize // _USUAL_CHUNKS))
        chunks = max(1, int((size / dtype.itemsize) ** (1 / layout.order)))
        chunks -= chunks % layout.block_size if chunks > layout.block_size else 0
    chunks = _chunks(chunks, layout.shape, dtype)
    feed, whole = build.feed(recipe), _whole(layout)
    name = f"dense-{token(recipe.name, chunks, feed.mark)}"
    windows = _windows([[0, *itertools.accumulate(own)] for own in chunks])
    for position, window in zip(np.ndindex(*map(len, chunks)), windows, strict=True):
        box = whole.within(window)
        spans = box.spans(layout) if all(box.shape) else ((0, 1),)
        build.graph.add(Node((name, *position), "write"), functools.partial(_read, box, spans), feed.argument(spans))
    return dask.array.Array(for_dask(build.graph, name), name, chunks, meta=np.empty((0,) * layout.order, dtype))
