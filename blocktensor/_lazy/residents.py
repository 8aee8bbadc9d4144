"""Which whole tensors each worker holds while a computation goes from step to step."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from blocksched.graph import Key, Node


class Residents:
    """A tensor arrives when its tasks are added, and leaves when the last step that reads it has been added."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._readers: Counter[str] = Counter()
        """For each tensor's name, the steps to come that read it."""
        self._shards: dict[str, list[Key]] = {}
        self._sizes: dict[Key, int] = {}
        self._holders: dict[Key, set[int]] = {}

    def will_read(self, name: str) -> None:
        self._readers[name] += 1

    def has_read(self, name: str) -> None:
        self._readers[name] -= 1

    def arrive(self, name: str, shards: Sequence[Node]) -> None:
        self._shards[name] = [shard.key for shard in shards]
        for shard in shards:
            self._sizes[shard.key] = shard.bytes
            self._holders[shard.key] = {shard.worker or 0}

    def note_copies(self, tasks: Iterable[Node]) -> None:
        """A worker that fetches a shard for one of these tasks keeps it for as long as the tensor stays."""
        for task in tasks:
            for key in self._holders.keys() & task.needs:
                if task.worker is not None:
                    self._holders[key].add(task.worker)

    def bytes_held(self, without: str = "") -> np.ndarray:
        """On each worker, of all tensors but the one with this name."""
        held = np.zeros(self._workers)
        for name, keys in self._shards.items():
            if name != without and self._readers[name] > 0:
                for key in keys:
                    held[list(self._holders[key])] += self._sizes[key]
        return held
