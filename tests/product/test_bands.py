"""Units that are done in bands, whose tasks fill the same blocks of C in turn."""

import tracemalloc

import numpy as np
import pytest
from helpers import assert_close, normal, times

import blocktensor as bt
from blocksched.report.simulate import Machine, simulate
from blocktensor._product.schedules import choosing, cutting

pytestmark = pytest.mark.skipif(bt.kernel() == "numpy", reason="only the C kernel works in bands")
N, BLOCK = 44, 20


def forget_plans():
    for cache in choosing._fastest, choosing._in_one_process, choosing._on_a_cluster:
        cache.cache_clear()


@pytest.fixture(autouse=True)
def small_units(monkeypatch):
    """So that a small product has bands."""
    monkeypatch.setattr(cutting, "UNIT_BYTES", 1 << 20)
    forget_plans()
    yield
    forget_plans()


def handed_on(tensor):
    dag = tensor.to_networkx()
    return sum(dag.nodes[a]["kind"] == dag.nodes[b]["kind"] == "write" for a, b in dag.edges)


def test_every_scheduler_and_sink_gets_the_whole_blocks(scheduler, tmp_path):
    A, X = bt.random(4, N, BLOCK, seed=0, dtype=complex if scheduler == "sync" else float), normal((N, N))
    expected = times(A.to_dense(), dict.fromkeys(range(4), X))
    lazy = bt.sttsm(A.lazy(), X, method="packed", scheduler=scheduler)
    assert handed_on(lazy)
    lazy.save(tmp_path / "c.zarr")
    for C in lazy.compute(), lazy.persist().compute(), bt.load(tmp_path / "c.zarr"):
        assert_close(C.to_dense(), expected)


@pytest.mark.parametrize("row", [0, 21, 39, 43])
def test_an_overflow_in_any_band_is_an_error(row):
    X = normal((N, N))
    X[row] *= 1e90  # only the entry with this index in all four modes overflows
    with pytest.raises(ValueError, match="overflows"):
        bt.sttsm(bt.random(4, N, BLOCK, seed=0), X, method="packed")


@pytest.mark.parametrize("workers", [1, 3])
def test_blocks_that_are_begun_count_in_the_plan(workers, tmp_path):
    bt.random(4, N, BLOCK, seed=0).save(tmp_path / "a.zarr")
    options = {"method": "packed", "scheduler": "threads", "workers": workers}
    limit = bt.plan(4, N, N, BLOCK, on_disk=True, **options).peak_memory
    lazy = bt.sttsm(bt.load(tmp_path / "a.zarr", lazy=True), np.eye(N), memory_limit=limit, **options)
    assert handed_on(lazy)
    tracemalloc.start()
    try:
        lazy.save(tmp_path / "c.zarr")
        assert tracemalloc.get_traced_memory()[1] <= limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("n", [320, 352])
def test_two_threads_have_work_to_the_end(n):
    """An odd number of passes leaves one lane running alone, which must then have room for both threads."""
    graph = bt.sttsm(bt.random(3, n, seed=0, lazy=True), normal((n, n)), workers=2)._task_graph()
    work = sum(node.seconds for node in graph.nodes.values())
    assert simulate(graph, Machine(1, threads=2)).seconds < 0.6 * work
