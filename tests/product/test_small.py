"""Small products are one task, which the caller's thread may run."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from helpers import assert_close, normal, same_bits, sorted_twin, times
from hypothesis import given
from hypothesis import strategies as st
from strategies import DTYPES, arrays

import blocktensor as bt
from blocksched.run.local import LocalRunner
from blocktensor._product.methods import small


@given(arrays(), st.integers(1, 6), st.integers(1, 7), st.sampled_from(DTYPES), st.data())
def test_every_product_with_no_graph(either_kernel, monkeypatch, case, block_size, p, dtype, data):
    array, groups = case
    A, mode = bt.from_dense(array, block_size, symmetry=groups), data.draw(st.integers(0, array.ndim - 1))
    matrices = {group: normal((p + k, array.shape[group[0]]), dtype, k) for k, group in enumerate(groups)}
    by_mode = {mode: matrix for group, matrix in matrices.items() for mode in group}
    with monkeypatch.context() as patch:
        patch.setattr(LocalRunner, "run", None)
        C, T = bt.sttsm(A, matrices), bt.ttm(A, by_mode[mode], mode)
    assert_close(C, times(array, by_mode))
    assert_close(T, times(array, {mode: by_mode[mode]}))
    assert np.array_equal(C.to_dense(), sorted_twin(C.to_dense(), groups))


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize(("order", "n", "p"), [(3, 48, 48), (4, 9, 3), (2, 30, 41)])
def test_the_same_bits_on_every_scheduler(scheduler, order, n, p, dtype):
    A, X = bt.random(order, n, seed=0, dtype=dtype), normal((p, n), dtype)
    assert same_bits(bt.sttsm(A, X), bt.sttsm(A, X, scheduler=scheduler, progress=False))
    assert same_bits(bt.sttsm(A, X), bt.sttsm(A.lazy(), X).compute(scheduler=scheduler))


def test_a_trace_and_the_plan_show_one_task_in_this_thread():
    plan = bt.plan(4, 18, 18)
    with bt.trace() as trace:
        bt.sttsm(bt.random(4, 18), normal((18, 18)))
    assert len(trace.records) == plan.n_tasks
    assert [record.flops for record in trace.records if record.kind != "input"] == [plan.flops]
    assert {record.worker for record in trace.records} == {threading.current_thread().name}


def test_an_active_client_or_a_configured_scheduler_gets_the_task(client):
    A, X, graphs = bt.random(3, 5), normal((5, 5)), []
    with dask.config.set(scheduler=lambda graph, keys: graphs.append(graph) or dask.get(graph, keys)):
        bt.sttsm(A, X)
    assert graphs
    from distributed import get_task_stream

    with client.as_current(), get_task_stream(client) as stream:
        bt.sttsm(A, X)
    assert any("write" in str(task["key"]) for task in stream.data)


@pytest.mark.parametrize(
    "case", [(3, 48, 48, None), (5, 10, 10, None), (4, 12, 20, 1), (2, 300, 2, None), (7, 4, 5, 4)]
)
def test_a_first_call_keeps_to_the_planned_memory(either_kernel, case):
    order, n, p, block_size = case
    A, X, limit = bt.random(order, n, block_size), normal((p, n)), bt.plan(*case, block_size).peak_memory
    small._tables.cache_clear()
    tracemalloc.start()
    C = bt.sttsm(A, X, block_size, memory_limit=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert small._tables.cache_info().currsize == 1
    assert peak - C.nbytes <= limit
    with pytest.raises(bt.TooLargeError):
        bt.sttsm(A, X, block_size, memory_limit=1000)


@pytest.mark.filterwarnings("error")
def test_overflow_is_an_error(either_kernel):
    with pytest.raises(ValueError, match="overflows"):
        bt.sttsm(bt.random(3, 6), 1e150 * normal((4, 6)))


def test_calls_from_many_threads_share_only_tables():
    A, matrices = bt.random(4, 14, seed=0), [normal((14, 14), seed=k) for k in range(40)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda X: bt.sttsm(A, X), matrices))
    assert all(same_bits(C, bt.sttsm(A, X)) for C, X in zip(results, matrices, strict=True))
