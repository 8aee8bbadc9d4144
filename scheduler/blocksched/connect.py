"""Start a cluster on loopback or connect to one, and check that it can run our tasks."""

from __future__ import annotations

import contextlib
import logging
import multiprocessing
import os
import sys
import weakref
from collections.abc import Iterator
from typing import Any

CONNECT_SECONDS = 10
START_SECONDS = 60
_GUARD = (
    "worker processes import the main script again, so a script that starts them must keep its work under "
    '`if __name__ == "__main__":`. Add that guard, or use scheduler="threads"'
)


@contextlib.contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask passes thread counts, a hash seed and its process ID to workers through the parent's environment."""
    import dask

    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED", "__DASK_PARENT_PID"]
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        sys.exit(_GUARD)  # this is a worker, importing an unguarded script
    from distributed import Client, LocalCluster

    async def started(cluster: Any) -> None:
        await cluster

    # The plan bounds memory, so workers need no limit of their own. Start with none, so that
    # there is a cluster to close if starting them fails or is interrupted.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        _environment_restored(),
        LocalCluster(n_workers=0, threads_per_worker=1, processes=True, memory_limit=0, **options) as cluster,
    ):
        try:
            cluster.scale(workers)
            # Some releases of Dask restart a worker that cannot start, for ever.
            cluster.sync(started, cluster, callback_timeout=START_SECONDS + 5 * workers)
        except Exception as error:
            raise RuntimeError(f"the local cluster did not start ({error!r}). Most often: {_GUARD}") from error
        with contextlib.closing(Client(cluster, set_as_default=False)) as client:
            if not client.nthreads():  # Dask only logs a worker's failure to start
                raise RuntimeError(f"the local cluster's workers did not start. Most often: {_GUARD}")
            yield client


@contextlib.contextmanager
def connection(address: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler answered at {address} within {CONNECT_SECONDS} s; check the address, "
            "and that `dask scheduler` runs there"
        ) from error
    with contextlib.closing(client):
        yield client


_checked: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


def require_package(client: Any, workers: list[str], package: str) -> None:
    """Raise unless the scheduler and these workers import the caller's version of a package."""

    def version() -> str:  # nested, so that it travels by value to hosts that lack this module
        try:
            return str(__import__(package).__version__)
        except (ImportError, AttributeError):
            return "none"

    checked = _checked.setdefault(client, set())
    found = {} if "the scheduler" in checked else {"the scheduler": client.run_on_scheduler(version)}
    if new := [worker for worker in workers if worker not in checked]:
        found |= client.run(version, workers=new, on_error="ignore")
    if wrong := [f"{host} has {theirs}" for host, theirs in found.items() if theirs != version()]:
        raise RuntimeError(
            f"the cluster needs {package} {version()}, but {', '.join(wrong)}. Install the same version of "
            f"{package} on the scheduler and on every worker"
        )
    checked.update(found)
