import numpy as np
import pytest
from helpers import assert_close, normal, sorted_twin, symmetric, times
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt


@st.composite
def grouped(draw):
    labels = draw(st.lists(st.integers(0, 2), min_size=1, max_size=5))
    groups = tuple(sorted(tuple(k for k, own in enumerate(labels) if own == label) for label in set(labels)))
    lengths = [draw(st.integers(1, 7)) for _ in range(3)]
    dense = sorted_twin(normal([lengths[label] for label in labels]), groups)
    return dense, bt.from_dense(dense, draw(st.integers(1, 5)), symmetry=groups)


def check(C, expected):
    dense = C.to_dense()
    assert_close(dense, expected)
    assert np.array_equal(dense, sorted_twin(dense, C.symmetry))


@given(grouped(), st.data())
def test_sttsm_with_a_matrix_for_each_group(tensors, data):
    dense, A = tensors
    xs = [normal((data.draw(st.integers(1, 8)), dense.shape[group[0]]), seed=group[0]) for group in A.symmetry]
    C = bt.sttsm(A, xs, data.draw(st.none() | st.integers(1, 5)))
    assert C.symmetry == A.symmetry
    check(C, times(dense, {mode: x for x, group in zip(xs, A.symmetry, strict=True) for mode in group}))


@given(grouped(), st.data())
def test_ttm_keeps_the_symmetry_that_remains(tensors, data):
    dense, A = tensors
    mode = data.draw(st.integers(0, dense.ndim - 1))
    X = normal((data.draw(st.integers(1, 8)), dense.shape[mode]))
    C = bt.ttm(A, X, mode)
    remaining = {tuple(k for k in group if k != mode) for group in A.symmetry} - {()}
    assert set(C.symmetry) == remaining | {(mode,)}
    check(C, times(dense, {mode: X}))


@given(st.integers(1, 5), st.integers(1, 7), st.integers(1, 8), st.integers(1, 4), st.booleans())
def test_all_modes_but_one(order, n, p, block_size, lazy):
    dense, X = symmetric(order, n), normal((p, n))
    A = bt.from_dense(dense, block_size)
    C = bt.sttsm_but_one(A.lazy() if lazy else A, X)
    assert C.symmetry == (((0,), tuple(range(1, order))) if order > 1 else ((0,),))
    check(C, times(dense, dict.fromkeys(range(1, order), X)))


@pytest.mark.parametrize("keep", range(5))
@pytest.mark.parametrize("lazy", [False, True])
def test_ttsv(keep, lazy):
    dense, x = symmetric(4, 7), normal(7, "complex128")
    A = bt.from_dense(dense, 3)
    result = bt.ttsv(A.lazy() if lazy else A, x, keep)
    for _ in range(4 - keep):
        dense = dense @ x
    assert_close(result.compute() if lazy else result, dense)


def test_on_every_scheduler_within_a_limit(scheduler):
    dense, X = symmetric(4, 24), normal((20, 24))
    A, options = bt.from_dense(dense, 4), {"scheduler": scheduler, "memory_limit": "6MB"}
    check(bt.ttm(A, X, -2, **options), times(dense, {2: X}))
    check(bt.sttsm_but_one(A, X, **options), times(dense, dict.fromkeys((1, 2, 3), X)))
    check(bt.sttsm(bt.from_dense(dense, 4, symmetry=((0, 1), (2, 3))), X, **options), times(dense, X))


def test_two_electron_integrals_against_pyscf():
    pyscf = pytest.importorskip("pyscf")
    water = pyscf.gto.M(atom="O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469", basis="6-31g", verbose=0)
    integrals, orbitals = water.intor("int2e"), pyscf.scf.RHF(water).run().mo_coeff
    expected = pyscf.ao2mo.restore(1, pyscf.ao2mo.full(water, orbitals), water.nao)
    check(bt.sttsm(bt.from_dense(integrals, symmetry=((0, 1), (2, 3))), orbitals.T), expected)
    with pytest.raises(ValueError, match=r"symmetry=\(\(0, 1\), \(2, 3\)\)"):
        bt.sttsm(integrals, orbitals.T)
