"""The cut for many threads: enough work for each, in little memory, with the bits of one thread."""

import contextlib
import itertools
import logging
import os
import tracemalloc

import numpy as np
import pytest
from conftest import LOOPBACK, least_limit
from distributed import Client, LocalCluster, WorkerPlugin
from helpers import assert_close, normal, times

import blocktensor as bt
from blocksched import teams
from blocksched.report.simulate import Machine, simulate
from blocktensor._graph import sharing
from blocktensor._graph.costs import THREAD_TASK_SECONDS
from blocktensor._product.schedules import choosing, cutting

pytestmark = [pytest.mark.slow, pytest.mark.skipif(bt.kernel() == "numpy", reason="only the C kernel has teams")]
AMPLE = {"memory_limit": "1TB", "on_disk": False}


def levels_reduced(dag):
    return {level for key, level in dag.nodes(data="level") if dag.nodes[key]["kind"] == "reduce"}


def simulated_seconds(plan, threads):
    return simulate(plan._graph, Machine(1, THREAD_TASK_SECONDS, threads=threads)).seconds


@pytest.mark.parametrize(
    "shape", [(3, 512, 512), (4, 128, 128), (5, 64, 64), (7, 28, 28), (8, 24, 24), (6, 24, 24)], ids=str
)
def test_more_threads_take_few_tasks_little_memory_and_never_longer(shape):
    plans = {threads: bt.plan(*shape, scheduler="threads", workers=threads, **AMPLE) for threads in (1, 2, 6, 16, 64)}
    seconds = [simulated_seconds(plan, threads) for threads, plan in plans.items()]
    assert all(fewer * 1.1 > more for fewer, more in itertools.pairwise(seconds))
    assert seconds[0] > 4 * seconds[-1]
    for plan in plans.values():
        assert plan.flops == plans[1].flops
        assert plan.n_tasks <= 1.5 * plans[1].n_tasks
        assert plan.peak_memory <= 2 * plans[1].peak_memory


@pytest.mark.parametrize(
    ("shape", "method", "on_disk", "ran_under"),
    [
        ((3, 2048, 2048), "auto", False, 1.16e9),
        ((6, 10, 10), "auto", False, 0.89e6),
        ((4, 40, 40), "auto", True, 8.65e6),
        ((2, 735, 735), "auto", False, 8_112_701),
        ((5, 42, 10), "auto", False, 7_911_373),
        ((4, 121, 121), "auto", False, 62_233_284),
        ((3, 130, 200, 17), "auto", True, 15_623_376),
        ((5, 44, 11, 5), "auto", True, 24_278_567),
        ((4, 96, 20, 16), "panels", False, 11_591_686),
        ((4, 64, 64, 16), "panels", True, 36_055_192),
    ],
    ids=str,
)
def test_threads_do_not_raise_the_least_limit_above_earlier_releases(shape, method, on_disk, ran_under):
    options = {"method": method, "scheduler": "threads", "on_disk": on_disk}
    many, one = (least_limit(*shape, workers=workers, **options) for workers in (16, 1))
    assert many <= one <= ran_under


def test_a_plan_shows_its_teams_and_the_threads_that_it_leaves_idle():
    large, short = (bt.plan(4, n, n, scheduler="threads", workers=64, **AMPLE) for n in (200, 40))
    assert max(threads for _, threads in large.to_networkx().nodes(data="threads")) >= 32
    assert "threads for a task" in str(large) and "idle" not in str(large)
    assert "left idle" in str(short)


@pytest.mark.parametrize("method", ["packed", "panels"])
@pytest.mark.parametrize("shape", [(2, 70, 70, 4), (3, 50, 61, 4), (5, 30, 29, 3)], ids=str)
def test_units_that_share_their_costs_have_the_same(monkeypatch, shape, method):
    monkeypatch.setattr(cutting, "TEMPORARY_BYTES", 20_000)
    forget_plans()
    cut = bt.plan(*shape, method=method, scheduler="sync", **AMPLE)._schedule.passes.cut
    forget_plans()
    for branch in itertools.chain(*cut.branches.values()):
        assert all(write.cost == cut.method.write_cost(write.unit) for write in branch.writes)
        assert branch.reduce is None or branch.reduce == cut.method.reduce_cost(branch.temporary)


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
    """So that a small product has many tasks, and teams."""
    for module, name in (
        (cutting, "THREAD_TASK_SECONDS"),
        (sharing, "THREAD_TASK_SECONDS"),
        (teams, "GATHERING_SECONDS"),
    ):
        monkeypatch.setattr(module, name, 1e-7)
    monkeypatch.setattr(cutting, "LONGEST_SECONDS", 1e-3)
    monkeypatch.setattr(choosing, "TEAMS_MEMORY", 100)
    monkeypatch.setattr(sharing, "ROUND_TRIP_SECONDS", 1e-7)
    forget_plans()
    yield
    forget_plans()


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize("shape", [(6, 16, 16, 2), (5, 21, 19, 4), (7, 10, 11, 3)], ids=str)
def test_teams_have_the_bits_of_one_thread(short_tasks, shape, dtype):
    order, n, p, block_size = shape
    A, X = bt.random(order, n, block_size, seed=0, dtype=dtype), normal((p, n), dtype)
    alone = bt.sttsm(A, X, method="packed", scheduler="sync")
    assert_close(alone.to_dense(), times(A.to_dense(), dict.fromkeys(range(order), X)))
    lazy = bt.sttsm(A.lazy(), X, method="packed", scheduler="threads", workers=8)
    assert max(threads for _, threads in lazy.to_networkx().nodes(data="threads")) > 1
    assert lazy.compute().to_packed().tobytes() == alone.to_packed().tobytes()


def test_every_scheduler_and_sink_gets_a_fine_cut_whole(short_tasks, scheduler, tmp_path):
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
        bt.plan(5, 64, 64, scheduler="threads", workers=16, memory_limit="180MB", on_disk=False)
    assert "and the limit is 180 MB" in caplog.text
    assert "rejected panels" in caplog.text or "against" in caplog.text


def test_a_worker_that_is_killed_costs_time_only(short_tasks, tmp_path):
    A, X, mark = bt.random(6, 24, 4, seed=0), normal((24, 24)), tmp_path / "killed"
    with LocalCluster(n_workers=2, threads_per_worker=2, **LOOPBACK) as cluster, Client(cluster) as client:
        lazy = bt.sttsm(A.lazy(), X, method="packed")
        assert max(threads for _, threads in lazy.to_networkx().nodes(data="threads")) == 2

        class DiesOnce(WorkerPlugin):
            def transition(self, key, start, finish, **_):
                if finish == "memory" and key[0].startswith("reduce"):
                    with contextlib.suppress(FileExistsError):
                        mark.touch(exist_ok=False)
                        os._exit(1)

        client.register_plugin(DiesOnce())
        C = lazy.compute()
    assert mark.exists()
    assert np.array_equal(C.to_packed(), bt.sttsm(A, X, scheduler="sync").to_packed())
