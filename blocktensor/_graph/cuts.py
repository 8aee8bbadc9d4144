"""The ways in which a step may be cut into tasks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from blocksched.graph import Key, Ref, TaskGraph
from blocksched.run.pacing import Waits
from blocktensor._graph import placing
from blocktensor._graph.feed import Feed
from blocktensor._storage.blocks import Spans


@dataclass(frozen=True)
class Part:
    """One task: ``function(*constants, *inputs, *blocks of each operand)``, and then `out` if it makes blocks.

    Attributes
    ----------
    function
        If the part has terms, it gets their sum as its only input. None makes that sum the part's result.
    needs
        The blocks that it reads of each operand. It is empty if it reads none.
    spans
        The blocks that it makes, if it makes any.
    size
        The bytes of its result, if that is not blocks.
    constants
        Values that only this task gets, by their keys.
    terms
        Tasks whose results are arrays, which are added in this order.
    """

    function: Callable[..., Any] | None
    needs: Sequence[Spans] = ()
    spans: Spans = ()
    size: int = 0
    flops: int = 0
    seconds: float = 0.0
    constants: Mapping[Key, Any] = field(default_factory=dict)
    terms: Sequence[Part] = ()


class Pieces(Protocol):
    """An input that comes a piece at a time, such as the chunks of a Dask array."""

    @property
    def lengths(self) -> Sequence[int]:
        """Of each piece. The flops and seconds of a part are those for the longest."""

    @property
    def bytes_per_piece(self) -> int:
        """A bound on the memory that a piece takes, from when it is read until it is used up."""

    def reader(self, graph: TaskGraph, mark: str) -> Callable[[int, Waits], Sequence[Ref]]:
        """A function that adds a piece to the graph, to be read after some keys, and returns the tasks' inputs."""


@dataclass(frozen=True)
class Cut:
    """The tasks of a step, and what they ask of memory. Either all parts have terms, or none has.

    Attributes
    ----------
    scratch
        The most bytes that a running task holds beside its blocks and its result.
    held
        The bytes that each process holds throughout the step.
    result
        The bytes that one worker needs to put together a result that is an array. `memory_limit` leaves results out.
    pieces
        If given, the terms, or the parts if they have none, run once for each piece, with that piece as their input.
    pieces_at_once
        A piece is read when the one so many before it is used up.
    sums_pieces
        Whether a part's sum goes on over all pieces. If not, it has a result for each piece.
    in_turn
        Each part has one term, whose task adds the sum so far itself. No term then waits in memory to be added.
    team
        The threads that share a task's kernel.
    """

    parts: Sequence[Part]
    scratch: int = 0
    held: int = 0
    result: int = 0
    pieces: Pieces | None = None
    pieces_at_once: int = 1
    sums_pieces: bool = True
    in_turn: bool = False
    team: int = 1

    @property
    def has_terms(self) -> bool:
        return any(part.terms for part in self.parts)

    @property
    def first_tasks(self) -> list[Part]:
        """Those that get the step's inputs, or one piece."""
        return [task for part in self.parts for task in part.terms or [part]]

    @property
    def last_tasks(self) -> list[Part]:
        """Those that get a sum."""
        return [part for part in self.parts if part.terms and part.function]

    @property
    def n_pieces(self) -> int:
        return len(self.pieces.lengths) if self.pieces else 1

    @property
    def pieces_under_way(self) -> int:
        return min(self.pieces_at_once, self.n_pieces)


def halvings(parts: Sequence[Spans]) -> Iterator[Sequence[Spans]]:
    """These parts of a tensor, then their halves, and so on down to single blocks."""
    while True:
        yield parts
        halves = [half for spans in parts for half in _halves(spans)]
        if len(halves) == len(parts):
            return
        parts = halves


def _halves(spans: Spans) -> list[Spans]:
    if len(spans) > 1:
        middle = len(spans) // 2
        return [spans[:middle], spans[middle:]]
    ((start, stop),) = spans
    if stop - start == 1:
        return [spans]
    middle = (start + stop) // 2
    return [((start, middle),), ((middle, stop),)]


def joining_bytes(feeds: Sequence[Feed], parts: Sequence[Spans]) -> int:
    """For a kernel that wants each operand's part in one buffer: a part that lies in several shards is copied."""
    total = 0
    for feed in feeds:
        if feed.reader is None and not all(map(_is_one_block, parts)):
            total += max(placing.sizes_of(feed.layout, feed.dtype, parts))
    return total


def _is_one_block(spans: Spans) -> bool:
    return spans[-1][1] - spans[0][0] == 1
