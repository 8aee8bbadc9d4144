import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import assert_close, normal, same_bits, sorted_twin
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt


def dense_moment(samples, order):
    operands = itertools.chain(*((samples, [order, k]) for k in range(order)))
    return np.einsum(*operands, range(order)) / len(samples)


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for k in range(len(rest)):
            yield [*rest[:k], [items[0], *rest[k]], *rest[k + 1 :]]


def dense_cumulant(samples, order):
    """From the raw moments, by Moebius inversion over set partitions."""
    raw, total = {k: dense_moment(samples, k) for k in range(1, order + 1)}, 0
    for parts in partitions(list(range(order))):
        weight = np.prod(-np.arange(1, len(parts)))
        total = total + weight * np.einsum(*itertools.chain(*((raw[len(p)], p) for p in parts)), range(order))
    return total


def skewed(count, n):
    return np.random.default_rng(0).exponential(size=(count, n)) @ normal((n, n))


@given(st.integers(1, 5), st.integers(1, 7), st.integers(1, 5), st.sampled_from([3, 40, 1100]), st.booleans())
def test_moments(order, n, block_size, count, center):
    samples = skewed(count, n)
    M = bt.moment(samples, order, center, block_size).to_dense()
    expected = dense_moment(samples - center * samples.mean(axis=0), order)
    assert np.abs(M - expected).max() <= 1e-12 * max(1, np.abs(expected).max())
    assert np.array_equal(M, sorted_twin(M))


@pytest.mark.parametrize("order", range(1, 8))
@pytest.mark.parametrize("block_size", [1, 2, None])
def test_cumulants(order, block_size):
    samples = skewed(60, 3)
    assert_close(bt.cumulant(samples, order, block_size), dense_cumulant(samples, order), 1e-9)


def test_published_cumulants():
    """From the README of Cumulants.jl."""
    assert [bt.cumulant([1, 2, 3, 4], order).to_packed()[0] for order in range(1, 5)] == [2.5, 1.25, 0, -2.125]


def test_diagonal_is_scipys_moment():
    samples, i = skewed(50, 9), np.arange(9)
    assert_close(bt.moment(samples, 4)[i, i, i, i], scipy.stats.moment(samples, 4))


@pytest.mark.parametrize("statistic", [bt.moment, bt.cumulant])
def test_sttsm_commutes_with_projecting_the_samples(statistic, scheduler):
    samples, X = skewed(300, 30), normal((4, 30))
    M = statistic(samples, 4, scheduler=scheduler)
    assert same_bits(M, statistic(samples, 4, lazy=True).compute(scheduler=scheduler))
    assert same_bits(M, statistic(samples, 4, scheduler="sync"))
    assert_close(bt.sttsm(M, X), statistic(samples @ X.T, 4), 1e-10)


@pytest.mark.parametrize("statistic", [bt.moment, bt.cumulant])
@pytest.mark.parametrize(("dtype", "mean"), [("float64", 2.0**44), ("float32", 2.0**16), ("int64", 2**60)])
def test_a_huge_mean_costs_no_accuracy(statistic, dtype, mean):
    small = np.round(8 * skewed(999, 4))
    assert_close(statistic(small.astype(dtype) + mean, 4), statistic(small, 4))


def test_complex_samples_are_not_conjugated():
    samples = normal((30, 4), "complex128")
    assert_close(bt.moment(samples, 3, center=False), dense_moment(samples, 3))


def test_memory_does_not_grow_with_the_samples():
    samples = normal((300_000, 12))
    bt.moment(samples[:9], 4)
    tracemalloc.start()
    M = bt.moment(samples, 4, scheduler="sync", memory_limit="2MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - M.nbytes < 2e6 < samples.nbytes / 10


def test_data_frames():
    frame = pd.DataFrame(skewed(20, 3), columns=list("abc"), index=pd.date_range("2020", periods=20, name="day"))
    assert_close(bt.moment(frame, 2), frame.cov(ddof=0))
    with pytest.raises(ValueError, match="column 'day'"):
        bt.moment(frame.reset_index(), 2)
    frame.iloc[3, 1] = np.nan
    with pytest.raises(ValueError, match=r"row 2020-01-04.*column 'b'"):
        bt.cumulant(frame, 2)
