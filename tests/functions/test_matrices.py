"""The ways to hand matrices to a product."""

import numpy as np
import pytest
from helpers import assert_close, normal, same_bits, sorted_twin, times

import blocktensor as bt

WRITTEN = ((2, 1), (0,))
DENSE, X, Y = sorted_twin(normal((3, 3, 3)), ((1, 2),)), normal((3, 3), seed=1), normal((3, 3), seed=2)


@pytest.mark.parametrize(
    "use", [lambda A: A, lambda A: A.lazy(), lambda A: 1 * A.reblock(2), lambda A: bt.sttsm(A, np.eye(3))]
)
def test_a_list_follows_the_sorted_groups_and_warns_if_they_were_written_otherwise(use):
    with pytest.warns(UserWarning, match=r"sorted order, \(\(0,\), \(1, 2\)\)") as caught:
        C = bt.sttsm(use(bt.from_dense(DENSE, symmetry=iter(WRITTEN))), [X, Y])
    assert caught[0].filename == __file__
    assert_close(C, times(DENSE, {0: X, 1: Y, 2: Y}))


@pytest.mark.filterwarnings("error")
def test_a_dict_or_a_sorted_symmetry_needs_no_warning():
    A, expected = bt.from_dense(DENSE, symmetry=WRITTEN), times(DENSE, {0: Y, 1: X, 2: X})
    assert_close(bt.sttsm(A, {(1, 2): X, (0,): Y}), expected)
    assert_close(bt.sttsm(A.lazy(), {0: Y.tolist(), (2, 1): X}), expected)
    assert_close(bt.sttsm(bt.from_dense(DENSE, symmetry=((0,), (2, 1))), (Y.tolist(), X)), expected)


@pytest.mark.parametrize("keys", [[], [0, (1, 2), (2, 1)], ["a", 0], [3], [2, -1], [()]])
def test_a_dict_must_name_modes_once(keys):
    with pytest.raises(ValueError, match=r"one for each group of symmetry \(\(0,\), \(1, 2\)\)"):
        bt.sttsm(bt.from_dense(DENSE, symmetry=WRITTEN), dict.fromkeys(keys, X))


@pytest.mark.parametrize("method", ["auto", "packed"])
def test_an_unaligned_or_byte_swapped_matrix(method):
    A = bt.random(3, 3, seed=0)
    for odd in (np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(3, 3), X.astype(X.dtype.newbyteorder())):
        assert same_bits(bt.sttsm(A, odd, method=method), bt.sttsm(A, X, method=method))


def test_a_lazy_product_is_named_by_its_matrices_and_keeps_them():
    A, own = bt.from_dense(DENSE, symmetry=sorted(WRITTEN)).lazy(), X.copy()
    products = [bt.sttsm(A, given) for given in (own, own.T, [own, Y], [Y, own], own + 1e-15)]
    assert len({C.name for C in products}) == len(products)
    assert bt.sttsm(A, [X, X]).name == products[0].name
    own[...] = 0
    assert_close(products[0], times(DENSE, X))
