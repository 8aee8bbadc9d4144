"""Start a cluster on loopback or connect to one, and check that it can run our tasks."""

from __future__ import annotations

import contextlib
import json
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blocksched.limits import cores

if TYPE_CHECKING:
    from asyncio import Future

CONNECT_SECONDS = 10
START_SECONDS = 60
MOST_PROCESSES, MOST_PROCESSES_A_CORE = 64, 4
"""The limit is whichever allows more. Each process takes about 100 MB, and a second of a core to start."""
_POLL_SECONDS = 0.05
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
def _interrupt_held_back() -> Iterator[None]:
    """Ctrl-C takes effect at the end. Threads started meanwhile never get it, nor do the processes that they start."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT)):
            caught: list[int] = []

            def raise_if_caught() -> None:
                if caught:
                    signal.raise_signal(signal.SIGINT)

            # The stack runs these last to first: the usual handler is back before the signal is raised again.
            stack.callback(raise_if_caught)
            usual_handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
            stack.callback(signal.signal, signal.SIGINT, usual_handler)
        if hasattr(signal, "pthread_sigmask"):
            from multiprocessing import resource_tracker

            resource_tracker.ensure_running()  # which would unblock the signal, were it to start later
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


async def _start(cluster: Any, workers: int, starting: list[Future[Any]]) -> None:
    import asyncio

    cluster.scale(workers)
    starting.append(asyncio.ensure_future(cluster))
    await asyncio.wait(starting)  # which does not cancel it: a cluster whose start is cancelled cannot be closed
    starting[0].result()


async def _kill(nannies: list[Any], starting: list[Future[Any]]) -> None:
    """Closing a cluster would wait for its workers to finish starting, and for their tasks."""
    import asyncio

    ended = asyncio.gather(*starting, return_exceptions=True)
    while True:
        last_round = ended.done()
        for nanny in nannies:
            if nanny.status.name == "running":
                nanny.close_gracefully()  # so that it does not restart the worker
            if nanny.process is not None and nanny.process.is_alive():
                with contextlib.suppress(OSError, ValueError):
                    await nanny.process.process.kill()
        if last_round:
            return
        await asyncio.wait([ended], timeout=_POLL_SECONDS)


def check_processes(workers: int) -> None:
    most = max(MOST_PROCESSES, MOST_PROCESSES_A_CORE * cores())
    if workers > most:
        raise ValueError(
            f"{workers:,} worker processes are more than the limit of {most} for this machine's {cores()} cores; "
            "ask for fewer workers, or give the address of a cluster as the scheduler"
        )


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Gives a Client of so many new worker processes, with one thread each.

    A terminal sends Ctrl-C to the workers too. They are kept from hearing it, and this process ends them.
    """
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        sys.exit(_GUARD)  # this is a worker, importing an unguarded script
    check_processes(workers)
    from distributed import Client, LocalCluster, Nanny

    nannies: list[Any] = []
    starting: list[Future[Any]] = []

    class KnownNanny(Nanny):  # the cluster lists them only when all have started
        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            nannies.append(self)

    # The plan bounds memory, so workers need no limit of their own. Start with none, so that
    # there is a cluster to close if starting them fails or is interrupted.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with _environment_restored(), contextlib.ExitStack() as stack:
        with _interrupt_held_back():
            cluster = LocalCluster(
                n_workers=0, threads_per_worker=1, processes=True, memory_limit=0, worker_class=KnownNanny, **options
            )
            stack.enter_context(cluster)
            client = stack.enter_context(contextlib.closing(Client(cluster, set_as_default=False)))
        try:
            try:
                # Some releases of Dask restart a worker that cannot start, for ever.
                cluster.sync(_start, cluster, workers, starting, callback_timeout=START_SECONDS + 5 * workers)
            except Exception as error:
                raise RuntimeError(f"the local cluster did not start ({error!r}). Most often: {_GUARD}") from error
            if not client.nthreads():  # Dask only logs a worker's failure to start
                raise RuntimeError(f"the local cluster's workers did not start. Most often: {_GUARD}")
            yield client
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) or not all(start.done() for start in starting):
                cluster.sync(_kill, nannies, starting)
            raise


def is_scheduler_file(scheduler: Any) -> bool:
    return isinstance(scheduler, os.PathLike) or (isinstance(scheduler, str) and scheduler.endswith(".json"))


def _address_in(path: Path) -> str:
    """A scheduler that was started a moment ago may still be writing it."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while True:
        try:
            return str(json.loads(path.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            was_written_long_ago = path.is_file() and time.time() - path.stat().st_mtime > CONNECT_SECONDS
            if was_written_long_ago or time.monotonic() > deadline:
                fault = "holds no scheduler's address" if path.exists() else f"did not appear in {CONNECT_SECONDS} s"
                raise ConnectionError(
                    f"the scheduler file {path} {fault}; give the path that `dask scheduler --scheduler-file` was given"
                ) from error
        time.sleep(_POLL_SECONDS)


def _has_certificates(security: Any) -> bool:
    return bool(security.get_connection_args("client")["ssl_context"])


@contextlib.contextmanager
def connection(address: Any, security: Any = None) -> Iterator[Any]:
    """`address` may be a scheduler file. With no `security`, the certificates for TLS are those in Dask's settings."""
    from distributed import Client, Security

    if is_scheduler_file(address):
        address = _address_in(Path(address).expanduser())
    if address.startswith("tls://") and not _has_certificates(security or Security()):
        raise ConnectionError(
            f"{address} needs certificates. Name them in the Dask settings distributed.comm.tls.ca-file, client.cert "
            "and client.key, or pass the cluster object or a Client that has them"
        )
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False, security=security)
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler answered at {address} within {CONNECT_SECONDS} s; check the address, "
            "and that `dask scheduler` runs there"
        ) from error
    with contextlib.closing(client):
        yield client
