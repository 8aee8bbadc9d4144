"""What the iterative jobs share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from blocktensor._advice import advice, option
from blocktensor._checks import TooLargeError, exact_bytes
from blocktensor._lazy import reductions, running
from blocktensor._lazy.recipes import Build, Recipe
from blocktensor._methods.problem import Range
from blocktensor._options import RunOptions
from blocktensor._planning import memory
from blocktensor._planning.choosing import default_limit
from blocktensor._planning.nearby import MOST_SHARDS
from blocktensor._storage.blocks import even_spans
from blocktensor._storage.sink import SHARD_BYTES
from blocktensor._tensors.classes import LazyBlockTensor
from blocktensor._tensors.construct import as_tensor

_MOST_PARTS = 32
_PART_BYTES = 2 << 20


class ConvergenceWarning(RuntimeWarning):
    """An iteration stopped before it converged."""


def symmetric_input(A: Any, job: str, options: RunOptions) -> tuple[Recipe, RunOptions]:
    tensor = as_tensor(A)
    if len(tensor.symmetry) > 1 or tensor.ndim < 2:
        raise ValueError(
            f"{job} needs a fully symmetric tensor of order 2 or more, not one with symmetry {tensor.symmetry}"
        )
    return tensor._recipe, options.over(tensor._options) if isinstance(tensor, LazyBlockTensor) else options


def summed(
    recipe: Recipe, options: RunOptions, items: int, part: Callable[[Range], reductions.Part], result: int, scratch: int
) -> Any:
    """The sum of `part` over ranges of `items`. Each gives `result` bytes and needs `scratch` more as it runs."""

    def add(build: Build, recipe: Recipe) -> Any:
        limit = options.memory_limit or default_limit(build.resources, 0)
        # On a cluster a part is sent its blocks, so it must need few of them.
        most = max(_MOST_PARTS, recipe.nbytes // SHARD_BYTES * bool(build.cluster))
        first = max(1, min(items, most, MOST_SHARDS, recipe.nbytes // max(_PART_BYTES, 4 * result)))

        def need(count: int) -> int:
            return (count + 2) * result + min(count, build.resources.workers) * scratch

        counts, least = memory.fit((first >> k for k in range(first.bit_length())), need, limit)
        if not counts:
            needs = f"this needs at least {exact_bytes(int(least))} of working memory; raise "
            raise TooLargeError(advice(needs, option("memory_limit"), " to that, or use a smaller block size"))
        count = counts[0]
        return reductions.reduction(build, "sum", [recipe], list(map(part, even_spans(items, count))), reductions.total)

    return running.evaluate(recipe, options, add)
