"""What the pickles of earlier releases name, for a lazy moment of a Dask array. `_old_names` finds these here.

Such a moment was two recipes: `Sums`, and one that made the moment or the cumulant from those by `fill_from_sums`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from blocktensor._graph.recipes import Recipe
from blocktensor._options import RunOptions
from blocktensor._stats import forming, kernels
from blocktensor._stats.tasks import Formed
from blocktensor._storage.blocks import Blocks, Spans


class Sums(Formed):
    """It turns into today's recipe of the moment as it is loaded."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        pieces = state["pieces"]
        shape = (pieces.rows[-1].stop, pieces.width)
        moment = forming.formed(
            state["layout"],
            state["dtype"],
            "raw",
            np.broadcast_to(0, shape),  # of a Dask array, only the shape is used
            pieces.weights,
            pieces,
            lambda: state["shifts"],
            state["name"],
            RunOptions(),
        )
        object.__setattr__(self, "__class__", Formed)
        vars(self).update(vars(moment))


def fill_from_sums(moments: Blocks, *tensors: Blocks) -> None:
    """The last of `tensors` is filled. Any others make it a cumulant."""
    *lower, out = tensors
    exact = Blocks.empty(out.layout, out.spans, moments.dtype)
    exact.copy_from(moments)
    kernels.finish(exact, lower, out)


def _needs(lower: Sequence[Recipe], spans: Spans) -> list[Spans]:
    """Some blocks of the result need the same blocks of the sums, and all of each lower tensor."""
    return [spans, *(((0, recipe.layout.n_blocks),) for recipe in lower)]
