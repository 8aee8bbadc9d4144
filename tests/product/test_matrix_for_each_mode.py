"""Each mode may get a matrix of its own, or none."""

import itertools

import numpy as np
import pytest
from helpers import assert_close, normal, same_bits, times, with_peak
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._product.methods import small

PAIRS = ((0, 1), (2, 3))
SYMMETRIES = [((0, 1),), ((0, 1, 2),), ((0,), (1, 2)), ((0, 1, 2, 3),), PAIRS, ((0, 2), (1, 3)), ((0, 1, 2), (3, 4))]


@st.composite
def products(draw):
    """A tensor, and for some modes one of three matrices, which are equal but never the same array."""
    groups, n = draw(st.sampled_from(SYMMETRIES)), draw(st.integers(2, 6))
    order, dtype = sum(map(len, groups)), draw(st.sampled_from(["float64", "complex128"]))
    A = bt.random(order, n, draw(st.integers(1, 4)), seed=0, symmetry=groups, lazy=True)
    choices = [normal((draw(st.integers(1, 7)), n), dtype, seed) for seed in range(3)]
    picks = draw(st.dictionaries(st.integers(0, order - 1), st.integers(0, 2), min_size=1))
    return A, {mode: choices[k].copy() for mode, k in picks.items()}, picks


@given(products(), st.sampled_from(["small", "auto", "panels"]), st.booleans(), st.booleans())
def test_against_einsum(product, way, lazy, verify):
    A, matrices, picks = product
    with pytest.MonkeyPatch.context() as patch:
        if way == "auto":
            patch.setattr(small, "chosen", lambda *_: None)
        C = bt.sttsm(
            A if lazy else A.compute(), matrices, method="panels" if way == "panels" else "auto", verify=verify
        )
        assert_close(C.to_dense(), times(A.to_dense(), matrices))
    for first, second in itertools.combinations(range(A.ndim), 2):
        were_symmetric = any({first, second} <= set(group) for group in A.symmetry)
        are_symmetric = any({first, second} <= set(group) for group in C.symmetry)
        assert are_symmetric == (were_symmetric and picks.get(first) == picks.get(second))


def test_a_list_as_long_as_the_order_and_its_special_cases():
    A, X, Y = bt.random(4, 7, seed=0), normal((2, 7)), normal((5, 7), seed=1)
    assert_close(bt.sttsm(A, [X, Y, X, Y]), times(A.to_dense(), dict(enumerate([X, Y, X, Y]))))
    assert same_bits(bt.sttsm(A, [X.tolist()] * 4), bt.sttsm(A, X))
    assert same_bits(bt.sttsm(A, {-2: X}), bt.ttm(A, X, 2))
    assert same_bits(bt.sttsm(A, {(1, 2, 3): X}), bt.sttsm_but_one(A, X))
    assert bt.sttsm(A, {0: X}, block_size=2).block_size == bt.sttsm(A, [X, Y, Y, Y], block_size=2).block_size == 2
    with pytest.raises(ValueError, match=r"lists 3 matrices.*one for each mode"):
        bt.sttsm(A, [X] * 3)


@pytest.mark.parametrize("thin", range(4))
def test_the_thinnest_matrix_goes_first(thin):
    A = bt.random(4, 30, seed=0, symmetry=[[0], [1], [2], [3]]).lazy()
    C = bt.sttsm(A, [normal((2 if mode == thin else 30, 30), seed=mode) for mode in range(4)])
    assert C.plan(scheduler="sync").flops == 4 * (2 * 2 * 30**4)


def test_verify_notices_matrices_in_the_wrong_modes(monkeypatch):
    A, multiply = bt.random(3, 6, seed=0), small.multiply
    monkeypatch.setattr(small, "multiply", lambda problem, data, xs: multiply(problem, data, xs[::-1]))
    for matrices in [normal((4, 6), seed=k) for k in range(3)], {0: normal((6, 6)), 2: normal((6, 6), seed=1)}:
        with pytest.raises(ValueError, match="failed verification"):
            bt.sttsm(A, matrices, verify=True)


ERI = bt.from_packed(normal(1176 * 1177 // 2), 4, "s8", block_size=6, lazy=True)
OCCUPIED, VIRTUAL = normal((5, 48), seed=1), normal((11, 48), "complex128", seed=2)


@pytest.mark.parametrize("workers", [1, 3, 16])
@pytest.mark.parametrize("matrices", [[OCCUPIED, VIRTUAL] * 2, VIRTUAL.real])
def test_integrals_slab_by_slab(matrices, workers):
    if bt.kernel() == "numpy":
        pytest.skip("only the C kernel takes A slab by slab")
    C = bt.sttsm(ERI, matrices, memory_limit="20MB", workers=workers)
    assert "a slab at a time" in repr(C.plan())
    with bt.trace() as trace:
        found = C.compute()
    assert_close(found, bt.sttsm(ERI.compute(), matrices).to_dense())
    assert C.plan().flops == sum(record.flops for record in trace.records)


@pytest.mark.slow
def test_on_a_cluster_from_packed_values_and_from_its_own_blocks(client):
    matrices = [OCCUPIED, VIRTUAL] * 2
    expected = times(ERI.to_dense(), dict(enumerate(matrices)))
    for source in ERI, ERI.persist(scheduler=client):
        assert_close(bt.sttsm(source, matrices, verify=True).to_dense(scheduler=client), expected)


def test_the_plan_of_a_lazy_product_is_the_one_that_runs():
    C = bt.sttsm(ERI, [OCCUPIED, VIRTUAL.real] * 2)
    plan = C.plan(workers=2, memory_limit="20MB")
    with bt.trace() as trace:
        found, peak = with_peak(lambda: C.compute(workers=2, memory_limit="20MB"))
    assert plan.flops == sum(record.flops for record in trace.records)
    assert peak - found.nbytes <= plan.peak_memory <= 20e6
    with pytest.raises(ValueError, match="only the lazy result of sttsm"):
        ERI.plan()


@pytest.mark.parametrize(("n", "occupied"), [(80, 10), (114, 21)])
def test_by_default_the_integrals_of_mp2_are_not_held_whole(n, occupied):
    if bt.kernel() == "numpy":
        pytest.skip("only the C kernel takes A slab by slab")
    pairs, X = n * (n + 1) // 2, normal((n, n))
    eri = bt.from_packed(np.zeros(pairs * (pairs + 1) // 2), 4, "s8", lazy=True)
    assert bt.sttsm(eri, [X[:occupied], X[occupied:]] * 2).plan(workers=1).peak_memory < 0.7 * eri.nbytes
