"""Where a task puts the blocks that it makes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Layout

SHARD_BYTES = 8 << 20
"""Blocks are read, made and sent in shards of about this size."""


@dataclass(frozen=True)
class Sink:
    """Where finished blocks go. This one makes them the task's result."""

    layout: Layout
    dtype: np.dtype
    keeps: ClassVar[bool] = True
    """Whether the blocks stay in memory."""

    def allocate(self, spans: Spans) -> Blocks:
        return Blocks.empty(self.layout, spans, self.dtype)

    def finish(self, blocks: Blocks) -> Any:
        return blocks
