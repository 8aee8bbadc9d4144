"""Calls run under limits that are small beside their tensors, and lazy moments are used without being whole."""

import numpy as np
import pytest
from helpers import assert_close, normal, same_bits, with_peak
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._graph.build import Build
from blocktensor._stats.statistic import Statistic

pytestmark = pytest.mark.slow

SAMPLES = normal((300, 20))


def test_smaller_batches_give_the_same_entries():
    S, A = bt.random(2, 24, seed=0), bt.random(4, 24, seed=0)
    assert bt.outer(S, S, memory_limit="1MB", workers=1) == bt.outer(S, S)
    assert A.reblock(5, memory_limit="500kB", workers=1) == A


def test_a_tensor_is_formed_if_its_shortcut_does_not_fit():
    samples = normal((1500, 40))
    lazy, layers = bt.moment(samples, 4, lazy=True).norm(), {}
    for limit in ("100MB", "4MB"):
        with bt.trace() as trace:
            found = lazy.compute(memory_limit=limit, workers=1)
        assert found == pytest.approx(bt.moment(samples, 4).norm())
        layers[limit] = {node.layer for node in trace._runs[-1].nodes.values()}
    assert "pairs of vectors" in layers["100MB"] - layers["4MB"]


WHOLE = {
    "sum": lambda T: T.sum(),
    "largest": lambda T: abs(T).max(),
    "distance": lambda T: (2 * T - T.map(np.square)).norm(),
    "entry": lambda T: T[1, 99, 50, 4],
    "entries": lambda T: T[[1, 99], [2, 98], 7, [3, 50]],
    "slice": lambda T: T[5, 60],
    "block": lambda T: T.block((0, 3, 1, 2)),
}


@pytest.fixture(scope="module", params=[bt.moment, bt.cumulant])
def large(request):
    lazy = request.param(normal((10, 100)), 4, lazy=True)
    return lazy, lazy.compute()


@pytest.mark.parametrize("use", WHOLE)
def test_a_large_statistic_is_never_whole(large, use):
    lazy, formed = large
    found, peak = with_peak(lambda: WHOLE[use](lazy).compute(workers=2))
    assert_close(found, WHOLE[use](formed))
    assert peak < lazy.nbytes / 3


@pytest.mark.parametrize("statistic", [bt.moment, bt.cumulant])
def test_one_entry_of_terabytes(statistic):
    samples, index = normal((50, 1000)), [1, 999, 500, 998]
    found, peak = with_peak(statistic(samples, 4, lazy=True)[tuple(index)].compute)
    assert found == pytest.approx(statistic(samples[:, index], 4)[0, 1, 2, 3])
    assert peak < 30e6


def test_a_statistic_that_cannot_be_held_is_made_for_any_use(monkeypatch, scheduler):
    lazy = bt.cumulant(SAMPLES, 4, lazy=True)
    expected = lazy.compute().trace()
    monkeypatch.setattr(Build, "can_hold", lambda build, recipe: False)
    with bt.trace() as trace:
        assert_close(lazy.trace().compute(scheduler=scheduler), expected)
    assert 4 not in {node.level for node in trace._runs[-1].nodes.values()}


@given(st.integers(1, 5), st.integers(1, 7), st.integers(1, 4), st.sampled_from(["f4", "f8", "c16"]), st.data())
def test_blocks_made_where_they_are_used_are_those_of_the_tensor(order, n, block_size, dtype, data):
    lazy = bt.cumulant(normal((9, n), dtype), order, block_size, weights=np.arange(9), lazy=True)
    formed, index = lazy.compute(), data.draw(st.tuples(*[st.slices(n)] * order))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Statistic, "_is_made_where_used", lambda *_: True)
        doubled, part = (2 * lazy).compute(), lazy[index].compute()
    np.testing.assert_allclose(doubled.to_dense(), 2 * formed.to_dense(), rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(part, formed[index], rtol=1e-5, atol=1e-9)
    if dtype != "c16" and bt.kernel() != "numpy":
        assert same_bits(doubled, 2 * formed)


ZEROS = {
    "no weight": lambda order: bt.from_factors([0.0, 0.0], normal((30, 2)), order, lazy=True),
    "no length": lambda order: bt.from_factors([1.0, 2.0], np.zeros((30, 2)), order, lazy=True),
    "constant samples": lambda order: bt.moment(np.ones((3, 30)), order, lazy=True),
    "no multiple": lambda order: 0 * bt.moment(normal((3, 30)), order, lazy=True),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("zero", ZEROS)
def test_a_lazy_zero_is_zero(zero, order):
    lazy, points = ZEROS[zero](order), normal((2, 30))
    assert lazy.norm().compute() == bt.sttsm(lazy, points).norm().compute() == 0
    assert not bt.evaluate(lazy, points, keep=1).compute().any()
    assert bt.tucker(lazy, 2)[0].norm() == 0
    assert not bt.eigenpairs(lazy, 2, seed=0)[0].any()
