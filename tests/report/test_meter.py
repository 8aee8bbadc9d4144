import mmap
import threading
import time

import numpy as np
import pytest
from conftest import LOOPBACK

from blocksched.report import meter
from blocksched.run import leases

MB = 10**6


def traces_left(client):
    return client.run(lambda dask_worker: (sorted(dask_worker.plugins), "sampler" in str(threading.enumerate())))


def test_traffic_and_peaks_of_a_known_exchange(client):
    sender, receiver = sorted(client.nthreads())
    before = traces_left(client)
    with meter.metered(client) as reading:
        data = client.submit(np.ones, 40 * MB, np.uint8, workers=[sender], pure=False)
        assert client.submit(len, data, workers=[receiver]).result() == 40 * MB
        data.result()  # to the client, which does not count
        del data
    assert reading.bytes_moved == reading.workers[receiver].received == 40 * MB
    assert [(t.source, t.target, t.bytes) for t in reading.workers[receiver].transfers] == [(sender, receiver, 40 * MB)]
    for usage in reading.workers.values():
        assert usage.peak_resident > usage.peak_managed >= 40 * MB
        assert usage.spilled == 0
    assert traces_left(client) == before


def test_an_error_leaves_nothing_on_the_workers(client):
    before, first = traces_left(client), min(client.nthreads())
    with pytest.raises(KeyboardInterrupt), meter.metered(client, [first]) as reading:
        raise KeyboardInterrupt
    assert list(reading.workers) == [first]
    assert traces_left(client) == before


def test_spilled_bytes_are_counted_and_are_not_managed_memory():
    import dask
    from distributed import Client, LocalCluster

    by_managed_alone = {f"distributed.worker.memory.{name}": False for name in ("spill", "pause", "terminate")}
    with (
        dask.config.set(by_managed_alone),
        LocalCluster(n_workers=1, processes=False, protocol="tcp", memory_limit=10 * MB, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        meter.metered(client) as reading,
    ):
        held = [client.submit(np.ones, 4 * MB, np.uint8, pure=False) for _ in range(4)]
        client.submit(len, held).result()
    (usage,) = reading.workers.values()
    assert usage.spilled >= 12 * MB
    assert usage.peak_managed <= 8 * MB  # one that stays, and one on its way to disk


def test_a_worker_that_closes_inside_this_process_leaves_nothing_behind():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        leaving, staying = client.nthreads()
        with meter.metered(client) as reading:
            client.retire_workers([leaving], close_workers=True)
        assert list(reading.workers) == [staying]
        assert leaving not in {address for _, address in leases._held}


def test_a_long_block_keeps_its_peak_in_few_samples(monkeypatch):
    monkeypatch.setattr(meter, "MOST_SAMPLES", 4)
    sampler = meter.Sampler()
    with mmap.mmap(-1, 80 * MB) as held:  # an array might reuse pages that the allocator has kept
        np.frombuffer(held, np.uint8)[:] = 1
        time.sleep(0.1)
    time.sleep(0.2)
    usage = sampler.stop()
    assert len(usage.samples) <= 4
    assert usage.peak_resident > usage.samples[0].resident + 60 * MB
