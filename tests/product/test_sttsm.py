"""One table of cases for every method and kernel, against tensordot."""

import re

import numpy as np
import pytest
from helpers import METHODS, assert_close, normal, same_bits, sorted_twin, symmetric, times
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._product.methods import packed

# order, n, p, block size of A, block size of C
CASES = [
    (1, 7, 3, 2, 2),
    (1, 1, 1, None, None),
    (2, 1, 5, None, 2),
    (2, 9, 9, 4, None),
    (2, 130, 71, None, None),
    (3, 8, 8, 2, 2),
    (3, 7, 11, 3, 4),
    (3, 13, 1, 4, None),
    (3, 5, 4, 100, 100),
    (3, 6, 5, 1, 1),
    (3, 67, 101, 16, 8),
    (4, 9, 3, None, None),
    (4, 10, 10, 3, 5),
    (4, 23, 29, 8, 6),
    (5, 7, 6, 2, 4),
    (6, 5, 6, 2, 3),
    (8, 4, 3, 2, 2),
    (11, 2, 2, 1, None),
]


def check(dense, X, block_size, out_block_size, **options):
    C = bt.sttsm(bt.from_dense(dense, block_size), X, out_block_size, **options)
    result = C.to_dense()
    assert_close(result, times(dense, X))
    assert result.tobytes() == sorted_twin(result).tobytes()
    return C


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_equals_the_dense_product_and_is_exactly_symmetric(case, method, either_kernel):
    order, n, p, *block_sizes = case
    check(symmetric(order, n), normal((p, n)), *block_sizes, method=method)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("case", [(3, 37, 53, 8, 7), (4, 11, 26, 3, 16), (5, 6, 5, 4, 2)], ids=str)
def test_every_instruction_set(case, dtype, kernel):
    order, n, p, *block_sizes = case
    check(symmetric(order, n, dtype), normal((p, n), dtype), *block_sizes, method="packed")


@pytest.mark.parametrize(
    "case", [(3, 131, 19, 24, "D"), (2, 389, 203, 50, "f"), (2, 300, 130, 170, "d"), (2, 257, 9, 3, "d")], ids=str
)
def test_sums_that_the_kernel_takes_in_slices(case, kernel):
    order, n, p, block_size, dtype = case
    dense, X = symmetric(order, n, dtype), normal((p, n), dtype)
    C = check(dense, X, block_size, 32, method="packed")
    if kernel != "numpy":  # another block size cuts the sums elsewhere
        assert same_bits(C, check(dense, X, n, 32, method="packed"))


@given(st.data(), st.integers(1, 5), st.sampled_from(METHODS), st.sampled_from(["float32", "float64", "complex128"]))
def test_any_shape(either_kernel, data, order, method, dtype):
    sizes = st.integers(1, (60, 60, 30, 12, 7)[order - 1])
    n, p, block_size, out_block_size = (data.draw(sizes) for _ in range(4))
    check(symmetric(order, n, dtype), normal((p, n), dtype), block_size, out_block_size, method=method)


@pytest.mark.parametrize("entries", [1, 3000])
def test_packed_temporaries_in_many_chunks(entries, either_kernel, monkeypatch):
    monkeypatch.setattr(packed, "CHUNK_ENTRIES", entries)
    check(symmetric(4, 9), normal((37, 9)), 4, 5, method="packed")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", [(2, 300, 310, 16, 16), (3, 60, 70, 8, 8), (4, 26, 30, 4, 4)], ids=str)
@pytest.mark.slow
def test_the_least_memory_limit_that_is_offered(case, method, either_kernel):
    order, n, p, *block_sizes = case
    dense, X = symmetric(order, n), normal((p, n))
    with pytest.raises(ValueError, match="would do") as refusal:
        check(dense, X, *block_sizes, method=method, memory_limit=1000)
    check(dense, X, *block_sizes, method=method, memory_limit=re.search('limit="(.*?)"', str(refusal.value))[1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("of_x", ["int64", "float32", "float64", "complex64"])
@pytest.mark.parametrize("of_a", ["int32", "float32", "complex64", "complex128"])
def test_types_promote_without_conjugation(of_a, of_x, method):
    dense, X = (9 * symmetric(3, 6, np.promote_types(of_a, "f4"))).astype(of_a), normal((4, 6), of_x)
    stored = [np.float64 if array.dtype.kind == "i" else array.dtype for array in (dense, X)]
    assert check(dense, X, 4, 3, method=method).dtype == np.result_type(*stored)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", [(3, 96, 80), (4, 30, 33), (5, 16, 9)], ids=str)
@pytest.mark.slow
def test_every_scheduler_gives_the_same_bits(case, method, client):
    order, n, p = case
    A, X = bt.random(order, n, seed=1), normal((p, n))
    first = bt.sttsm(A, X, method=method, scheduler="sync")
    for options in ({"scheduler": "threads", "workers": 3}, {"scheduler": client}):
        assert same_bits(first, bt.sttsm(A, X, method=method, **options))
        assert same_bits(first, bt.sttsm(bt.random(order, n, seed=1, lazy=True), X, method=method).compute(**options))


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="long double is no wider than double here")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("spread", [0, 6])
@pytest.mark.parametrize("case", [(3, 48, 40, 8), (4, 16, 16, 4), (5, 10, 3, 4)], ids=str)
@pytest.mark.slow
def test_error_is_within_ten_times_the_dense_error(case, spread, method, either_kernel):
    order, n, p, block_size = case
    rng = np.random.default_rng(2)
    dense = sorted_twin(times(symmetric(order, n), np.diag(10.0 ** rng.uniform(-spread, spread, n))))
    X = normal((p, n)) * 10.0 ** rng.uniform(-spread, spread, (p, n))
    exact, size = times(dense.astype(np.longdouble), X.astype(np.longdouble)), times(abs(dense), abs(X))
    ours = bt.sttsm(bt.from_dense(dense, block_size), X, method=method).to_dense()
    assert (abs(ours - exact) / size).max() <= 10 * (abs(times(dense, X) - exact) / size).max()


@pytest.mark.parametrize("method", METHODS)
def test_inputs_of_any_memory_order_are_left_unchanged(method):
    dense, wide = np.asfortranarray(symmetric(3, 9)), normal((18, 5))
    before = dense.copy(), wide.copy()
    X = wide.T[::-1, ::2]
    assert_close(bt.sttsm(dense, X, method=method), times(dense, X))
    assert np.array_equal(dense, before[0]) and np.array_equal(wide, before[1])
    assert dense.flags.writeable and wide.flags.writeable


@pytest.mark.parametrize("name", ["naive", "scalar", "dense", "by_blocks", "partially_symmetric"])
@pytest.mark.parametrize("case", [(1, 4, 2), (3, 4, 5), (4, 3, 3)], ids=str)
def test_reference_algorithms(name, case):
    order, n, p = case
    dense, X = symmetric(order, n, "complex128"), normal((p, n))
    block_size = [2] * (name in ("by_blocks", "partially_symmetric"))
    assert_close(getattr(bt.reference, name)(dense, X, *block_size), times(dense, X))


@pytest.mark.parametrize(("symmetry", "method"), [(None, "packed"), (((0, 1), (2, 3)), "auto")])
def test_factored_is_another_name(symmetry, method):
    A, X = bt.random(4, 12, seed=0, symmetry=symmetry), normal((12, 12))
    assert same_bits(bt.sttsm(A, X, method="factored"), bt.sttsm(A, X, method=method))
    assert same_bits(bt.sttsm(A.lazy(), X, method="factored").compute(), bt.sttsm(A, X, method=method))
