"""LazyBlockTensor as a Dask collection."""

import copy
import itertools
import os
import pickle
import warnings

import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from helpers import assert_close, normal, run_script, same_bits, times

import blocktensor as bt

A, X, Y = bt.random(3, 11, 3, seed=1), normal((7, 11)), normal((9, 7), seed=1)
EXPECTED = times(A.to_dense(), X)


def test_building_computes_nothing():
    calls = []

    def entries(i, j, k):
        calls.append(1)
        return i + j + k

    with Callback(pretask=lambda *_: calls.append(1)):
        C = bt.sttsm(bt.sttsm(bt.from_function(entries, 3, 11, lazy=True, dtype=float), X), Y)
        built = [2 * C - C, C[0, 1, 2], C.norm(), bt.ttm(C, Y.T, 0), bt.ttsv(C, Y[:, 0]), repr(C), C.__dask_graph__()]
    assert len(built) == 7
    assert not calls
    C.compute(scheduler="sync")
    assert calls


def test_every_block_has_a_key():
    C = bt.sttsm(A.lazy(), X, 3)
    indices = set(itertools.combinations_with_replacement(range(3), 3))
    assert dask.is_dask_collection(C)
    assert set(C.__dask_keys__()) == {(C.name, *index) for index in indices}
    assert_close(dask.get(C.__dask_graph__(), (C.name, 0, 1, 2)), EXPECTED[:3, 3:6, 6:])


def test_dask_compute_persist_and_delayed(scheduler):
    C = bt.sttsm(A.lazy(), X)
    chained = bt.sttsm(C, Y)
    first, second, norm = dask.compute(C, chained, dask.delayed(bt.BlockTensor.norm)(C), scheduler=scheduler)
    assert_close(first, EXPECTED)
    assert_close(second, times(EXPECTED, Y))
    assert norm == pytest.approx(np.linalg.norm(EXPECTED))
    for kept in (dask.persist(C, scheduler=scheduler)[0], C.persist(scheduler=scheduler)):
        assert same_bits(kept.compute(), first)
        assert same_bits(dask.compute(kept)[0], first)
        assert_close(bt.sttsm(kept, Y).compute(), second)


def test_results_keep_their_places_among_other_collections(scheduler):
    C, one = bt.sttsm(A.lazy(), X), dask.delayed(int)(1)
    results = dask.compute(C, C[0, 1, 2], -C, one, C[1, 1, 1], scheduler=scheduler)
    assert [results[k] for k in (1, 3, 4)] == pytest.approx([EXPECTED[0, 1, 2], 1, EXPECTED[1, 1, 1]])
    assert_close(results[0], EXPECTED)
    assert_close(results[2], -EXPECTED)
    entry = C[0, 1, 2]
    sums = dask.compute(entry + 1, entry, 2 - entry, abs(-entry) ** 2, scheduler=scheduler)
    assert sums == pytest.approx((results[1] + 1, results[1], 2 - results[1], results[1] ** 2))
    kept = dask.persist(C, one, -C, scheduler=scheduler)
    assert_close(kept[2].compute(), -EXPECTED)


def test_a_matrix_and_its_transpose_do_not_collide():
    square = normal((11, 11))
    results = dask.compute(*(bt.sttsm(A.lazy(), x) for x in (square, square.T)))
    assert_close(results[0], times(A.to_dense(), square))
    assert_close(results[1], times(A.to_dense(), square.T))


def test_names_follow_from_the_inputs():
    names = [bt.sttsm(A.lazy(), X, **options).name for options in ({}, {}, {"block_size": 2}, {"method": "panels"})]
    assert names[0] == names[1]
    assert len(set(names)) == 3


def test_later_changes_to_the_matrix_are_not_seen():
    matrix = X.copy()
    C = bt.sttsm(A.lazy(), matrix)
    matrix[:] = 0
    assert_close(C.compute(), EXPECTED)


def test_small_results_are_delayed():
    C = bt.sttsm(A.lazy(), X, 3)
    entry, block, norm, inner = dask.compute(C[6, 0, 3], C.block((1, 0, 2)), C.norm(), C.inner(2 * C))
    assert entry == pytest.approx(EXPECTED[6, 0, 3])
    assert_close(block, EXPECTED[3:6, :3, 6:])
    assert (norm**2, inner / 2) == pytest.approx(((EXPECTED**2).sum(),) * 2)


def test_optimize_and_pickle_keep_the_tensor():
    C = bt.sttsm(A.lazy(), X)
    assert_close(dask.optimize(C)[0].compute(), EXPECTED)
    assert_close(pickle.loads(pickle.dumps(C)).compute(), EXPECTED)


def test_no_task_of_a_large_lazy_product_needs_all_of_a_or_c():
    lazy = bt.random(4, 128, lazy=True)
    dag = bt.sttsm(lazy, normal((128, 128)), scheduler="processes", workers=2).to_networkx()
    size, kind = dict(dag.nodes(data="bytes")), dict(dag.nodes(data="kind"))
    assert max(sum(size[k] for k in dag.predecessors(key) if kind[k] == "input") for key in dag) < lazy.nbytes
    assert max(size[key] for key in dag if kind[key] == "write") < lazy.nbytes / 3


def test_values_run_on_the_scheduler_that_the_tensor_was_given(client):
    with bt.trace() as trace:
        assert bt.sttsm(A.lazy(), X, scheduler=client).norm().compute() == pytest.approx(np.linalg.norm(EXPECTED))
    assert {record.worker.split()[0] for record in trace.records} <= set(client.nthreads()) and trace.records


def test_values_and_tensors_pickle_without_their_client(client):
    C = bt.sttsm(A.lazy(), X, scheduler=client)
    dask.compute(C, C[0, 1, 2], scheduler=client)
    assert_close(pickle.loads(pickle.dumps(C)).compute(), EXPECTED)
    assert pickle.loads(pickle.dumps(C[0, 1, 2])).compute() == pytest.approx(EXPECTED[0, 1, 2])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
@pytest.mark.slow
def test_nothing_hangs_in_a_forked_pool(tmp_path):
    source = """
        import multiprocessing, dask, blocktensor as bt

        def job(seed):
            T = bt.random(3, 9, 3, seed=seed, lazy=True)
            return T.norm().compute(), (T.norm() + 1).compute(), dask.compute(T)[0].norm()

        here = [job(0), job(1)]
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map_async(job, [0, 1]).get(30) == here)
    """
    assert run_script(tmp_path, source).stdout == "True\n"


def test_a_persisted_tensor_works_in_a_task_and_as_a_copy(client):
    kept = A.lazy().persist(scheduler=client)
    in_task = client.submit(lambda T, x: (bt.sttsm(T, x).compute(), T.norm().compute()), kept, X).result(60)
    assert_close(in_task[0], EXPECTED)
    assert in_task[1] == pytest.approx(A.norm())
    assert same_bits(copy.deepcopy(kept).compute(), A)
    with pytest.raises(ValueError, match="connect a Client"):
        pickle.loads(pickle.dumps(kept)).compute()


def test_a_large_input_stays_out_of_dasks_graph(client):
    large, x = bt.random(3, 200, seed=0), normal(200)
    expected = bt.ttsv(large, x)
    with dask.config.set(scheduler=client), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        value = bt.ttsv(large.lazy(), x)
        found = [value.compute(), (value + 0).compute(), dask.compute(value, scheduler="sync")[0]]
        found.append(dask.compute(bt.sttsm(large.lazy(), x[None]))[0][0, 0, 0])
    assert found == pytest.approx([expected] * 4)


def test_a_value_draws_its_tasks(tmp_path):
    bt.sttsm(A.lazy(), X).norm().visualize(tmp_path / "norm.dot")
    assert "reduce total" in (tmp_path / "norm.dot").read_text()
