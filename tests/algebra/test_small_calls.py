"""Small calls on tensors in memory: they build no graph, and give what NumPy gives."""

import numpy as np
import pytest
from helpers import assert_close, normal, sorted_twin

import blocktensor as bt
from blocktensor._graph.build import Build

A = bt.random(3, 11, 4, seed=0)
CALLS = {
    "contract": lambda **run: bt.contract(A, np.ones(11), **run),
    "tensordot": lambda **run: bt.tensordot(A, A, **run),
    "outer": lambda **run: bt.outer(A, np.ones(11), **run),
    "evaluate": lambda **run: bt.evaluate(A, normal((1, 11)), 1, **run),
}


@pytest.mark.parametrize("call", CALLS)
def test_there_is_no_graph_unless_it_is_watched(call, monkeypatch):
    with bt.trace() as trace:
        by_tasks = CALLS[call]()
    assert trace.records
    monkeypatch.delattr(Build, "__init__")
    assert_close(CALLS[call](), by_tasks)


@pytest.mark.parametrize("groups", [[(0, 1, 2, 3)], [(0, 2), (1, 3)], [(0, 1, 3), (2,)]])
def test_single_entries_and_one_point(groups):
    dense, x = sorted_twin(normal((5, 5, 5, 5)), groups), normal(5)
    T = bt.from_dense(dense, 2, symmetry=groups)
    assert all(T[index] == dense[index] for index in np.ndindex(dense.shape))
    assert T[-1, np.uint8(3), np.int8(-5), 0] == dense[-1, 3, -5, 0]
    expected = dense
    for keep in reversed(range(4)):
        expected = expected @ x
        assert np.allclose(bt.evaluate(T, [x], keep)[0], expected)


@pytest.mark.parametrize("key", [(0, 0, 11), (-12, 0, 0), (0, True, 0), (0, 1.0, 0)])
def test_a_bad_entry_is_refused(key):
    with pytest.raises(IndexError):
        A[key]


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_equality_sees_the_last_bit_of_any_entry(dtype):
    tensor = bt.random(3, 11, 4, seed=0, dtype=dtype)
    dense = tensor.to_dense()
    assert tensor == dense and tensor == dense.T and (tensor != dense) is False
    for index in [(0, 0, 0), (10, 3, 7), (10, 10, 9)]:
        for value in (np.nan, dense[index] * (1 + np.finfo(dtype).eps)):
            changed = dense.copy()
            changed[index] = value
            assert tensor != changed and not np.array_equal(tensor, changed)


def test_packed_values_past_a_limit_are_refused_before_they_are_read():
    n = 10**6
    with pytest.raises(bt.TooLargeError, match="would need"):
        bt.from_packed(np.broadcast_to(np.nan, n * (n + 1) // 2), order=2)
