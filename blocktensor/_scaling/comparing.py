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
    one_worker: dict[tuple[str, str], float] = {}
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
            # Weak scaling compares the flops that its problems need, not those that a plan spends.
            rate = (cost.minimum_flops(row.order, row.n, row.n) if row.experiment == "weak" else 1) / row.seconds
            row = replace(
                row, speedup=rate / one_worker.setdefault((row.experiment, row.scheduler), rate / row.workers)
            )
            if row.experiment != "simulated":
                crowded = row.scheduler in LOCAL_SCHEDULERS and row.workers > cores()
                row = replace(row, model_speedup=row.workers, note="more workers than cores" * crowded)
            yield row


def _against_dense(row: Row, dense: Row) -> Row:
    assert row.seconds and row.flops
    notes = ["timed once"] * (row.min_seconds is None) + [f"skipped dense: {dense.note}"] * (dense.seconds is None)
    return replace(
        row,
        dense_seconds=dense.seconds,
        speedup=None if dense.seconds is None else dense.seconds / row.seconds,
        model_speedup=cost.dense_flops(row.order, row.n, row.n) / row.flops,
        note="; ".join(notes),
    )
