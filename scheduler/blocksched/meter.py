"""Measure the memory of this process, or the memory and traffic of a cluster's workers, during a block."""

from __future__ import annotations

import contextlib
import itertools
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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

        self.usage, self._process, self._seconds = Usage(), psutil.Process(), seconds
        self._stopped, self._per_sample, self._pending = threading.Event(), 1, 0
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
        samples.append(_higher(samples.pop(), new) if self._pending else new)
        self._pending = (self._pending + 1) % self._per_sample
        if len(samples) > MOST_SAMPLES:
            samples[1:] = map(_higher, samples[1::2], samples[2::2])
            self._per_sample, self._pending = 2 * self._per_sample, 0

    def stop(self) -> Usage:
        self._stopped.set()
        self._thread.join()
        self._sample()
        return self.usage


def _higher(earlier: Sample, later: Sample) -> Sample:
    return Sample._make(map(max, earlier, later))


class _Probe(Sampler):
    """Stands among a worker's plugins, and so sees every change of its managed memory."""

    def __init__(self, worker: Any) -> None:
        self._worker, self._lock = worker, threading.Lock()
        self._highest, self._written = 0, self._written_so_far()
        self._last_logged = next(reversed(worker.transfer_incoming_log), None)
        super().__init__(WORKER_SAMPLE_SECONDS)

    def _written_so_far(self) -> int:
        return int(getattr(self._worker.data, "cumulative_metrics", {}).get(("disk-write", "bytes"), 0))

    def _managed(self) -> int:
        spilled = getattr(self._worker.data, "spilled_total", None)  # a worker with no limit has a plain dict
        return max(0, self._worker.state.nbytes - (spilled.memory if spilled else 0))

    def _read(self) -> Sample:
        with self._lock:
            managed, self._highest = max(self._highest, self._managed()), 0
        now, resident, _ = super()._read()
        return Sample(now + self._worker.scheduler_delay, resident, managed)  # the clock of Dask's task stream

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish != "memory":
            return
        with self._lock:
            self._highest = max(self._highest, self._managed())
        if start == "flight":
            self.usage.received += self._worker.state.tasks[key].nbytes or 0
            log = self._worker.transfer_incoming_log  # it forgets, so it is read as it grows
            new = list(itertools.takewhile(lambda entry: entry is not self._last_logged, reversed(log)))
            self._last_logged = next(reversed(log), None)
            self.usage.transfers += (
                Transfer(entry["who"], self._worker.address, entry["start"], entry["stop"], entry["total"])
                for entry in reversed(new)
            )

    def stop(self) -> Usage:
        self.usage.spilled = self._written_so_far() - self._written
        return super().stop()

    def teardown(self, worker: Any) -> None:
        self.stop()


@contextlib.contextmanager
def metered(client: Any, workers: Sequence[str] | None = None) -> Iterator[Reading]:
    """Measure these workers, or all. The reading is filled when the block ends, and nothing stays on the cluster."""
    name, reading = f"meter-{uuid.uuid4().hex}", Reading()

    # Nested, so that they travel by value. A worker that lacks this module is left for the run to report.
    def attach(dask_worker: Any) -> None:
        from blocksched import meter

        dask_worker.plugins[name] = meter._Probe(dask_worker)

    def detach(dask_worker: Any) -> Usage:
        return dask_worker.plugins.pop(name).stop()

    def on_workers(function: Any) -> dict[str, Any]:
        present = [address for address in client.nthreads() if workers is None or address in workers]
        return dict(sorted(client.run(function, workers=present, on_error="ignore").items())) if present else {}

    try:
        on_workers(attach)
        yield reading
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError):  # a lost scheduler is the block's error to raise
                reading.workers = on_workers(detach)
