"""Which worker forms which panels of T^(m-1), in which round of an exchange."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocksched.run import placement
from blocktensor._graph.feed import Feed, Overlap
from blocktensor._product.kernels.panel import panel_spans
from blocktensor._product.methods.method import Method
from blocktensor._product.schedules import cutting
from blocktensor._storage.blocks import Range, even_spans


@dataclass(frozen=True, eq=False)
class Rounds:
    """The panels are cut into *chunks*, about one for each worker and round. Each field has an entry for each chunk."""

    panels: list[Range]
    workers: np.ndarray
    numbers: np.ndarray
    """Of its round."""
    fractions: np.ndarray
    """Its share of T^(m-1)."""
    overlaps: list[Overlap]
    """The blocks of A that it needs."""
    held: np.ndarray
    """The bytes of those on each worker."""

    @classmethod
    def of(cls, method: Method, feed: Feed | None, shares: Sequence[float], count: int) -> Rounds:
        """Workers form in proportion to their `shares`. Without a feed, tasks read for themselves."""
        source, mode = method.problem.source, method.problem.modes[0]
        panels = even_spans(method.rest.n_blocks, count * len(shares))
        sizes = np.array([method.form_cost(cutting.TILE_ROWS, own).result for own in panels], float)
        overlaps, held = [], np.zeros((len(panels), len(shares)))
        if feed is not None:
            overlaps = [feed.overlap(panel_spans(source, mode, *own)) for own in panels]
            held = np.array([feed.held(overlap, len(shares)) for overlap in overlaps])
        workers = np.array(placement.nearest(held, sizes.tolist(), shares))
        numbers = np.zeros(len(panels), int)
        for worker in range(len(shares)):
            own = workers == worker
            # Workers start at different places, so that they do not all ask the same one for blocks.
            numbers[own] = (np.arange(own.sum()) * count // max(1, own.sum()) + worker) % count
        return cls(panels, workers, numbers, sizes / cutting.row_bytes(method) / cutting.TILE_ROWS, overlaps, held)

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1
