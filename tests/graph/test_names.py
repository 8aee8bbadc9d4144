"""Different inputs, different keys."""

import functools

import dask
import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._names import token
from blocktensor._storage.layout import Layout

SQUARE = np.arange(4.0).reshape(2, 2)


def test_look_alikes_get_different_names():
    long = np.zeros(5000)
    parts = [
        *(1, 1.0, True, 1 + 0j, "1", b"1", np.float32(1), np.float64(1), np.array(1.0), np.ones(1), 0.0, -0.0, None),
        *(SQUARE, SQUARE.T, SQUARE.ravel(), SQUARE.view(np.int64), SQUARE.view(">f8"), SQUARE + 1e-15),
        *(long, np.where(np.arange(5000) == 2500, 1, long), 10**5000, 10**5000 + 1),
        *((1, 2), [1, 2], ((1,), 2), (1, (2,)), (0x12,), {1: 2}, {1, 2}, ("a", "b"), ("ab",), slice(1, 2), range(1, 2)),
        *(np.add, np.subtract, np.real, functools.partial(np.add, 1), functools.partial(np.add, 2)),
        *(np.dtype("f4"), np.dtype("f8"), Layout.of((4, 4), None, 2), Layout.of((4, 4), ((0,), (1,)), 2)),
    ]
    with np.printoptions(precision=1, legacy="1.25"):
        for wrap in (lambda part: part, lambda part: ("scale", [{"by": part}])):
            assert len({token(wrap(part)) for part in parts}) == len(parts)


def test_equal_arrays_get_one_name_however_they_lie_in_memory():
    array = np.arange(300_000.0).reshape(500, 600)
    assert token(array) == token(np.asfortranarray(array)) == token(np.repeat(array, 2, axis=1)[:, ::2])


@pytest.mark.parametrize(
    "part", [object(), lambda: 0, np.ma.masked_equal([1], 1), np.array([None]), np.frompyfunc(abs, 1, 1)]
)
def test_what_has_hidden_state_is_refused(part):
    with pytest.raises(TypeError, match="cannot be named"):
        token([part])


NESTED = st.recursive(st.integers(0, 17) | st.text("1;<'", max_size=2), lambda inner: st.lists(inner, max_size=3))


@given(st.lists(NESTED, min_size=8, max_size=8))
def test_nested_parts_share_a_name_only_if_equal(parts):
    assert len(set(map(token, parts))) == len(set(map(repr, parts)))


A = bt.random(3, 4, 2, seed=0)
FROM_NUMBERS = {
    "factor": lambda T, v: T * v[1, 2, ...],
    "divisor": lambda T, v: T / v[1, 2],
    "X": bt.sttsm,
    "ttm": lambda T, v: bt.ttm(T, v, 1),
    "ttsv": lambda T, v: bt.ttsv(T, v[1], keep=1),
    "points": lambda T, v: bt.evaluate(T, v),
    "outer": lambda T, v: bt.outer(T, v[1]),
    "contract": lambda T, v: bt.contract(T, v[1]),
    "samples": lambda T, v: bt.moment(v, 2, lazy=T is not A),
    "cumulant": lambda T, v: bt.cumulant(v, 4, lazy=T is not A),
}
FROM_INDICES = {
    "take": lambda T, i: T.take(i),
    "entries": lambda T, i: T[i, 0, i],
    "entry": lambda T, i: T[i[0, ...], 1, 2],
    "slice": lambda T, i: T[i[0] :, 1],
}


def check_keys(make, first, second):
    """Both keep the value that they were built for, in one graph, whatever becomes of the arrays."""
    with np.printoptions(precision=1, threshold=1, edgeitems=0):
        expected, lazy = ([make(T, given) for given in (first, second)] for T in (A, A.lazy()))
    assert set(dask.core.flatten(lazy[0].__dask_keys__())).isdisjoint(dask.core.flatten(lazy[1].__dask_keys__()))
    first[...] = second[...] = 1
    for got, right in zip(dask.compute(*lazy, scheduler="sync"), expected, strict=True):
        assert_close(got, right)


@pytest.mark.parametrize("use", FROM_NUMBERS)
@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from(["one bit", "a little", "transposed"]))
def test_different_numbers_give_different_keys(use, seed, change):
    first = np.random.default_rng(seed).uniform(1, 2, (4, 4))
    second = first.T if change == "transposed" else first.copy()
    if change != "transposed":
        second[1, 2] += np.spacing(first[1, 2]) if change == "one bit" else 1e-9
    check_keys(FROM_NUMBERS[use], first, second)


@pytest.mark.parametrize("use", FROM_INDICES)
@settings(max_examples=4)
@given(st.permutations(range(4)))
def test_different_indices_give_different_keys(use, order):
    check_keys(FROM_INDICES[use], np.array(order), np.roll(order, 1))
