import tracemalloc
import warnings

import numpy as np
import pytest
from helpers import assert_close, normal, same_bits, sorted_twin, symmetric, times
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._product.factored import recipe as tasks
from blocktensor._product.factored.elimination import Factors

pytestmark = [
    pytest.mark.filterwarnings("error:.*factored"),
    pytest.mark.skipif(bt.kernel() == "numpy", reason="the factored method needs the C kernel"),
]


def factored(A, X, block_size=None, **options):
    return bt.sttsm(A, X, block_size, method="factored", **{"scheduler": "sync"} | options)


def check(dense, X, block_size=None, out_block_size=None, **options):
    A, before = bt.from_dense(dense, block_size), X.copy()
    C = factored(A, X, out_block_size, **options)
    assert C.dtype == np.result_type(dense, X)
    assert_close(C, times(dense, X))
    assert (np.asarray(C) == sorted_twin(np.asarray(C))).all()
    assert (np.asarray(A) == dense).all() and (before == X).all()


@given(st.data(), st.integers(3, 5), st.sampled_from("fdFD"), st.integers(0, 99))
def test_any_small_product(data, order, dtype, seed):
    n = data.draw(st.integers(1, {3: 30, 4: 14, 5: 8}[order]))
    blocks = (data.draw(st.integers(2, 9)) for _ in range(2))
    check(symmetric(order, n, dtype, seed), normal((n, n), dtype, seed), *blocks)


@pytest.mark.parametrize(
    ("order", "n", "p"), [(3, 41, 41), (3, 40, 37), (3, 37, 41), (4, 20, 18), (4, 19, 21), (6, 7, 7)]
)
def test_square_and_nearly_square_matrices(order, n, p):
    check(symmetric(order, n), normal((p, n)))


@pytest.mark.parametrize("dtypes", ["fd", "dD", "Dd"])
def test_mixed_types(dtypes):
    check(symmetric(3, 20, dtypes[0]), normal((20, 20), dtypes[1]))


@pytest.mark.parametrize("X", [np.eye(24)[::-1], np.tri(24), 1e-60 * normal((24, 24)), 1e60 * normal((24, 24))])
def test_matrices_that_need_pivots_or_scaling(X):
    check(symmetric(3, 24), X)


def test_whitening_variables_in_mixed_units():
    units, plain, X = np.geomspace(1, 1e3, 24), symmetric(3, 24), np.linalg.qr(normal((24, 24)))[0]
    assert_close(factored(sorted_twin(times(plain, np.diag(units))), X / units), times(plain, X))


def test_threads_give_the_bits_of_one_core_with_fewer_flops_than_packed(monkeypatch):
    monkeypatch.setattr(tasks, "_LEAST_TASK_SECONDS", 1e-6)
    monkeypatch.setattr("blocktensor._product.factored.steps._PIECE_BYTES", 1 << 12)
    A, X = bt.random(4, 32, seed=0), normal((32, 32))
    C = factored(A, X, scheduler="threads", workers=4, verify=True)
    assert same_bits(C, factored(A, X))
    assert_close(C, bt.sttsm(A, X, method="packed"))
    flops = {}
    for method in ("factored", "packed"):
        with bt.trace() as trace:
            bt.sttsm(A, X, method=method, scheduler="sync")
        flops[method] = sum(record.flops for record in trace.records)
    assert 0 < 2 * flops["factored"] < flops["packed"]


@pytest.mark.parametrize(("order", "n"), [(3, 96), (4, 32)])
def test_the_growth_that_is_worked_out_is_near_the_error(order, n):
    A, X = bt.random(order, n, seed=0, dtype="float32"), normal((n, n), "float32")
    exact = bt.sttsm(A, X.astype(float))
    error = (factored(A, X) - exact).norm() / exact.norm() / np.finfo("float32").eps
    assert 0.1 < error / Factors.of(X, order, A.block_size).growth < 3


@pytest.mark.parametrize(
    ("order", "X", "cause"),
    [
        (3, normal((12, 12))[[0, *range(11)]], "singular"),
        (3, np.zeros((12, 12)), "singular"),
        (3, normal((12, 12)) * np.geomspace(1, 1e9, 12), "badly scaled"),
        (3, normal((6, 12)), "p within 10% of n"),
        (2, normal((12, 12)), "order 3"),
        (1, normal((12, 12)), "order 3"),
    ],
)
def test_what_does_not_suit_goes_to_packed(order, X, cause):
    A = bt.random(order, 12, seed=0)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        C = factored(A, X)
    assert same_bits(C, bt.sttsm(A, X, method="packed")) and caught[0].filename == __file__


def test_too_much_growth_goes_to_packed(monkeypatch):
    monkeypatch.setattr(tasks, "MOST_GROWTH", 2)
    with pytest.warns(RuntimeWarning, match="rounding errors"):
        check(symmetric(3, 24), normal((24, 24)))


def test_the_numpy_kernel_goes_to_packed(monkeypatch):
    monkeypatch.setenv("BLOCKTENSOR_KERNEL", "numpy")
    with pytest.warns(RuntimeWarning, match="C kernel"):
        check(symmetric(3, 12), normal((12, 12)))


def test_mode_groups_lazy_tensors_and_clusters_go_to_packed(client):
    A, X = bt.random(4, 6, seed=0), normal((6, 6))
    with pytest.warns(RuntimeWarning, match="in memory"):
        assert_close(factored(A.lazy(), X).compute(), times(np.asarray(A), X))
    with pytest.warns(RuntimeWarning, match="threads"):
        check(np.asarray(A), X, scheduler=client)
    A = bt.random(4, 6, seed=0, symmetry=((0, 1), (2, 3)))
    with pytest.warns(RuntimeWarning, match="fully symmetric"):
        assert_close(factored(A, X), times(np.asarray(A), X))


@pytest.mark.parametrize(("order", "n"), [(3, 128), (4, 40)])
def test_the_memory_limit_is_kept(order, n):
    A, X = bt.random(order, n, seed=0), normal((n, n))
    with pytest.raises(RuntimeWarning, match="memory_limit") as caught:
        factored(A, X, memory_limit=A.nbytes)
    needed = int(str(caught.value).split("(")[1].split()[0].replace(",", ""))
    tracemalloc.start()
    try:
        C = factored(A, X, memory_limit=needed)
        assert tracemalloc.get_traced_memory()[1] <= needed + C.nbytes
    finally:
        tracemalloc.stop()


def test_an_overflow_is_an_error():
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match="overflows"):
        factored(symmetric(3, 12), 1e120 * normal((12, 12)))
