"""Real worker processes on loopback, and what a run leaves behind."""

import contextlib
import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings

import dask
import psutil
import pytest
from helpers import assert_close, eventually, normal, run_script, same_bits, script, times
from threadpoolctl import threadpool_info, threadpool_limits

import blocktensor as bt
from blocksched.run import connect, progress

pytestmark = pytest.mark.slow

A, X = bt.random(4, 12, 4, seed=0), normal((10, 12))


def keys_on(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_processes_leaves_everything_as_it_was():
    before = blas_threads(), set(multiprocessing.active_children()), dask.config.get("scheduler", None)
    assert same_bits(bt.sttsm(A, X, scheduler="processes", workers=2), bt.sttsm(A, X, scheduler="sync"))
    failing = bt.from_function(lambda i, j: 1 / 0, 2, 12, lazy=True, dtype=float)
    with pytest.raises(ZeroDivisionError):
        bt.sttsm(failing, X).compute(scheduler="processes", workers=1)
    after = blas_threads(), set(multiprocessing.active_children()), dask.config.get("scheduler", None)
    assert after == before


def test_processes_leaves_the_environment_as_it_was(tmp_path):
    # In a process of its own, with none of the variables that an earlier cluster has set.
    source = """
        import os
        import blocktensor as bt

        if __name__ == "__main__":
            before = set(os.environ.items())
            bt.sttsm(bt.random(3, 2), [[1, 2]], scheduler="processes", workers=1)
            print(sorted(before ^ set(os.environ.items())))
    """
    needed = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH", "SYSTEMROOT") if name in os.environ}
    assert run_script(tmp_path, source, env=needed | {"OMP_NUM_THREADS": "2"}).stdout == "[]\n"


def test_a_local_cluster_listens_on_loopback_only():
    with connect.local_cluster(1) as client:
        processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
        hosts = {c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN}
    assert hosts == {"127.0.0.1"}


@pytest.mark.parametrize("name", ["sync", "threads"])
def test_blas_has_one_thread_in_tasks_and_the_callers_afterwards(name):
    seen = []

    def entries(i, j):
        seen.extend(blas_threads())
        return i + j

    with threadpool_limits(2):
        before = blas_threads()
        bt.from_function(entries, 2, 8, 4, lazy=True, dtype=float).compute(scheduler=name)
        assert blas_threads() == before
    assert set(seen) == {1}


def test_the_active_client_and_an_address_are_used(client):
    expected = bt.sttsm(A, X, scheduler="sync")
    with bt.trace() as trace:
        with client.as_current(), dask.config.set(scheduler=client):
            assert same_bits(bt.sttsm(A, X), expected)
        assert same_bits(bt.sttsm(A, X, scheduler=client.scheduler.address), expected)
    assert {record.worker.split()[0] for record in trace.records} <= set(client.nthreads())


def test_large_inputs_give_no_warning_and_leave_no_keys(own_client):
    large, matrix = bt.random(3, 200), normal((20, 200))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert same_bits(bt.sttsm(large, matrix, scheduler=own_client), bt.sttsm(large, matrix, scheduler="sync"))
    assert eventually(lambda: keys_on(own_client) == 0)
    with pytest.raises(ValueError, match="overflows"):
        bt.sttsm(A, 1e100 * X, scheduler=own_client)
    assert eventually(lambda: keys_on(own_client) == 0)
    kept = bt.sttsm(A.lazy(), X).persist(scheduler=own_client)
    assert keys_on(own_client) > 0
    del kept
    assert eventually(lambda: keys_on(own_client) == 0)


@pytest.mark.parametrize("persisted", [False, True])
def test_a_killed_worker_costs_only_time(own_client, persisted):
    tensor, matrix = bt.random(4, 80, seed=0), normal((80, 80))
    source = tensor.lazy().persist(scheduler=own_client) if persisted else tensor
    pids, killed = own_client.run(os.getpid), []

    def holder(dask_scheduler):
        formed = (task for key, task in dask_scheduler.tasks.items() if key[0].startswith("form") and task.who_has)
        return next((worker.address for task in formed for worker in task.who_has), None)

    def kill():
        address = eventually(lambda: own_client.run_on_scheduler(holder))
        os.kill(pids[address], signal.SIGKILL)
        killed.append(address)

    (killer := threading.Thread(target=kill)).start()
    C = bt.sttsm(source, matrix, scheduler=own_client).lazy().compute()
    assert killed
    killer.join()
    assert same_bits(C, bt.sttsm(tensor, matrix, scheduler="sync"))


def test_an_interrupted_run_leaves_no_keys(own_client, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bt.sttsm(bt.random(4, 48), normal((48, 48)), scheduler=own_client)
    assert eventually(lambda: keys_on(own_client) == 0)


def test_an_unreachable_address(monkeypatch):
    monkeypatch.setattr(connect, "CONNECT_SECONDS", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="no Dask scheduler answered"):
            bt.sttsm(A, X, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


@contextlib.contextmanager
def dask_program(*arguments, **options):
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as program:
        try:
            yield
        finally:
            program.kill()


def test_scheduler_and_workers_as_separate_programs(tmp_path):
    info, bare = tmp_path / "scheduler.json", tmp_path / "bare"
    with dask_program("scheduler", "--port", "0", "--scheduler-file", info, cwd=tmp_path):
        assert eventually(lambda: info.exists() and info.read_text().endswith("}"))
        address = json.loads(info.read_text())["address"]
        with dask.config.set({"blocksched.worker-timeout": "1s"}), pytest.raises(TimeoutError, match="no workers"):
            bt.sttsm(A, X, scheduler=address)
        with dask_program("worker", address, "--no-nanny", "--nthreads", "2", cwd=tmp_path):
            assert_close(bt.sttsm(A, X, scheduler=address), times(A.to_dense(), X))
            bare.mkdir()
            (bare / "blocktensor.py").write_text("raise ImportError")
            with dask_program("worker", address, "--no-nanny", cwd=bare), connect.connection(address) as client:
                client.wait_for_workers(2, timeout=30)
                with pytest.raises(RuntimeError, match="Install the same version"):
                    bt.sttsm(A, X, scheduler=address)


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    source = "import blocktensor as bt; bt.sttsm(bt.random(2, 1), [[1.0]], scheduler='processes', workers=1)"
    result = run_script(tmp_path, source)
    assert result.returncode
    assert '__name__ == "__main__"' in result.stderr.splitlines()[-1]


def test_ctrl_c_stops_the_workers(tmp_path):
    source = """
        import pathlib, time, blocktensor as bt
        def entries(i, j):
            pathlib.Path("running").touch()
            time.sleep(1)
            return i + j
        if __name__ == "__main__":
            bt.from_function(entries, 2, 99, 3, lazy=True, dtype=float).compute(scheduler="processes", workers=2)
    """
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True}
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731  (a background shell ignores it)
    with subprocess.Popen(script(tmp_path, source), preexec_fn=restore, **options) as run:
        assert eventually((tmp_path / "running").exists, 60)
        workers = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in run.communicate(timeout=60)[1]
    assert eventually(lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers))


def test_progress_shows_when_asked_or_when_long_and_watched(scheduler, capsys, monkeypatch):
    bt.sttsm(A, X, scheduler=scheduler)
    assert not capsys.readouterr().err
    bt.sttsm(A, X, scheduler=scheduler, progress=True)
    assert "100%" in capsys.readouterr().err
    monkeypatch.setattr(progress, "watched", lambda: True)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    slow = bt.from_function(lambda i: time.sleep(0.05) or i, 1, 2, 1, lazy=True)
    slow.compute(scheduler=scheduler, progress=False)
    assert not capsys.readouterr().err
    slow.compute(scheduler=scheduler)
    assert "100%" in capsys.readouterr().err
