"""When a call on tensors in memory is done in the calling thread, with no graph."""

from __future__ import annotations

import numpy as np

from blocksched.report import tracing
from blocksched.run.choose import may_stay_in_thread
from blocktensor._checks import allocate
from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import InMemory, Recipe
from blocktensor._options import RunOptions
from blocktensor._storage.blocks import Blocks

SMALL_SECONDS = 0.1
"""On one core. For less work, planning tasks and starting threads would cost much of what the threads save."""


def may_skip_graph(options: RunOptions) -> bool:
    """Whether a lone task would run in this thread, and neither a trace nor a progress bar would show it."""
    return not (options.progress or tracing.active()) and may_stay_in_thread(options.scheduler)


def is_small_call(seconds: float, options: RunOptions) -> bool:
    """For the algebra. Its memory is counted as its tasks are planned, so a call with a limit needs them."""
    return seconds <= SMALL_SECONDS and options.memory_limit is None and may_skip_graph(options)


def made_here(recipe: Recipe) -> np.ndarray:
    """The stored entries of a tensor that is made from tensors in memory, as one part."""
    if isinstance(recipe, InMemory):
        return recipe.data
    assert isinstance(recipe, Filled)
    operands = [Blocks.within(operand.layout, made_here(operand)) for operand in recipe.operands]
    data = allocate(recipe.layout, recipe.dtype)
    recipe.fill(*operands, Blocks.within(recipe.layout, data))
    return data
