"""Fill the columns that compare one case with another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from blocksched.limits import cores
from blocktensor import cost
from blocktensor._scaling.cases import DENSE, EXPERIMENTS, LOCAL_SCHEDULERS, PAPER_EXPERIMENTS, REPLAYED, Row


def compared(rows: Sequence[Row]) -> tuple[Row, ...]:
    """`rows` are in the order in which they ran, so what a row is compared with comes before it."""
    return tuple(sorted(_compared(rows), key=lambda row: EXPERIMENTS.index(row.experiment)))


def _compared(rows: Sequence[Row]) -> Iterator[Row]:
    dense = {(row.order, row.n): row for row in rows if row.method == DENSE}
    strong = {(row.scheduler, row.workers): row.seconds for row in rows if row.experiment == "strong"}
    one_worker_rates: dict[tuple[str, str], float] = {}
    for row in rows:
        if row.experiment == REPLAYED:
            if row.seconds and (measured := strong[row.scheduler, row.workers]):
                yield replace(row, experiment="simulated", simulation_error=row.seconds / measured - 1)
        elif row.method == DENSE:
            continue
        elif not (row.seconds and row.flops):
            yield row
        elif row.experiment in PAPER_EXPERIMENTS:
            yield _against_dense(row, dense[row.order, row.n])
        else:
            yield _against_one_worker(row, one_worker_rates)


def _against_one_worker(row: Row, one_worker_rates: dict[tuple[str, str], float]) -> Row:
    """The first row of each experiment and scheduler adds its rate to `one_worker_rates`."""
    assert row.seconds
    # Weak scaling compares the flops that its problems need, not those that a plan spends.
    work = cost.minimum_flops(row.order, row.n, row.n) if row.experiment == "weak" else 1
    rate = work / row.seconds
    one_worker_rate = one_worker_rates.setdefault((row.experiment, row.scheduler), rate / row.workers)
    row = replace(row, speedup=rate / one_worker_rate)
    if row.experiment == "simulated":
        return row
    crowded = row.scheduler in LOCAL_SCHEDULERS and row.workers > cores()
    return replace(row, model_speedup=row.workers, note="more workers than cores" if crowded else "")


def _against_dense(row: Row, dense: Row) -> Row:
    assert row.seconds and row.flops
    notes = []
    if row.min_seconds is None:
        notes.append("timed once")
    if dense.seconds is None:
        notes.append(f"skipped dense: {dense.note}")
    return replace(
        row,
        dense_seconds=dense.seconds,
        speedup=None if dense.seconds is None else dense.seconds / row.seconds,
        model_speedup=cost.dense_flops(row.order, row.n, row.n) / row.flops,
        note="; ".join(notes),
    )
