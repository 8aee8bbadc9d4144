"""However a cluster is named, it gets the same plan and the same run."""

import asyncio
import contextlib
import json
import os

import dask
import numpy as np
import pytest
from click.testing import CliRunner
from conftest import LOOPBACK
from distributed import Client, LocalCluster, Security
from helpers import assert_close, normal, times

import blocktensor as bt
from blocksched.run import connect
from blocktensor._cli.main import commands

pytestmark = pytest.mark.slow

SMALL = {"n_workers": 3, "threads_per_worker": 2, "memory_limit": "20GB", "processes": False, **LOOPBACK}
HEADING = "3 workers of 2 threads and 20 GB"
A, X = bt.random(3, 12, 4, seed=0), normal((10, 12))


@pytest.fixture(scope="module", params=["tcp", "tls"])
def cluster(request, tmp_path_factory):
    """With its scheduler file, and the Dask settings that a client needs."""
    folder, security, settings = tmp_path_factory.mktemp("cluster"), None, {}
    if request.param == "tls":
        pytest.importorskip("cryptography")
        security = Security.temporary()
        (folder / "cert.pem").write_text(security.tls_client_cert)
        (folder / "key.pem").write_text(security.tls_client_key)
        files = {"ca-file": "cert.pem", "client.cert": "cert.pem", "client.key": "key.pem"}
        settings = {f"distributed.comm.tls.{name}": str(folder / file) for name, file in files.items()}
    path = folder / "scheduler.json"
    options = {"protocol": request.param, "security": security, "scheduler_kwargs": {"scheduler_file": str(path)}}
    with LocalCluster(**SMALL, **options) as cluster:
        yield cluster, path, settings


@pytest.fixture(params=["client", "client by address", "cluster", "address", "path", "file name"])
def named(request, cluster):
    cluster, path, settings = cluster
    with contextlib.ExitStack() as stack:
        if request.param not in ("client", "cluster"):
            stack.enter_context(dask.config.set(settings))
        address = cluster.scheduler_address
        names = {"cluster": cluster, "address": address, "path": path, "file name": str(path)}
        target = cluster if request.param == "client" else address
        yield names.get(request.param) or stack.enter_context(contextlib.closing(Client(target, set_as_default=False)))


def test_every_name_gives_the_same_plan_and_run(named):
    assert HEADING in str(bt.plan(4, 32, 32, scheduler=named))
    dag = bt.sttsm(bt.random(4, 64, lazy=True), np.eye(64), scheduler=named).to_networkx()
    assert {worker for _, worker in dag.nodes(data="worker")} - {None} == {0, 1, 2}
    assert_close(bt.sttsm(A, X, scheduler=named), times(A.to_dense(), X))


def test_the_command_line_takes_an_address_or_a_file(cluster):
    cluster, path, settings = cluster
    plan = ["plan", "--order", "4", "-n", "32"]
    with dask.config.set(settings):
        for flags in (["--scheduler", cluster.scheduler_address], ["--scheduler-file", str(path)]):
            assert HEADING in CliRunner().invoke(commands, [*plan, *flags]).output
    both = CliRunner().invoke(commands, [*plan, "--scheduler", "sync", "--scheduler-file", str(path)])
    assert both.exit_code and "give one of them" in both.output


def test_a_cluster_that_is_described_is_not_asked():
    assert "4 workers" in str(bt.plan(4, 32, 32, scheduler="tcp://127.0.0.1:1", workers=4, worker_memory="2GB"))


def test_what_cannot_be_reached_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(connect, "CONNECT_SECONDS", 0.2)
    (tmp_path / "other.json").write_text(json.dumps([1]))
    os.utime(tmp_path / "other.json", (0, 0))
    causes = {tmp_path / "none.json": "did not appear", tmp_path / "other.json": "holds no scheduler's address"}
    for scheduler, cause in (causes | {"tls://127.0.0.1:1": "needs certificates"}).items():
        with pytest.raises(ConnectionError, match=cause):
            bt.sttsm(A, X, scheduler=scheduler)


@pytest.mark.parametrize("how", ["default", "not the default", "asynchronous"])
def test_dasks_calls_on_a_client_by_address_refuse_what_cannot_fit(how):
    C = bt.sttsm(bt.random(4, 150, seed=0, lazy=True), np.ones((150, 150)))  # before there is a client

    async def persist(address):
        async with Client(address, asynchronous=True) as client:
            client.persist(C)

    options = SMALL | {"n_workers": 2, "memory_limit": "200MB", "protocol": "tcp"}
    with LocalCluster(**options) as cluster, pytest.raises(ValueError, match="worker"):
        if how == "asynchronous":
            asyncio.run(persist(cluster.scheduler_address))
        else:
            with contextlib.closing(Client(cluster.scheduler_address, set_as_default=how == "default")) as client:
                client.persist(C)


def test_scaling_results_belong_to_one_cluster(tmp_path):
    port, rows = 0, []
    for threads in (1, 2):
        options = SMALL | {"n_workers": 1, "threads_per_worker": threads, "protocol": "tcp"}
        with LocalCluster(scheduler_port=port, **options) as cluster:
            port = int(cluster.scheduler_address.rpartition(":")[2])
            for _ in range(2):
                results = bt.scaling("strong", scheduler=cluster, n=12, repeats=1, output=tmp_path, progress=False)
                rows += results.rows
    assert rows[0] == rows[1] and rows[2] == rows[3]
    assert [(row.worker_threads, row.worker_memory) for row in rows[::2]] == [((k,), (20 * 10**9,)) for k in (1, 2)]
