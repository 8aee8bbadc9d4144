"""What a user does never crashes, stalls or litters a cluster."""

import itertools
import sys
import threading
import types

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from helpers import assert_close, eventually

import blocktensor as bt
from blocksched.run import progress, workers

A = bt.random(3, 20, seed=0)


@pytest.fixture
def guest(client):
    """A client that has not yet checked the cluster."""
    with Client(client.scheduler.address) as guest:
        yield guest


RUNS = [lambda C, client: C.compute(scheduler=client), lambda C, client: client.compute(C)]


@pytest.mark.parametrize("run", RUNS)
def test_another_python_is_refused_before_any_code_is_sent(guest, run, monkeypatch):
    other = types.SimpleNamespace(major=3, minor=sys.version_info.minor + 1)
    monkeypatch.setattr(workers, "sys", types.SimpleNamespace(version_info=other))
    for sender in ("on_scheduler", "on_workers"):
        monkeypatch.setattr(workers, sender, lambda *_: pytest.fail("code was sent"))
    with pytest.raises(RuntimeError, match=f"needs Python 3.{other.minor}, but the scheduler has"):
        run(A.lazy() + A, guest)


@pytest.mark.parametrize("run", RUNS)
def test_another_release_is_refused(guest, run, monkeypatch):
    monkeypatch.setattr(bt, "__version__", "0.1.0")
    with pytest.raises(RuntimeError, match=r"needs blocktensor 0\.1\.0, but tcp"):
        run(A.lazy() + A, guest)


def test_a_run_inside_a_done_callback_ends(client):
    results, ended = [], threading.Event()

    def callback(_):
        results.append(bt.sttsm(A, np.eye(20), scheduler=client))
        ended.set()

    future = client.submit(int, pure=False)
    future.add_done_callback(callback)
    assert ended.wait(60)
    assert_close(results[0], A.to_dense())


@pytest.mark.parametrize(
    "make",
    [
        lambda f: bt.from_function(f, 1, 10, lazy=True, dtype=float),
        lambda f: A.lazy().map(f, dtype=float),
        lambda f: bt.moment(da.ones((8, 2)).map_blocks(f, dtype=float), 2, lazy=True),
    ],
)
def test_a_function_that_workers_cannot_unpickle_fails_its_task_alone(guest, make, monkeypatch):
    module = types.ModuleType("only_on_the_client")
    exec("def same(x): return x", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    before = guest.nthreads()
    with pytest.raises(RuntimeError, match=r"cannot unpickle your function.*only_on_the_client"):
        make(module.same).compute()
    assert guest.nthreads() == before


@pytest.mark.parametrize("job", [lambda: bt.tucker(A, 3), lambda: bt.cp(A, 2), lambda: bt.eigenpairs(A)])
@pytest.mark.parametrize("runs_before", [0, 1, 2])
def test_an_interrupted_job_leaves_no_keys_while_its_traceback_is_kept(guest, job, runs_before, monkeypatch):
    ended = itertools.count()

    def interrupt(_):
        if next(ended) == runs_before:
            raise KeyboardInterrupt

    def keys():
        return set(guest.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)))

    before = keys()
    monkeypatch.setattr(progress.Progress, "close", interrupt)
    with pytest.raises(KeyboardInterrupt) as kept:
        job()
    assert eventually(lambda: keys() <= before)
    assert kept.tb is not None
