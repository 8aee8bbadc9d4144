"""Measured peak memory stays within the projection."""

import contextlib
import gc
import re
import tracemalloc

import networkx as nx
import pytest
from conftest import least_limit
from helpers import assert_close, normal

import blocktensor as bt
from blocktensor._files import store
from blocktensor._product.methods import packed_tables

pytestmark = pytest.mark.slow

RUNS = [{"scheduler": "sync"}, {"scheduler": "threads", "workers": 3}]
CASES = [
    ("panels", 4, 32, 32, 8, "numpy"),
    ("panels", 3, 80, 110, 17, ""),
    *[
        ("packed", *case, kernel)
        for case in [(4, 40, 40, 8), (3, 80, 110, 17), (6, 14, 14, 3)]
        for kernel in ("", "numpy")
    ],
    ("onepass", 4, 64, 12, 8, ""),
    ("onepass", 4, 64, 12, 8, "numpy"),
]


@contextlib.contextmanager
def measured():
    peak = []
    packed_tables._kept.clear()
    gc.collect()
    tracemalloc.start()
    try:
        yield peak
        peak.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


def tightest(*shape, **options):
    plan = bt.plan(*shape, **options)
    with contextlib.suppress(ValueError):
        while True:
            plan = bt.plan(*shape, memory_limit=int(0.7 * plan.peak_memory), **options)
    return plan


@pytest.fixture(scope="module", autouse=True)
def imported(tmp_path_factory):
    """Imports allocate too."""
    path = tmp_path_factory.mktemp("warm") / "a.zarr"
    bt.sttsm(bt.random(3, 4, lazy=True), normal((4, 4))).save(path)
    bt.load(path)


@pytest.mark.parametrize("options", RUNS)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_in_memory(case, options, monkeypatch):
    method, order, n, p, b, kernel = case
    monkeypatch.setenv("BLOCKTENSOR_KERNEL", kernel)
    A, X, results = bt.random(order, n, b), normal((p, n)), []
    for planner in (bt.plan, tightest):
        projected = planner(order, n, p, b, b, method=method, **options).peak_memory
        with measured() as peak:
            results.append(bt.sttsm(A, X, b, method=method, memory_limit=projected, **options))
        assert peak[0] - results[-1].nbytes <= projected
    assert_close(results[1].to_packed(), results[0].to_packed())


@pytest.mark.parametrize("options", RUNS)
@pytest.mark.parametrize("method", ["panels", "packed"])
def test_from_disk_to_disk(tmp_path, method, options):
    A, X = bt.random(3, 160, 40), normal((160, 160))
    A.save(tmp_path / "a.zarr")
    limit = tightest(3, 160, 160, 40, method=method, on_disk=True, **options).peak_memory
    with measured() as peak:
        C = bt.sttsm(bt.load(tmp_path / "a.zarr", lazy=True), X, method=method, memory_limit=limit, **options)
        C.save(tmp_path / "c.zarr")
    assert peak[0] <= limit
    assert_close(bt.load(tmp_path / "c.zarr").to_packed(), bt.sttsm(A, X).to_packed())


@pytest.mark.skipif(bt.kernel() == "numpy", reason="the sizes are for the C kernel")
def test_a_limit_that_only_saving_keeps_to_is_not_refused_at_the_call(tmp_path):
    A, X = bt.random(3, 130, 17), normal((32, 130))
    saving, keeping = (least_limit(bt.sttsm(A.lazy(), X), on_disk=on_disk) for on_disk in (True, False))
    assert saving < keeping
    C = bt.sttsm(A.lazy(), X, memory_limit=saving)
    C.save(tmp_path / "c.zarr")
    assert_close(bt.load(tmp_path / "c.zarr").to_packed(), bt.sttsm(A, X).to_packed())
    with pytest.raises(bt.TooLargeError, match="at least"):
        C.compute()
    with pytest.raises(bt.TooLargeError, match="at least"):
        bt.sttsm(A.lazy(), X, memory_limit=saving - 1)


@pytest.mark.parametrize("method", ["panels", "packed"])
def test_many_threads_read_slabs_within_the_least_limit_of_one(tmp_path, method):
    A, X = bt.random(3, 262), normal((144, 262))
    A.save(tmp_path / "a.zarr")
    C = bt.sttsm(bt.load(tmp_path / "a.zarr", lazy=True), X, method=method)
    options = {"workers": 16, "memory_limit": least_limit(C, on_disk=True, workers=1)}
    assert C.plan(on_disk=True, **options)._schedule.slabs
    with measured() as peak:
        C.save(tmp_path / "c.zarr", **options)
    assert peak[0] <= options["memory_limit"]
    assert_close(bt.load(tmp_path / "c.zarr").to_packed(), bt.sttsm(A, X).to_packed())


def test_frugal_passes_free_their_buffers():
    A, X = bt.random(4, 96, 16), normal((20, 96))
    C = bt.sttsm(A.lazy(), X, method="panels")
    limit = least_limit(C, on_disk=False)
    assert C.plan(on_disk=False, memory_limit=limit)._schedule.is_frugal
    expected = C.compute()
    with measured() as peak:
        result = C.compute(memory_limit=limit)
    assert peak[0] - result.nbytes <= limit
    assert_close(result.to_packed(), expected.to_packed())


def test_the_bound_comes_from_edges_and_not_from_luck():
    dag = tightest(4, 64, 64, 8, workers=2).to_networkx()
    forms = [key for key, kind in dag.nodes(data="kind") if kind == "form"]
    last_pass = [key for key in forms if key[1] == forms[-1][1]]
    assert len(last_pass) < len(forms)
    assert all(set(forms) - set(last_pass) <= nx.ancestors(dag, key) for key in last_pass)


def test_moments_take_samples_a_few_at_a_time():
    samples = normal((200_000, 12))
    with measured() as peak:
        M = bt.moment(samples, 4, scheduler="sync", memory_limit="4MB")
    assert peak[0] - M.nbytes <= 4e6 < samples.nbytes


def test_a_refused_cumulant_names_a_limit_that_works():
    samples = normal((300, 10))
    with pytest.raises(ValueError, match="at least") as error:
        bt.cumulant(samples, 5, memory_limit=10)
    enough = int(re.search(r"\(([0-9,]+) bytes", str(error.value))[1].replace(",", ""))
    assert_close(bt.cumulant(samples, 5, memory_limit=enough), bt.cumulant(samples, 5))


@pytest.mark.parametrize("method", ["panels", "packed"])
def test_a_tensor_that_does_not_fit_is_read_once_a_pass(method, tmp_path, monkeypatch):
    A, X, read = bt.random(4, 96, 12, seed=0), normal((24, 96)), []
    A.save(tmp_path / "a.zarr")
    options = {"method": method, "scheduler": "threads", "workers": 2, "memory_limit": int(0.98 * A.nbytes)}
    printed = str(bt.plan(4, 96, 24, 12, 4, on_disk=True, **options))
    fill = store.Reader.fill
    monkeypatch.setattr(store.Reader, "fill", lambda self, out: (read.extend(out.spans), fill(self, out))[1])
    with measured() as peak:
        bt.sttsm(bt.load(tmp_path / "a.zarr", lazy=True), X, 4, **options).save(tmp_path / "c.zarr")
    assert peak[0] <= options["memory_limit"]
    assert sum(stop - start for start, stop in read) == A.n_blocks * int(re.search(r"in (\d+) pass", printed)[1])
    assert_close(bt.load(tmp_path / "c.zarr").to_packed(), bt.sttsm(A, X).to_packed())
