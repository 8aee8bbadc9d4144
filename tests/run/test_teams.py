"""Teams keep to the threads that they were given, and survive what can happen to threads."""

import functools
import multiprocessing
import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from conftest import LOOPBACK
from distributed import Client, LocalCluster
from helpers import normal, same_bits

import blocktensor as bt
from blocksched import teams
from blocksched.graph import Node, TaskGraph
from blocksched.report.simulate import Machine, simulate
from blocksched.run.local import LocalRunner

pytestmark = pytest.mark.slow

compiled = pytest.mark.skipif(bt.kernel() == "numpy", reason="only the C kernel has teams")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs fork and /proc")

A, X = bt.random(4, 64, seed=0), normal((64, 64))
SAMPLES = normal((300, 72))
CALLS = {
    "sttsm": functools.partial(bt.sttsm, A, X),
    "order 3": functools.partial(bt.sttsm, bt.random(3, 150, seed=0), normal((170, 150))),
    "order 6": functools.partial(bt.sttsm, bt.random(6, 20, seed=0), normal((20, 20))),
    "complex": functools.partial(bt.sttsm, bt.random(4, 45, seed=0, dtype="complex64"), normal((45, 45), "complex64")),
    "groups": functools.partial(bt.sttsm, bt.random(4, 50, seed=0, symmetry=((0, 1), (2, 3))), normal((50, 50))),
    "one mode": functools.partial(bt.ttm, bt.random(4, 72, seed=0), normal((72, 72)), 1),
    "all but one": functools.partial(bt.sttsm_but_one, A, X),
    "moment": functools.partial(bt.moment, SAMPLES, 4, weights=np.arange(300)),
    "cumulant": functools.partial(bt.cumulant, SAMPLES, 4),
}


@compiled
@pytest.mark.parametrize("name", CALLS)
def test_the_bits_do_not_depend_on_the_team(name):
    expected, largest = CALLS[name](scheduler="sync"), 0
    for threads in 3, 16:
        with bt.trace() as trace:
            assert same_bits(CALLS[name](scheduler="threads", workers=threads), expected)
        largest = max(largest, *(record.threads for record in trace.records))
    assert largest > 1


def asking_for(threads, tasks=1, function=teams.size):
    graph = TaskGraph()
    return graph, [graph.add(Node(("size", k), "write", threads=threads), function) for k in range(tasks)]


@pytest.mark.parametrize(
    ("get", "size"),
    [
        (dask.get, 1),
        (functools.partial(dask.threaded.get, num_workers=3), 3),
        (functools.partial(dask.threaded.get, num_workers=20), 8),
    ],
)
def test_dasks_own_schedulers_bound_a_team(get, size):
    graph, keys = asking_for(8)
    assert get(graph.to_dask(), keys) == (size,)
    with ThreadPoolExecutor(6) as pool:  # the user's own threads are not ours to take
        assert pool.submit(get, graph.to_dask(), keys).result() == (size,)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_run_bounds_a_team(workers):
    assert LocalRunner(workers, False).compute(*asking_for(8)) == [workers]


def test_a_worker_bounds_a_team():
    with LocalCluster(n_workers=1, threads_per_worker=3, **LOOPBACK) as cluster, Client(cluster) as client:
        graph, keys = asking_for(8)
        assert client.get(graph.to_dask(), keys) == [3]


@compiled
def test_all_teams_together_keep_to_the_threads_of_the_run(monkeypatch):
    """Here every task asks for all of them, and several run at once."""
    allowances, seen, done = [], [], threading.Event()
    count_in, task = teams.count_in, teams.task
    monkeypatch.setattr(teams, "count_in", lambda allowance: (allowances.append(allowance), count_in(allowance)))
    monkeypatch.setattr(teams, "task", lambda threads: task(4))

    def watch():
        while not done.wait(1e-4):
            seen.extend(allowance.helpers for allowance in allowances[-1:])

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        lazy = bt.sttsm(A.lazy(), X) + bt.sttsm(A.lazy(), 2 * X)
        while not any(seen):
            C = lazy.compute(scheduler="threads", workers=4)
    finally:
        done.set()
        watcher.join()
    assert max(seen) <= 3
    assert all(allowance.tasks == allowance.helpers == 0 for allowance in allowances)
    assert same_bits(C, lazy.compute(scheduler="sync"))


def sum_on_threads():
    return float(bt.sttsm(A, X, scheduler="threads", workers=4).sum(scheduler="sync"))


@compiled
@on_linux
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_has_teams_of_its_own():
    expected = sum_on_threads()  # its helpers are still there at the fork
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(sum_on_threads).get(timeout=60) == expected


def printed_by(program, **environment):
    opening = "import numpy as np, blocktensor as bt\nA, X = bt.random(4, 80, seed=0), np.tri(80)\n"
    opening += "expected = bt.sttsm(A, X, scheduler='sync')._data\n"
    command = [sys.executable, "-c", opening + textwrap.dedent(program)]
    return subprocess.run(
        command, env=os.environ | environment, check=True, capture_output=True, text=True, timeout=120
    ).stdout.split()


@compiled
@on_linux
def test_an_interrupt_costs_time_only_and_the_helpers_end():
    program = """
        import os, signal, threading, time
        before = len(os.listdir("/proc/self/task"))
        threading.Timer(0.03, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            while True:
                bt.sttsm(A, X, workers=8)
        except KeyboardInterrupt:
            print((bt.sttsm(A, X, workers=8)._data == expected).all())
        deadline = time.time() + 20
        while len(os.listdir("/proc/self/task")) > before and time.time() < deadline:
            time.sleep(0.01)
        print(len(os.listdir("/proc/self/task")) <= before)
    """
    assert printed_by(program) == ["True", "True"]


NO_HELPERS = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
long refused;
int pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *), void *argument) {
    int state = PTHREAD_CREATE_JOINABLE;
    if (attributes) pthread_attr_getdetachstate(attributes, &state);
    if (state == PTHREAD_CREATE_DETACHED) return refused++, EAGAIN; /* only helpers start detached */
    return ((__typeof__(&pthread_create))dlsym(RTLD_NEXT, "pthread_create"))(thread, attributes, run, argument);
}
"""


@compiled
@on_linux
def test_helpers_that_cannot_be_started_cost_time_only(tmp_path):
    library = tmp_path / "no_helpers.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=NO_HELPERS, text=True, check=True)
    program = f"""
        import ctypes
        print((bt.sttsm(A, X, workers=8)._data == expected).all())
        print(ctypes.c_long.in_dll(ctypes.CDLL({str(library)!r}), "refused").value > 0)
    """
    assert printed_by(program, LD_PRELOAD=str(library)) == ["True", "True"]


def test_a_simulated_task_waits_for_the_threads_of_its_team(monkeypatch):
    monkeypatch.setattr(teams, "GATHERING_SECONDS", 0)
    graph = TaskGraph()
    for k in range(2):
        graph.add(Node(k, "write", seconds=9, shared_seconds=8, threads=4), print)
    assert [simulate(graph, Machine(1, threads=threads)).seconds for threads in (1, 4, 6, 8)] == [18, 6, 6, 3]


@compiled
def test_a_trace_has_a_busy_row_for_each_member(tmp_path):
    with bt.trace() as trace:
        bt.sttsm(bt.random(4, 96, seed=0), normal((96, 96)), scheduler="threads", workers=4)
    assert "up to 4 threads for a task" in str(trace) and "Bounded by the work" in str(trace)
    labels = trace.visualize(tmp_path / "run.svg").axes[0].get_yticklabels()
    assert len(labels) == 4 and all(int(label.get_text().split()[2][:-1]) > 50 for label in labels)
