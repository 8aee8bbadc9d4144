"""Lazy moments, cumulants and sums of powers give the formed tensor's answers without being formed."""

import pickle
import tracemalloc
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from helpers import assert_close, normal, same_bits, times
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._shortcuts import choosing

EPS = np.finfo(float).eps


def dense_powers(weights, rows, order):
    """The weighted sum of the rows' outer powers, by einsum."""
    operands = [item for mode in range(order) for item in (rows, [order, mode])]
    return np.einsum(weights, [order], *operands, list(range(order)), optimize=True)


def flops_of(run):
    with bt.trace() as trace:
        result = run()
    return result, sum(record.flops for record in trace.records)


def layers_of(run):
    with bt.trace() as trace:
        result = run()
    return result, {node.layer for run in trace._runs for node in run.nodes.values()}


@st.composite
def awkward_tensors(draw):
    """A lazy tensor, the same one formed, and the dense sum of the sizes of its terms."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    order, n, count = draw(st.integers(2, 5)), draw(st.integers(4, 7)), draw(st.integers(2, 12))
    units = 10.0 ** rng.integers(-6, 7, n) if draw(st.booleans()) else np.ones(n)
    rows = normal((count, n), draw(st.sampled_from(["float64", "complex128"])), rng.integers(10**6)) * units
    if draw(st.booleans()):  # pairs that nearly cancel, given an odd order or opposite weights
        rows[1::2] = -rows[: count // 2 * 2 : 2] * (1 + 1e-9)
    weights = rng.random(count) + 0.1 if draw(st.booleans()) else np.ones(count)
    block_size = draw(st.sampled_from([None, 2, 3]))
    if draw(st.booleans()):
        weights = weights * np.resize([1, draw(st.sampled_from([1, -1, 1j]))], count)
        lazy, formed = (bt.from_factors(weights, rows.T, order, block_size, lazy=how) for how in (True, False))
        return lazy, formed, dense_powers(np.abs(weights), np.abs(rows), order)
    samples = rows + draw(st.sampled_from([0, 1e12])) * units
    given = da.from_array(samples, chunks=(5, 3)) if draw(st.integers(0, 4)) == 0 else samples
    lazy = bt.moment(given, order, block_size=block_size, weights=weights, lazy=True, scheduler="sync")
    spread = np.abs(rows - np.average(rows, 0, weights)) + 1e-2 * units
    sizes = dense_powers(weights / weights.sum(), spread, order)
    return lazy, bt.moment(samples, order, block_size=block_size, weights=weights), sizes


def within_rounding(found, expected, sizes):
    assert np.shape(found) == np.shape(expected)
    assert (np.abs(np.asarray(found) - np.asarray(expected)) <= 200 * EPS * sizes).all()


@given(awkward_tensors(), st.integers(0, 2))
def test_shortcuts_agree_with_the_formed_tensor_within_its_own_rounding(tensors, keep):
    lazy, formed, sizes = tensors
    n, order = lazy.shape[0], lazy.ndim
    X, keep = normal((2, n)), min(keep, order - 1)
    found, expected = bt.sttsm(lazy, X).compute(), bt.sttsm(formed, X)
    assert (found.block_size, found.dtype) == (expected.block_size, expected.dtype)
    within_rounding(found, expected, times(sizes, dict.fromkeys(range(order), np.abs(X))))
    but_one = times(sizes, dict.fromkeys(range(1, order), np.abs(X)))
    within_rounding(bt.sttsm_but_one(lazy, X).compute(), bt.sttsm_but_one(formed, X), but_one)
    within_rounding(lazy.take([3, 0, 3]).compute(), formed.take([3, 0, 3]), sizes[np.ix_(*[[3, 0, 3]] * order)])

    expected, at_points = bt.evaluate(formed, X, keep), bt.evaluate(sizes, np.abs(X), keep)
    within_rounding(bt.evaluate(lazy, X, keep).compute(), expected, at_points)
    within_rounding(bt.ttsv(lazy, X[0], keep).compute(), expected[0], at_points[0])
    error = abs(lazy.norm().compute() - formed.norm())
    assert error <= 200 * EPS * np.linalg.norm(sizes) + 1e-11 * formed.norm()


@given(st.integers(2, 5), st.sampled_from([1e-3, 1e-6, 1e-10, 0]), st.sampled_from([1e-40, 1, 1e40]))
def test_a_norm_that_would_cancel_is_taken_from_the_blocks(order, gap, scale):
    vectors = scale * normal((16, 2))
    first, second = (bt.from_factors([1, 2], (1 + own) * vectors, order, lazy=True) for own in (0, gap))
    size = bt.from_factors([1, 2], vectors, order).norm()
    exact = ((1 + gap) ** order - 1) * size
    assert abs((second - first).norm().compute() - exact) <= 50 * EPS * size * (gap > 0)


def test_the_skewness_of_mirrored_samples_has_no_norm():
    half = normal((10, 40))
    assert bt.moment(np.vstack([half, -half]), 3, lazy=True).norm().compute() < 1e-13


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: da.from_array(x, chunks=(20, 100))], ids=["array", "dask"])
@pytest.mark.slow
def test_a_tensor_far_too_large_to_form(wrap, scheduler):
    samples, weights = normal((50, 300)) + 1e3, np.arange(50.0)
    shares = weights / weights.sum()
    centred = samples - shares @ samples
    M = bt.moment(wrap(samples), 5, weights=weights, lazy=True, scheduler=scheduler)
    assert M.nbytes > 100e9
    X = normal((3, 300), seed=1)
    along = centred @ X[0]
    assert_close(bt.sttsm(M, X).to_dense(), dense_powers(shares, centred @ X.T, 5), 1e-10)
    assert_close(bt.ttsv(M, X[0], 2).to_dense(), dense_powers(shares * along**3, centred, 2), 1e-10)
    assert_close(bt.evaluate(M, X, 1).compute()[0], (shares * along**4) @ centred, 1e-10)
    assert_close(M.norm().compute(), np.sqrt(shares @ (centred @ centred.T) ** 5 @ shares), 1e-10)


@pytest.mark.parametrize("order", [3, 4, 5, 6, 8])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_cumulant_is_that_of_the_projected_samples(order, dtype):
    samples, X, weights = normal((30, 5), dtype) ** 2, normal((2, 5), dtype, 1), np.arange(30.0)
    lazy = bt.cumulant(da.from_array(samples, chunks=16) if order == 4 else samples, order, weights=weights, lazy=True)
    expected, rtol = bt.cumulant(samples @ X.T, order, weights=weights), 1e-3 if dtype == "float32" else 1e-9
    found = bt.sttsm(lazy, X).compute()
    assert found.dtype == dtype
    assert_close(found.to_dense(), expected.to_dense(), rtol)
    assert_close(bt.ttsv(lazy, X[1]).compute(), expected.diagonal()[1], rtol)
    assert_close(bt.evaluate(-2 * lazy, X).compute(), -2 * expected.diagonal(), rtol)
    taken = bt.cumulant(samples[:, [4, 1]], order, weights=weights)
    assert_close(lazy.take([4, 1]).to_dense(), taken.to_dense(), rtol)


@given(st.integers(4, 6), st.integers(0, 10**6))
def test_a_cumulant_with_a_huge_mean_and_mixed_units(order, seed):
    units = 10.0 ** np.random.default_rng(seed).integers(-6, 7, 4)
    samples, X = (normal((9, 4), seed=seed) + 1e12) * units, normal((2, 4), seed=seed + 1) / units
    lazy, expected = bt.cumulant(samples, order, lazy=True), bt.sttsm(bt.cumulant(samples, order), X)
    sizes = 100 * np.mean((np.abs(samples - samples.mean(axis=0)) @ np.abs(X).max(axis=0)) ** order)
    within_rounding(bt.sttsm(lazy, X).compute(), expected, sizes)
    within_rounding(bt.evaluate(lazy, X).compute(), expected.diagonal(), sizes)


def test_a_cumulant_is_formed_for_what_has_no_shortcut():
    samples, X = normal((30, 6)) ** 2, normal((2, 6))
    lazy, formed = bt.cumulant(samples, 4, lazy=True), bt.cumulant(samples, 4)
    assert_close(bt.sttsm_but_one(lazy, X).to_dense(), bt.sttsm_but_one(formed, X).to_dense())
    assert_close(bt.evaluate(lazy, X, 1).compute(), bt.evaluate(formed, X, 1))
    assert_close(lazy.norm().compute(), formed.norm())


def test_multiples_sums_and_chains_follow():
    first, second, vectors = normal((20, 400)), normal((30, 400), seed=1), normal((400, 2), seed=2)
    total = (
        2j * bt.moment(first, 4, lazy=True)
        - bt.cumulant(second, 4, lazy=True) / 4
        + bt.from_factors([1, -1], vectors, 4, lazy=True)
    )
    X = normal((3, 50))
    found, flops = flops_of(bt.sttsm(-total.take(slice(0, 400, 8)), X).compute)
    expected = (
        2j * bt.moment(first[:, ::8] @ X.T, 4)
        - bt.cumulant(second[:, ::8] @ X.T, 4) / 4
        + bt.from_factors([1, -1], X @ vectors[::8], 4)
    )
    assert_close(found.to_dense(), -expected.to_dense())
    assert flops < 10**6


def test_long_integers_and_samples_without_weight():
    small = np.random.default_rng(0).integers(0, 9, (20, 12))
    y, weights = normal(12), np.r_[0, np.ones(19)]
    expected = bt.ttsv(bt.moment(small[1:], 4), y)
    assert_close(bt.ttsv(bt.moment(small + 2**62, 4, weights=weights, lazy=True), y).compute(), expected)
    huge = np.vstack([np.full(12, 1e300), small[1:]])
    assert_close(bt.ttsv(bt.moment(huge, 4, weights=weights, lazy=True), y).compute(), expected)


def test_an_overflow_is_an_error():
    M = bt.moment(1e100 * normal((5, 20)), 4, lazy=True)
    for result in (bt.ttsv(M, np.ones(20), 1), bt.evaluate(M, np.ones((1, 20))), M.norm()):
        with pytest.raises(ValueError, match="overflows"):
            result.compute()


def test_the_formed_tensor_is_used_when_asked_for_or_cheaper():
    samples, X = normal((40, 16)), normal((2, 16))
    M, formed = bt.moment(samples, 4, lazy=True), bt.moment(samples, 4)
    _, forming = flops_of(M.compute)
    assert flops_of(bt.sttsm(M, X).compute)[1] < forming / 50
    for options in ({"method": "packed"}, {"verify": True}):
        found, flops = flops_of(bt.sttsm(M, X, **options).compute)
        assert flops > forming
        assert same_bits(found, bt.sttsm(formed, X, **options))
    for persisted in (M.persist(), dask.persist(M)[0]):
        assert same_bits(bt.sttsm(persisted, X).compute(), bt.sttsm(formed, X))

    many, wide = bt.moment(normal((3000, 3)), 4, lazy=True), normal((12, 3))
    assert same_bits(bt.sttsm(many, wide).compute(), bt.sttsm(many.compute(), wide))
    assert "pairs of vectors" not in layers_of(many.norm().compute)[1]
    assert "pairs of vectors" in layers_of(M.norm().compute)[1]


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: da.from_array(x, chunks=8)], ids=["array", "dask"])
def test_dasks_own_calls_pickles_files_and_pictures(wrap, client, tmp_path):
    M, X = bt.moment(wrap(normal((20, 16))), 3, lazy=True), normal((3, 16))
    results = [bt.sttsm(M, X), bt.ttsv(M, X[0]), bt.evaluate(M, X, 2), M.norm(), (M - 2 * M).norm()]
    expected = [result.compute(scheduler="sync") for result in results]
    for scheduler in ("threads", client):
        found = dask.compute(*pickle.loads(pickle.dumps(results)), scheduler=scheduler)
        assert all(np.array_equal(*pair) for pair in zip(found, expected, strict=True))
    results[0].save(tmp_path / "C.zarr")
    assert bt.load(tmp_path / "C.zarr") == expected[0]
    M.norm().visualize(tmp_path / "norm.dot")
    assert "pairs of vectors" in (tmp_path / "norm.dot").read_text()


@pytest.mark.parametrize("statistic", [bt.moment, bt.cumulant])
def test_a_limit_that_only_the_shortcuts_can_keep(statistic):
    samples, y = normal((20, 24)), normal(24)
    lazy, formed = statistic(da.from_array(samples), 4, lazy=True, memory_limit="300kB"), statistic(samples, 4)
    assert_close(bt.ttsv(lazy, y).compute(), bt.ttsv(formed, y))
    with pytest.raises(bt.TooLargeError, match="memory_limit"):
        lazy.compute()
    assert_close(lazy.compute(memory_limit="1GB").to_dense(), formed.to_dense())
    with pytest.raises(bt.TooLargeError, match="memory_limit"):
        statistic(samples, 4, lazy=True, memory_limit=100)


def test_hessians_of_an_unformed_tensor_within_a_limit():
    samples, points = normal((20, 300)), normal((2, 300), seed=1)
    found = bt.evaluate(bt.moment(samples, 4, center=False, lazy=True), points, 2, memory_limit="100MB").compute()
    assert_close(found[1], dense_powers((samples @ points[1]) ** 2 / 20, samples, 2))


def test_a_dask_array_is_not_held_whole():
    samples = da.random.default_rng(0).standard_normal((40_000, 50), chunks=(1000, 50))
    small = bt.sttsm(bt.moment(samples, 4, lazy=True, workers=1), normal((2, 50)))
    tracemalloc.start()
    small.compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < samples.nbytes / 4


@pytest.mark.parametrize("symmetry", [None, ((0, 1), (2,))])
@pytest.mark.parametrize(("between", "is_one"), [(12, True), (1, False)])
def test_two_products_become_one_where_that_is_cheaper(between, is_one, symmetry):
    A, X, Y = bt.random(3, 10, symmetry=symmetry, seed=0), normal((between, 10)), normal((9, between), "complex128")
    found, flops = flops_of(bt.sttsm(bt.sttsm(A.lazy(), X), Y, block_size=4).compute)
    assert found.block_size == 4
    assert_close(found.to_dense(), times(A.to_dense(), dict.fromkeys(range(3), Y @ X)))
    _, in_turn = flops_of(bt.sttsm(bt.sttsm(A.lazy(), X, method="panels"), Y, block_size=4).compute)
    _, at_once = flops_of(bt.sttsm(A.lazy(), Y @ X, block_size=4).compute)
    assert flops == at_once < in_turn if is_one else flops < at_once


def test_products_stay_apart_if_one_would_be_wrong():
    A, X, Y = bt.random(2, 6, seed=0), normal((6, 6)), normal((6, 6), seed=1)
    assert_close(bt.ttm(bt.ttm(A.lazy(), X, 0), Y, 1).to_dense(), X @ A.to_dense() @ Y.T)
    vector = bt.random(1, 6, seed=0)
    for size in (1e-200, 1e200):  # Y X is out of range, but the result is not
        twice = bt.sttsm(bt.sttsm((vector / size).lazy(), size * X), size * Y[:1])
        assert_close(twice.to_dense() / size, Y[:1] @ X @ vector.to_dense())


def dense_values(dense, points, keep):
    """By einsum, a point at a time."""
    contracted = lambda x: times(dense, dict.fromkeys(range(keep, dense.ndim), x[None]))  # noqa: E731
    return np.array([contracted(x).reshape(dense.shape[:keep]) for x in points])


RETURNS = normal((40, 9)) ** 2
COMPOSED = {
    "cumulant": lambda: bt.cumulant(RETURNS, 4, lazy=True),
    "sixth cumulant": lambda: bt.cumulant(RETURNS[:, :5], 6, weights=np.arange(40), lazy=True),
    "complex cumulant": lambda: bt.cumulant(normal((30, 7), "complex128"), 5, lazy=True),
    "cumulant in pieces": lambda: bt.cumulant(da.from_array(RETURNS, (15, 9)), 4, lazy=True),
    "outer": lambda: bt.outer(bt.random(3, 9, seed=0).lazy(), bt.moment(RETURNS, 2, lazy=True)),
    "outer of vectors": lambda: bt.outer(bt.outer(bt.random(1, 9, seed=0, lazy=True), RETURNS[0]), RETURNS[1]),
    "excess": lambda: bt.moment(RETURNS, 4, lazy=True) - 3 * bt.outer(*[bt.moment(RETURNS, 2, lazy=True)] * 2),
    "larger": lambda: bt.sttsm(bt.random(4, 3, seed=0).lazy(), normal((12, 3))),
    "larger, single": lambda: bt.sttsm(bt.random(4, 3, seed=0, dtype="float32").lazy(), normal((12, 3), "float32")),
}


@pytest.mark.parametrize("keep", [0, 1, 2, 3])
@pytest.mark.parametrize("tensor", COMPOSED)
def test_values_come_from_what_a_tensor_is_made_of(monkeypatch, tensor, keep):
    lazy = COMPOSED[tensor]()
    keep, points = min(keep, lazy.ndim - 1), normal((3, lazy.shape[0]), lazy.dtype, seed=2)
    expected, rtol = dense_values(lazy.to_dense(), points, keep), 1e-4 if lazy.dtype == "float32" else 1e-10
    monkeypatch.setattr(choosing, "MARGIN", 0)  # so that any shortcut is taken
    values, layers = layers_of(bt.evaluate(lazy, points, keep).compute)
    assert "values" in layers and values.dtype == lazy.dtype
    assert_close(values, expected, rtol)
    assert_close(np.asarray(bt.ttsv(lazy, points[0], keep).compute()), expected[0], rtol)


@pytest.mark.parametrize("keep", [0, 1, 2])
def test_the_derivatives_of_tensors_far_too_large_to_form(keep):
    samples, y, X = normal((50, 1000)), normal(1000, seed=1), normal((1000, 5), seed=2)
    centred, small = samples - samples.mean(axis=0), bt.random(4, 5, seed=0)
    S, along = centred.T @ centred / 50, centred @ y
    of_outer = [(y @ S @ y) ** 2, (y @ S @ y) * S @ y, ((y @ S @ y) * S + 2 * np.outer(S @ y, S @ y)) / 3][keep]
    of_moment = dense_powers(along ** (4 - keep) / 50, centred, keep)
    of_product = times(dense_values(small.to_dense(), [y @ X], keep)[0], dict.fromkeys(range(keep), X))
    cases = [
        (bt.cumulant(samples, 4, lazy=True), of_moment - 3 * of_outer),
        (bt.outer(*[bt.moment(samples, 2).lazy()] * 2), of_outer),
        (bt.sttsm(small.lazy(), X), of_product),
    ]
    for lazy, expected in cases:
        assert lazy.nbytes > 100e9
        assert_close(np.asarray(bt.ttsv(lazy, y, keep).compute()), expected, 1e-10)
        assert_close(bt.evaluate(lazy, [y], keep).compute()[0], expected, 1e-10)


@pytest.mark.slow
def test_a_moment_that_is_updated_daily_for_years():
    days, y = normal((1100, 300)), normal(300, seed=1)
    decayed = bt.moment(days[:1], 4, center=False, lazy=True)
    for day in days[1:]:
        decayed = 0.97 * decayed + 0.03 * bt.moment(day[None], 4, center=False, lazy=True)
    weights = np.append(0.97**1099, 0.03 * 0.97 ** np.arange(1099)[::-1])
    with bt.trace() as trace:
        gradient = bt.ttsv(pickle.loads(pickle.dumps(decayed)), y, keep=1).to_dense()
    assert_close(gradient, weights * (days @ y) ** 3 @ days)
    assert len(trace.records) < 10
    assert_close(decayed.take([0, 7]).to_dense(), dense_powers(weights, days[:, [0, 7]], 4))


def test_a_long_sum_of_moments_is_formed_in_one_go():
    parts = np.split(normal((200, 5)) + 1e6, 100)
    total = sum(1j**k * bt.moment(part, 4, lazy=True) for k, part in enumerate(parts))
    assert_close(total.compute(), sum(1j**k * bt.moment(part, 4) for k, part in enumerate(parts)).to_dense())


FORMED_FOR_LITTLE = {
    "no shortcut": lambda M: M.sum(),
    "verify=True": lambda M: bt.sttsm(M, np.ones((1, 12)), verify=True),
    "faster than its shortcut": lambda M: M.norm(),
}


@pytest.mark.parametrize("statistic", [bt.moment, bt.cumulant])
@pytest.mark.parametrize("reason", FORMED_FOR_LITTLE)
def test_forming_a_large_statistic_for_a_small_result_is_warned_of(monkeypatch, reason, statistic):
    monkeypatch.setattr(choosing, "LARGE_BYTES", 10_000)
    lazy = statistic(normal((2000, 12)), 4, lazy=True)
    said = "no shortcut" if statistic is bt.cumulant and "faster" in reason else reason
    for compute in (lambda own: own.compute(), dask.compute):
        with pytest.warns(RuntimeWarning, match=rf"all \d.* kB of a lazy {statistic.__name__}.*{said}") as caught:
            compute(FORMED_FOR_LITTLE[reason](lazy))
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        lazy.compute(), lazy[1, 2, 3, 4].compute(memory_limit="1GB"), bt.ttsv(lazy, np.ones(12), 1).compute()
