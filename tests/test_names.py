"""Different inputs, different keys."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
