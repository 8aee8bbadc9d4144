"""Run the scaling tests: check the options, say how long they will take, and keep each case as it ends."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from blocksched.limits import cores
from blocksched.run.choose import check_scheduler, runner_for
from blocksched.run.cluster import ClusterRunner
from blocksched.run.connect import check_processes
from blocksched.run.progress import Progress
from blocksched.units import counted
from blocktensor import _checks as check
from blocktensor._advice import advice, option, spelt
from blocktensor._functions.plan import MOST_DIMENSION
from blocktensor._product.schedules.choosing import METHODS
from blocktensor._scaling.cases import (
    EXPERIMENTS,
    LOCAL_SCHEDULERS,
    PAPER_EXPERIMENTS,
    Case,
    large_n,
    paper_cases,
    quick_n,
)
from blocktensor._scaling.comparing import compared
from blocktensor._scaling.forecast import CLUSTER_START_SECONDS
from blocktensor._scaling.journal import Journal
from blocktensor._scaling.results import ScalingResults, write_csv
from blocktensor._scaling.trials import Trial, TrialMaker

MOST_REPEATS = 1000
"""With so many timed runs of each case, the usual tests already take hours."""
_PARALLEL = ("strong", "weak")


def _announce(expected: dict[str, float], finished: int, journal: Journal) -> None:
    seconds = sum(expected.values())
    duration = f"{seconds / 60:.0f} minutes" if seconds > 120 else f"{max(1, seconds):.0f} s"
    words = f"Expected time: about {duration}, for {counted(len(expected), 'case')}."
    if finished > 0:
        words += f" {finished} finished before and will be read from {journal.path}."
    print(words, file=sys.stderr, flush=True)


def _run(trials: Sequence[Trial], journal: Journal, progress: bool | None) -> ScalingResults:
    left = {trial.key: trial for trial in trials if trial.key not in journal.rows}
    expected = dict.fromkeys(left, 0.0)
    if progress is not False:
        expected = {key: trial.expected_seconds(trial.row) for key, trial in left.items()}
        if starting := next((key for key, trial in left.items() if trial.row.scheduler == "processes"), None):
            expected[starting] += CLUSTER_START_SECONDS
        _announce(expected, len({trial.key for trial in trials}) - len(left), journal)
    rows = []
    with contextlib.closing(Progress(sum(expected.values()), progress)) as bar:
        for trial in trials:
            try:
                if trial.key not in journal.rows:
                    journal.add(trial.key, trial.run(trial.row))
                rows.append(dataclasses.replace(journal.rows[trial.key], experiment=trial.row.experiment))
            except check.TooLargeError as error:  # it is not kept, as there may be room the next time
                rows.append(dataclasses.replace(trial.row, status="skipped", note=str(error)))
            if journal.path is not None:
                write_csv(compared(rows), journal.path.parent)
            bar.advance(expected.pop(trial.key, 0))
    return ScalingResults(compared(rows))


def _connected(scheduler: Any, stack: contextlib.ExitStack) -> Any:
    """A Client, from itself, a cluster or an address."""
    try:
        check_scheduler(scheduler)
        runner = stack.enter_context(runner_for(scheduler, None, False, "blocktensor"))
        if isinstance(runner, ClusterRunner) and scheduler != "multiprocessing":
            return runner.client
    except ValueError:
        if not isinstance(scheduler, str):  # an unknown name gets the message below, which lists those allowed here
            raise
    kinds = f' must be "threads", "processes" or a cluster, such as "tcp://127.0.0.1:8786", not {scheduler!r}'
    raise ValueError(advice(spelt("schedulers", "--scheduler"), kinds))


def _counts(workers: Any, client: Any) -> list[int]:
    """The numbers of workers to try, on a cluster or, with no client, on this machine."""
    most = cores() if client is None else len(client.nthreads())
    if not most:
        raise ValueError(f"the cluster at {client.scheduler.address} has no workers; start them, and wait for them")
    powers = [*(2**k for k in range(most.bit_length())), most]
    given = _listed(workers, powers, "workers")
    counts = sorted({1, *(check.whole_number(count, option("workers"), 1, check.MAX_WORKERS) for count in given)})
    if client is not None and counts[-1] > most:
        raise ValueError(advice(option("workers"), f" asks for {counts[-1]}, but the cluster has {most}"))
    return counts


def _folder(output: str | os.PathLike[str] | None) -> Path | None:
    if output is None:
        return None
    if Path(output).is_file():
        raise ValueError(advice(f"{output} is a file; give ", spelt("output", "-o"), " a folder"))
    Path(output).mkdir(parents=True, exist_ok=True)
    return Path(output)


def _listed(value: Any, default: Sequence[Any], name: str) -> list[Any]:
    """An option that may be None, one value or several, as a list without repeats."""
    if value is None:
        items = default
    elif isinstance(value, Sequence) and not isinstance(value, str):
        items = value
    else:
        items = [value]
    if not items:
        raise ValueError(f"{name} is empty; name at least one, or pass None for the default")
    return list(dict.fromkeys(items))


def scaling(
    experiments: str | Sequence[str] | None = None,
    *,
    paper: bool = False,
    order: int = 4,
    n: int | None = None,
    block_size: int | None = None,
    workers: int | Sequence[int] | None = None,
    schedulers: Any = None,
    method: str = "auto",
    repeats: int = 3,
    simulated_n: int | None = None,
    bandwidth: float | None = None,
    task_seconds: float | None = None,
    progress: bool | None = None,
    scheduler: Any = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = True,
) -> ScalingResults:
    """Run scaling tests, checking every result. All of them take about half a minute.

    Worker processes are started, so a script needs an ``if __name__ == "__main__":`` guard.

    Parameters
    ----------
    experiments : str or sequence of str, optional
        "strong" and "weak" vary the workers, with fixed work and with work in proportion. "simulated" replays
        the graph of a large problem on up to 1,024 workers, and runs "strong" to find its own error. "order",
        "dimension", "block-size-5" and "block-size-3" are the paper's experiments, against dense on one core.
        The default is all of them, or the first two if the only scheduler is a cluster.
    paper : bool
        Run those four at the paper's sizes. What does not fit is marked as skipped.
    order, n, block_size : int, optional
        The problem for the first three. The default n has the work of order 4 with n = 64.
    workers : int or sequence of int, optional
        The numbers to try; one worker is always tried. By default, powers of two up to the number of cores,
        or of a cluster's workers.
    schedulers : "threads", "processes", a cluster as in `sttsm`, or a sequence of them, optional
        A cluster is tested on subsets of its workers, and is left as it was. Workers are timed with A and C
        persisted on them, and without their start-up.
    method : str
        See `sttsm`. The paper's experiments time "panels", its own algorithm, as well.
    repeats : int
        Timed runs of each case, after one that is not timed. In the paper's experiments, a case that takes
        over a second is run once.
    simulated_n : int, optional
        The dimension of the large problem. The default has the work of order 4 with n = 400.
    bandwidth, task_seconds : float, optional
        The bytes a second that a simulated worker receives, and the scheduler's time for a task.
        By default they are measured on the given cluster, or else on a local one.
    progress : bool, optional
        See `sttsm`. Unless it is False, the expected time is first printed to stderr.
    scheduler : optional
        Another name for `schedulers`.
    output : path, optional
        A folder in which each case is kept, and ``scaling.csv`` is written, as the case ends.
    resume : bool
        Take the cases that `output` already holds from there. If False, they are replaced.

    Returns
    -------
    ScalingResults

    See Also
    --------
    plan, trace

    Examples
    --------
    >>> results = scaling("strong", schedulers="threads", n=16, workers=[1, 2], repeats=1, progress=False)
    >>> [row.workers for row in results.rows]
    [1, 2]
    """
    if scheduler is not None and schedulers is not None:
        raise ValueError("scheduler and schedulers are the same option; pass one of them")
    places = _listed(schedulers if scheduler is None else scheduler, LOCAL_SCHEDULERS, "schedulers")
    usual = EXPERIMENTS if paper or any(place in LOCAL_SCHEDULERS for place in places) else _PARALLEL
    wanted = [check.one_of(name, "experiments", EXPERIMENTS) for name in _listed(experiments, usual, "experiments")]
    order = check.whole_number(order, option("order"), 1, check.MAX_ORDER)
    repeats = check.whole_number(repeats, option("repeats"), 1, MOST_REPEATS)
    check.one_of(method, "method", METHODS)
    if bandwidth is not None and not check.tolerance(bandwidth, "bandwidth"):
        raise ValueError(advice(option("bandwidth"), " must be a positive number of bytes a second, not 0"))
    if task_seconds is not None:
        check.tolerance(task_seconds, "task_seconds")
    n = check.optional_number(n, "n") or quick_n(order)
    small = Case(order, n, check.optional_number(block_size, "block_size"))
    large = Case(order, check.optional_number(simulated_n, option("simulated_n"), MOST_DIMENSION) or large_n(order))
    check.fits_in_memory(8 * small.n**2, "the matrix", advice("lower ", spelt("n", "-n")))

    with contextlib.ExitStack() as connections, contextlib.ExitStack() as started:
        given = [_connected(place, connections) for place in places if place not in LOCAL_SCHEDULERS]
        clients = {client.scheduler.address: client for client in given}
        names = [*(place for place in places if place in LOCAL_SCHEDULERS), *clients]
        counts = {name: _counts(workers, clients.get(name)) for name in names}
        check_processes(max(counts.get("processes", [1])))
        maker = TrialMaker(small, method, repeats, counts, clients, bandwidth, task_seconds, started)
        if "simulated" in wanted:  # it finds its own error against measured runs
            wanted.append("strong")
        trials: list[Trial] = []
        for name in EXPERIMENTS:
            if name not in wanted:
                continue
            if name in _PARALLEL:
                trials += maker.over_workers(name)
            elif name in PAPER_EXPERIMENTS:
                trials += maker.against_dense(name, paper_cases(name, paper), paper)
            else:
                trials += maker.simulated(large)
        return _run(trials, Journal(_folder(output), resume, {trial.key for trial in trials}), progress)
