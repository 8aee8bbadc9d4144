"""How long a scaling test will take here: the time model, scaled by a moment's measuring."""

from __future__ import annotations

import functools

from blocksched.limits import cores
from blocktensor import cost
from blocktensor._checks import TooLargeError
from blocktensor._scaling import measure
from blocktensor._scaling.cases import DENSE, PAPER_EXPERIMENTS, Case, Row
from blocktensor._scaling.dense import CHAINS

CLUSTER_START_SECONDS = 2.5
_CLUSTER_RUN_SECONDS = 0.25
"""The round trips of making A, of the product and of checking C."""

_ENTRY_SECONDS = 1e-8
"""To make an entry of A, or to check one of C."""

_PROBE, _NARROW, _WIDE = Case(4, 48), Case(4, 36), Case(2, 512)
"""Small problems that are timed to scale the model: one in blocks and two dense. Each takes tens of milliseconds."""


class Forecast:
    def __init__(self, repeats: int) -> None:
        self._repeats = repeats

    @functools.cached_property
    def _slowdown(self) -> float:
        row = measure.on_one_core(Row.pending("", _PROBE, "auto", "sync", 1), 2)
        return (row.min_seconds or row.seconds or 0) / measure.plan_for(_PROBE, "auto", "sync", 1).seconds

    @functools.cached_property
    def _dense_flop_seconds(self) -> list[float]:
        rows = (measure.dense(Row.pending("", case, DENSE, "sync", 1), 1) for case in (_NARROW, _WIDE))
        return [(row.seconds or 0) / cost.dense_flops(row.order, row.n, row.n) for row in rows]

    def seconds(self, row: Row) -> float:
        """A cluster's workers are taken to be as fast as a core here, and to have room."""
        try:
            return self._dense(row) if row.method == DENSE else self._blocks(row)
        except TooLargeError:
            return 0.0

    def _runs(self, row: Row, seconds: float) -> int:
        if row.experiment in PAPER_EXPERIMENTS and seconds > measure.LONG_SECONDS:
            return 1
        return 1 + self._repeats

    def _dense(self, row: Row) -> float:
        measure.require_dense(row.case)
        narrow, wide = self._dense_flop_seconds
        traffic = max(0, narrow - wide) * _NARROW.n / row.n  # a GEMM does n flops for each entry that it moves
        seconds = cost.dense_flops(row.order, row.n, row.n) * (wide + traffic)
        return len(CHAINS) * self._runs(row, seconds) * (seconds + row.n**row.order * _ENTRY_SECONDS / 4)

    def _blocks(self, row: Row) -> float:
        here = row.scheduler in ("sync", "threads")
        make_plan = measure.feasible_plan if here else measure.plan_for
        planned = make_plan(row.case, row.method, "threads", row.workers)
        at_once = min(row.workers, cores()) if here or row.scheduler == "processes" else row.workers
        seconds = planned.seconds * self._slowdown / at_once
        runs = self._runs(row, seconds)
        making = checking = cost.storage(row.order, row.n, planned.block_size) * _ENTRY_SECONDS
        if here:  # A is made once
            return making + runs * (seconds + checking)
        return runs * (seconds + (making + checking) / at_once + _CLUSTER_RUN_SECONDS)
