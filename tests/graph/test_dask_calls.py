"""Every function of dask and distributed, and every method of the Client, that takes a collection."""

import contextlib
import io
import logging
import pickle
import shutil
from concurrent.futures import CancelledError

import dask
import distributed
import numpy as np
import pytest
from conftest import LOOPBACK
from dask import graph_manipulation
from dask.sizeof import sizeof
from distributed import Client, LocalCluster
from helpers import assert_close, eventually, normal, times

import blocktensor as bt

A, X = bt.random(3, 9, 3, seed=0), normal((6, 9))
DENSE = times(A.to_dense(), X)
KINDS = {
    "lazy tensor": (lambda: bt.sttsm(A.lazy(), X), DENSE),
    "persisted tensor": (lambda: bt.sttsm(A.lazy(), X).persist(), DENSE),
    "lazy value": (lambda: bt.sttsm(A.lazy().persist(), X).norm(), np.linalg.norm(DENSE)),
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def no_key_stands_for_two_tasks(caplog):
    logger = logging.getLogger("distributed.scheduler")
    level = logger.level
    logger.addHandler(caplog.handler)
    logger.setLevel(logging.WARNING)
    yield
    logger.setLevel(level)
    logger.removeHandler(caplog.handler)
    assert not [record for record in caplog.get_records("call") if "run_spec" in record.getMessage()]


def published(client, x):
    client.publish_dataset(x, name="x")
    try:
        with Client(client.scheduler.address, set_as_default=False) as other:
            return other.compute(other.get_dataset("x")).result()
    finally:
        client.unpublish_dataset("x")


def computed_in_a_task(client, x):
    return client.submit(lambda pickled: pickle.loads(pickled).compute(), pickle.dumps(x)).result()


def from_its_graph(client, x):
    finalize, arguments = x.__dask_postcompute__()
    return finalize(client.get(x.__dask_graph__(), x.__dask_keys__()), *arguments)


def annotated(client, x):
    with dask.annotate(retries=1):
        return client.compute(x).result()


GIVING_THE_RESULT = [
    lambda client, x: dask.compute(x)[0],
    lambda client, x: dask.compute({"in": [x]}, optimize_graph=False)[0]["in"][0],
    lambda client, x: dask.compute(x, scheduler=client)[0],
    lambda client, x: dask.persist(x)[0].compute(),
    lambda client, x: dask.optimize(x)[0].compute(),
    lambda client, x: dask.delayed(lambda result: result)(x).compute(),
    lambda client, x: dask.delayed([x]).compute()[0],
    lambda client, x: graph_manipulation.wait_on(x).compute(),
    lambda client, x: graph_manipulation.clone(x).compute(),
    lambda client, x: graph_manipulation.bind(x, dask.delayed(int)()).compute(),
    lambda client, x: client.compute(x).result(),
    lambda client, x: client.compute([x, x], sync=True)[1],
    lambda client, x: client.persist(x).compute(),
    lambda client, x: client.normalize_collection(x).compute(),
    lambda client, x: client.gather(x).compute(),
    lambda client, x: client.scatter(x, hash=False).result().compute(),
    published,
    computed_in_a_task,
    from_its_graph,
    annotated,
]


def progress(client, x):
    with contextlib.redirect_stdout(io.StringIO()):
        distributed.progress(x, notebook=False, interval="10ms")


LEAVING_IT_AS_IT_IS = [
    lambda client, x: dask.is_dask_collection(x),
    lambda client, x: dask.base.tokenize(x),
    lambda client, x: dask.base.get_collection_names(x),
    lambda client, x: graph_manipulation.checkpoint(x).compute(),
    lambda client, x: sizeof(x),
    lambda client, x: distributed.wait(x),
    lambda client, x: distributed.wait([x, x], timeout=30),
    lambda client, x: list(distributed.as_completed(distributed.futures_of(x))),
    lambda client, x: distributed.fire_and_forget(x),
    lambda client, x: client.futures_of(x),
    lambda client, x: client.who_has(x),
    lambda client, x: client.call_stack(x),
    lambda client, x: client.retry(x),
    lambda client, x: client.replicate(x),
    lambda client, x: client.rebalance(x),
    progress,
]


@pytest.mark.parametrize("restarted", [False, True], ids=["at first", "after a restart"])
@pytest.mark.slow
def test_every_call_that_takes_a_collection(client, restarted):
    if restarted:
        lazy, persisted = KINDS["lazy tensor"][0](), KINDS["persisted tensor"][0]()
        value = lazy.norm()
        before = dask.compute(lazy, value, value + 1, persisted)
        client.restart()
        assert dask.compute(lazy, value, value + 1) == before[:3]
        assert dask.is_dask_collection(persisted)
        with pytest.raises(CancelledError):
            distributed.wait(persisted)
        with pytest.raises(ValueError, match="persist it again"):
            persisted.compute()
    for make, expected in KINDS.values():
        x = make()
        for call in GIVING_THE_RESULT:
            assert_close(call(client, x), expected)
        for call in LEAVING_IT_AS_IT_IS:
            call(client, x)
        assert_close(x.compute(), expected)
        client.cancel(x)


@pytest.mark.skipif(not shutil.which("dot"), reason="dask.visualize needs Graphviz")
@pytest.mark.slow
def test_dask_draws_each_kind(client, tmp_path):
    pytest.importorskip("graphviz")
    for make, _ in KINDS.values():
        dask.visualize(make(), filename=str(tmp_path / "graph.dot"))
        assert "->" in (tmp_path / "graph.dot").read_text()


@pytest.mark.slow
def test_wait_waits_for_the_blocks_and_cancel_drops_them(client):
    P = client.persist(bt.sttsm(A.lazy(), X))
    done, pending = distributed.wait(P)
    assert (len(done), len(pending)) == (P.n_blocks, 0)
    P = bt.sttsm(A.lazy(), X).persist()
    client.cancel(P)
    with pytest.raises(ValueError, match="persist it again"):
        P.compute()


def test_graph_keys_and_token_need_no_word_with_the_cluster(client, monkeypatch):
    large = bt.random(3, 130, seed=0)
    asked = [make() for make, _ in KINDS.values()] + [large.lazy(), 2 * large.lazy(), large.lazy().norm()]

    def refuse(*_, **__):
        raise AssertionError("the cluster was contacted")

    with monkeypatch.context() as patch:
        for name in ("sync", "submit", "scatter", "get"):
            patch.setattr(client, name, refuse)
        for x in asked:
            assert set(x.__dask_keys__()) <= set(x.__dask_graph__())
            assert dask.base.tokenize(x) == dask.base.tokenize(x)
            pickle.dumps(x.__dask_graph__())
        large.to_dask_array()


def test_dasks_own_calls_leave_no_keys_and_place_the_tasks(client, cluster):
    earlier = set(cluster.scheduler.tasks)  # the other tests' clients may have left some
    large = bt.random(3, 130, seed=0).lazy()
    kept = [bt.sttsm(large, np.eye(4, 130)), large.norm() + 1, large.to_dask_array()[0, 0]]
    for x in kept:
        dask.compute(x)
        assert eventually(lambda: set(cluster.scheduler.tasks) <= earlier)
    distributed.wait(P := client.persist(-large))
    tasks = [task for key, task in cluster.scheduler.tasks.items() if key not in earlier]
    placed = [task.worker_restrictions for task in tasks if "blocks" in task.prefix.name]
    assert set(map(min, placed)) == set(client.nthreads())
    assert P.compute() == -large.compute()


def test_equal_tensors_that_were_persisted_apart_share_no_key(client):
    first, second = (bt.sttsm(A.lazy().persist(), X) for _ in range(2))
    assert set(first.__dask_keys__()).isdisjoint(second.__dask_keys__())
    distributed.wait(kept := client.persist(first))
    assert client.compute(second).result() == kept.compute()


def test_plans_for_different_workers_share_no_key_of_different_tasks(client):
    graphs = [
        bt.sttsm(bt.sttsm(A.lazy(), X, scheduler=scheduler), X.T, scheduler=scheduler).__dask_graph__()
        for scheduler in ("sync", "threads", client)
    ]
    graphs.append(bt.sttsm(A.lazy(), X).__dask_graph__())
    dependencies = {}
    for graph in graphs:
        for key, task in graph.items():
            assert dependencies.setdefault(key, task.dependencies) == task.dependencies


def test_a_tensor_outlives_the_cluster_that_it_was_first_run_on():
    C = bt.sttsm(bt.random(3, 130, seed=0).lazy(), np.eye(4, 130))
    value, expected = C.norm(), C.norm().compute(scheduler="sync")
    for workers in (2, 1):
        with LocalCluster(n_workers=workers, processes=False, protocol="tcp", **LOOPBACK) as cluster, Client(cluster):
            assert dask.compute(C)[0].norm() == pytest.approx(expected)
            assert dask.compute(value)[0] == pytest.approx(expected)
    assert dask.compute(value)[0] == pytest.approx(expected)


def test_an_asynchronous_client_runs_lazy_tensors_and_gives_advice_for_the_rest():
    import asyncio

    async def main():
        options = {"n_workers": 2, "processes": False, "protocol": "tcp", "asynchronous": True}
        async with LocalCluster(**options, **LOOPBACK) as cluster, Client(cluster, asynchronous=True) as client:
            C = bt.sttsm(A.lazy(), X)
            await distributed.wait(P := client.persist(C))
            assert_close(await client.compute(P), DENSE)
            assert_close(await client.compute((2 * P).norm()), 2 * np.linalg.norm(DENSE))
            assert_close(bt.sttsm(A, X, scheduler="threads"), DENSE)
            assert (A + A).norm() == pytest.approx(2 * A.norm())
            for blocking in (C.compute, C.persist, C.norm().compute, lambda: bt.sttsm(A, X)):
                with pytest.raises(ValueError, match=r"await client\.compute"):
                    blocking()

    asyncio.run(main())
