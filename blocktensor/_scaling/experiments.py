"""Run the scaling tests."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from blocksched.connect import local_cluster
from blocksched.limits import cores
from blocksched.progress import Progress
from blocktensor import _checks as check
from blocktensor import cost
from blocktensor._planning.choosing import METHODS
from blocktensor._scaling import simulation
from blocktensor._scaling.cases import EXPERIMENTS, PAPER_EXPERIMENTS, Case, Row, dimension_for, paper_cases
from blocktensor._scaling.measure import Specimen, measure
from blocktensor._scaling.results import ScalingResults

_SCHEDULERS = ("threads", "processes")
_QUICK_FLOPS = cost.minimum_flops(4, 96, 96)
_LARGE_FLOPS = cost.minimum_flops(4, 400, 400)


def _over_workers(
    wanted: Sequence[str], specimen: Specimen, method: str, scheduler: str, counts: Sequence[int], repeats: int
) -> Iterator[Row]:
    """Speed-up is in flops a second over the first count's, so that it serves weak scaling too."""
    case = specimen.case
    first: dict[str, float] = {}
    for workers in counts:
        work = cost.minimum_flops(case.order, case.n, case.n) * workers / counts[0]
        grown = dataclasses.replace(case, n=dimension_for(case.order, work))
        cluster: Any = local_cluster(workers) if scheduler == "processes" else contextlib.nullcontext(scheduler)
        with cluster as client:
            for experiment in wanted:
                own = specimen if experiment == "strong" or grown == case else Specimen(grown)
                row = measure(experiment, own, method, client, workers, repeats)
                if row.seconds and row.flops:
                    first.setdefault(experiment, row.flops / row.seconds / workers)
                    speedup, note = row.flops / row.seconds / first[experiment], "more workers than cores"
                    row = dataclasses.replace(
                        row, speedup=speedup, model_speedup=workers, note=note * (workers > cores())
                    )
                yield row


def _against_dense(experiment: str, full: bool, method: str, repeats: int) -> Iterator[Row]:
    """On one core: the paper's algorithm, and `method` where that is another."""
    dense: dict[tuple[int, int], float] = {}
    for case in paper_cases(experiment, full):
        specimen, size, note = Specimen(case), (case.order, case.n), ""
        rows = [measure(experiment, specimen, "panels", "sync", 1, repeats)]
        if (
            method != "panels"
            and (other := measure(experiment, specimen, method, "sync", 1, repeats)).method != "panels"
        ):
            rows.append(other)
        if size not in dense and any(row.seconds for row in rows):
            try:
                dense[size] = specimen.dense_seconds(repeats)
            except check.TooLargeError as error:
                note = f"skipped dense: {error}"
        for row in rows:
            if row.seconds and row.flops:
                speedup = dense[size] / row.seconds if size in dense else None
                model = cost.dense_flops(*size, case.n) / row.flops
                row = dataclasses.replace(
                    row, dense_seconds=dense.get(size), speedup=speedup, model_speedup=model, note=note
                )
            yield row


def _listed(value: Any, default: Sequence[Any], name: str) -> list[Any]:
    items = (
        default if value is None else value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    )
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
    schedulers: str | Sequence[str] | None = None,
    method: str = "auto",
    repeats: int = 3,
    simulated_n: int | None = None,
    bandwidth: float | None = None,
    task_seconds: float | None = None,
    progress: bool | None = None,
) -> ScalingResults:
    """Run scaling tests, checking every result. All of them take about a minute.

    Worker processes are started, so a script needs an ``if __name__ == "__main__":`` guard.

    Parameters
    ----------
    experiments : str or sequence of str, optional
        "strong" and "weak" vary the workers, with fixed work and with work in proportion. "simulated" replays
        the graph of a large problem on up to 1,024 workers, and runs "strong" to find its own error. "order",
        "dimension", "block-size-5" and "block-size-3" are the paper's experiments, against dense on one core.
    paper : bool
        Run those four at the paper's sizes. What does not fit is marked as skipped.
    order, n, block_size : int, optional
        The problem for the first three. The default n gives about half a second of work.
    workers : int or sequence of int, optional
        The numbers to try; one worker is always tried. By default, powers of two up to the number of cores.
    schedulers : {"threads", "processes"} or a sequence of them, optional
        Processes are timed with A and C persisted on them, and without their start-up.
    method : str
        See `sttsm`. The paper's experiments time "panels", its own algorithm, as well.
    repeats : int
        Timed runs of each case, after one that is not timed.
    simulated_n : int, optional
        The dimension of the large problem. The default has the work of order 4 with n = 400.
    bandwidth, task_seconds : float, optional
        The bytes a second that a simulated worker receives, and the scheduler's time for a task.
        By default they are measured on a local cluster.
    progress : bool, optional
        See `sttsm`.

    Returns
    -------
    ScalingResults
    """
    wanted = [check.one_of(e, "experiments", EXPERIMENTS) for e in _listed(experiments, EXPERIMENTS, "experiments")]
    kinds = [check.one_of(s, "schedulers", _SCHEDULERS) for s in _listed(schedulers, _SCHEDULERS, "schedulers")]
    powers = [*(2**k for k in range(cores().bit_length())), cores()]
    counts = sorted({1, *(check.whole_number(w, "workers") for w in _listed(workers, powers, "workers"))})
    order, repeats = check.whole_number(order, "order", 1, check.MAX_ORDER), check.whole_number(repeats, "repeats")
    check.one_of(method, "method", METHODS)
    if bandwidth is not None and not check.tolerance(bandwidth, "bandwidth"):
        raise ValueError("bandwidth must be a positive number of bytes a second, not 0")
    if task_seconds is not None:
        check.tolerance(task_seconds, "task_seconds")
    block_size = check.optional_number(block_size, "block_size")
    small = Case(order, check.optional_number(n, "n") or min(4096, dimension_for(order, _QUICK_FLOPS)), block_size)
    large = Case(order, check.optional_number(simulated_n, "simulated_n") or dimension_for(order, _LARGE_FLOPS))
    check.fits_in_memory(8 * small.n**2, "the matrix", "lower n")

    rows: list[Row] = []
    parallel = [e for e in ("strong", "weak") if e in wanted or (e == "strong" and "simulated" in wanted)]
    serial, specimen = [e for e in wanted if e in PAPER_EXPERIMENTS], Specimen(small)
    steps = len(kinds) * bool(parallel) + ("simulated" in wanted) + len(serial)
    with contextlib.closing(Progress(steps, progress)) as bar:
        for scheduler in kinds if parallel else ():
            rows += _over_workers(parallel, specimen, method, scheduler, counts, repeats)
            bar.advance(1)
        if "simulated" in wanted:
            if strong := [row for row in rows if row.experiment == "strong" and row.seconds]:
                machine = simulation.calibrated(specimen, method, bandwidth, task_seconds)
                rows += simulation.simulated(small, large, method, machine, strong)
            else:
                note = "there is no measured run to take rates from"
                rows.append(Row("simulated", "skipped", order, large.n, None, method, "processes", 1, note=note))
            bar.advance(1)
        del specimen
        for experiment in serial:
            rows += _against_dense(experiment, paper, method, repeats)
            bar.advance(1)
    return ScalingResults(tuple(sorted(rows, key=lambda row: EXPERIMENTS.index(row.experiment))))
