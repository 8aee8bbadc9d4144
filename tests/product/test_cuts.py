"""The cut for many threads: enough work for each, in little memory, with the bits of one thread."""

import contextlib
import logging
import os
import tracemalloc

import networkx as nx
import numpy as np
import pytest
from conftest import LOOPBACK
from distributed import Client, LocalCluster, WorkerPlugin
from helpers import assert_close, normal, times

import blocktensor as bt
from blocksched.report.simulate import Machine, simulate
from blocktensor._product.schedules import choosing, cutting

pytestmark = pytest.mark.skipif(bt.kernel() == "numpy", reason="only the C kernel is cut deeply")
AMPLE = {"memory_limit": "1TB", "on_disk": False}


def parallelism(plan):
    dag, longest = plan.to_networkx(), {}
    for key in nx.topological_sort(dag):
        longest[key] = dag.nodes[key]["flops"] + max(map(longest.get, dag.predecessors(key)), default=0)
    return plan.flops / max(longest.values())


def levels_reduced(dag):
    return {level for key, level in dag.nodes(data="level") if dag.nodes[key]["kind"] == "reduce"}


@pytest.mark.parametrize(
    ("threads", "least", "shape"),
    [
        *(
            (16, 14, shape)
            for shape in [(4, 128, 128), (5, 64, 64), (6, 48, 48), (7, 32, 32), (8, 24, 24), (5, 96, 16)]
        ),
        *((64, 48, shape) for shape in [(4, 240, 240), (5, 96, 96), (6, 64, 64), (8, 32, 32)]),
    ],
    ids=str,
)
def test_many_threads_have_work_and_share_their_memory(threads, least, shape):
    one, many = (
        bt.plan(*shape, scheduler="sync", **AMPLE),
        bt.plan(*shape, scheduler="threads", workers=threads, **AMPLE),
    )
    assert parallelism(many) >= least
    assert many.n_tasks <= 60 * threads
    assert many.flops == one.flops
    assert many.peak_memory <= 2.5 * max(one.peak_memory, many._problem.source_bytes)


@pytest.mark.parametrize("n", [320, 352])
def test_two_threads_have_work_to_the_end(n):
    graph = bt.sttsm(bt.random(3, n, seed=0, lazy=True), normal((n, n)), workers=2)._task_graph()
    work = sum(node.seconds for node in graph.nodes.values())
    assert simulate(graph, Machine(1, threads=2)).seconds < 0.6 * work


def forget_plans():
    for cache in choosing._in_one_process, choosing._on_a_cluster:
        cache.cache_clear()


@pytest.fixture
def short_tasks(monkeypatch):
    """So that a small product is cut deeply."""
    for name in "SHORTEST_SECONDS", "SHORTEST_ON_A_CLUSTER", "THREAD_TASK_SECONDS", "TASK_SECONDS":
        monkeypatch.setattr(cutting, name, 1e-6)
    monkeypatch.setattr(cutting, "LEAST_SCRATCH_BYTES", 1000)
    monkeypatch.setattr(choosing, "THREADS_MEMORY", 100)
    forget_plans()
    yield
    forget_plans()


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize("shape", [(6, 16, 16, 2), (5, 21, 19, 4), (7, 10, 11, 3)], ids=str)
def test_a_deep_cut_has_the_bits_of_one_thread(short_tasks, shape, dtype):
    order, n, p, block_size = shape
    A, X = bt.random(order, n, block_size, seed=0, dtype=dtype), normal((p, n), dtype)
    alone = bt.sttsm(A, X, method="packed", scheduler="sync")
    assert_close(alone.to_dense(), times(A.to_dense(), dict.fromkeys(range(order), X)))
    lazy = bt.sttsm(A.lazy(), X, method="packed", scheduler="threads", workers=8)
    assert len(levels_reduced(lazy.to_networkx())) > 1
    assert lazy.compute().to_packed().tobytes() == alone.to_packed().tobytes()


def test_every_scheduler_and_sink_gets_a_deep_cut_whole(short_tasks, scheduler, tmp_path):
    A, X = bt.random(5, 26, 4, seed=0), normal((26, 26))
    expected = bt.sttsm(A, X, method="packed", scheduler="sync")
    lazy = bt.sttsm(A.lazy(), X, method="packed", scheduler=scheduler)
    lazy.save(tmp_path / "c.zarr")
    for C in lazy.compute(), lazy.persist().compute(), bt.load(tmp_path / "c.zarr"):
        assert np.array_equal(C.to_packed(), expected.to_packed())


@pytest.mark.parametrize("row", [0, 5, 15])
def test_an_overflow_in_any_branch_is_an_error(short_tasks, row):
    X = normal((16, 16))
    X[row] *= 1e56  # only the entry with this index in all six modes overflows
    with pytest.raises(ValueError, match="overflows"):
        bt.sttsm(bt.random(6, 16, 2, seed=0), X, method="packed", scheduler="threads", workers=8)


@pytest.mark.parametrize("shape", [(6, 28), (4, 80)], ids=str)
def test_sixteen_threads_keep_within_the_plan(shape):
    order, n = shape
    A, options = bt.random(order, n, seed=0), {"scheduler": "threads", "workers": 16}
    tracemalloc.start()
    try:
        C = bt.sttsm(A, np.eye(n), **options)
        assert tracemalloc.get_traced_memory()[1] <= bt.plan(order, n, n, **options).peak_memory + C.nbytes
    finally:
        tracemalloc.stop()


def test_the_one_pass_method_has_the_bits_of_one_thread(short_tasks):
    A, X = bt.random(4, 30, 4, seed=0), normal((3, 30))
    alone = bt.sttsm(A, X, method="onepass", scheduler="sync")
    assert_close(alone.to_dense(), times(A.to_dense(), dict.fromkeys(range(4), X)))
    lazy = bt.sttsm(A.lazy(), X, method="onepass", scheduler="threads", workers=8)
    assert len(levels_reduced(lazy.to_networkx())) > 1
    assert lazy.compute().to_packed().tobytes() == alone.to_packed().tobytes()


def test_the_log_says_what_was_rejected_and_why(caplog):
    forget_plans()
    with caplog.at_level(logging.DEBUG, "blocktensor.plan"):
        bt.plan(5, 64, 64, scheduler="threads", workers=16, memory_limit="400MB", on_disk=False)
    assert "and the limit is 400 MB" in caplog.text
    assert "rejected panels" in caplog.text or "against" in caplog.text


def test_a_worker_that_is_killed_deep_in_the_cut_costs_time_only(short_tasks, monkeypatch, tmp_path):
    monkeypatch.setattr(cutting, "SHORT_PRODUCT_SECONDS", 0)
    monkeypatch.setattr(cutting, "TASKS_A_THREAD", 8)
    A, X, mark = bt.random(6, 24, 4, seed=0), normal((24, 24)), tmp_path / "killed"
    with LocalCluster(n_workers=2, threads_per_worker=2, **LOOPBACK) as cluster, Client(cluster) as client:
        lazy = bt.sttsm(A.lazy(), X, method="packed")
        dag = lazy.to_networkx()
        deepest = min(levels_reduced(dag))
        assert deepest < 4
        wanted = {key[1:] for key, node in dag.nodes.items() if node["kind"] == "reduce" and node["level"] == deepest}

        class DiesOnce(WorkerPlugin):
            def transition(self, key, start, finish, **_):
                if finish == "memory" and key[0].startswith("reduce") and key[1:] in wanted:
                    with contextlib.suppress(FileExistsError):
                        mark.touch(exist_ok=False)
                        os._exit(1)

        client.register_plugin(DiesOnce())
        C = lazy.compute()
    assert mark.exists()
    assert np.array_equal(C.to_packed(), bt.sttsm(A, X, scheduler="sync").to_packed())
