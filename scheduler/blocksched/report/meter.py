"""Measure the memory of this process, or the memory and traffic of a cluster's workers, during a block."""

from __future__ import annotations

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blocksched.run import internals
from blocksched.run.leases import leased

SAMPLE_SECONDS = 0.005
"""Shorter than a task, and long enough that sampling takes under 1% of a core."""

WORKER_SAMPLE_SECONDS = 0.04
"""Many workers may share a core. Their managed memory is seen at every change besides."""

MOST_SAMPLES = 1024
"""About one for each pixel of a plot."""


class Sample(NamedTuple):
    """The most bytes since the sample before. `managed` are the results that a Dask worker has in memory."""

    time: float
    resident: int
    managed: int


class Transfer(NamedTuple):
    source: str
    target: str
    start: float
    stop: float
    bytes: int


@dataclass
class Usage:
    """Of one process. The first sample is from before the block, and `spilled` is what it wrote to disk."""

    samples: list[Sample] = field(default_factory=list)
    transfers: list[Transfer] = field(default_factory=list)
    received: int = 0
    spilled: int = 0

    @property
    def peak_resident(self) -> int:
        return max(sample.resident for sample in self.samples)

    @property
    def peak_managed(self) -> int:
        return max(sample.managed for sample in self.samples)


@dataclass
class Reading:
    """By address, each worker that was there from the start of the block to its end."""

    workers: dict[str, Usage] = field(default_factory=dict)

    @property
    def bytes_moved(self) -> int:
        """From worker to worker. What a client sends or fetches is not counted."""
        return sum(usage.received for usage in self.workers.values())


class Sampler:
    """Samples this process from a thread until it is stopped."""

    def __init__(self, seconds: float = SAMPLE_SECONDS) -> None:
        import psutil

        self.usage = Usage()
        self._process = psutil.Process()
        self._seconds = seconds
        self._stopped = threading.Event()
        self._reads_per_sample = 1
        self._reads_in_open_sample = 0
        self.usage.samples.append(self._read())
        self._thread = threading.Thread(target=self._watch, name="memory sampler", daemon=True)
        self._thread.start()

    def _read(self) -> Sample:
        return Sample(time.time(), self._process.memory_info().rss, 0)

    def _watch(self) -> None:
        while not self._stopped.wait(self._seconds):
            self._sample()

    def _sample(self) -> None:
        """A long block gets coarser samples instead of more, and keeps its peaks."""
        samples, new = self.usage.samples, self._read()
        if self._reads_in_open_sample:
            samples[-1] = _higher(samples[-1], new)
        else:
            samples.append(new)
        self._reads_in_open_sample = (self._reads_in_open_sample + 1) % self._reads_per_sample
        if len(samples) > MOST_SAMPLES:
            samples[1:] = map(_higher, samples[1::2], samples[2::2])  # merge pairs, but keep the first as it is
            self._reads_per_sample *= 2
            self._reads_in_open_sample = 0

    def stop(self) -> Usage:
        self._stopped.set()
        self._thread.join()
        self._sample()
        return self.usage


def _higher(earlier: Sample, later: Sample) -> Sample:
    return Sample._make(map(max, earlier, later))


class _WorkerSampler(Sampler):
    """It is installed as a worker plugin, and so sees every change of the worker's managed memory."""

    def __init__(self, worker: Any) -> None:
        self._worker, self._lock = worker, threading.Lock()
        self._highest = 0
        self._clock_offset = internals.clock_offset(worker)  # once, since Dask's corrections may turn the clock back
        self._spilled_before = internals.spilled_bytes(worker)
        self._last_transfer: tuple[Any, ...] | None = None
        self._new_transfers()  # those from before the block
        super().__init__(WORKER_SAMPLE_SECONDS)

    def _read(self) -> Sample:
        with self._lock:
            managed = max(self._highest, internals.managed_bytes(self._worker))
            self._highest = 0
        now, resident, _ = super()._read()
        return Sample(now + self._clock_offset, resident, managed)

    def _new_transfers(self) -> list[Transfer]:
        """Dask's log keeps only the latest transfers, so it is read after each one."""
        transfers = []
        for source, start, stop, size in internals.transfers_since(self._worker, self._last_transfer):
            transfers.append(Transfer(source, self._worker.address, start, stop, size))
            self._last_transfer = source, start, stop, size
        return transfers

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish != "memory":
            return
        with self._lock:
            self._highest = max(self._highest, internals.managed_bytes(self._worker))
        if start == "flight":
            self.usage.received += internals.result_bytes(self._worker, key)
            self.usage.transfers += self._new_transfers()

    def stop(self) -> Usage:
        self.usage.spilled = internals.spilled_bytes(self._worker) - self._spilled_before
        return super().stop()

    def teardown(self, worker: Any) -> None:
        self.stop()


@contextlib.contextmanager
def _sampling(worker: Any) -> Iterator[Usage]:
    name, sampler = f"meter-{uuid.uuid4().hex}", _WorkerSampler(worker)
    internals.watch_transitions(worker, name, sampler)
    try:
        yield sampler.usage
    finally:
        internals.watch_transitions(worker, name, None)
        sampler.stop()


@contextlib.contextmanager
def metered(client: Any, workers: Sequence[str] | None = None) -> Iterator[Reading]:
    """Measure these workers, or all. The reading is filled when the block ends, and nothing stays on the cluster."""
    with leased(client, workers, _sampling) as usages:
        yield Reading(usages)
