import itertools
import math
import pickle

import numpy as np
import pytest
from helpers import assert_close, normal, sorted_twin, symmetric, unique_indices
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt

sizes = st.integers(1, 5).flatmap(
    lambda order: st.tuples(st.just(order), st.integers(1, (300, 60, 20, 10, 6)[order - 1]), st.integers(1, 12))
)
GROUPED = [
    ((5, 5, 7, 7), ((0, 1), (2, 3))),
    ((5, 7, 5, 7), ((0, 2), (1, 3))),
    ((3, 9, 9, 9), ((0,), (1, 2, 3))),
    ((6, 2, 6), ((0, 2), (1,))),
    ((4, 5, 6), ((0,), (1,), (2,))),
]


@given(sizes, st.sampled_from(["float32", "float64", "complex64", "complex128"]))
def test_dense_round_trip_stores_sorted_blocks_only(either_kernel, size, dtype):
    order, n, b = size
    dense = symmetric(order, n, dtype)
    A = bt.from_dense(dense, b)
    assert (A.shape, A.ndim, A.dtype, A.block_size) == (dense.shape, order, dense.dtype, min(b, n))
    assert np.array_equal(A.to_dense(), dense) and np.array_equal(np.asarray(A), dense)
    blocks = unique_indices(order, -(-n // b))
    assert A.n_blocks == len(blocks)
    assert A.nbytes == sum(dense[tuple(slice(i * b, i * b + b) for i in index)].nbytes for index in blocks)


@given(sizes, st.sampled_from(["lex", "colex"]))
def test_packed_orders(size, layout):
    order, n, b = size
    dense = symmetric(order, n)
    values = np.array([dense[index] for index in unique_indices(order, n, layout)])
    assert np.array_equal(bt.from_packed(values, order, layout, b).to_dense(), dense)
    assert np.array_equal(bt.from_dense(dense, b).to_packed(layout), values)


@given(sizes, st.integers(1, 12))
def test_reblock_and_arithmetic(size, other_block_size):
    order, n, b = size
    first, second = symmetric(order, n), symmetric(order, n, "complex128", seed=1)
    A, B = bt.from_dense(first, b), bt.from_dense(second, other_block_size)
    assert np.array_equal(A.reblock(other_block_size).to_dense(), first)
    assert_close(np.float64(2) * A - B / 4 + (-A) * 3j, 2 * first - second / 4 - 3j * first)
    assert_close(B.norm(), np.linalg.norm(second.ravel()))
    assert abs(B.inner(A) - (first * second).sum()) < 1e-13 * A.norm() * B.norm()
    assert abs(B.inner(B) - (second * second).sum()) < 1e-13 * B.norm() ** 2


def test_blocks_larger_than_a_batch(either_kernel):
    dense = symmetric(3, 90)
    A = bt.from_dense(dense, 50)
    assert np.array_equal(bt.from_packed(A.to_packed(), 3, block_size=70).reblock(45).to_dense(), dense)
    assert_close(A.norm(), np.linalg.norm(dense))


@pytest.mark.parametrize("block_size", [1, 2, 4, None])
@pytest.mark.parametrize(("shape", "groups"), [((7, 7, 7), ((0, 1, 2),)), *GROUPED])
def test_entries_and_blocks_in_any_index_order(shape, groups, block_size, either_kernel):
    dense = sorted_twin(normal(shape), groups)
    A = bt.from_dense(dense, block_size, symmetry=groups)
    b = A.block_size
    assert A.symmetry == groups and np.array_equal(A.to_dense(), dense)
    for index in np.ndindex(*(-(-n // b) for n in shape)):
        assert np.array_equal(A.block(index), dense[tuple(slice(i * b, i * b + b) for i in index)])
    for key in [(2, 1, 0), (-1, 0, -2), np.s_[1:, 1], np.s_[..., ::-2], tuple(np.indices(shape))]:
        assert np.array_equal(A[key], dense[key])
    assert np.array_equal(A.reblock(3).to_dense(), dense)
    assert np.array_equal(np.sort(A.to_packed()), np.unique(dense))
    assert_close(A.norm(), np.linalg.norm(dense))


@pytest.mark.parametrize("block_size", [1, 3, 7])
@pytest.mark.parametrize(("shape", "groups"), [((8,) * 4, ((0, 1, 2, 3),)), *GROUPED])
def test_symmetrize_averages(shape, groups, block_size):
    dense = expected = normal(shape)
    for group in groups:
        turned = (np.moveaxis(expected, group, axes) for axes in itertools.permutations(group))
        expected = sum(turned) / math.factorial(len(group))
    assert_close(bt.from_dense(dense, block_size, symmetry=groups, symmetrize=True), expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_from_function(lazy):
    def hilbert(i, j, k):
        return 1 / (1 + i + j + k)

    assert np.array_equal(bt.from_function(hilbert, 3, 11, 4, lazy=lazy), np.fromfunction(hilbert, (11,) * 3))
    assert bt.from_function(lambda i, j: i * j, 2, 3, lazy=lazy).dtype == np.float64
    assert bt.from_function(lambda i, j: 2j, 2, 3, lazy=lazy).to_packed().tolist() == [2j] * 6


def test_a_seed_gives_one_tensor_whatever_the_blocks():
    values = bt.random(3, 30, seed=5).to_packed()
    assert np.array_equal(values, bt.random(3, 30, 7, seed=5, lazy=True).to_packed())
    assert not np.isin(values, bt.random(3, 30, seed=6).to_packed()).any()
    assert abs(values.mean()) < 0.03 and abs(values.var() - 1 / 3) < 0.02 and len(set(values)) == len(values)


def test_a_tensor_cannot_be_changed_through_its_source_or_a_block():
    dense = symmetric(2, 4)
    A = bt.from_dense(dense, 10)
    before, dense[0, 0] = dense[0, 0], 99
    assert A[0, 0] == before
    for tensor in (A, pickle.loads(pickle.dumps(A))):
        with pytest.raises(ValueError, match="read-only"):
            tensor.block((0, 0))[0, 0] = 1


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_norm_does_not_leave_the_range(scale):
    dense = symmetric(3, 5)
    assert_close(bt.from_dense(dense * scale, 2).norm(), np.linalg.norm(dense) * scale)


def test_high_order_never_goes_dense():
    A = bt.from_function(lambda *index: 1.0, 20, 4, block_size=1)
    assert A.norm() == pytest.approx(4.0**10)
    assert bt.ttsv(A, np.ones(4)) == pytest.approx(4.0**20)


def test_repr_shows_the_saving():
    assert "1.8x less than dense" in repr(bt.random(2, 512, 64))
