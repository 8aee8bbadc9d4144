"""BLAS threads, control groups, and Ctrl-C while a cluster starts."""

import multiprocessing
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from helpers import eventually, script
from threadpoolctl import threadpool_info, threadpool_limits

from blocksched import blas, limits
from blocksched.blas import one_blas_thread

MB = 1 << 20


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_restored_by_whichever_thread_leaves_last():
    with threadpool_limits(2), ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        before, holds = blas_threads(), {first: one_blas_thread(), second: one_blas_thread()}
        for thread, hold in holds.items():
            thread.submit(hold.__enter__).result()
        for thread, hold in holds.items():
            assert thread.submit(blas_threads).result() == {1}
            thread.submit(hold.__exit__, None, None, None).result()
        assert blas_threads() == before


def test_a_limit_that_the_user_lifts_meanwhile_stays_lifted():
    with threadpool_limits(2):
        before, users = blas_threads(), threadpool_limits(1)
        with one_blas_thread():
            users.restore_original_limits()
        assert blas_threads() == before


def test_a_limit_for_each_thread_is_set_in_each(monkeypatch):
    own = threading.local()

    def swap(threads):
        before, own.threads = getattr(own, "threads", 0), threads
        return before

    def task():
        with one_blas_thread(), one_blas_thread():
            inside = own.threads
        return inside, own.threads

    monkeypatch.setattr(blas, "_libraries", lambda with_scipy: ([], [swap]))
    with one_blas_thread(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(task).result() == (1, 0)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_not_held_by_its_parents_threads():
    def child():
        with one_blas_thread():
            pass
        os._exit(blas_threads() != before)

    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before, hold = blas_threads(), one_blas_thread()
        other.submit(hold.__enter__).result()
        with blas._lock:
            (process := multiprocessing.get_context("fork").Process(target=child, daemon=True)).start()
        other.submit(hold.__exit__, None, None, None).result()
    process.join(20)
    assert process.exitcode == 0


V2_MOUNT = "30 20 0:26 / {}/cg rw shared:4 - cgroup2 cgroup2 rw"
V1_MOUNTS = (
    "31 20 0:27 {1} {0}/mem rw - cgroup cgroup rw,memory\n32 20 0:28 {1} {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct"
)
V1_FILES = {
    "mem/{}memory.limit_in_bytes": 100 * MB,
    "mem/{}memory.usage_in_bytes": 90 * MB,
    "mem/{}memory.stat": f"inactive_file 1\ntotal_active_file {20 * MB}\ntotal_inactive_file {40 * MB}",
    "cpu/{}cpu.cfs_quota_us": 250_000,
    "cpu/{}cpu.cfs_period_us": 100_000,
}
TREES = {
    "version 2, limits above the leaf": (
        "0::/slurm/job:1/step",
        V2_MOUNT,
        {
            "cg/slurm/memory.max": 200 * MB,  # it is looser, but other jobs have used more of it
            "cg/slurm/memory.current": 130 * MB,
            "cg/slurm/job:1/memory.max": 100 * MB,
            "cg/slurm/job:1/memory.current": 90 * MB,
            "cg/slurm/job:1/memory.stat": f"anon {10 * MB}\nactive_file {30 * MB}\ninactive_file {50 * MB}",
            "cg/slurm/job:1/cpu.max": "250000 100000",
            "cg/slurm/job:1/step/memory.max": "max",
            "cg/slurm/job:1/step/cpu.max": "max 100000",
            "cg/other/memory.max": MB,
        },
    ),
    "version 2, in a container": (
        "0::/",
        V2_MOUNT,
        {"cg/memory.high": 100 * MB, "cg/memory.current": 30 * MB, "cg/cpu.max": "30000 10000"},
    ),
    "version 1, nested": (
        "4:memory:/job/step\n2:cpu,cpuacct:/job/step\n0::/",
        V1_MOUNTS.replace("{1}", "/"),
        {name.format("job/"): text for name, text in V1_FILES.items()}
        | {"mem/job/step/memory.limit_in_bytes": 2**63 - 4096, "cpu/job/step/cpu.cfs_quota_us": -1}
        | {"cpu/job/step/cpu.cfs_period_us": 100_000},
    ),
    "version 1, a limit hidden above the container": (
        "4:memory:/pod/box\n2:cpu,cpuacct:/pod/box",
        V1_MOUNTS.replace("{1}", "/pod/box"),
        {name.format(""): text for name, text in V1_FILES.items()}
        | {"mem/memory.limit_in_bytes": 2**63 - 4096}
        | {"mem/memory.stat": f"hierarchical_memory_limit {100 * MB}\ntotal_inactive_file {60 * MB}"},
    ),
}


@pytest.fixture
def fake_process(tmp_path, monkeypatch):
    def forget():
        for cached in (limits.cores, limits.total_memory, limits._memory_limits):
            cached.cache_clear()

    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr("dask.system.CPU_COUNT", 64)
    forget()
    yield tmp_path
    forget()


@pytest.mark.parametrize("tree", TREES)
def test_the_tightest_control_group_counts(fake_process, tree):
    own, mounts, files = TREES[tree]
    for name, text in (files | {"cgroup": own, "mountinfo": mounts.format(fake_process)}).items():
        (fake_process / name).parent.mkdir(parents=True, exist_ok=True)
        (fake_process / name).write_text(f"{text}\n")
    assert (limits.cores(), limits.total_memory(), limits.free_memory()) == (3, 100 * MB, 70 * MB)


def test_without_control_groups_the_machine_counts(fake_process):
    assert (limits.cores(), limits.total_memory()) == (64, psutil.virtual_memory().total)


def test_ctrl_c_while_workers_start_is_quiet(tmp_path):
    source = """
        import signal, sys, time
        if __name__ != "__main__":
            open("starting", "w").close()
            time.sleep(100)
        from blocksched.run.connect import local_cluster
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with local_cluster(2):
                pass
        except KeyboardInterrupt:
            sys.exit(130)
    """
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(script(tmp_path, source), **options) as run:
        try:
            assert eventually((tmp_path / "starting").exists, 60)
            os.killpg(run.pid, signal.SIGINT)  # as a terminal does
            assert (run.communicate(timeout=30)[1], run.returncode) == ("", 130)
        finally:
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)
