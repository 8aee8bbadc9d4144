"""Some of a tensor's blocks: what a task reads and returns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blocktensor._storage.alignment import realigned
from blocktensor._storage.layout import Layout

Spans = tuple[tuple[int, int], ...]
"""Increasing ranges (start, stop) of block ranks."""
_FEW_SPANS = 128
"""The offsets of so few are kept, since each kernel of a task asks for them, and so does the next run."""


def spans_of(ranks: np.ndarray, lengths: np.ndarray | None = None) -> Spans:
    """The spans that cover these ranks, or runs of these lengths that begin at them."""
    if lengths is None:
        starts = np.sort(ranks, axis=None)
        stops = starts + 1
    else:
        order = np.argsort(ranks)
        starts, stops = ranks[order], np.maximum.accumulate((ranks + lengths)[order])
    breaks = np.flatnonzero(starts[1:] > stops[:-1])
    return tuple(zip(starts[np.append(0, breaks + 1)].tolist(), stops[np.append(breaks, -1)].tolist(), strict=True))


def union(several: Iterable[Spans]) -> Spans:
    starts, stops = np.concatenate(list(several)).T
    return spans_of(starts, stops - starts)


def ranks_of(spans: Spans) -> np.ndarray:
    return np.concatenate([np.arange(start, stop) for start, stop in spans])


def joined_ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Runs of consecutive integers, back to back.

    >>> joined_ranges(np.array([5, 0]), np.array([3, 2])).tolist()
    [5, 6, 7, 0, 1]
    """
    before = counts.cumsum() - counts
    return np.arange(counts.sum()) + (firsts - before).repeat(counts)


def entries_in(layout: Layout, spans: Spans) -> int:
    offsets = layout.rank_offset(np.ravel(spans))
    return int(offsets[1::2].sum() - offsets[::2].sum())


def even_spans(count: int, parts: int) -> list[tuple[int, int]]:
    parts = max(1, min(parts, count))
    return [(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


def _span_offsets(layout: Layout, bounds: bytes) -> np.ndarray:
    return layout.rank_offset(np.frombuffer(bounds, np.int64)).reshape(-1, 2)


_kept_span_offsets = functools.lru_cache(maxsize=128)(_span_offsets)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Some spans of a tensor's blocks, and where they lie in memory.

    Span s has the blocks with ranks from ``bounds[s, 0]`` to ``bounds[s, 1]``. They lie in ``buffers[which[s]]``, each
    at its offset in the whole tensor plus ``shift[s]``.
    """

    layout: Layout
    buffers: list[np.ndarray]
    bounds: np.ndarray
    which: np.ndarray
    shift: np.ndarray

    @classmethod
    def wrap(cls, layout: Layout, spans: Spans, data: np.ndarray) -> Blocks:
        """`data` holds exactly these spans, back to back."""
        bounds = np.array(spans, np.int64)
        begins, ends = layout.rank_offset(bounds.ravel()).reshape(-1, 2).T
        ends_in_data = np.cumsum(ends - begins)
        return cls(layout, [data], bounds, np.zeros(len(bounds), np.int64), ends_in_data - ends)

    @classmethod
    def empty(cls, layout: Layout, spans: Spans, dtype: np.dtype) -> Blocks:
        return cls.wrap(layout, spans, np.empty(entries_in(layout, spans), dtype))

    @classmethod
    def within(cls, layout: Layout, data: np.ndarray, spans: Spans | None = None) -> Blocks:
        """`data` holds the whole tensor."""
        bounds = np.array(spans or ((0, layout.n_blocks),), np.int64)
        zeros = np.zeros(len(bounds), np.int64)
        return cls(layout, [data], bounds, zeros, zeros)

    @classmethod
    def join(cls, parts: Sequence[Blocks]) -> Blocks:
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0] + [len(part.buffers) for part in parts])
        bounds = np.concatenate([part.bounds for part in parts])
        which = np.concatenate([part.which + first for part, first in zip(parts, firsts, strict=False)])
        shift = np.concatenate([part.shift for part in parts])
        order = np.argsort(bounds[:, 0])
        buffers = [buffer for part in parts for buffer in part.buffers]
        return cls(parts[0].layout, buffers, bounds[order], which[order], shift[order])

    @property
    def dtype(self) -> np.dtype:
        return self.buffers[0].dtype

    @property
    def spans(self) -> Spans:
        return tuple(map(tuple, self.bounds.tolist()))

    @property
    def offsets(self) -> np.ndarray:
        """Like `bounds`, for the entries of the whole tensor."""
        find = _kept_span_offsets if len(self.bounds) <= _FEW_SPANS else _span_offsets
        return find(self.layout, self.bounds.tobytes())

    def writable(self) -> Blocks:
        """Buffers that came from another process may be read-only."""
        return replace(self, buffers=[np.require(buffer, requirements="W") for buffer in self.buffers])

    def __call__(self, spans: Spans) -> Blocks:
        """Blocks in memory stand in for a function that would read them."""
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, buffers=[realigned(buffer) for buffer in state["buffers"]])

    def __sizeof__(self) -> int:  # dask.sizeof falls back on this
        return sum(buffer.nbytes for buffer in self.buffers)

    def _span_of(self, ranks: np.ndarray) -> np.ndarray:
        span = np.searchsorted(self.bounds[:, 0], ranks, side="right") - 1
        # Compiled kernels trust the addresses made from this.
        if (span < 0).any() or (ranks >= self.bounds[span, 1]).any():
            raise KeyError("a task asked for a block that it was not given")
        return span

    def locate(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The buffer of each block, and its offset there."""
        ranks = self.layout.rank(index)
        span = self._span_of(ranks)
        offsets = self.layout.rank_offset(ranks) if self.layout.is_listed else self.layout.offset(index)
        return self.which[span], offsets + self.shift[span]

    def views(self, index: np.ndarray) -> Iterator[np.ndarray]:
        which, offset = self.locate(index)
        for k, at, shape in zip(which.tolist(), offset.tolist(), self.layout.extents(index).tolist(), strict=True):
            yield self.buffers[k][at : at + math.prod(shape)].reshape(shape)

    def runs(self, spans: Spans) -> Iterator[np.ndarray]:
        """The entries of each span as one flat array: a view, unless the span lies in several places."""
        if spans == self.spans == ((0, self.layout.n_blocks),):  # the whole tensor, which needs no search
            yield self.buffers[self.which[0]][self.shift[0] : self.shift[0] + self.layout.n_entries]
            return
        bounds = np.array(spans, np.int64)
        offsets = self.layout.rank_offset(bounds.ravel()).reshape(-1, 2).tolist()
        holders = self._span_of(bounds - (0, 1)).tolist()
        held = self.offsets.tolist()
        which, shift = self.which.tolist(), self.shift.tolist()
        for (begin, end), (first, last) in zip(offsets, holders, strict=True):
            parts = [
                self.buffers[which[s]][max(begin, held[s][0]) + shift[s] : min(end, held[s][1]) + shift[s]]
                for s in range(first, last + 1)
            ]
            yield parts[0] if first == last else np.concatenate(parts)

    def only(self, spans: Spans) -> Blocks:
        """Exactly these blocks, in one buffer: a view if they lie so already."""
        if len(self.buffers) == 1 and self.spans == spans and len(self.buffers[0]) == entries_in(self.layout, spans):
            return self
        runs = list(self.runs(spans))
        return Blocks.wrap(self.layout, spans, runs[0] if len(runs) == 1 else np.concatenate(runs))

    def consecutive(self) -> Iterator[Blocks]:
        """Each run of blocks with no gap, in order."""
        breaks = (np.flatnonzero(self.bounds[1:, 0] > self.bounds[:-1, 1]) + 1).tolist()
        for own in map(slice, [0, *breaks], [*breaks, None]):
            yield Blocks(self.layout, self.buffers, self.bounds[own], self.which[own], self.shift[own])

    def copy_from(self, source: Blocks) -> None:
        """Fill these blocks, which `source` must hold."""
        for target, values in zip(self.runs(self.spans), source.runs(self.spans), strict=True):
            target[...] = values


Fetch = Callable[[Spans], Blocks]
"""Gives a task at least these blocks of its input, from memory or by reading them."""


Range = tuple[int, int]
