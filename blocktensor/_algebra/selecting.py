"""Tasks that read parts of the dense tensor, each from a few blocks."""

from __future__ import annotations

import functools
import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from blocksched.graph import Node, Ref
from blocksched.run.annotations import Annotations
from blocktensor._checks import TooLargeError, fits_in_memory, readable
from blocktensor._graph.build import Build
from blocktensor._graph.cuts import Cut, Part
from blocktensor._graph.feed import Feed, as_fetch
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.step import Step
from blocktensor._names import token
from blocktensor._storage.batches import visiting_bytes
from blocktensor._storage.blocks import Blocks, Fetch, Spans, spans_of
from blocktensor._storage.gathering import Box, Points, Selection, in_order
from blocktensor._storage.layout import Layout, Window
from blocktensor._storage.sink import SHARD_BYTES

if TYPE_CHECKING:
    import dask.array

MOST_CHUNKS = 200_000
"""Of a Dask array. Their graph takes about a minute to build."""
_USUAL_CHUNKS = 1000
"""By default chunks grow beyond a shard's size, so that there are no more than this."""
_LARGEST_CHUNK = 128 << 20
"""Dask's own default."""

_COMPARING_COPIES = 5
"""A piece of the tensor, that of the array, and the temporaries of ``numpy.allclose``."""


class _Piece(NamedTuple):
    """The entries that one task reads, the blocks that hold them, and where they go in the result."""

    place: Window | np.ndarray
    entries: Box | Points
    spans: Spans


def _blocks_per_task(recipe: Recipe) -> Iterator[int]:
    """A shard's worth, and then ever fewer in case memory is short."""
    count = max(1, SHARD_BYTES // (recipe.layout.block_entries * recipe.dtype.itemsize))
    while count:
        yield count
        count //= 2


def _whole(layout: Layout) -> Box:
    return Box(tuple(map(range, layout.shape)), tuple(range(layout.order)))


def _windows(cuts: Sequence[Sequence[int]]) -> Iterator[Window]:
    return itertools.product(*([slice(*ends) for ends in itertools.pairwise(own)] for own in cuts))


def _box_pieces(box: Box, layout: Layout, blocks: int) -> list[_Piece]:
    """Smaller boxes, each of which meets at most this many blocks."""
    cuts = box.cuts(layout.block_size)
    long_axes = [own for own in cuts if len(own) > 2]  # those that meet several blocks
    side = int(blocks ** (1 / max(1, len(long_axes))))
    pieces = []
    for window in _windows([own[:-1:side] + own[-1:] for own in cuts]):
        part = box.within(window)
        pieces.append(_Piece(window, part, part.spans(layout)))
    return pieces


def _read(where: Box | Points, spans: Spans, fetch: Fetch) -> np.ndarray:
    return where.read(as_fetch(fetch)(spans))


def _point_pieces(points: Points, layout: Layout, blocks: int) -> list[_Piece]:
    """Sets of points, each of which lies in at most this many blocks. Their places are in the flattened result."""
    shape = points.shape
    integers = math.prod(shape) * (layout.order + 3)  # the coordinates, the ranks, their order and the sorted ranks
    fits_in_memory(8 * integers, f"finding the blocks of {math.prod(shape):,} entries", "select fewer at a time")
    ranks = np.empty(math.prod(shape), np.int64)  # of each point's block
    for place, coordinates in points.chunks():
        ranks[place] = layout.rank(np.stack(in_order(layout, coordinates), axis=-1) // layout.block_size)
    by_rank = np.argsort(ranks)
    starts = np.searchsorted(ranks, np.unique(ranks)[::blocks], sorter=by_rank)
    pieces = []
    for places in np.split(by_rank, starts)[1:]:
        own = Points([np.broadcast_to(axis, shape).flat[places] for axis in points.coordinates])
        pieces.append(_Piece(places, own, spans_of(ranks[places])))
    return pieces


def _assemble(whole: tuple[int, ...], shape: tuple[int, ...], dtype: np.dtype, places: list[Any], parts: Any) -> Any:
    out = np.empty(whole, dtype)
    for place, part in zip(places, parts, strict=True):
        out[place] = part
    return out.reshape(shape)[()]


def _read_to_place(piece: _Piece, blocks: Blocks) -> tuple[Any, np.ndarray]:
    return piece.place, piece.entries.read(blocks)


def _put_together(whole: tuple[int, ...], shape: tuple[int, ...], dtype: np.dtype, parts: Any) -> Any:
    return _assemble(whole, shape, dtype, [place for place, _ in parts], [values for _, values in parts])


def entries(build: Build, recipe: Recipe, selection: Selection) -> Ref:
    """Add the tasks that read a selection, and the one that puts it together."""
    where, layout = selection.where, recipe.layout
    size = math.prod(where.shape)
    whole: tuple[int, ...] = (size,)
    once = True
    if isinstance(where, Box):
        blocks_met = math.prod(len(own) - 1 for own in where.cuts(layout.block_size))
        whole, once = where.shape, blocks_met <= layout.n_blocks  # no dearer than reading each block once

    def cuts(feeds: Sequence[Feed]) -> Iterator[Cut]:
        for blocks in _blocks_per_task(recipe):
            pieces = (
                _box_pieces(where, layout, blocks) if isinstance(where, Box) else _point_pieces(where, layout, blocks)
            )
            parts = [Part(functools.partial(_read_to_place, piece), [piece.spans]) for piece in pieces]
            pieces_and_whole = 2 * size * recipe.dtype.itemsize
            yield Cut(parts, visiting_bytes(recipe.nbytes), result=pieces_and_whole)

    step = Step(("entries", where, selection.shape), cuts, [recipe], once=once)
    return step.add_value(build, functools.partial(_put_together, whole, selection.shape, recipe.dtype))


def _test_piece(test: Callable[..., Any], box: Box | Points, spans: Spans, values: np.ndarray, fetch: Fetch) -> Any:
    return test(_read(box, spans, fetch), values)


def against_array(build: Build, recipe: Recipe, array: np.ndarray, test: Callable[..., Any], combine: Any) -> Ref:
    """Combine `test` of each piece of the dense tensor with the same piece of an array."""
    layout, name = recipe.layout, uuid.uuid4().hex

    def cuts(feeds: Sequence[Feed]) -> Iterator[Cut]:
        for blocks in _blocks_per_task(recipe):
            pieces, parts = _box_pieces(_whole(layout), layout, blocks), []
            for k, piece in enumerate(pieces):
                task = functools.partial(_test_piece, test, piece.entries, piece.spans)
                parts.append(Part(task, [piece.spans], constants={(f"piece-{name}", k): array[piece.place]}))
            largest = max(math.prod(piece.entries.shape) for piece in pieces)
            comparing = _COMPARING_COPIES * largest * np.result_type(recipe.dtype, array).itemsize
            yield Cut(parts, visiting_bytes(recipe.nbytes) + comparing)

    return Step(name, cuts, [recipe]).add_value(build, combine)


def _check_count(count: int, shape: tuple[int, ...]) -> None:
    if count > MOST_CHUNKS:
        raise TooLargeError(
            f"the dense array of shape {shape} would have {count:,} chunks, and the limit is {MOST_CHUNKS:,}; "
            "pass larger chunks, or take() a part of the tensor first"
        )


def _chunks(given: Any, shape: tuple[int, ...], dtype: np.dtype) -> tuple[tuple[int, ...], ...]:
    """Dask's chunks for what the user gave. Dask would list every one, so too many are refused before it is asked."""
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


def _default_chunk_length(layout: Layout, dtype: np.dtype) -> int:
    dense_bytes = math.prod(layout.shape) * dtype.itemsize
    chunk_bytes = min(_LARGEST_CHUNK, max(SHARD_BYTES, dense_bytes // _USUAL_CHUNKS))
    length = max(1, int((chunk_bytes / dtype.itemsize) ** (1 / layout.order)))
    if length > layout.block_size:
        length -= length % layout.block_size  # whole blocks
    return length


def dense_array(build: Build, recipe: Recipe, chunks: Any, annotations: Annotations) -> dask.array.Array:
    import dask.array

    from blocksched.run.dask_layer import for_dask

    layout, dtype = recipe.layout, recipe.dtype
    readable(layout, dtype)
    if chunks is None:
        chunks = _default_chunk_length(layout, dtype)
    chunks = _chunks(chunks, layout.shape, dtype)
    feed, whole = build.feed(recipe), _whole(layout)
    name = f"dense-{token(recipe.name, chunks, feed.mark)}"
    windows = _windows([[0, *itertools.accumulate(own)] for own in chunks])
    for position, window in zip(np.ndindex(*map(len, chunks)), windows, strict=True):
        box = whole.within(window)
        spans = box.spans(layout) if all(box.shape) else ((0, 1),)  # an empty chunk needs only the dtype
        build.graph.add(Node((name, *position), "write"), functools.partial(_read, box, spans), feed.argument(spans))
    graph = for_dask(build.graph, name, annotations)
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * layout.order, dtype))
