"""Decompositions of a lazy moment or sum of powers, from its vectors."""

import dask.array as da
import numpy as np
import pytest
from helpers import assert_close, normal

import blocktensor as bt


def with_layers(run):
    with bt.trace() as trace:
        result = run()
    return result, {node.layer for run in trace._runs for node in run.nodes.values()}


def orthonormal(n, count, dtype="float64"):
    return np.linalg.qr(normal((n, count), dtype)).Q


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_tucker_finds_the_leading_terms_of_a_tensor_too_large_to_form(dtype, scheduler):
    vectors, weights = orthonormal(120, 4, dtype), np.array([5, -4, 0.5, 0.25])
    core, U = bt.tucker(bt.from_factors(weights, vectors, 6, lazy=True), 2, scheduler=scheduler)
    assert_close(np.abs(U.conj().T @ vectors[:, :2]), np.eye(2), 1e-8)
    assert_close(core.norm(), np.hypot(5, 4))


def test_tucker_with_a_rank_above_the_number_of_terms():
    A = bt.from_factors([1, -2], normal((120, 2)), 6, lazy=True)
    assert_close(bt.tucker(A, 4)[0].norm(), A.norm().compute())


@pytest.mark.parametrize("max_iter", [0, 500])
def test_tucker_of_a_moment_is_that_of_the_formed_one(max_iter):
    samples = normal((30, 3)) ** 3 @ normal((3, 20), seed=1) + 0.1 * normal((30, 20), seed=2) + 1e9
    lazy = bt.moment(da.from_array(samples, chunks=16), 4, weights=np.arange(30), lazy=True)
    (core, U), layers = with_layers(lambda: bt.tucker(lazy, 2, max_iter=max_iter))
    assert "pairs of vectors" in layers
    expected_core, expected_U = bt.tucker(lazy.compute(), 2, max_iter=max_iter)
    assert_close(U, expected_U, 1e-7)
    assert_close(core.to_dense(), expected_core.to_dense(), 1e-7)


@pytest.mark.parametrize("large", [1e2, 1e4, 1e7])
def test_tucker_keeps_the_small_directions_with_mixed_units(large):
    lazy = bt.moment(normal((25, 16)) * np.r_[large, np.ones(15)], 4, lazy=True)
    assert_close(bt.tucker(lazy, 3, max_iter=0)[1], bt.tucker(lazy.compute(), 3, max_iter=0)[1], 1e-7)


def test_tucker_mends_a_rough_start_if_the_tensor_cannot_be_formed():
    samples = normal((12, 3)) ** 3 * [1e3, 1, 1]
    embedding = np.eye(150, 3)
    _, U = bt.tucker(bt.moment(samples @ embedding.T, 7, lazy=True), 2)
    expected = embedding @ bt.tucker(bt.moment(samples, 7), 2)[1]
    assert_close(U @ U.T, expected @ expected.T, 1e-5)


def test_terms_that_cancel_are_formed():
    vectors = orthonormal(16, 3)
    common = bt.from_factors([1e9], vectors[:, :1] + vectors[:, 1:2], 4, lazy=True)
    A = (common + bt.from_factors([3, 2, 1], vectors, 4, lazy=True)) - common
    assert_close(np.abs(bt.tucker(A, 2)[1].T @ vectors[:, :2]), np.eye(2), 1e-5)
    (values, _), layers = with_layers(lambda: bt.eigenpairs(A, vectors, which="max"))
    assert "Hessians" not in layers
    assert_close(values, np.array([3, 2, 1]), 1e-5)


def test_eigenpairs_of_a_tensor_too_large_to_form(scheduler):
    vectors = orthonormal(60, 3)
    A = bt.from_factors([3, 2, 1], vectors, 8, lazy=True)
    values, found = bt.eigenpairs(A, vectors + 0.02 * normal((60, 3), seed=1), which="max", scheduler=scheduler)
    assert_close(values, np.array([3, 2, 1]))
    assert_close(np.abs(found.T @ vectors), np.eye(3), 1e-10)


@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("units", [np.ones(8), np.logspace(-3, 3, 8)], ids=["alike", "mixed"])
def test_eigenpairs_of_a_moment_are_those_of_the_formed_one(order, units):
    lazy = bt.moment((normal((12, 8)) + 1e6) * units, order, lazy=True)
    expected, starts = bt.eigenpairs(lazy.compute(), 3, seed=0)
    (values, _), layers = with_layers(lambda: bt.eigenpairs(lazy, starts * (1 + 1e-4 * normal(starts.shape))))
    assert "Hessians" in layers
    assert all(np.isclose(values, value, rtol=1e-8, atol=0).any() for value in expected)


@pytest.mark.parametrize(
    ("shape", "order", "lazy"),
    [((10**9 + 1, 1), 1, True), ((10**8, 100), 2, False), ((10**5, 10**7), 2, True), ((2, 10**12), 3, False)],
)
def test_from_factors_refuses_what_is_too_large_before_it_reads_it(shape, order, lazy):
    weights, vectors = np.broadcast_to(np.nan, shape[1]), np.broadcast_to(np.nan, shape)
    with pytest.raises(bt.TooLargeError):
        bt.from_factors(weights, vectors, order, lazy=lazy)
