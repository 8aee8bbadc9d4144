"""What users of NumPy, pandas and Dask expect of a tensor."""

import copy
import math
import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from helpers import assert_close, normal, sorted_twin, symmetric, with_peak
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._algebra import selecting
from blocktensor._tensors import dense_warning

GROUPS = ((0, 2), (1,))
DENSE = sorted_twin(normal((7, 4, 7), "complex128"), GROUPS)
A, R = bt.from_dense(DENSE, 3, symmetry=GROUPS), bt.random(3, 7, 3, seed=0)


@pytest.fixture(params=["memory", "lazy"])
def kind(request):
    with dask.config.set(scheduler="sync"):
        yield bt.BlockTensor.lazy if request.param == "lazy" else lambda tensor: tensor


def now(value):
    return value.compute() if dask.is_dask_collection(value) else value


@pytest.mark.parametrize(
    "call",
    [
        lambda T: T.copy(),
        lambda T: T.astype("complex64"),
        lambda T: T.real.astype(np.float32).imag,
        lambda T: T.conj(),
        lambda T: T.real.conj(),
        lambda T: T.imag,
        abs,
        lambda T: T * T.conj() - DENSE * T,
    ],
)
def test_entry_by_entry_as_in_numpy(kind, call):
    found, expected = call(kind(A)), call(DENSE)
    assert type(found) is type(kind(A))
    assert (found.dtype, found.size, found.symmetry) == (expected.dtype, expected.size, GROUPS)
    assert_close(found, expected)
    assert np.array_equal(found.to_dense(), sorted_twin(found.to_dense(), GROUPS))


def test_a_copy_has_memory_of_its_own():
    assert not np.shares_memory(A.copy().block((0, 0, 0)), A.block((0, 0, 0)))


@pytest.mark.parametrize("tensor", [A, R, R.astype("float32")], ids=["complex", "real", "single"])
def test_sums_and_extremes(kind, tensor):
    T, dense = kind(tensor), tensor.to_dense()
    assert (now(T.min()), now(T.max())) == (dense.min(), dense.max())
    assert now(T.sum()) == pytest.approx(dense.sum(dtype=complex))
    for function in (np.sum, np.mean, np.min, np.amax, np.nanmax, np.linalg.norm, np.linalg.vector_norm, np.size):
        assert type(function(T)) is type(function(dense))
        assert function(T) == pytest.approx(function(dense), rel=1e-4)


def test_map(kind):
    T, dense = kind(R), R.to_dense()
    assert_close(T.map(np.exp), np.exp(dense))
    assert_close(T.map(lambda x: np.exp(1j * x)), np.exp(1j * dense))
    assert_close(T.map(np.emath.sqrt, dtype=complex), np.emath.sqrt(dense))
    assert T.map(lambda x: x > 0) == (dense > 0)
    assert T.map(np.vectorize(lambda x: 0 if x < 0.5 else x)) == np.where(dense < 0.5, 0, dense)
    assert T.map(lambda x: np.negative(x, out=x)) == -dense
    assert dense == T


MISTAKES = {
    "would drop the imaginary": lambda T: (T * 1j).astype(float),
    "dtype must be one of": lambda T: T.astype(int),
    "overflows float32": lambda T: (T * 1e300).astype("float32"),
    r"f\(-0.\d+\) is nan": lambda T: T.map(np.log),
    r"numpy\.vectorize": lambda T: T.map(math.exp),
    "alone and": lambda T: T.map(lambda x: x - x.mean()),
    "must work entry by entry": lambda T: T.map(np.sum),
    'dtype="complex128"': lambda T: T.map(np.emath.sqrt, dtype=float),
    "must be a function": lambda T: T.map("exp"),
    "different shapes": lambda T: T * A,
    "not symmetric": lambda T: T * normal(T.shape),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(kind, message):
    with pytest.raises(ValueError, match=message):
        now(MISTAKES[message](kind(R)))


def test_numpy_stays_on_the_blocks(kind):
    T = kind(bt.random(8, 8, 2, seed=0))
    calls = [np.size, np.sum, np.max, np.linalg.norm, lambda T: np.min(T, axis=None, keepdims=False)]
    calls += [lambda T: np.allclose(T, T), lambda T: np.allclose(0, T), lambda T: np.array_equal(T, T), np.shape]
    assert with_peak(lambda: [call(T) for call in calls])[1] < T.size * 8 / 10


@pytest.mark.parametrize(
    "call",
    [
        lambda T: np.sum(T, axis=0),
        lambda T: np.sum(T, keepdims=True),
        lambda T: np.max(T, 1),
        lambda T: np.linalg.norm(T, axis=2),
        lambda T: np.take(T, [1, 0]),
        lambda T: np.concatenate([T, T]),
        lambda T: np.isclose(T, T),
        lambda T: np.tensordot(da.ones(7), T, 1).compute(),
        *(np.real, np.imag, np.conj, np.abs, np.copy, np.trace, np.diagonal, np.exp),
    ],
)
def test_numpy_still_gives_arrays(kind, call):
    found = call(kind(A))
    assert type(found) is np.ndarray
    assert np.array_equal(found, call(DENSE))


def test_the_spectral_norm_is_not_taken_for_the_frobenius_norm():
    assert np.linalg.norm(bt.from_dense(np.diag([3, 4])), 2) == pytest.approx(4)


def test_allclose_keeps_the_order_of_its_arguments(kind):
    one, dense = kind(bt.from_dense(np.ones((3, 3)))), np.full((3, 3), 3.0)
    for three in (3, dense, bt.from_dense(dense, 1), bt.from_dense(dense, symmetry=((0,), (1,))), dense[0]):
        assert np.allclose(one, three, rtol=0.7) is True
        assert np.allclose(three, one, rtol=0.7) is False


def test_equality(kind):
    single = R.astype("float32")
    T, dense = kind(single), single.to_dense()
    same = [copy.deepcopy(single), single.reblock(2), single.astype(complex)]
    same.append(bt.from_dense(dense, symmetry=((0, 2), (1,))))
    assert len({single, *same}) == 1
    for other in (*same, same[1].lazy(), dense, dense.tolist()):
        assert other == T and not other != T and np.array_equal(T, other)  # noqa: SIM202
    changed = dense.copy()
    changed[6, 5, 0] += 1
    for other in (R, changed, bt.from_dense(changed, symmetry=((0,), (1,), (2,))), A, dense[0], None, "A", 0):
        assert other != T and not other == T and not np.array_equal(T, other)  # noqa: SIM201
    assert [None, R, T].index(T) == 2


def test_lazy_tensors_are_compared_and_hashed_without_computing():
    with Callback(pretask=lambda *_: pytest.fail("a task ran")), bt.trace() as trace:
        first, second = R.lazy(), 1 * R.lazy()
        assert {first: 1, second: 2}[second] == 2
        verdict = first == second
    assert not trace.records
    assert verdict.compute() is True


def test_pandas_and_dask_see_the_entries(kind):
    vector, matrix = normal(5), symmetric(2, 5)
    assert pd.Series(kind(bt.from_dense(vector))).tolist() == vector.tolist()
    assert pd.DataFrame(kind(bt.from_dense(matrix))).equals(pd.DataFrame(matrix))
    assert np.array_equal(da.asarray(kind(A)).compute(), DENSE)


@pytest.mark.filterwarnings("ignore:.*already a Dask collection")
def test_dask_from_array(kind):
    assert np.array_equal(da.from_array(kind(A), chunks=4).compute(), DENSE)


def test_a_tensor_serves_as_a_matrix(kind):
    assert_close(bt.sttsm(R, kind(bt.from_dense(np.eye(7)))), R)


@pytest.mark.parametrize("chunks", [None, 4, (2, -1, 5), "auto"])
def test_to_dask_array(kind, chunks):
    array = (2 * kind(A)).to_dask_array(chunks)
    assert array.dtype == A.dtype and np.array_equal(array.compute(), 2 * DENSE)


def test_a_dask_array_on_a_cluster(client):
    kept = bt.sttsm(R.lazy(), np.eye(7)).persist(scheduler=client)
    assert_close(kept.to_dask_array(4).sum(axis=1).compute(scheduler=client), R.to_dense().sum(axis=1))


def test_a_corner_of_a_huge_dask_array_is_quick():
    huge = bt.from_function(lambda i, j, k: i + j + k, 3, 1500, 50, lazy=True)
    assert huge.to_dask_array(150)[1000, 3, :2].compute().tolist() == [1003, 1004]


BOUNDS = st.none() | st.integers(-32, 32)
ITEMS = st.integers(-30, 29) | st.builds(slice, BOUNDS, BOUNDS, st.sampled_from([None, 1, 2, 17, -1, -3]))
CUBE = symmetric(3, 30)


@given(st.lists(ITEMS, max_size=3).map(tuple), st.sampled_from([3, 13, 30]))
def test_slices(kind, monkeypatch, key, block_size):
    monkeypatch.setattr(selecting, "SHARD_BYTES", 40_000)
    found = now(kind(bt.from_dense(CUBE, block_size))[key])
    assert type(found) is type(CUBE[key]) and np.array_equal(found, CUBE[key])


@pytest.mark.parametrize("count", [0, 700])
def test_index_arrays(kind, monkeypatch, count):
    monkeypatch.setattr(selecting, "SHARD_BYTES", 40_000)
    i, j = np.random.default_rng(0).integers(-30, 30, size=(2, count))
    key = (i, j, np.array([[0], [29]]))
    assert np.array_equal(now(kind(bt.from_dense(CUBE, 7))[key]), CUBE[key])


@pytest.mark.parametrize("block_size", [2, None])
def test_a_slice_costs_about_its_own_size(block_size):
    T = bt.random(4, 60, block_size, seed=0)
    part, cost = with_peak(lambda: T[3])
    assert cost < 2 * part.nbytes


def test_lazy_arithmetic_keeps_its_arguments_as_they_were():
    L, factor, dense = R.lazy(), np.array(2.0), R.to_dense()
    results = [L * factor, L / factor, L + dense, L * dense]
    expected = [R * 2, R / 2, R + R, R * R]
    verdict = dense == L
    factor *= 5
    dense[...] = 0
    assert [result.compute() for result in results] == expected and verdict


def test_different_arithmetic_has_different_names():
    L, Z = R.astype("float32").lazy(), A.lazy()
    factors = [
        1.0004,
        1.0001,
        np.array(1 + 1e-12),
        np.array(1 + 2e-12),
        np.float32(1.0004),
        np.float64(1.0004),
        -0.0,
        0,
    ]
    with np.printoptions(precision=3):
        results = [*(L * factor for factor in factors), L / 1.0004, L + L, L * L, L - L, L.astype(float), abs(L)]
    results += [Z.real, Z.imag, Z.conj(), abs(Z), *(L.map(lambda x, k=k: x + k) for k in range(2))]
    results += [L.take([0, 1]), L.take([1, 0]), L.take([0, 2]), Z.trace(0, 2), L.trace(), L.reblock(2), L.reblock(4)]
    assert len({result.name for result in results}) == len(results)
    values = [L.min(), L.max(), L.sum(), L.norm(), L[0], L[:1], L[:, 0], L.diagonal(), L == L, L != L]
    assert len({value.key for value in values}) == len(values)
    assert (L * np.array(2.0)).name == (L * np.array(2.0)).name


def test_lazy_tensors_of_different_block_sizes(scheduler):
    first, second = bt.random(3, 11, 4, seed=1, lazy=True), bt.sttsm(R.lazy(), normal((11, 7)), 3)
    assert second.reblock(5).block_size == 5 and second.reblock(5).compute(scheduler=scheduler) == second.compute()
    assert (first + second).compute(scheduler=scheduler) == first.compute() + second.compute()
    assert first.inner(second).compute(scheduler=scheduler) == pytest.approx(
        np.sum(first.to_dense() * second.to_dense())
    )


def test_the_written_order_of_groups_is_carried():
    written = ((2, 3), (0, 1))
    T = bt.random(4, 3, symmetry=(iter(group) for group in written))
    made = [T, 2 * T, T.reblock(2), T.copy(), pickle.loads(pickle.dumps(T)), (T.lazy() + T).persist().compute()]
    assert {tensor._written for tensor in (*made, *dask.compute(T.lazy()))} == {written}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_map_accepts_values_that_underflow(kind, dtype):
    distances = bt.from_function(lambda i, j: 200.0 + i + j, 2, 300)
    found = kind(distances).map(lambda x: np.exp(-x), dtype=dtype)
    assert found == np.exp(-distances.to_dense()).astype(dtype)
    with pytest.raises(ValueError, match="entry by entry"):
        now(kind(distances).map(lambda x: 1e-60 * x / x.max(), dtype=dtype))


GOES_DENSE = {
    r"subtract .* A\.map": lambda T: T - np.float64(2),
    r"power .* A\.map": lambda T: T ** np.int64(2),
    r"greater .* A\.map": lambda T: np.greater(T, 0),
    r"exp .* A\.map": np.exp,
    r"reduce .* A\.to_dask_array": np.add.reduce,
    r"sum .* A\.to_dask_array": lambda T: np.sum(T, axis=0),
    r"trace .* A\.trace": np.trace,
    r"tensordot .* contract": lambda T: np.tensordot(T, T, 1),
    r"flip .* A\.take": np.flip,
    r"astype .* A\.astype": lambda T: np.astype(T, "float32"),
    "argmax": np.argmax,
    "add": lambda T: np.add(T, np.ma.masked_less(np.arange(7), 2)),
}


@pytest.mark.parametrize("message", GOES_DENSE)
def test_a_large_dense_array_is_warned_of_once(kind, monkeypatch, message):
    monkeypatch.setattr(dense_warning, "LARGE_BYTES", R.size * 8 - 1)
    with pytest.warns(RuntimeWarning, match=message) as said:
        found = GOES_DENSE[message](kind(R))
    expected = GOES_DENSE[message](R.to_dense())
    assert [warning.filename for warning in said] == [__file__]
    assert type(found) is type(expected) and np.array_equal(found, expected)


@pytest.mark.filterwarnings("error")
def test_no_warning_for_a_dense_array_that_is_small_or_asked_for(kind, monkeypatch):
    T = kind(R)
    assert np.array_equal(np.exp(T), np.exp(R.to_dense()))
    monkeypatch.setattr(dense_warning, "LARGE_BYTES", 0)
    assert np.array_equal(np.asarray(T), T.to_dense())
    assert np.shape(T) == R.shape and np.allclose(T, np.ones(R.shape) * T) and np.sum(T) == pytest.approx(R.sum())
