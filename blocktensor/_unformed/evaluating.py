"""`evaluate` from a tensor's terms."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from blocksched.graph import Node, Ref, Refs, task_name
from blocktensor._algebra import recipes
from blocktensor._checks import no_overflow
from blocktensor._graph.build import Build
from blocktensor._graph.recipes import Recipe
from blocktensor._names import token
from blocktensor._storage.layout import Groups
from blocktensor._storage.symmetry import mirror_array
from blocktensor._unformed import kernels
from blocktensor._unformed.terms import Terms, bytes_of_pieces
from blocktensor._unformed.vectors import Part, summed

_VALUES_A_TASK = 1 << 19
"""Entries of one task's result, unless a single point has more."""
_LEAST_POINTS_A_TASK = 256
"""Enough to outweigh reading the vectors again."""
_ARRAYS_ALONG_POINTS = 3
"""A task holds this many arrays with an entry for each point and each vector of a chunk."""


def _is_cheaper(recipe: Recipe, known: Terms, points: int, keep: int) -> bool:
    layout = recipe.layout
    if keep and not all(term.is_linear for term in known.terms):
        return False
    for_a_point = 2 * (layout.shape[-1] + math.prod(layout.shape[:keep])) + layout.order
    unformed = sum(term.vectors.count * (term.reading_flops + points * for_a_point) for term in known.terms)
    return unformed < known.flops + 2 * points * layout.n_entries


@np.errstate(all="ignore")
def _joined(
    groups: Groups,
    dtype: np.dtype,
    finishes: Sequence[tuple[complex, Callable[[np.ndarray], np.ndarray]]],
    *sums: list[np.ndarray],
) -> np.ndarray:
    """`finishes` has each term's coefficient and `values_from`. `sums` has its sums, for each set of points."""
    of_each_term = (
        coefficient * np.concatenate([values_from(part) for part in own])
        for (coefficient, values_from), own in zip(finishes, sums, strict=True)
    )
    values = functools.reduce(np.add, of_each_term).astype(dtype, copy=False)
    mirror_array(np.moveaxis(values, 0, -1), groups)
    return no_overflow(values)


def form_values(build: Build, recipe: Recipe, columns: Sequence[np.ndarray], keep: int) -> Ref:
    """As `recipes.form_values`, which it is if that is cheaper, or if only that can keep to the memory limit."""
    known, count = recipe.terms, sum(some.shape[1] for some in columns)
    if known is None or not _is_cheaper(recipe, known, count, keep):
        return recipes.form_values(build, recipe, columns, keep)
    shape, dtype = recipe.layout.shape[:keep], columns[0].dtype
    wide, entries, workers = np.promote_types(dtype, float), math.prod(shape), build.resources.workers
    longest_chunk = max(term.chunker.length for term in known.terms)
    step = max(_LEAST_POINTS_A_TASK, kernels.cached_entries() // longest_chunk)
    step = max(1, min(step, count, _VALUES_A_TASK // entries))

    size = step * entries * wide.itemsize
    tasks = -(-count // step)
    along_points = min(workers, tasks) * _ARRAYS_ALONG_POINTS * step * longest_chunk * wide.itemsize
    needed = along_points + sum(bytes_of_pieces(term, workers, [size] * tasks, wide) for term in known.terms)
    if needed > (build.memory_limit or needed):
        return recipes.form_values(build, recipe, columns, keep)

    all_points = np.concatenate(columns, axis=1)
    sets = [all_points[:, start : start + step].astype(wide) for start in range(0, count, step)]
    constants = [build.graph.add_constant(f"points-{token(own, build.salt)}", own) for own in sets]
    label = ("values", recipe.name, keep, dtype, [constant.key for constant in constants])
    sums = []
    for position, term in enumerate(known.terms):
        function = functools.partial(term.sums_at, shape)
        flops = term.reading_flops + 2 * step * (len(all_points) + entries)
        parts = [Part(function, size, flops, (constant,)) for constant in constants]
        sums.append(Refs(tuple(summed(build, (label, position), term.vectors, term.chunker, parts))))
    groups = tuple(tuple(mode for mode in group if mode < keep) for group in recipe.layout.groups)
    finishes = [(term.coefficient, term.values_from) for term in known.terms]
    node = Node((task_name("reduce", token(label, build.mark)), 0), "reduce", "values")
    return Ref(build.graph.add(node, functools.partial(_joined, groups, dtype, finishes), *sums))
