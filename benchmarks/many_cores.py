"""What a call would gain on more cores than this machine has. It needs two cores and a C compiler.

    python benchmarks/many_cores.py                      the usual cases
    python benchmarks/many_cores.py 4,150 moment:4,80    others; "groups:4,100" has the symmetry ((0, 1), (2, 3))

The real planner, Dask and tasks run for so many threads, but one task at a time. The turns of each parallel loop run
in order, and each is timed and given to the member that would be free first. Waking and meeting cost what they do
between two real threads. The emulated time is

    everything outside of the kernels, as if it all held Python's lock  +  the kernels' times, placed on the graph.

It leaves out that real cores share memory bandwidth, a cache, a power budget and the system's tables of pages.
"""

import argparse
import contextlib
import ctypes
import dataclasses
import functools
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from timing import digits, machine, table

import blocktensor as bt
from blocksched.graph import Key, Node, TaskGraph
from blocksched.report.simulate import Machine, simulate
from blocktensor import _native as native

CASES = [
    *("3,512", "4,128", "5,64", "7,28", "4,200", "5,96", "8,26"),
    *("groups:4,100", "moment:4,120", "cumulant:4,120", "6,24"),
]
SAMPLES = 2500
LOOKING_SECONDS, SLEEPING_SECONDS = 1e-4, 2e-2
"""As in _team.c."""
MEETINGS = 31

Call = Callable[..., Any]


@functools.cache
def clock() -> ctypes.CDLL:
    """many_cores.c, with the costs of a meeting measured."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "clock.so")
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", Path(__file__).with_suffix(".c"), "-o", built], check=True)
        library = ctypes.CDLL(str(built))

    def meeting(pause: float) -> tuple[float, float]:
        times = (ctypes.c_double * 2)()
        library.time_a_meeting(native._library().team_for, ctypes.c_double(pause), times)
        return times[0], times[1]

    costs = {"looking": LOOKING_SECONDS, "sleeping": SLEEPING_SECONDS}
    for name, pause in {"starting": 2 * SLEEPING_SECONDS, "waking": 10 * LOOKING_SECONDS, "joining": 0}.items():
        coming, leaving = zip(*(meeting(pause) for _ in range(MEETINGS)), strict=True)
        costs[name], costs["meeting"] = statistics.median(coming), statistics.median(leaving)
    for name, seconds in costs.items():
        ctypes.c_double.in_dll(library, name).value = seconds
    print(", ".join(f"{name} {costs[name] * 1e6:.1f} us" for name in ("starting", "waking", "joining", "meeting")))
    return library


class Emulated(NamedTuple):
    seconds: float
    outside_kernels: float


class Emulation:
    """Of one call, with all of its graphs."""

    def __init__(self) -> None:
        self._one_at_a_time, self._saved = threading.RLock(), ctypes.c_double.in_dll(clock(), "saved")
        self._graphs: list[TaskGraph] = []
        self._running: Key = None
        self._in_kernels = 0.0
        self._shortened: dict[Key, float] = {}
        """By task, the emulated seconds of its kernels. Those outside of any task are under None."""

    def _timed(self, kernel: Call) -> Call:
        def call(*arguments: Any) -> Any:
            # ctypes checks the arguments under the lock, so that comes before the clock starts.
            kinds = kernel.argtypes
            ready = [kind.from_param(argument) for kind, argument in zip(kinds, arguments, strict=True)]
            kernel.argtypes, saved, began = None, self._saved.value, time.perf_counter()
            status = kernel(*ready)
            seconds, kernel.argtypes = time.perf_counter() - began, kinds
            self._in_kernels += seconds
            shortened = seconds - (self._saved.value - saved)
            self._shortened[self._running] = self._shortened.get(self._running, 0.0) + shortened
            return status

        return call

    def _in_turn(self, wrap: Call, node: Node, function: Call) -> Call:
        function = wrap(node, function)

        def call(*arguments: Any) -> Any:
            with self._one_at_a_time:
                self._running = node.key
                try:
                    return function(*arguments)
                finally:
                    self._running = None

        return call

    @contextlib.contextmanager
    def _standing_in(self) -> Iterator[None]:
        compiled, tasks = native.Function.compiled, TaskGraph.tasks

        def timed(function: native.Function, dtype: Any = None) -> Call | None:
            kernel = compiled(function, dtype)
            return kernel and self._timed(kernel)

        def in_turn(graph: TaskGraph, wrap: Call) -> dict[Key, Any]:
            self._graphs.append(graph)
            return tasks(graph, functools.partial(self._in_turn, wrap))

        stand_in = ctypes.c_void_p.in_dll(native._library(), "team_stand_in")
        stand_in.value = ctypes.cast(clock().timed_loop, ctypes.c_void_p).value
        clock().forget_helpers()
        try:
            with mock.patch.object(native.Function, "compiled", timed), mock.patch.object(TaskGraph, "tasks", in_turn):
                yield
        finally:
            stand_in.value = None

    def _placed(self, graph: TaskGraph, cores: int) -> float:
        """Each task takes as many cores as its team has, for the emulated time of its kernels."""
        nodes = {
            key: dataclasses.replace(node, seconds=self._shortened.get(key, 0.0), shared_seconds=0.0)
            for key, node in graph.nodes.items()
        }
        return simulate(TaskGraph(nodes), Machine(1, threads=cores)).seconds

    def run(self, call: Call, cores: int) -> Emulated:
        with self._standing_in():
            elapsed = timed_call(call, cores)[0]
        outside = elapsed - self._in_kernels
        kernels = self._shortened.get(None, 0.0) + sum(self._placed(graph, cores) for graph in self._graphs)
        return Emulated(outside + kernels, outside)


def timed_call(call: Call, threads: int) -> tuple[float, float]:
    """Elapsed and processor seconds, without those that it takes to free the result."""
    began = time.perf_counter(), time.process_time()
    _result = call(scheduler="threads", workers=threads)
    return time.perf_counter() - began[0], time.process_time() - began[1]


def call_for(case: str) -> Call:
    kind, _, sizes = case.rpartition(":")
    order, n = map(int, sizes.split(","))
    random = np.random.default_rng(0)
    if kind in ("moment", "cumulant"):
        return functools.partial(getattr(bt, kind), random.standard_normal((SAMPLES, n)), order)
    halves = (tuple(range(order // 2)), tuple(range(order // 2, order)))
    A = bt.random(order, n, seed=0, symmetry=halves if kind == "groups" else None)
    return functools.partial(bt.sttsm, A, random.standard_normal((n, n)))


def row(case: str, core_counts: list[int], rounds: int) -> dict[str, str]:
    call = call_for(case)
    expected = call(scheduler="sync")
    for cores in core_counts:
        if not np.array_equal(call(scheduler="threads", workers=cores)._data, expected._data):
            raise SystemExit(f"{case} has other bits on {cores} threads")
    del expected
    alone, emulated, processor = [], {cores: [] for cores in core_counts}, {cores: [] for cores in core_counts}
    for _ in range(rounds):
        alone.append(timed_call(call, 1)[0])
        for cores in core_counts:
            emulated[cores].append(Emulation().run(call, cores))
            processor[cores].append(timed_call(call, cores)[1])
    one, best = min(alone), [min(emulated[cores]) for cores in core_counts]
    counts = " / ".join(map(str, core_counts))
    return {
        "case": case,
        "one core, s": digits(one),
        f"emulated gain on {counts} cores": " / ".join(digits(one / own.seconds) for own in best),
        "outside the kernels": " / ".join(f"{own.outside_kernels / one:.1%}" for own in best),
        "processor time, measured": " / ".join(f"{min(processor[cores]) / one:.1f}" for cores in core_counts),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="[KIND:]ORDER,N")
    parser.add_argument("--cores", type=int, nargs="+", default=[16, 64])
    parser.add_argument("--rounds", type=int, default=3, help="the best of this many runs counts")
    given = parser.parse_args()
    print(machine())
    table("Many cores, against one", [row(case, given.cores, given.rounds) for case in given.cases])


if __name__ == "__main__":
    main()
