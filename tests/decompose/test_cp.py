import doctest
import math
import tracemalloc

import numpy as np
import pytest
from helpers import assert_close, normal, sorted_twin, symmetric
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._decompose import cp, factors

pytestmark = pytest.mark.filterwarnings("error::blocktensor.ConvergenceWarning")


def summed(weights, vectors, order):
    operands = [part for mode in range(order) for part in (vectors, [mode, order])]
    return sorted_twin(np.einsum(weights, [order], *operands, range(order)))


def planted(order, n, rank, seed=0, units=1, shift=0):
    """Terms with weights of both signs, in the form and order in which cp gives them."""
    vectors = (normal((n, rank), seed=seed) + shift) * np.reshape(units, (-1, 1))
    vectors /= np.linalg.norm(vectors, axis=0)
    weights = np.linspace(2, 1, rank) * (-1) ** np.arange(rank)
    signs = np.sign(weights if order % 2 else vectors[np.abs(vectors).argmax(axis=0), range(rank)])
    return weights * signs**order, vectors * signs


def error(dense, weights, vectors):
    return np.linalg.norm(dense - summed(weights, vectors, dense.ndim)) / np.linalg.norm(dense)


@given(
    st.integers(1, 5), st.integers(1, 6), st.integers(1, 7), st.integers(1, 6), st.sampled_from("fdFD"), st.booleans()
)
def test_from_factors_is_the_sum_of_powers(order, n, rank, block_size, dtype, lazy):
    weights, vectors = normal(rank, dtype, 1), normal((n, rank), dtype)
    A = bt.from_factors(weights, vectors, order, block_size, lazy=lazy, scheduler="sync")
    assert isinstance(A, bt.LazyBlockTensor) == lazy and A.dtype == dtype
    assert_close(A, summed(weights, vectors, order))
    assert (np.asarray(A) == sorted_twin(np.asarray(A))).all()


def test_from_factors_with_many_terms_and_one_large_block():
    weights, vectors = normal(3000), normal((45, 3000), seed=1)
    x = normal(45, seed=2)
    assert bt.ttsv(bt.from_factors(weights, vectors, 3, 45), x) == pytest.approx(weights @ (x @ vectors) ** 3)


def test_a_lazy_sum_keeps_its_own_factors():
    weights, vectors = np.ones(2), np.eye(2)
    first = bt.from_factors(weights, vectors, 3, lazy=True)
    weights[0] = vectors[1, 1] = 2
    assert first.name != bt.from_factors(weights, vectors, 3, lazy=True).name
    assert first.compute().to_packed().tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("weights", "vectors", "order", "cause"),
    [
        ([1, 2], np.ones((2, 3)), 3, r"vectors\.T"),
        ([1, 2], [1, 2], 3, "a column for each weight"),
        ([[1]], [[1]], 3, "weights must be a vector"),
        ([np.nan], [[1]], 3, "weights is nan"),
        ([1], [[1], [np.inf]], 3, r"vectors\[1, 0\]"),
        ([1], [[1]], 0, "order"),
        ([1], [[1e200]], 2, "overflows"),
    ],
)
def test_factors_that_do_not_fit(weights, vectors, order, cause):
    with pytest.raises(ValueError, match=cause):
        bt.from_factors(weights, vectors, order)


def test_the_closed_form_of_rank_two():
    weights, vectors = bt.cp(bt.from_packed([1, 0, 1, 0], 3), 2, seed=0)
    assert_close(weights, [2**0.5] * 2)
    assert_close(vectors[:, np.argsort(vectors[1])], np.array([[1, 1], [-1, 1]]) / 2**0.5)


@pytest.mark.parametrize(
    ("order", "n", "rank", "block_size"),
    [(3, 1, 1, 1), (3, 7, 7, 3), (3, 12, 4, 5), (3, 6, 8, 6), (4, 10, 25, 4), (5, 5, 12, 2), (6, 4, 12, 3)],
)
def test_exact_terms_are_recovered(order, n, rank, block_size):
    weights, vectors = planted(order, n, rank)
    found = bt.cp(bt.from_dense(summed(weights, vectors, order), block_size), rank, seed=0)
    assert_close(found[0], weights, 1e-9)
    assert_close(found[1], vectors, 1e-9)


@pytest.mark.parametrize(("units", "shift"), [([1, 1e3, 1, 1, 1], 0), ([1, 1, 1e-6, 1, 1], 0), (1, 5)])
def test_nearly_parallel_terms_are_recovered(units, shift):
    weights, vectors = planted(4, 5, 5, units=units, shift=shift)
    found = bt.cp(summed(weights, vectors, 4), 5, seed=0)
    assert_close(found[0], weights, 1e-8)
    assert found[1] == pytest.approx(vectors, rel=1e-6, abs=0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_tensor_does_not_matter(scale):
    weights, vectors = planted(4, 5, 3)
    assert_close(bt.cp(summed(weights * scale, vectors, 4), 3, seed=0)[0] / scale, weights, 1e-10)


def test_order_two_keeps_the_largest_eigenvalues():
    weights, vectors = bt.cp(np.diag([1.0, -3, 2]), 2)
    assert weights.tolist() == [-3, 2] and vectors.tolist() == [[0, 0], [1, 0], [0, 1]]


def test_terms_that_are_not_needed_have_no_weight():
    weights, vectors = planted(4, 6, 3)
    found = bt.cp(summed(weights, vectors, 4), 8, seed=0)
    assert_close(found[0], np.pad(weights, (0, 5)), 1e-10)
    assert_close(np.linalg.norm(found[1], axis=0), np.ones(8))
    assert bt.cp(np.zeros((3, 3, 3)), 2)[0].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("order", "n", "rank", "asked", "shift"), [(4, 5, 6, 8, 30), (4, 5, 3, 5, 100), (3, 6, 4, 6, 30), (3, 6, 7, 9, 0)]
)
@pytest.mark.slow
def test_spare_terms_do_not_cancel_each_other(order, n, rank, asked, shift):
    weights, vectors = planted(order, n, rank, shift=shift)
    found, _ = bt.cp(summed(weights, vectors, order), asked, seed=0)
    assert np.count_nonzero(found) == rank
    assert_close(found[:rank], weights, 1e-5)


def test_heavy_terms_that_the_noise_leaves_open_get_a_warning():
    dense = summed(*planted(4, 8, 4, shift=30), 4) + 1e-5 * symmetric(4, 8)
    with pytest.warns(bt.ConvergenceWarning, match="shows only"):
        bt.cp(dense, 4, seed=0, tol=0.05)


@pytest.mark.parametrize(("order", "rank"), [(3, 10), (4, 45), (5, 55), (6, 210)])
@pytest.mark.slow
def test_the_ranks_in_the_table_of_the_manual(order, rank):
    weights, vectors = planted(order, 10, rank)
    found = bt.cp(bt.from_factors(weights, vectors, order), rank, seed=0)
    assert_close(found[0], weights, 1e-8)
    assert_close(found[1], vectors, 1e-8)


def test_a_high_order_costs_no_more_than_its_few_entries():
    weights, vectors = planted(24, 2, 2)  # a block has 2.7 million ways to choose half of its axes
    assert_close(bt.cp(bt.from_factors(weights, vectors, 24), 2, seed=0)[0], weights, 1e-8)


@pytest.mark.parametrize(("order", "n", "rank"), [(3, 6, 6), (4, 6, 10), (4, 12, 3)])
def test_a_noisy_tensor_is_fitted_better_than_by_its_own_terms(order, n, rank):
    weights, vectors = planted(order, n, rank)
    dense = summed(weights, vectors, order) + 1e-4 * symmetric(order, n)
    found = bt.cp(dense, rank, seed=0)
    assert error(dense, *found) < error(dense, weights, vectors)
    assert_close(found[1], vectors, 0.02)


def test_the_best_term_of_a_tensor_whose_leading_core_is_zero():
    with pytest.warns(bt.ConvergenceWarning, match="poor"):  # 4 x^3 y is largest at x^2 = 3/4
        assert abs(bt.cp(bt.from_packed([0, 1, 0, 0, 0], 4), 1, seed=0)[0]) == pytest.approx([27**0.5 / 4])


def test_single_precision():
    weights, vectors = planted(4, 5, 7)
    assert_close(bt.cp(summed(weights, vectors, 4).astype("float32"), 7, seed=0)[1], vectors, 1e-5)


def test_what_is_no_good_fit_gets_a_warning():
    with pytest.warns(bt.ConvergenceWarning, match="poor"):
        bt.cp(symmetric(3, 8), 1, seed=0)
    with pytest.warns(bt.ConvergenceWarning, match="max_iter"):
        bt.cp(summed(*planted(3, 6, 8), 3), 8, seed=0, max_iter=1)
    with pytest.warns(bt.ConvergenceWarning):  # x^2 y has rank 3, and two terms come ever closer to it
        bt.cp(bt.from_packed([0, 1, 0, 0], 3), 2, seed=0, max_iter=30)


@pytest.mark.parametrize("rank", [0, -1, 2.5, True, None, math.comb(5, 2) + 1, 10**9])
def test_bad_ranks_are_refused_before_any_work(rank):
    never = bt.from_function(lambda i, j, k: 1 / 0, 3, 4, lazy=True, dtype="float64")
    with pytest.raises(ValueError, match=r"rank .* from 1 to 10,"):
        bt.cp(never, rank)


def test_tensors_that_cp_does_not_take():
    with pytest.raises(ValueError, match="real"):
        bt.cp(bt.random(3, 3, dtype="complex128"), 1)
    with pytest.raises(ValueError, match="fully symmetric"):
        bt.cp(bt.random(4, 3, symmetry=((0, 1), (2, 3))), 1)
    with pytest.raises(bt.TooLargeError, match="memory_limit"):
        bt.cp(bt.random(3, 20), 2, memory_limit=100)


@pytest.mark.parametrize("rank", [3, 7])
@pytest.mark.slow
def test_lazy_tensors_on_every_scheduler(scheduler, rank):
    weights, vectors = planted(4, 5, rank, shift=1)
    found = bt.cp(bt.from_factors(weights, vectors, 4, 3, lazy=True), rank, seed=0, scheduler=scheduler)
    assert_close(found[1], vectors, 1e-9)


def test_the_dense_tensor_is_never_formed():
    weights, vectors = planted(4, 48, 4)
    A = bt.from_factors(weights, vectors, 4)
    bt.cp(bt.from_packed([1, 0, 1, 0], 3), 2, seed=0)  # imports are not counted
    tracemalloc.start()
    try:
        found = bt.cp(A, 4, seed=0, scheduler="sync")
        assert tracemalloc.get_traced_memory()[1] < 8 * 48**4 / 3
    finally:
        tracemalloc.stop()
    assert_close(found[0], weights, 1e-9)


@pytest.mark.parametrize("module", [cp, factors])
def test_docstring_examples(module):
    failed, tried = doctest.testmod(module, extraglobs=vars(bt))
    assert tried > failed == 0


@pytest.mark.parametrize("order", [3, 4])
def test_noise_is_told_from_a_rank_that_is_too_low(order):
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    terms, noise = bt.from_factors(np.ones(6), vectors[:, :6], order), bt.random(order, 20, seed=1)
    with pytest.warns(bt.ConvergenceWarning, match="seems to be noise"):
        bt.cp(terms + noise * (0.8 * terms.norm() / noise.norm()), 6, seed=0)
    with pytest.warns(bt.ConvergenceWarning, match="higher rank"):
        bt.cp(terms, 3, seed=0)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_spare_weights_of_a_matrix_are_zero(dtype):
    A = bt.from_factors([1, -2], np.random.default_rng(0).standard_normal((9, 2)), 2).astype(dtype)
    assert np.count_nonzero(bt.cp(A, 5)[0]) == 2
