"""Dask's annotations hold for our tasks, wherever they are given."""

import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
from conftest import LOOPBACK
from distributed import Client, LocalCluster, SchedulerPlugin
from helpers import assert_close, normal, times

import blocktensor as bt

pytestmark = pytest.mark.slow

A, X = bt.random(3, 24, 4, seed=0), normal((24, 24))


class Witness(SchedulerPlugin):
    def __init__(self, scheduler):
        self.scheduler, self.ran = scheduler, []

    def transition(self, key, start, finish, *_, **details):
        if (start, finish) == ("processing", "memory"):
            self.ran.append((str(key), details["worker"], -self.scheduler.tasks[key].priority[0]))


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 3, "threads_per_worker": 1, "processes": False, "protocol": "tcp", "memory_limit": "20GB"}
    with LocalCluster(**options, **LOOPBACK) as cluster, Client(cluster) as client:
        client.sync(cluster.workers[2].set_resources, licence=1)
        yield client


@pytest.fixture
def ran(client):
    witness = Witness(client.cluster.scheduler)
    client.cluster.scheduler.add_plugin(witness, name="witness")
    yield witness.ran
    client.cluster.scheduler.remove_plugin("witness")


def product():
    return bt.sttsm(A.lazy(), X * np.random.default_rng().uniform(1, 1 + 1e-15, X.shape))  # with keys of its own


def inside(run):
    def annotated(client, asked):
        with dask.annotate(**asked):
            return run(client)

    return annotated


def built_inside(run):
    return lambda client, asked: run(client, inside(lambda _: product())(client, asked))


WAYS = {
    "client.compute": lambda client, asked: client.compute(product(), **asked).result(),
    "dask.compute": lambda client, asked: dask.compute(product(), **asked)[0],
    "client.compute of an array": lambda client, asked: client.compute(product().to_dask_array(), **asked).result(),
    "eager": inside(lambda client: bt.sttsm(A, X, scheduler=client)),
    "by address": inside(lambda client: bt.sttsm(A, X, scheduler=client.scheduler.address)),
    "own compute": inside(lambda client: product().compute()),
    "Dask's compute": inside(lambda client: client.compute(product()).result()),
    "built, then own compute": built_inside(lambda client, C: (1 * C).compute()),
    "built, then Dask's": built_inside(lambda client, C: dask.compute(C)[0]),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["addresses", "one", "resources"])
def test_workers_and_priority_hold(client, ran, way, kind):
    addresses = [client.cluster.workers[name].address for name in (1, 2)]
    asked = {"addresses": {"workers": addresses}, "resources": {"resources": {"licence": 1}}}
    asked["one"] = {"workers": addresses[1].removeprefix("tcp://")}
    assert_close(WAYS[way](client, asked[kind] | {"priority": 7}), times(A.to_dense(), X))
    ours = [task for task in ran if "-blocks" in task[0] or not way.startswith("built")]
    assert ours
    assert {worker for _, worker, _ in ours} <= set(addresses if kind == "addresses" else addresses[1:])
    assert all(6.5 < priority < 7.5 for *_, priority in ours)


@pytest.mark.parametrize("way", ["client.compute", "eager", "built, then own compute"])
@pytest.mark.parametrize("asked", [{"workers": ["nobody"]}, {"resources": {"licence": 2}}], ids=str)
def test_what_no_worker_meets_is_refused(client, way, asked):
    with pytest.raises(ValueError, match="none of the workers"):
        WAYS[way](client, asked)


def test_parts_on_different_workers_meet_once_they_are_persisted(client):
    first, second, _ = ({"workers": [address]} for address in client.nthreads())
    with dask.annotate(**first):
        lazy, persisted = product(), product().persist()
    with dask.annotate(**second):
        with pytest.raises(ValueError, match="persist parts that differ first"):
            (2 * lazy).compute()
        assert_close((2 * persisted).compute(), 2 * times(A.to_dense(), X))


def test_a_preference_gives_way_and_a_function_is_refused(client):
    assert_close(WAYS["eager"](client, {"workers": ["nobody"], "allow_other_workers": True}), times(A.to_dense(), X))
    with pytest.raises(ValueError, match="function of the key"):
        WAYS["eager"](client, {"workers": lambda key: 2})


@pytest.mark.parametrize("compute", [lambda M: M.compute(), lambda M: dask.compute(M)[0]])
def test_a_dask_array_is_read_where_it_was_asked_to_be(client, ran, compute):
    values = normal((60, 5))
    with dask.annotate(resources={"licence": 1}, priority=3):
        samples = da.from_array(values, chunks=(10, 5)).map_blocks(np.negative)
    assert_close(compute(bt.moment(samples, 2, lazy=True)), np.cov(values.T, ddof=0))
    reads = {(worker, round(priority)) for key, worker, priority in ran if "read-blocks" in key}
    assert reads == {(client.cluster.workers[2].address, 3)}
    with dask.annotate(workers="nobody"):
        unreadable = samples + 1
    with pytest.raises(ValueError, match="none of the workers"):
        bt.moment(unreadable, 2)


def test_the_other_named_workers_take_over_from_one_that_is_lost():
    options = {"n_workers": 3, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    slow = bt.from_function(lambda i, j: time.sleep(0.02) or 1.0 * i * j, 2, 24, 2, lazy=True, dtype=float)
    with LocalCluster(**options, **LOOPBACK) as cluster, Client(cluster, set_as_default=False) as client:
        named = sorted(client.nthreads())[:2]
        lose = threading.Timer(0.5, cluster.sync, (cluster.scheduler.remove_worker, named[0]), {"stimulus_id": "test"})
        with dask.annotate(workers=named), bt.trace() as trace:
            lose.start()
            found = slow.compute(scheduler=client)
        lose.join()
    assert_close(found, np.outer(range(24), range(24)))
    assert {record.worker.partition(" ")[0] for record in trace.records} <= set(named)
