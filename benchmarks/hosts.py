"""The steps of docs/clusters.md on separate hosts, with A and C in S3, against the simulation.

sudo python benchmarks/hosts.py --workers 3 --megabits 200

The hosts are network namespaces of this machine with no route beyond their own switch, so this needs Linux, root,
iproute2, s3fs and moto. They share its cores, so keep the links slow enough to matter.
"""

import argparse
import contextlib
import dataclasses
import functools
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cluster import check, matrix
from distributed import Client
from timing import digits, machine, persisted, seconds, table, timed

import blocktensor as bt
from blocksched.limits import cores
from blocksched.report.meter import metered
from blocksched.report.simulate import Machine, cluster_costs, latency, simulate, slowdowns

NETWORK = "10.77.0"
HEAD, STORE, FIRST_WORKER = 1, 2, 3
SCHEDULER = f"tcp://{NETWORK}.{HEAD}:8786"
S3_PORT = 9000
START_SECONDS = 120


def run(command: str) -> None:
    subprocess.run(command.split(), check=True)


def host(number: int | str) -> str:
    return f"blocktensor-{os.getpid()}-{number}"


@contextlib.contextmanager
def network(workers: int, megabits: float) -> Iterator[None]:
    """Each worker's link is limited in both directions."""
    with contextlib.ExitStack() as stack:
        for name in (switch := host("switch"), *map(host, numbers := range(1, FIRST_WORKER + workers))):
            run(f"ip netns add {name}")
            stack.callback(run, f"ip netns delete {name}")
        run(f"ip -n {switch} link add name bridge0 up type bridge")
        for k in numbers:
            run(f"ip -n {switch} link add name port{k} type veth peer name eth0 netns {host(k)}")
            run(f"ip -n {switch} link set port{k} master bridge0 up")
            run(f"ip -n {host(k)} address add {NETWORK}.{k}/24 dev eth0")
            for device in ("lo", "eth0"):
                run(f"ip -n {host(k)} link set {device} up")
            for place, device in ((switch, f"port{k}"), (host(k), "eth0")) if k >= FIRST_WORKER else ():
                run(f"tc -n {place} qdisc add dev {device} root tbf rate {megabits}mbit burst 256kb latency 100ms")
        yield


@contextlib.contextmanager
def program(number: int, command: str, **options: object) -> Iterator[subprocess.Popen]:
    """Python on one host, with the store as its only S3."""
    store = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_DEFAULT_REGION": "us-east-1"}
    store |= {"FSSPEC_S3_ENDPOINT_URL": f"http://{NETWORK}.{STORE}:{S3_PORT}", "AWS_EC2_METADATA_DISABLED": "true"}
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | store
    arguments = ["ip", "netns", "exec", host(number), sys.executable, *command.split()]
    with subprocess.Popen(arguments, env=environment, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def simulated(C: bt.LazyBlockTensor, model: Machine, through_store: bool) -> float:
    """A task that reads or saves blocks also waits for them to cross its worker's link."""
    graph = C._task_graph()
    results = {key for node in graph.nodes.values() for key in node.needs}
    for node in graph.nodes.values() if through_store else ():
        if node.kind == "input" or (node.kind == "write" and node.key not in results):
            own = node.seconds * model.slowdown.get(node.kind, 1) * (node.kind == "write")
            node.kind, node.seconds = "store", own + node.bytes / model.bandwidth
    return simulate(graph, model).seconds


def as_the_user(given: argparse.Namespace) -> None:
    """Runs on the scheduler's host."""
    import fsspec

    deadline = time.monotonic() + START_SECONDS
    while socket.socket().connect_ex((f"{NETWORK}.{STORE}", S3_PORT)) and time.monotonic() < deadline:
        time.sleep(0.2)
    fsspec.filesystem("s3").mkdir("tensors")
    lazy, X, rows = bt.random(given.order, given.n, seed=0, lazy=True), matrix(given.n), []
    with bt.trace() as trace:
        bt.sttsm(lazy.compute(scheduler="sync"), X, scheduler="sync")
    with Client(SCHEDULER, timeout=START_SECONDS) as client, tempfile.TemporaryDirectory() as folder:
        client.wait_for_workers(given.workers, START_SECONDS)
        lazy.save("s3://tensors/A.zarr")
        model = Machine(given.workers, *cluster_costs(client), slowdowns(trace.records))
        model = dataclasses.replace(model, latency=latency(client), cores=cores())
        np.save(Path(folder, "X.npy"), X)
        command = (
            f"-m blocktensor sttsm s3://tensors/A.zarr {folder}/X.npy -o s3://tensors/B.zarr --scheduler {SCHEDULER}"
        )
        subprocess.run([sys.executable, *command.split()], check=True, stdout=sys.stderr)
        check(lazy, X, bt.load("s3://tensors/B.zarr", lazy=True), client)
        for through_store in (True, False):
            A = bt.load("s3://tensors/A.zarr", lazy=True)
            C = bt.sttsm(A if through_store else persisted(A), X)
            expected = simulated(C, model, through_store)
            with metered(client) as reading:
                if through_store:
                    elapsed, C = (
                        seconds(lambda C=C: C.save("s3://tensors/C.zarr")),
                        bt.load("s3://tensors/C.zarr", True),
                    )
                else:
                    C, elapsed = timed(functools.partial(persisted, C))
            check(lazy, X, C, client)
            rows.append(
                {
                    "A and C": "in S3" if through_store else "persisted",
                    "moved, in A": digits(reading.bytes_moved / A.nbytes),
                }
                | {
                    "measured, s": digits(elapsed),
                    "simulated, s": digits(expected),
                    "error": f"{expected / elapsed - 1:+.0%}",
                }
            )
    print(machine())
    hosts = f"{given.workers} hosts of {given.worker_memory} at {given.megabits:g} Mbit/s"
    table(f"({given.order}, {given.n}), with {lazy.nbytes / 1e6:.0f} MB of blocks, on {hosts}", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("-n", type=int, default=128)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--worker-memory", default="800MB")
    parser.add_argument("--megabits", type=float, default=200, help="a second, on each worker's link")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.inside:
        as_the_user(given)
        return
    quiet, private = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}, "--dashboard-address 127.0.0.1:0"
    with network(given.workers, given.megabits), contextlib.ExitStack() as stack:
        stack.enter_context(program(STORE, f"-m moto.server -H {NETWORK}.{STORE} -p {S3_PORT}", **quiet))
        stack.enter_context(program(HEAD, f"-m dask scheduler --host {NETWORK}.{HEAD} {private}", **quiet))
        for k in range(FIRST_WORKER, FIRST_WORKER + given.workers):
            sizes = f"--nworkers 1 --nthreads 1 --memory-limit {given.worker_memory}"
            stack.enter_context(
                program(k, f"-m dask worker {SCHEDULER} --host {NETWORK}.{k} {sizes} {private}", **quiet)
            )
        sys.exit(stack.enter_context(program(HEAD, " ".join([*sys.argv, "--inside"]))).wait())


if __name__ == "__main__":
    main()
