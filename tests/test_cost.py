"""The model against the paper's closed forms, and against what a run really does."""

from fractions import Fraction
from math import comb

import numpy as np
import pytest
from helpers import normal
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor import cost


def test_storage_table_of_the_paper():
    savings = [cost.dense_storage(2, 512) / cost.storage(2, 512, 512 // blocks) for blocks in (2, 4, 8, 16)]
    assert [round(saving, 2) for saving in savings] == [1.33, 1.60, 1.78, 1.88]


@given(st.integers(2, 12), *[st.integers(1, 40)] * 4)
def test_closed_forms_of_the_paper(m, N, P, a, c):
    n, p, ratio = N * a, P * c, Fraction(c, a)
    levels = sum(comb(P + d, d + 1) * comb(N + m - d - 2, m - d - 1) * ratio**d for d in range(m))
    held = sum(comb(N + m - d - 2, m - d - 1) * ratio**d for d in range(m - 1))
    dense = [Fraction(p, n) ** d for d in range(m)]
    expected = {cost.storage(m, n, a): a**m * comb(N + m - 1, m), cost.minimum_storage(m, n): comb(n + m - 1, m)}
    assert all(ours == theirs for ours, theirs in expected.items())
    assert cost.flops(m, n, p, a, c) == 2 * N * c * a**m * levels
    assert cost.memops(m, n, p, a, c) == (N + 2 * ratio) * a**m * levels
    assert cost.temporaries(m, n, p, a, c) == c * a ** (m - 1) * held
    assert cost.dense_flops(m, n, p) == 2 * p * n**m * sum(dense)
    assert cost.dense_memops(m, n, p) == (1 + Fraction(2 * p, n)) * n**m * sum(dense)
    assert cost.dense_temporaries(m, n, p) == p * n ** (m - 1) * sum(dense[:-1])


def test_numpy_integers_do_not_overflow():
    sizes = (30, 1000, 1000, 8)
    for formula in (cost.flops, cost.memops, cost.temporaries):
        assert type(formula(*np.array(sizes))) is int and formula(*np.array(sizes)) == formula(*sizes)


@pytest.mark.parametrize("case", [(2, 12, 8, 4, 2), (3, 12, 18, 3, 6), (4, 11, 7, 4, 3), (5, 6, 6, 2, 2)], ids=str)
def test_the_gemms_of_a_run_add_up_to_the_model(case, monkeypatch):
    order, n, p, block_size, out_block_size = case
    A, counted, matmul = bt.random(order, n, block_size), [], np.matmul

    def counting(left, right, out):
        counted.append(2 * left.shape[-1] * out.size)
        return matmul(left, right, out=out)

    monkeypatch.setattr(np, "matmul", counting)
    bt.sttsm(A, normal((p, n)), out_block_size, method="panels")
    assert sum(counted) == cost.flops(*case) == bt.plan(*case, method="panels").flops
    assert bt.plan(*case, method="packed").flops == cost.minimum_flops(order, n, p)
