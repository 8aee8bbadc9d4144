"""`evaluate` on a tensor's blocks, in passes over the tensor, each for some of the points."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocksched.graph import Ref, TaskGraph
from blocksched.run.pacing import Waits
from blocktensor._algebra import kernels, reductions
from blocktensor._algebra.operations import GEMM_SECONDS, TERM_SECONDS
from blocktensor._checks import no_overflow, passable
from blocktensor._graph import placing
from blocktensor._graph.build import Build
from blocktensor._graph.cuts import Cut, Part, halvings, joining_bytes
from blocktensor._graph.feed import Feed
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.step import Step
from blocktensor._names import token
from blocktensor._storage.alignment import AlignedArrays
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Groups, Layout
from blocktensor._storage.symmetry import mirror_array

Columns = Sequence[np.ndarray]
"""Sets of points, with a point in each column. Each set gets one pass over the tensor if that fits."""


@dataclass(frozen=True, eq=False)
class _Points:
    """The points as the pieces of a step, with up to `length` in each."""

    columns: Columns
    length: int

    @functools.cached_property
    def _sets(self) -> list[np.ndarray]:
        return [some[:, at : at + self.length] for some in self.columns for at in range(0, some.shape[1], self.length)]

    @property
    def lengths(self) -> list[int]:
        return [own.shape[1] for own in self._sets]

    @property
    def bytes_per_piece(self) -> int:
        return self._sets[0].nbytes

    def reader(self, graph: TaskGraph, mark: str) -> Callable[[int, Waits], Sequence[Ref]]:
        def add(piece: int, after: Waits) -> list[Ref]:
            points = AlignedArrays(np.ascontiguousarray(self._sets[piece]))
            return [graph.add_constant((f"points-{mark}", piece), points)]

        return add


@np.errstate(all="ignore")
def point_by_point(groups: Groups, dtype: np.dtype, parts: list[np.ndarray]) -> np.ndarray:
    """Join the passes' values, which have the points on their last axis, into an array that has them on its first."""
    values = np.empty((sum(part.shape[-1] for part in parts), *parts[0].shape[:-1]), dtype)
    np.concatenate(parts, axis=-1, out=np.moveaxis(values, 0, -1))
    mirror_array(np.moveaxis(values, 0, -1), groups)
    return no_overflow(values)


def seconds(layout: Layout, points: int, keep: int) -> float:
    """A guess. Each block is read, and multiplied by the points, for each way to keep modes of it."""
    ways = min(math.comb(layout.order, keep), math.prod(layout.grid[:keep]))
    return ways * layout.n_entries * (TERM_SECONDS + points * GEMM_SECONDS)


def kept_groups(layout: Layout, keep: int) -> Groups:
    return tuple(tuple(mode for mode in group if mode < keep) for group in layout.groups)


def values_here(blocks: Blocks, columns: Columns, keep: int) -> np.ndarray:
    """What the tasks of `add_values` do, in one call."""
    passes = [kernels.form_values(np.ascontiguousarray(some), keep, blocks) for some in columns]
    return point_by_point(kept_groups(blocks.layout, keep), columns[0].dtype, passes)


def _share(keep: int, spans: Spans, points: AlignedArrays, blocks: Blocks) -> np.ndarray:
    return kernels.form_values(points.content, keep, blocks.only(spans))


def _cuts(build: Build, recipe: Recipe, columns: Columns, keep: int, feeds: Sequence[Feed]) -> Iterator[Cut]:
    layout = recipe.layout
    itemsize = np.promote_types(columns[0].dtype, float).itemsize
    value_bytes = math.prod(layout.shape[:keep]) * itemsize  # for one point
    values_and_copy = 2 * value_bytes * sum(some.shape[1] for some in columns)

    def scratch(points: int) -> int:
        return kernels.form_values_scratch(layout, keep, points) * itemsize

    def cut(all_spans: Sequence[Spans], points: int, passes_at_once: int) -> Cut:
        each = seconds(layout, points, keep) / len(all_spans)
        shares = [
            Part(functools.partial(_share, keep, spans), [spans], size=points * value_bytes, seconds=each)
            for spans in all_spans
        ]
        return Cut(
            [Part(None, terms=shares)],
            scratch(points) + joining_bytes(feeds, all_spans),
            result=values_and_copy,
            pieces=_Points(columns, points),
            pieces_at_once=passes_at_once,
            sums_pieces=False,
        )

    finer = halvings(reductions.usual_parts(build, recipe, feeds))
    all_spans, points = next(finer), columns[0].shape[1]
    enough_for_all_threads = math.ceil(build.resources.workers / len(all_spans)) + 1
    yield cut(all_spans, points, enough_for_all_threads)
    while True:  # halve whichever takes more memory, the points or the blocks
        yield cut(all_spans, points, 1)
        for_points = points * (len(all_spans) + 2) * value_bytes + scratch(points) - scratch(0)
        for_blocks = max(placing.sizes_of(layout, recipe.dtype, all_spans))
        if points > 1 and for_points > for_blocks:
            points = math.ceil(points / 2)
        elif not (all_spans := next(finer, [])):
            return


def add_values(build: Build, recipe: Recipe, columns: Columns, keep: int) -> Ref:
    passable(recipe.layout, recipe.dtype)
    step = Step(
        ("values", token(list(columns)), keep), functools.partial(_cuts, build, recipe, columns, keep), [recipe]
    )
    return step.add_value(build, functools.partial(point_by_point, kept_groups(recipe.layout, keep), columns[0].dtype))
