import gc
import logging
import os
import re

# Idle BLAS threads would spin on the cores that the tests' other processes need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

import dask
import pytest
from hypothesis import HealthCheck, Phase, settings

import blocktensor as bt
from blocktensor import _native
from blocktensor._product.schedules import choosing

settings.register_profile(
    "quick",
    max_examples=int(os.environ.get("EXAMPLES", 40)),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[phase for phase in Phase if phase is not Phase.shrink or "EXAMPLES" in os.environ],  # it can take minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
RESTFUL = {"distributed.admin.tick.interval": "1s", "distributed.admin.system-monitor.interval": "5s"}
"""The shared cluster is idle for most tests, and should not take their processor."""


LONGEST_FILES = ("test_memory_table", "test_spreading", "test_docs", "test_clusters", "test_sttsm")
SOMETHING_IS_MISSING = re.compile("could not import|Chromium|Graphviz|kernel was not built")


def pytest_addoption(parser):
    parser.addoption("--require-all", action="store_true", help="fail where a missing program or package would skip")


def _failed_if_something_is_missing(report, config):
    if report.skipped and config.getoption("--require-all") and SOMETHING_IS_MISSING.search(str(report.longrepr)):
        report.outcome, report.longrepr = "failed", report.longrepr[-1]
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _failed_if_something_is_missing((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _failed_if_something_is_missing((yield), collector.config)


def pytest_collection_modifyitems(items):
    """The longest files go first, so that parallel processes end together."""
    items.sort(key=lambda item: item.path.stem not in LONGEST_FILES)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the libraries that the tests import


@pytest.fixture(params=_native.available())
def kernel(request, monkeypatch):
    monkeypatch.setenv("BLOCKTENSOR_KERNEL", request.param)
    return request.param


@pytest.fixture(params=sorted({"numpy", _native.available()[-1]}))
def either_kernel(request, monkeypatch):
    monkeypatch.setenv("BLOCKTENSOR_KERNEL", request.param)
    return request.param


@pytest.fixture
def any_method(monkeypatch):
    """Lets a test force the packed method on mode groups, which users leave to "auto"."""
    monkeypatch.setattr(choosing, "check_method", lambda problem, method: None)


def _client():
    from distributed import Client, LocalCluster

    with dask.config.set(RESTFUL):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK)
    with cluster:
        client = Client(cluster, set_as_default=False)
        yield client
        client.close()


client = pytest.fixture(_client, scope="session", name="client")
own_client = pytest.fixture(_client, name="own_client")


@pytest.fixture(params=["sync", "threads", "cluster"])
def scheduler(request):
    return request.getfixturevalue("client") if request.param == "cluster" else request.param


def least_limit(*product, **options):
    """The limit that a refused plan names, for some sizes or a lazy product."""
    with pytest.raises(bt.TooLargeError) as refusal:
        bt.plan(*product, memory_limit=1000, **options)
    return int(re.search(r"\(([\d,]+) bytes", str(refusal.value))[1].replace(",", ""))
