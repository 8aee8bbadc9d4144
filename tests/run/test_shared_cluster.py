"""A guest leaves a shared cluster as it was, and needs none of the names that Dask may drop."""

import contextlib
import subprocess
import threading

import dask
import numpy as np
import pytest
from conftest import LOOPBACK
from distributed import Client, LocalCluster, stealing
from helpers import assert_close, eventually, script

import blocktensor as bt
from blocksched.graph import task_name
from blocksched.run import allocator, internals, progress

pytestmark = pytest.mark.slow

IN_THIS_PROCESS = {"processes": False, "protocol": "tcp", "threads_per_worker": 1, **LOOPBACK}
A, X = bt.random(3, 24, 4, seed=0), np.eye(24)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with contextlib.closing(Client(cluster, set_as_default=False)) as client:
        yield client


def state(client):
    def of_a_worker(dask_worker):
        from blocksched.run import leases

        samplers = [thread.name for thread in threading.enumerate() if "sampler" in thread.name]
        return sorted(dask_worker.plugins), len(dask_worker.data), samplers, allocator._runs, len(leases._held)

    scheduler = client.cluster.scheduler
    not_ours = {prefix for prefix in stealing.fast_tasks if not prefix.endswith("-blocks")}
    return len(scheduler.tasks), sorted(scheduler.plugins), not_ours, client.run(of_a_worker)


def test_finished_and_interrupted_runs_leave_nothing(client, monkeypatch):
    before, large = state(client), bt.random(3, 300, seed=0, lazy=True)
    with bt.trace() as trace:
        bt.sttsm(large, np.eye(4, 300), verify=True).compute(scheduler=client)
    assert trace.records
    assert eventually(lambda: state(client) == before)

    def interrupt(*_):
        during.append(state(client))
        raise KeyboardInterrupt

    during = []
    monkeypatch.setattr(progress.Progress, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt), bt.trace():
        large.compute(scheduler=client)
    (_, plugins, _, workers), *_ = during
    assert plugins != before[1] and workers != before[3]
    assert eventually(lambda: state(client) == before)


def test_a_killed_client_leaves_nothing(client, tmp_path):
    before = state(client)
    source = f"""
        import time, blocktensor as bt
        A = bt.from_function(lambda i, j, k: time.sleep(0.02) or 1.0 * i * j * k, 3, 320, lazy=True, dtype=float)
        with bt.trace():
            A.compute(scheduler="{client.scheduler.address}")
    """
    with subprocess.Popen(script(tmp_path, source)) as user:
        try:
            assert eventually(lambda: client.cluster.scheduler.tasks, 60)
            assert all(runs == 1 for *_, runs, _ in state(client)[3].values())
        finally:
            user.kill()
    assert eventually(lambda: state(client) == before)


@pytest.mark.parametrize(
    "run", [lambda C, client: C.compute(scheduler=client), lambda C, client: client.compute(C, True)]
)
def test_placed_tasks_are_not_stolen(client, run, monkeypatch):
    monkeypatch.setattr(stealing, "fast_tasks", set())
    run(bt.sttsm(A.lazy(), X, scheduler=client), client)
    assert stealing.fast_tasks == {"input-blocks", "write-blocks"}


def test_only_our_own_tasks_go_to_the_heir_of_a_lost_worker(client, cluster):
    first, second = sorted(client.nthreads())
    placed = {"workers": [first], "allow_other_workers": True}
    theirs = client.submit(int, key="theirs", **placed)
    another_run = client.submit(int, key=(task_name("form", "0" * 32), 0), **placed)
    ours = client.submit(abs, theirs, key=(task_name("form", "1" * 32), 0), **placed)
    client.gather([another_run, ours])
    internals.move_tasks(cluster.scheduler, [ours.key], {"form-blocks"}, {first: second})
    workers = [cluster.scheduler.tasks[future.key].worker_restrictions for future in (theirs, another_run, ours)]
    assert workers == [{first}, {first}, {second}]


@pytest.mark.parametrize(
    "blocked",
    [
        {"distributed.scheduler.blocked-handlers": ["run_function"]},
        {"distributed.scheduler.blocked-handlers": ["run_function", "broadcast"]},
        {"distributed.worker.blocked-handlers": ["run"]},
    ],
    ids=str,
)
def test_a_cluster_that_blocks_handlers(blocked, tmp_path, monkeypatch):
    monkeypatch.setattr("blocksched.run.cluster.KEPT_BYTES", 0)
    with dask.config.set(blocked):
        cluster = LocalCluster(n_workers=2, **IN_THIS_PROCESS)
    with cluster, Client(cluster) as client:
        P = bt.sttsm(A.lazy(), X).persist()
        P.save(tmp_path / "P.zarr")
        assert bt.load(tmp_path / "P.zarr") == dask.compute(P)[0] == A
        if "run_function" in str(blocked):
            with pytest.warns(UserWarning, match="blocks run_function"), bt.trace():
                bt.sttsm(A, X, scheduler=client)


# blocksched.internals


def test_what_is_read_from_a_worker(client):
    first, second = sorted(client.nthreads())
    data = client.submit(np.ones, 10**6, np.uint8, workers=[first], key="ones")
    client.submit(len, data, workers=[second]).result()

    def read(dask_worker):
        *_, (source, _, _, size) = internals.transfers_since(dask_worker, None)
        return {
            "settings": internals.memory_settings(dask_worker),
            "has the key": "ones" in internals.keys_on_worker(dask_worker),
            "bytes": internals.result_bytes(dask_worker, "ones"),
            "counts them": internals.managed_bytes(dask_worker) >= 10**6,
            "transfer": (source, size),
            "has a clock": internals.clock_offset(dask_worker) != 0,
        }

    assert client.run(read, workers=[second])[second] == {
        "settings": {"target": 0.6, "spill": 0.7, "pause": 0.8},
        "has the key": True,
        "bytes": 10**6,
        "counts them": True,
        "transfer": (first, 10**6),
        "has a clock": True,
    }


def test_the_client_that_sends_a_graph_is_found_and_no_other(client):
    found = []

    class Spy:
        def __reduce__(self):
            found.append(internals.submitting_client())
            return int, ()

    client.get({"key": (abs, Spy())}, "key")
    assert client in found
    found.clear()
    client.submit(abs, Spy(), pure=False).result()
    assert set(found) == {None}


def test_a_cancelled_future_is_not_wanted(client):
    future = client.submit(int, pure=False)
    assert internals.is_still_wanted(future)
    future.cancel()
    assert not internals.is_still_wanted(future)
    assert internals.mark_pending(future)
    assert future.status == "pending"


def test_without_any_of_those_names_the_product_still_runs(monkeypatch, tmp_path):
    def gone(*_):
        raise AttributeError

    for function in list(vars(internals).values()):
        if hasattr(function, "__wrapped__") and function.__module__ == internals.__name__:
            inner = function.__closure__[function.__code__.co_freevars.index("function")]
            monkeypatch.setattr(inner, "cell_contents", gone)
    assert internals.submitting_client() is None and not internals.mark_pending(None)
    with LocalCluster(n_workers=2, **IN_THIS_PROCESS) as cluster, Client(cluster), bt.trace() as trace:
        P = A.lazy()
        for _ in range(5):
            P = bt.sttsm(P, X).persist()
        P.save(tmp_path / "P.zarr")
        assert_close(dask.compute(bt.sttsm(P, X))[0], A.to_dense())
    assert trace.records


def test_the_bound_for_each_worker_counts_later_operands(client):
    A, *others = (bt.random(4, 56, seed=seed).lazy() for seed in range(7))
    with bt.trace() as trace:
        sum(others, bt.sttsm(A, np.eye(56))).persist(scheduler=client)
    with bt.trace() as alone:
        bt.sttsm(A, np.eye(56)).persist(scheduler=client)
    (run,), (product,) = trace._runs, alone._runs
    assert max(usage.peak_managed for usage in run.usage.values()) <= run.planned_memory
    assert run.planned_memory > product.planned_memory
