"""Cut `evaluate` into passes over the tensor, each for some of the points, so that it fits the memory."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blocktensor._algebra import kernels
from blocktensor._graph import budget, placing, reductions
from blocktensor._graph.build import Build
from blocktensor._graph.feed import Feed
from blocktensor._graph.placing import Placement
from blocktensor._graph.recipes import Recipe
from blocktensor._storage.blocks import Spans


class PointPasses(NamedTuple):
    """A pass goes over all `parts` of the tensor for up to `points` points. `at_once` passes may be under way."""

    parts: Sequence[Spans]
    points: int
    at_once: int


def fitted_passes(
    build: Build, recipe: Recipe, feeds: Sequence[Feed], columns: Sequence[np.ndarray], keep: int
) -> tuple[PointPasses, Placement]:
    """The passes, and the places of the tasks of one."""
    layout = recipe.layout
    itemsize = np.promote_types(columns[0].dtype, float).itemsize
    value_bytes = math.prod(layout.shape[:keep]) * itemsize  # for one point

    def scratch(points: int) -> int:
        return kernels.form_values_scratch(layout, keep, points) * itemsize

    def partial_sums(parts: Sequence[Spans], points: int) -> int:
        """Of one pass: a share of the values from each part, two more while those are added, and the points."""
        return points * ((len(parts) + 2) * value_bytes + layout.shape[-1] * itemsize)

    def cuts() -> Iterator[PointPasses]:
        halvings = budget.halvings(reductions.usual_parts(build, recipe, feeds))
        parts, points = next(halvings), columns[0].shape[1]
        enough_for_all_threads = math.ceil(build.resources.workers / len(parts)) + 1
        yield PointPasses(parts, points, min(len(columns), enough_for_all_threads))
        while True:  # halve whichever takes more memory, the points or the blocks
            yield PointPasses(parts, points, 1)
            for_points = partial_sums(parts, points) + scratch(points) - scratch(0)
            for_blocks = max(placing.sizes_of(layout, recipe.dtype, parts))
            if points > 1 and for_points > for_blocks:
                points = math.ceil(points / 2)
            elif not (parts := next(halvings, [])):
                return

    def demand(passes: PointPasses) -> budget.Demand:
        each_task = scratch(passes.points) + budget.joining_bytes(feeds, passes.parts)
        waiting = passes.at_once * partial_sums(passes.parts, passes.points)
        values_and_copy = 2 * value_bytes * sum(some.shape[1] for some in columns)
        needs = list(passes.parts) * passes.at_once
        count = sum(math.ceil(some.shape[1] / passes.points) for some in columns)
        tasks = count * (len(passes.parts) + 2)  # a pass also has its total and a gate
        under_way = reductions.demand_of(feeds, needs, each_task, waiting, values_and_copy)
        return dataclasses.replace(under_way, more_tasks=tasks - len(needs))

    passes, fitted = budget.fit(build, feeds, cuts(), demand)
    if fitted.width:  # it bounds the tasks of one pass
        passes = passes._replace(at_once=1)
    one = demand(passes._replace(at_once=1))
    placed = Placement.of(build.cluster, feeds, one.needs, one.loads)
    return passes, dataclasses.replace(placed, width=fitted.width, batch=fitted.batch)
