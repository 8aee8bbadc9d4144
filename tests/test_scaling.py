import numpy as np
import pytest
from helpers import assert_close, normal, symmetric, times

import blocktensor as bt
from blocktensor._scaling import experiments, measure
from blocktensor._scaling.cases import Case
from blocktensor._scaling.dense import CHAINS


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize(("order", "p"), [(1, 3), (3, 2), (4, 6)])
def test_the_dense_baselines(chain, order, p):
    A, X = symmetric(order, 4), normal((p, 4))
    assert_close(chain(A, X, np.empty((2, 6**order))), times(A, X))


def test_strong_weak_and_simulated(tmp_path):
    results = bt.scaling(["weak", "simulated"], order=3, n=30, workers=2, repeats=2, simulated_n=600)
    strong, weak, simulated = ([r for r in results.rows if r.experiment == e] for e in ("strong", "weak", "simulated"))
    assert [(r.scheduler, r.workers) for r in strong] == [(s, w) for s in ("threads", "processes") for w in (1, 2)]
    assert all(r.min_seconds <= r.seconds <= r.max_seconds and r.relative_error < 1e-12 for r in strong + weak)
    assert strong[1].speedup == pytest.approx(strong[0].seconds / strong[1].seconds)
    assert weak[1].flops / weak[0].flops == pytest.approx(2, rel=0.15)
    assert {r.status for r in simulated} == {"simulated"}
    assert simulated[0].simulation_error == pytest.approx(simulated[0].seconds / strong[0].seconds - 1)
    assert simulated[-1].workers == 1024
    assert "Simulated, not measured" in str(results)
    assert [path.name for path in results.save(tmp_path)] == ["scaling.csv", "strong.png", "weak.png", "simulated.png"]


def test_what_does_not_fit_is_skipped_with_the_reason(monkeypatch, tmp_path):
    monkeypatch.setattr(experiments, "paper_cases", lambda *_: [Case(3, 16, 8), Case(7, 8, 2), Case(8, 64, 8)])
    monkeypatch.setattr(measure, "free_memory", lambda: 30e6)
    results = bt.scaling("order", method="panels", repeats=1)
    fits, only_blocks, neither = results.rows
    assert fits.speedup == fits.dense_seconds / fits.seconds
    assert (fits.storage_saving, fits.model_speedup) == (2, 1.5)
    assert (only_blocks.status, only_blocks.dense_seconds) == ("measured", None)
    assert "dense needs" in only_blocks.note
    assert (neither.status, neither.seconds) == ("skipped", None)
    assert "needs" in neither.note
    assert len(results.save(tmp_path)) == 2


def test_a_wrong_result_is_caught(monkeypatch):
    monkeypatch.setattr(measure, "sttsm", lambda *arguments, **options: 1.000001 * bt.sttsm(*arguments, **options))
    with pytest.raises(RuntimeError, match="is wrong"):
        bt.scaling("strong", n=8, schedulers="threads")


@pytest.mark.parametrize("options", [{"experiments": "fast"}, {"workers": []}, {"repeats": 0}, {"bandwidth": -1}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bt.scaling(**options)
