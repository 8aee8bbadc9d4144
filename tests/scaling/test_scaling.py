import csv
import runpy
import sys

import numpy as np
import pytest
from helpers import ROOT, assert_close, normal, symmetric, times

import blocktensor as bt
from blocktensor._cli.main import run
from blocktensor._scaling import experiments, measure, simulation
from blocktensor._scaling.cases import DENSE, Case, Row
from blocktensor._scaling.dense import CHAINS
from blocktensor._scaling.specimen import Specimen

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize(("order", "p"), [(1, 3), (3, 2), (4, 6)])
def test_the_dense_baselines(chain, order, p):
    A, X = symmetric(order, 4), normal((p, 4))
    assert_close(chain(A, X, np.empty((2, 6**order))), times(A, X))


@pytest.mark.parametrize("seconds", [(5.0, 8.0), (8.0, 5.0)])
def test_dense_counts_with_the_chain_that_is_faster_at_full_size(seconds, monkeypatch):
    case, at_full_size = Case(7, 16), dict(zip(CHAINS, seconds, strict=True))

    def runner(own):
        return lambda chain: (at_full_size[chain] if own == case else 1 / at_full_size[chain], 0.0)

    monkeypatch.setattr(measure, "require_dense", lambda _: None)
    monkeypatch.setattr(measure, "_dense_run", runner)
    assert measure.dense(Row.pending("order", case, DENSE, "sync", 1), repeats=1).seconds == 5.0


def test_strong_weak_and_simulated(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "WORKERS", (1, 1024))
    results = bt.scaling(["weak", "simulated"], order=3, n=30, workers=2, repeats=2, simulated_n=200)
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
    assert len(results.visualize().subfigs) == 3
    assert results._repr_html_().count("<tr") == len(results.rows) + 3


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


@pytest.mark.parametrize(
    "options",
    [
        {"experiments": "fast"},
        {"workers": []},
        {"repeats": 0},
        {"bandwidth": -1},
        {"schedulers": "sync"},
        {"schedulers": "many"},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bt.scaling(**options)


@pytest.mark.parametrize("wrong", [1e-6, np.nan])
def test_one_wrong_entry_is_caught(wrong):
    specimen, dense = Specimen(Case(3, 9, 4)), np.empty((9, 9, 9))
    specimen.write_dense(dense)
    assert_close(specimen.A.compute().to_dense(), dense)
    C = bt.from_dense(times(dense, specimen.X), 4)
    assert specimen.error(C) < 1e-13
    data = C._data.copy()
    data[77] += wrong
    with pytest.raises(RuntimeError, match="is wrong"):
        specimen.error(bt.BlockTensor(C._layout, data))


def test_a_given_cluster_is_tested_on_subsets_and_left_as_it_was(client, tmp_path):
    def state():
        return client.has_what(), client.run(lambda dask_worker: sorted(dask_worker.plugins))

    theirs = client.submit(np.ones, 5)
    theirs.result()
    before = state()
    with bt.trace() as trace:
        (alone,) = bt.scaling("strong", n=40, workers=1, scheduler=client, repeats=1, progress=False).rows
    assert {record.worker.split()[0] for record in trace.records} == {min(client.nthreads())}
    assert (alone.bytes_moved, len(alone.resident_peaks)) == (0, 1)
    assert alone.resident_peaks[0] > alone.managed_peaks[0] > 2 * 8 * bt.cost.storage(4, 40, alone.block_size)

    address = client.scheduler.address
    assert run(["scaling", "--scheduler", address, "-n", "40", "--repeats", "1", "-o", str(tmp_path)]) == 0
    rows = list(csv.DictReader((tmp_path / "scaling.csv").read_text().splitlines()))
    assert [(r["experiment"], r["workers"]) for r in rows] == [(e, w) for e in ("strong", "weak") for w in "12"]
    assert all(r["scheduler"] == address and len(r["resident_peaks"].split()) == int(r["workers"]) for r in rows)
    assert int(rows[1]["bytes_moved"]) > 0
    held, plugins = state()
    assert plugins == before[1]
    assert all(set(keys) <= set(before[0][worker]) for worker, keys in held.items())
    assert theirs.result().sum() == 5
    with pytest.raises(ValueError, match="asks for 3, but the cluster has 2"):
        bt.scaling(workers=3, schedulers=client)


def test_an_interrupted_test_keeps_its_cases_and_resumes(monkeypatch, tmp_path, capsys):
    ran, stop_at, real = [], [3], measure.on_threads

    def on_threads(row, repeats):
        if row.workers in stop_at:
            raise KeyboardInterrupt
        ran.append((row.n, row.workers))
        return real(row, repeats)

    def scaling(n=10, **options):
        ran.clear()
        return bt.scaling("strong", n=n, workers=[2, 3], schedulers="threads", output=tmp_path, **options)

    monkeypatch.setattr(measure, "on_threads", on_threads)
    with pytest.raises(KeyboardInterrupt):
        scaling()
    assert capsys.readouterr().err.startswith("Expected time: about ")
    kept = [float(row["seconds"]) for row in csv.DictReader((tmp_path / "scaling.csv").read_text().splitlines())]
    stop_at.clear()
    whole = scaling()
    assert ran == [(10, 3)]
    assert [row.seconds for row in whole.rows[:2]] == kept
    assert "2 finished before" in capsys.readouterr().err
    assert {row.n for row in scaling(11, resume=False, progress=False).rows} == {11}
    assert scaling() == whole
    assert not ran

    (tmp_path / "finished.json").write_text("[1")
    with pytest.raises(ValueError, match="resume=False"):
        scaling()
    scaling(resume=False, progress=False).visualize(tmp_path / "all.svg")
    assert len(ran) == 3
    assert "Strong scaling" in (tmp_path / "all.svg").read_text()


def test_a_long_case_runs_once_and_shared_cases_are_not_repeated(monkeypatch):
    products = []
    monkeypatch.setattr(experiments, "paper_cases", lambda *_: [Case(3, 12, 4)])
    monkeypatch.setattr(measure, "LONG_SECONDS", 0)
    monkeypatch.setattr(measure, "sttsm", lambda *given, **options: products.append(1) or bt.sttsm(*given, **options))
    first, second = bt.scaling(["order", "dimension"], method="panels", progress=False).rows
    assert len(products) == 1
    assert (first.seconds, first.dense_seconds, first.note) == (second.seconds, second.dense_seconds, "timed once")


def test_the_comparison_with_the_paper_is_drawn_from_the_csv(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(experiments, "paper_cases", lambda *_: [Case(2, 8, 4), Case(3, 8, 4), Case(8, 64, 8)])
    results = bt.scaling("order", paper=True, repeats=1, output=tmp_path, progress=False)
    monkeypatch.setattr(sys, "argv", ["paper.py", str(tmp_path / "scaling.csv"), str(tmp_path / "paper.svg")])
    runpy.run_path(str(ROOT / "benchmarks/paper.py"), run_name="__main__")
    assert capsys.readouterr().out == f"{results}\n"
    assert "The paper found" in (tmp_path / "paper.svg").read_text()
