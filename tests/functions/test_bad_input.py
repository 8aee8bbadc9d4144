import numpy as np
import pytest
from helpers import METHODS, normal, sorted_twin, symmetric
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt

A, X = bt.random(3, 6, 2, seed=0), normal((4, 6))
PAIRS = bt.random(4, 6, symmetry=((0, 1), (2, 3)))


def spoiled(array, value):
    array = np.array(array)
    array.flat[-1] = value
    return array


MISTAKES = {
    "unequal lengths": lambda: bt.from_dense(np.zeros((2, 3))),
    "empty shape": lambda: bt.from_dense(np.zeros((0, 0))),
    "order .* from 1": lambda: bt.from_dense(1.0),
    r"tensor\[2, 2\] is nan": lambda: bt.from_dense(spoiled(np.eye(3), np.nan)),
    r"tensor\[2, 2\] is inf": lambda: bt.from_dense(spoiled(np.eye(3), np.inf), symmetrize=True),
    "unsupported type": lambda: bt.from_dense([["a"]]),
    "rectangular": lambda: bt.from_dense([[1, 2], [3]]),
    "masked": lambda: bt.from_dense(np.ma.masked_equal(np.eye(2), 0)),
    "rtol must": lambda: bt.from_dense(np.eye(2), rtol=np.nan),
    "name each of the modes": lambda: bt.from_dense(np.eye(2), symmetry=((0,),)),
    "n = 3 has 10 unique entries and n = 4 has 20": lambda: bt.from_packed(np.ones(11), 3),
    r"values\[2\] is inf": lambda: bt.from_packed([1, 2, np.inf], 2),
    "layout must": lambda: bt.from_packed([1, 2, 3], 2, "rows"),
    "must be a vector": lambda: bt.from_packed(np.eye(3), 2),
    "f is not symmetric": lambda: bt.from_function(lambda i, j: i - 2 * j, 2, 9),
    r"f\(3, 3\) is nan": lambda: bt.from_function(lambda i, j: np.where(i * j == 9, np.nan, 1), 2, 4),
    "entry by entry": lambda: bt.from_function(lambda i, j: np.ones(7), 2, 4),
    "dimension must": lambda: bt.random(3, 0),
    "dtype must": lambda: bt.random(3, 2, dtype="real"),
    "seed must": lambda: bt.random(3, 2, seed=-1),
    r"would need .* \([\d,]+ bytes\)": lambda: bt.random(30, 1000),
    r"would need .*bytes\), more than any": lambda: bt.random(30, 1000, lazy=True),
    "dense array would need 8.8 TB": lambda: bt.random(20, 4, 1).to_dense(),
    "would need .* of memory": lambda: bt.sttsm(A, np.ones((100_000, 6))),
    "different shapes": lambda: A + bt.random(3, 5),
    "different symmetries": lambda: PAIRS - bt.random(4, 6),
    "by a number only": lambda: A * np.ones(6),
    "factor.* is nan": lambda: A * np.nan,
    "overflows float64": lambda: A * 1e308 * 1e308,
    "needs a fully symmetric": lambda: bt.sttsm(PAIRS, X, method="packed"),
    "one for each group": lambda: bt.sttsm(PAIRS, [X, X, X]),
    "mode must": lambda: bt.ttm(A, X, 3),
    "keep must": lambda: bt.ttsv(A, X[0], keep=4),
    "vector of length 6": lambda: bt.ttsv(A, X),
    "rank must": lambda: bt.tucker(A, 7),
    "real tensors": lambda: bt.eigenpairs(A * 1j),
    r"samples\[3, 5\] is nan": lambda: bt.moment(spoiled(X, np.nan), 3),
    "a row for each sample": lambda: bt.moment(np.ones((2, 2, 2)), 3),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("tensor", [A, A.lazy()], ids=["memory", "lazy"])
@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("transpose would fit", {"X": X.T}),
        ("needs 6 columns$", {"X": X[:, :5]}),
        ("use ttsv", {"X": X[0]}),
        ("empty shape", {"X": X[:0]}),
        (r"X\[3, 5\] is inf", {"X": spoiled(X, np.inf)}),
        *[("block_size must", {"block_size": size}) for size in (0, -1, 2.5, True, "4")],
        *[("memory_limit must", {"memory_limit": size}) for size in (0, "lots", "GB", -5, np.inf)],
        ("would do", {"memory_limit": 100}),
        ("method must", {"method": "fast"}),
        ("unknown scheduler", {"scheduler": "thread"}),
        ("workers must", {"workers": 0}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_sttsm_refuses_before_any_work(tensor, message, options):
    with bt.trace() as trace, pytest.raises(ValueError, match=message):
        bt.sttsm(tensor, **{"X": X} | options)
    assert not trace.records


@given(st.lists(st.integers(0, 49), min_size=3, max_size=3), st.sampled_from([1e-30, 1, 1e30]))
def test_one_wrong_entry_is_found_at_any_scale(index, scale):
    index, dense = (index[0], (index[0] + 1 + index[1] % 49) % 50, index[2]), symmetric(3, 50) * scale
    dense[index] += 1e-7 * scale
    with pytest.raises(ValueError, match="symmetrize=True") as refusal:
        bt.from_dense(dense)
    assert str(index) in str(refusal.value)
    assert bt.from_dense(dense, rtol=1e-6).shape == dense.shape


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_is_not_asymmetry(dtype):
    rounded = bt.reference.dense(symmetric(3, 20, dtype), normal((20, 20), dtype))
    assert not np.array_equal(rounded, sorted_twin(rounded))
    assert np.array_equal(bt.from_dense(rounded), sorted_twin(rounded))


@pytest.mark.parametrize("method", METHODS)
def test_overflow_is_an_error(method):
    with pytest.raises(ValueError, match="overflows float32"):
        bt.sttsm(bt.random(3, 6, dtype="float32"), (X * 1e20).astype("float32"), method=method)


@pytest.mark.parametrize("key", [(6, 0, 0), (0, 0, -7), (0, 0, 0, 0), (0.5, 0, 0)], ids=str)
def test_bad_indices(key):
    with pytest.raises(IndexError):
        A[key]
    with pytest.raises(IndexError):
        A.block(key)


def test_a_function_of_single_indices_is_told_that_it_gets_arrays():
    with pytest.raises(ValueError, match=r"numpy\.vectorize"):
        bt.from_function(max, 2, 3)


def coupling(i, j):
    return 0 if i == j else 1 / (1 + i + j)


@pytest.mark.parametrize("block_size", [1, 3, 7])
def test_vectorize_keeps_the_type_of_every_value(block_size):
    expected = [[coupling(i, j) for j in range(7)] for i in range(7)]
    assert np.array_equal(bt.from_function(np.vectorize(coupling), 2, 7, block_size), expected)
    with pytest.raises(ValueError, match="complex128"):
        bt.from_function(np.vectorize(lambda i, j: 1j * i * j or 0), 2, 7, block_size)


@pytest.mark.parametrize("n", [2, 3, 7, 40])
def test_a_hidden_vectorize_is_found_out(n):
    hidden = np.vectorize(coupling)
    with pytest.raises(ValueError, match="otypes"):
        bt.from_function(lambda i, j: 0.5 * hidden(i, j), 2, n)
    with pytest.raises(ValueError, match="otypes"):
        bt.from_function(lambda i: hidden(i, 0), 1, n)


def repeated(value, *shape):
    """A huge array that takes no memory."""
    return np.broadcast_to(value, shape)


PAST_A_LIMIT = {
    "a copy of the array": lambda: bt.random(2, 10**7, 1000, lazy=True) == repeated(1.0, 10**7, 10**7),
    "above the limit of 1,000,000,000": lambda: A.take(repeated(0, 10**9 + 1)),
    "pass fewer at a time": lambda: A[(repeated(0, 10**13),) * 3],
    "a dimension is above": lambda: bt.ttm(bt.random(1, 1, lazy=True), repeated(1.0, 10**9 + 1, 1), 0),
    "blocks along a mode": lambda: bt.random(1, 10**9, 10, lazy=True).take([0]),
    "in a block": lambda: bt.random(2, 10**6, 10**6, lazy=True).to_dask_array(),
}


@pytest.mark.parametrize("message", PAST_A_LIMIT)
def test_sizes_that_cannot_be_served_are_refused(message):
    with pytest.raises(bt.TooLargeError, match=message):
        PAST_A_LIMIT[message]()


def test_a_block_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("blocktensor._checks.free_memory", lambda: 50_000_000)
    with pytest.raises(bt.TooLargeError, match="one block of"):
        bt.random(2, 3000, 3000, lazy=True).to_dask_array()[0, 0].compute(scheduler="sync")


SQUARE = np.eye(6)
USES_OF_PACKED_ENTRIES = {
    "sttsm": lambda packed: bt.sttsm(packed, X),
    "sttsm with a list": lambda packed: bt.sttsm(packed, [X] * 4),
    "sttsm with a dict": lambda packed: bt.sttsm(packed, {(0, 1): X, (2, 3): X}),
    "ttm": lambda packed: bt.ttm(packed, X, 0),
    "sttsm_but_one": lambda packed: bt.sttsm_but_one(packed, X),
    "ttsv": lambda packed: bt.ttsv(packed, X[0]),
    "contract with a vector": lambda packed: bt.contract(packed, X[0]),
    "contract with a matrix": lambda packed: bt.contract(packed, SQUARE),
    "evaluate": lambda packed: bt.evaluate(packed, X),
}


@pytest.mark.parametrize("use", USES_OF_PACKED_ENTRIES)
@pytest.mark.parametrize("layout", ["s4", "s8"])
def test_packed_entries_in_place_of_a_tensor_are_sent_to_from_packed(use, layout):
    with pytest.raises(ValueError, match="from_packed"):
        USES_OF_PACKED_ENTRIES[use](bt.random(4, 6, seed=0).to_packed(layout))


@pytest.mark.parametrize("decompose", [bt.tucker, bt.cp, bt.eigenpairs])
def test_a_decomposition_of_packed_entries_names_from_packed(decompose):
    with pytest.raises(ValueError, match="from_packed"):
        decompose(A.to_packed(), 2)


@pytest.mark.parametrize("tensor", [A, np.eye(3), np.eye(11)])
def test_other_tensors_are_not_sent_to_from_packed(tensor):
    with pytest.raises(ValueError, match=r"X needs \d+ columns$"):
        bt.sttsm(tensor, np.eye(5))
