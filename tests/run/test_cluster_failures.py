"""Workers that die, pause or never come, and the memory that a whole computation may take."""

import threading
import time

import dask
import numpy as np
import pytest
from conftest import LOOPBACK
from distributed import Client, LocalCluster
from helpers import assert_close, eventually

import blocktensor as bt
from blocksched.run import history, waiting
from blocktensor._files import store
from blocktensor._storage.blocks import Blocks

pytestmark = pytest.mark.slow

IN_THIS_PROCESS = {"processes": False, "protocol": "tcp", "threads_per_worker": 1, **LOOPBACK}
A = bt.random(3, 24, 4, seed=0)


@pytest.fixture
def quick_timeout(monkeypatch):
    monkeypatch.setattr(waiting, "POLL_SECONDS", 0.05)
    with dask.config.set({"blocksched.worker-timeout": "0.3s"}):
        yield


def lose_a_worker(cluster):
    """As if it had died: its data is not moved first."""
    worker = cluster.workers.pop(name := min(cluster.workers))
    del cluster.worker_spec[name]
    cluster.sync(cluster.scheduler.remove_worker, worker.address, stimulus_id="test")
    cluster.sync(worker.close)


# Saves


@pytest.mark.parametrize("url", ["{}/C.zarr", "memory://{}/C.zarr"])
def test_a_write_that_runs_again_and_rounds_differently_leaves_a_store_that_loads(tmp_path, url):
    path, everything = url.format(tmp_path), ((0, A.n_blocks),)
    with store.saving(path, A._layout, A.dtype, False) as (writer, record):
        writer = store.Writer(A._layout, A.dtype, writer.place, writer.array, repeatable=True)
        first = writer.finish(Blocks.within(A._layout, A._data))
        record(everything, first)
        again = writer.finish(Blocks.within(A._layout, np.nextafter(A._data, 2)))
    assert (again == first).all()
    assert bt.load(path) == A


def test_what_a_dying_writer_left_is_replaced_or_cleared_away(tmp_path):
    with store.saving(tmp_path / "C.zarr", A._layout, A.dtype, False) as (writer, record):
        writer = store.Writer(A._layout, A.dtype, writer.place, writer.array, repeatable=True)
        writer.place.write(f"{writer.array}/c.3.0.0.0", b"cut short")
        writer.place.write(f"{writer.array}/draft-0", b"never named")
        record(((0, A.n_blocks),), writer.finish(Blocks.within(A._layout, A._data)))
    assert bt.load(tmp_path / "C.zarr") == A
    assert not list(tmp_path.rglob("draft-*"))


def test_a_save_on_a_cluster_writes_each_chunk_once(client, tmp_path, monkeypatch):
    graphs = []
    monkeypatch.setattr("blocksched.graph.TaskGraph.priorities", lambda graph: graphs.append(graph) or {})
    A.lazy().save(tmp_path / "A.zarr", scheduler=client)
    sinks = [function.args[1].args[1] for function, _ in graphs[0].calls.values()]
    assert sinks and all(sink.repeatable for sink in sinks)
    assert bt.load(tmp_path / "A.zarr") == A


# No wait is endless


def test_the_last_worker_dies_while_results_are_gathered(quick_timeout):
    with LocalCluster(n_workers=1, **IN_THIS_PROCESS) as cluster, Client(cluster, set_as_default=False) as client:
        P, gather = A.lazy().persist(scheduler=client), cluster.scheduler.handlers["gather"]

        async def die_first(keys, serializers=None):
            for address in list(cluster.scheduler.workers):
                await cluster.scheduler.remove_worker(address, stimulus_id="test")
            return await gather(keys=keys, serializers=serializers)

        cluster.scheduler.handlers["gather"] = die_first
        with pytest.raises(TimeoutError, match="no workers"):
            P.compute()


def test_every_kind_of_run_gives_up_on_a_cluster_that_has_lost_its_workers(quick_timeout, tmp_path):
    with LocalCluster(n_workers=1, **IN_THIS_PROCESS) as cluster, Client(cluster, set_as_default=False) as client:
        P = A.lazy().persist(scheduler=client)
        lose_a_worker(cluster)
        runs = [
            lambda: bt.sttsm(A, np.eye(24), scheduler=client),
            lambda: P.save(tmp_path / "P.zarr"),
            lambda: P.norm().compute(),
            lambda: P.compute(scheduler="threads"),
        ]
        for run in runs:
            with pytest.raises(TimeoutError, match="no workers"):
                run()
    assert not list(tmp_path.iterdir())


def test_workers_that_stay_paused_count_as_none(quick_timeout):
    from distributed.core import Status

    with (
        dask.config.set({"distributed.worker.memory.pause": False}),
        LocalCluster(n_workers=1, **IN_THIS_PROCESS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
        assert eventually(lambda: not cluster.scheduler.running)
        with pytest.raises(TimeoutError, match="paused"):
            bt.sttsm(A, np.eye(24), scheduler=client)


def test_a_scheduler_that_stops_answering(client, quick_timeout, monkeypatch):
    import asyncio

    monkeypatch.setattr(waiting, "ANSWER_TIMEOUTS", 1)
    monkeypatch.setattr(waiting, "LEAST_ANSWER_SECONDS", 0)
    with pytest.raises(TimeoutError, match="has not answered"):
        waiting.ask(client, asyncio.sleep, 60)


# Each worker's bound


@pytest.mark.parametrize(
    ("settings", "room"),
    [({}, 6e9), ({"target": 0.3}, 3e9), ({"target": False, "spill": False, "pause": 0.5}, 5e9 - 190e6)],
)
def test_the_bound_follows_the_clusters_own_memory_settings(settings, room):
    with dask.config.set({f"distributed.worker.memory.{name}": share for name, share in settings.items()}):
        cluster = LocalCluster(n_workers=1, memory_limit=10e9, **IN_THIS_PROCESS)
    with cluster, Client(cluster, set_as_default=False) as client:
        plan = bt.plan(3, 8, 8, scheduler=client)
    assert [worker.room for worker in plan._resources.cluster] == [pytest.approx(room)]


def test_a_refusal_says_how_to_hold_the_workers_of_an_adaptive_cluster():
    with (
        LocalCluster(n_workers=1, memory_limit="1GB", **IN_THIS_PROCESS) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(bt.TooLargeError, match=r"so would (\d+) workers.*cluster\.adapt\(minimum=\1\)"),
    ):
        bt.plan(3, 560, 560, scheduler=client, on_disk=False)


# Loops of persists


def test_a_loop_of_persists_does_not_grow_the_scheduler_and_survives_a_worker():
    with LocalCluster(n_workers=3, **IN_THIS_PROCESS) as cluster, Client(cluster, set_as_default=False) as client:
        A = bt.random(3, 150, seed=0)
        P = A.lazy().persist(scheduler=client)
        shards = len(cluster.scheduler.tasks)
        for _ in range(history.GENERATIONS_ON_SCHEDULER + 2):
            P = (P + A).persist()
        assert eventually(lambda: len(cluster.scheduler.tasks) == shards)
        expected = (history.GENERATIONS_ON_SCHEDULER + 3) * A.to_dense()
        lose_a_worker(cluster)
        assert_close(P.compute(), expected)
        assert eventually(lambda: len(cluster.scheduler.tasks) == shards)

        def lose_one_meanwhile(values):
            if first_call.acquire(blocking=False):
                threading.Thread(target=lose_a_worker, args=(cluster,)).start()
                time.sleep(0.5)
            return values

        first_call = threading.Lock()
        assert_close(P.map(_as_a_task(lose_one_meanwhile), dtype=float).compute(), expected)
        assert len(cluster.scheduler.workers) == 1


_functions = []


def _call_latest(values):
    return _functions[-1](values)


def _as_a_task(function):
    """For workers in this process: a function that needs no pickling."""
    _functions.append(function)
    return _call_latest


def test_a_history_that_is_too_large_to_keep_gives_advice(monkeypatch):
    monkeypatch.setattr(history, "MOST_BYTES", 0)
    monkeypatch.setattr(history, "GENERATIONS_ON_SCHEDULER", 0)
    with LocalCluster(n_workers=2, **IN_THIS_PROCESS) as cluster, Client(cluster, set_as_default=False) as client:
        P = (bt.random(3, 150).lazy() * 2).persist(scheduler=client)
        lose_a_worker(cluster)
        with pytest.raises(ValueError, match="persist it again"):
            P.compute()
