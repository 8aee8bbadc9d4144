"""The weighted vectors of a sum of outer powers, and tasks that add up something over all of them."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from blocksched.graph import Key, Node, Ref, Refs, task_name
from blocktensor._graph.build import Build
from blocktensor._graph.costs import FLOPS_PER_SECOND
from blocktensor._names import token
from blocktensor._unformed import kernels


@dataclass(frozen=True, eq=False)
class Vectors(abc.ABC):
    """A row for each vector, less the `shifts`. Empty `weights` mean that each has the weight 1 / count."""

    name: str
    count: int
    dimension: int
    dtype: np.dtype
    weights: np.ndarray
    shifts: Sequence[np.ndarray]

    @property
    def client(self) -> Any:
        """The client of the cluster that holds the rows, if one does."""
        return None

    @property
    @abc.abstractmethod
    def piece_lengths(self) -> Sequence[int]:
        """The rows come in pieces of these lengths."""

    @abc.abstractmethod
    def pieces(self, build: Build, mark: str, window: int, users: list[list[Key]]) -> Iterator[tuple[Ref, Ref]]:
        """Each piece and its weights.

        The caller appends the tasks that use a piece to `users` before it takes the next. A piece is read only when
        the users of the one `window` places before it have finished.
        """


@dataclass(frozen=True, eq=False)
class VectorsInMemory(Vectors):
    rows: np.ndarray

    @classmethod
    def of(cls, name: str, rows: np.ndarray, weights: np.ndarray, shifts: Sequence[np.ndarray] = ()) -> Vectors:
        return cls(name, len(rows), rows.shape[1], rows.dtype, weights, shifts, rows)

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """The rows and the weights, by their keys in a graph."""
        return {f"vectors-{self.name}": self.rows, f"weights-of-{self.name}": self.weights}

    @property
    def piece_lengths(self) -> Sequence[int]:
        return [self.count]

    def pieces(self, build: Build, mark: str, window: int, users: list[list[Key]]) -> Iterator[tuple[Ref, Ref]]:
        rows, weights = (build.graph.add_constant(key + build.salt, value) for key, value in self.constants.items())
        yield rows, weights


class Part(NamedTuple):
    """An array of `size` bytes, to which each vector adds with `flops` flops.

    ``function(*arguments, chunks)`` gives the share of some vectors.
    """

    function: Callable[..., np.ndarray]
    size: int
    flops: int
    arguments: tuple[Ref, ...] = ()


def pieces_at_once(workers: int, parts: int) -> int:
    """Those that keep the workers busy, and the next."""
    return 1 + -(-workers // parts)


@np.errstate(all="ignore")
def _added(shares: list[np.ndarray]) -> np.ndarray:
    return shares[0] + shares[1]


def summed(build: Build, label: Any, vectors: Vectors, chunker: kernels.Chunker, parts: Sequence[Part]) -> list[Key]:
    """Add the tasks of each part's sum over all vectors. `label` must tell these sums from all others."""
    graph, mark = build.graph, token(label, build.mark, len(parts))
    users: list[list[Key]] = []
    pieces = vectors.pieces(build, mark, pieces_at_once(build.resources.workers, len(parts)), users)
    for piece, (length, rows_and_weights) in enumerate(zip(vectors.piece_lengths, pieces, strict=True)):
        totals = []
        for position, part in enumerate(parts):
            flops = length * part.flops
            node = Node((task_name("form", mark), piece, position), "form", "from vectors", bytes=part.size)
            node.flops, node.seconds = flops, flops / FLOPS_PER_SECOND
            share = functools.partial(kernels.on_chunks, part.function, chunker)
            total = graph.add(node, share, *part.arguments, *rows_and_weights)
            if users:
                node = Node((task_name("reduce", mark), piece, position), "reduce", "running sum", bytes=part.size)
                total = graph.add(node, _added, Refs((users[-1][position], total)))
            totals.append(total)
        users.append(totals)
    return users[-1]
