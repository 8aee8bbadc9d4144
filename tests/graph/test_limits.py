"""Each size that users can set is refused past its limit, before any work."""

import numpy as np
import pytest

import blocktensor as bt
from blocksched.run import connect

A = bt.random(3, 6, seed=0)
HUGE = bt.random(6, 1000, lazy=True)

TOO_LARGE = {
    "a dimension is above": [lambda: bt.random(32, 10**300), lambda: bt.random(1, 10**15, lazy=True)],
    "in a block": [lambda: bt.random(2, 10**9, lazy=True)[0, 0], lambda: bt.random(2, 10**9, lazy=True).reblock(7)],
    "blocks along a mode": [lambda: bt.random(2, 10**9, 10, lazy=True)[0, 0]],
    "work on a whole tensor": [
        lambda: HUGE.norm().compute(),
        lambda: bt.evaluate(HUGE, np.ones((1, 1000))).compute(),
        lambda: bt.contract(HUGE, np.ones(1000)),
        lambda: bt.eigenpairs(HUGE),
        HUGE.trace,
        lambda: bt.ttsv(HUGE, np.ones(1000)).compute(),
    ],
    "workers must be a whole number from 1 to 4096": [
        lambda: bt.sttsm(A, np.eye(6), workers=4097),
        lambda: A.sum(workers=10**30),
    ],
    "max_iter must": [
        lambda: bt.cp(A, 2, max_iter=10**10),
        lambda: bt.tucker(A, 2, max_iter=10**10),
        lambda: bt.eigenpairs(A, max_iter=10**10),
    ],
    "repeats must": [lambda: bt.scaling(repeats=1001)],
    "simulated_n must": [lambda: bt.scaling(simulated_n=10**9)],
    "points are more": [lambda: bt.evaluate(A, np.broadcast_to(np.ones(6), (10**10, 6)))],
    "a range of indices": [lambda: A.take(range(10**30))],
    "chunks, and the limit": [
        lambda chunks=chunks: bt.random(2, 10**8, lazy=True).to_dask_array(chunks)
        for chunks in (1, (1, -1), {0: 1}, "8B")
    ],
}


@pytest.mark.parametrize(("message", "call"), [(said, call) for said, calls in TOO_LARGE.items() for call in calls])
def test_past_a_limit(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_many_processes_are_not_started(monkeypatch):
    monkeypatch.setattr("distributed.LocalCluster", None)
    monkeypatch.setattr(connect, "cores", lambda: 2)
    with pytest.raises(ValueError, match="limit of 64"):
        bt.sttsm(A, np.eye(6), scheduler="processes", workers=65)
    with pytest.raises(ValueError, match="limit of 64"):
        bt.scaling(workers=[2, 65])


def test_a_part_of_a_huge_tensor_may_be_read():
    assert HUGE.take([1, 5]).compute()[(1,) * 6] == HUGE[(5,) * 6].compute()


def test_large_values_that_mean_no_limit():
    assert bt.sttsm(A, np.eye(6), 10**30, memory_limit=10**400) == A
    assert A.to_dask_array(10**30).chunksize == A.shape


def test_a_function_of_the_highest_order():
    assert bt.from_function(lambda *index: 1.0 * sum(index), 32, 2).to_packed().tolist() == list(range(33))
