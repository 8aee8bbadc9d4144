"""A tensor spread over a cluster: plans for imagined ones, and runs on real ones."""

import contextlib
import os
import pickle
import re
import signal
import threading

import dask
import numpy as np
import pytest
from conftest import LOOPBACK
from distributed import Client, LocalCluster
from helpers import METHODS, assert_close, eventually, normal, same_bits, sorted_twin, times
from hypothesis import given, settings
from hypothesis import strategies as st

import blocktensor as bt
from blocksched.report.analysis import bytes_moved
from blocksched.report.meter import metered
from blocksched.report.simulate import Machine, simulate
from blocksched.run.local import LocalRunner
from blocksched.run.resources import Resources, Worker

pytestmark = pytest.mark.slow


class Imagined(LocalRunner):
    """Plans for a cluster, and runs that plan in this thread."""

    def __init__(self, *workers):
        super().__init__(1, False)
        self.cluster, self.graphs = workers, []

    def resources(self):
        return Resources.of(self.cluster)

    def run(self, graph, keys, receive):
        self.graphs.append(graph)
        super().run(graph, keys, receive)

    @property
    def kinds(self):
        return {node.kind for node in self.graphs[-1].nodes.values()}

    def assert_within_the_plan(self):
        graph, threads = self.graphs[-1], self.cluster[0].threads
        peak = simulate(graph, Machine(len(self.cluster), threads=threads)).peak_memory
        assert peak <= graph.planned_memory <= max(worker.room for worker in self.cluster)


def smallest(run, count, threads=1):
    """Runs on workers of the memory that a refusal names."""
    with pytest.raises(bt.TooLargeError, match="would do") as refusal:
        run(Imagined(*[Worker(threads, 1000)] * count))
    memory = dask.utils.parse_bytes(re.search(r"of (\S+) would do", str(refusal.value))[1])
    cluster = Imagined(*[Worker(threads, memory)] * count)
    return run(cluster), cluster


@settings(max_examples=settings().max_examples // 6)
@given(
    st.data(), st.integers(2, 5), st.sampled_from(METHODS), st.integers(2, 7), st.sampled_from([1, 3]), st.booleans()
)
def test_any_shape_on_the_smallest_workers(either_kernel, data, order, method, count, threads, lazy):
    sizes = st.integers(1, (0, 0, 200, 48, 20, 10)[order])
    n, p, b, out = (data.draw(sizes) for _ in range(4))
    A, X = bt.random(order, n, max(b, n // 8), seed=0, lazy=lazy), normal((p, n))

    def run(cluster):
        return bt.sttsm(A, X, max(out, p // 8), method=method, scheduler=cluster).lazy().compute()

    C, _ = smallest(run, count, threads)
    assert_close(C, times(A.to_dense(), X))
    assert C.to_dense().tobytes() == sorted_twin(C.to_dense()).tobytes()


@pytest.mark.parametrize("method", ["packed", "panels"])
@pytest.mark.parametrize("symmetry", [None, ((0, 2), (1, 3))], ids=str)
def test_no_worker_has_room_for_all_of_a(method, symmetry, any_method):
    A, X = bt.random(4, 48, 8, seed=0, symmetry=symmetry), normal((48, 48))
    C, cluster = smallest(lambda cluster: bt.sttsm(A, X, method=method, scheduler=cluster), 12)
    assert "receive" in cluster.kinds
    cluster.assert_within_the_plan()
    assert_close(C.to_packed(), bt.sttsm(A, X, scheduler="sync").to_packed())


@pytest.mark.parametrize("method", ["packed", "panels"])
def test_with_ample_memory_the_bits_are_one_machines(method, either_kernel):
    A, X = bt.random(4, 72, 8, seed=0), normal((72, 72))
    cluster = Imagined(*[Worker(1, 10**10)] * 9)
    assert same_bits(bt.sttsm(A, X, method=method, scheduler=cluster), bt.sttsm(A, X, method=method, scheduler="sync"))
    assert bytes_moved(cluster.graphs[-1]) <= 8 * A.nbytes


def test_each_worker_keeps_to_its_own_limit():
    A, X = bt.random(3, 288, 16, seed=0), normal((288, 288))
    cluster = Imagined(*(Worker(1, size * 10**6) for size in (320, 320, 400, 500)))
    assert_close(bt.sttsm(A, X, scheduler=cluster).to_packed(), bt.sttsm(A, X, scheduler="sync").to_packed())
    for k, worker in enumerate(cluster.cluster):
        kept = [n for n in cluster.graphs[-1].nodes.values() if n.worker == k and n.layer in ("A", "C", "new blocks")]
        assert 0 < sum(node.bytes for node in kept) < worker.room


JOBS = {
    "norm": (lambda C, x: C.norm(), 0),
    "inner": (lambda C, x: C.inner(2 * C), 0),
    "sum": (lambda C, x: (C + C / 3).norm(), 0),
    "ttsv": (lambda C, x: bt.ttsv(C, x), 0.1),
    "gradient": (lambda C, x: bt.ttsv(C, x, keep=1).norm(), 1),
    "but one": (lambda C, x: bt.sttsm_but_one(C, np.stack([x, x + 1])).norm(), 1),
    "ttm": (lambda C, x: bt.ttm(C, np.outer(x, x), 1).norm(), 4),
    "reblock": (lambda C, x: C.reblock(12).norm(), 2),
    "other blocks": (lambda C, x: (C - bt.random(4, 80, 10, seed=1, lazy=True)).norm(), 2),
    "chain": (lambda C, x: bt.sttsm(C, np.outer(x, x) + np.eye(80)).norm(), 8),
}


@pytest.fixture(scope="module")
def product():
    A, X = bt.random(4, 80, 8, seed=0), normal((80, 80)) / 9
    cluster = Imagined(*[Worker(1, 10**10)] * 8)
    C = bt.sttsm(A.lazy(), X)
    return C, C.compute(scheduler=cluster).lazy(), bytes_moved(cluster.graphs[-1])


@pytest.mark.parametrize("job", JOBS)
def test_what_follows_a_product_works_where_its_blocks_lie(product, job):
    (C, computed, moved), (follow, allowed) = product, JOBS[job]
    cluster, x = Imagined(*[Worker(1, 10**10)] * 8), normal(80)
    assert follow(C, x).compute(scheduler=cluster) == pytest.approx(follow(computed, x).compute(scheduler="sync"))
    assert bytes_moved(cluster.graphs[-1]) - moved <= allowed * C.nbytes


@pytest.mark.parametrize("workers", [2, 3, 4, 8, 16, 64])
def test_traffic_does_not_grow_with_the_workers(workers):
    plan = bt.plan(4, 128, 128, workers=workers, worker_memory="8GB")
    assert plan.bytes_moved <= min(workers - 1, 8) * 8 * bt.cost.storage(4, 128, plan.block_size)
    assert workers not in (2, 16) or ("copied to" if workers == 2 else "spread over") in str(plan)


def test_a_refusal_names_workers_and_memory_that_would_do():
    options = {"on_disk": False, "workers": 3, "worker_memory": "1GB"}
    with pytest.raises(bt.TooLargeError, match="does not fit on 3 workers of 1 GB") as refusal:
        bt.plan(4, 200, 200, **options)
    memory, more = re.search(r"of (\S+) would do, and so would (\d+) workers", str(refusal.value)).groups()
    assert bt.plan(4, 200, 200, **options | {"worker_memory": memory}).peak_worker_memory > 5e8
    plan = bt.plan(4, 200, 200, **options | {"workers": int(more)})
    assert plan.peak_worker_memory <= 6e8 < 8 * bt.cost.storage(4, 200, plan.block_size)
    assert str(pickle.loads(pickle.dumps(plan))) == str(plan)


def test_memory_limit_still_bounds_all_workers_together():
    with pytest.raises(bt.TooLargeError, match="memory_limit is 50 MB") as refusal:
        bt.plan(4, 128, 128, workers=6, worker_memory="4GB", memory_limit="50MB")
    limit = dask.utils.parse_bytes(re.search('limit="(.*?)"', str(refusal.value))[1])
    assert bt.plan(4, 128, 128, workers=6, worker_memory="4GB", memory_limit=limit).peak_memory <= limit


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"worker_memory": "lots"}, "worker_memory must be"),
        ({"threads_per_worker": 0}, "threads_per_worker must be"),
        ({"workers": 10**7}, "from 1 to 4096"),
        ({"worker_memory": "1GB", "scheduler": "threads"}, "describe a cluster"),
    ],
)
def test_bad_descriptions_of_workers(options, words):
    with pytest.raises(ValueError, match=words):
        bt.plan(3, 10, 10, **options)


@contextlib.contextmanager
def started(count, **options):
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **LOOPBACK, **options) as cluster,
        contextlib.closing(Client(cluster, set_as_default=False)) as client,
    ):
        yield client


def test_a_cluster_with_no_workers_is_planned_for_those_that_come():
    A, X = bt.random(4, 200, lazy=True), normal((96, 200))
    with started(0, memory_limit="300MB") as client:
        with pytest.raises(ValueError, match="no workers yet"):
            bt.plan(4, 200, 96, scheduler=client)
        C = bt.sttsm(A, X, scheduler=client)
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms")
        with pytest.raises(bt.TooLargeError, match="1 worker of 300 MB"):
            C.compute()


LARGE, MATRIX = bt.random(3, 420, seed=0, lazy=True), normal((420, 420)) / 20


@pytest.fixture(scope="module")
def small():
    """The last test changes this cluster."""
    with started(4, memory_limit="600MB") as client:
        yield client, LARGE.persist(scheduler=client), bt.sttsm(LARGE, MATRIX).compute(scheduler="threads")


def test_memory_and_traffic_are_as_planned(small):
    client, A, expected = small
    plan = bt.plan(3, 420, 420, scheduler=client, on_disk=False)
    assert "spread over" in str(plan)
    with metered(client) as reading:
        C = bt.sttsm(A, MATRIX).persist()
    assert reading.bytes_moved == pytest.approx(plan.bytes_moved, rel=0.25)
    assert max(own.peak_managed for own in reading.workers.values()) <= plan.peak_worker_memory
    assert not any(own.spilled for own in reading.workers.values())
    with metered(client) as reading:
        assert C.norm().compute() == pytest.approx(expected.norm())
        assert dask.compute(C.inner(C))[0] == pytest.approx(expected.norm() ** 2)
    assert reading.bytes_moved < 1e4
    assert_close(C.to_packed(), expected.to_packed())


def test_an_exchange_saves_to_a_store(small, tmp_path):
    client, A, expected = small
    with bt.trace() as trace, metered(client) as reading:
        bt.sttsm(A, MATRIX).save(tmp_path / "C.zarr")
    assert {"send", "receive"} <= {record.kind for record in trace.records}
    assert not any(own.spilled for own in reading.workers.values())
    assert_close(bt.load(tmp_path / "C.zarr").to_packed(), expected.to_packed())


def test_a_worker_is_killed_in_the_exchange_and_another_joins(small):
    client, A, expected = small
    pids, killed = client.run(os.getpid), []

    def receiver(dask_scheduler):
        tasks = (task for key, task in dask_scheduler.tasks.items() if key[0].startswith("receive"))
        return next((worker.address for task in tasks for worker in task.who_has or ()), None)

    def kill():  # its nanny starts another
        killed.append(eventually(lambda: client.run_on_scheduler(receiver)))
        os.kill(pids[killed[0]], signal.SIGKILL)

    (killer := threading.Thread(target=kill)).start()
    C = bt.sttsm(A, MATRIX).compute()
    killer.join()
    assert killed[0] not in client.nthreads()
    assert_close(C.to_packed(), expected.to_packed())
