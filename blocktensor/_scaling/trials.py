"""The cases of each experiment, each with the way to run it."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from blocksched.report.simulate import Machine, cluster_costs, latency
from blocksched.run.connect import local_cluster
from blocksched.run.waiting import worker_facts
from blocktensor import _checks as check
from blocktensor import cost
from blocktensor._graph.costs import THREAD_TASK_SECONDS
from blocktensor._names import token
from blocktensor._scaling import measure, simulation
from blocktensor._scaling.cases import DENSE, LOCAL_SCHEDULERS, REPLAYED, Case, Row, dimension_for, quick_n
from blocktensor._scaling.forecast import Forecast
from blocktensor._scaling.journal import key_of


class Trial(NamedTuple):
    """One row that is still to be measured or simulated."""

    row: Row
    key: str
    """Its name in the journal."""
    run: Callable[[Row], Row]
    """Returns the row, filled in."""
    expected_seconds: Callable[[Row], float]


def _identity(client: Any, count: int | None = None) -> str:
    """Of a cluster and its first workers. The next batch job may get the same address."""
    workers = list(worker_facts(client).values())[:count]
    sizes = [(worker["host"], worker["nthreads"], worker["memory_limit"]) for worker in workers]
    return token(client.scheduler_info()["id"], sizes)


@dataclasses.dataclass
class TrialMaker:
    """Lists the trials, and holds what they share. It starts a local cluster only when a trial needs it."""

    small: Case
    """The problem of strong scaling, from which weak scaling starts."""
    method: str
    repeats: int
    counts: dict[str, list[int]]
    """The numbers of workers for each scheduler."""
    clients: dict[str, Any]
    """The caller's clusters, by address."""
    bandwidth: float | None
    task_seconds: float | None
    started: contextlib.ExitStack
    """Closes the local cluster, if one is started."""

    @functools.cached_property
    def _forecast(self) -> Forecast:
        return Forecast(self.repeats)

    @functools.cached_property
    def _local_client(self) -> Any:
        return self.started.enter_context(local_cluster(max(2, *self.counts.get("processes", [2]))))

    @functools.cached_property
    def _cluster(self) -> Machine:
        """Its scheduler and links."""
        if self.task_seconds is not None and self.bandwidth is not None:
            return Machine(1, self.task_seconds, self.bandwidth)
        given = [client for client in self.clients.values() if len(client.nthreads()) > 1]
        client = given[0] if given else self._local_client
        task_seconds, bandwidth = cluster_costs(client)
        if self.task_seconds is not None:
            return Machine(1, self.task_seconds, bandwidth)
        return Machine(1, task_seconds, self.bandwidth or bandwidth, latency=max(0, latency(client) - task_seconds))

    @functools.cached_property
    def _large_cluster(self) -> Machine:
        """Its cores are like one core here."""
        quick = dataclasses.replace(self.small, n=min(self.small.n, quick_n(self.small.order)))
        return simulation.calibrated(quick, self.method, "sync", 1, self._cluster)

    def _replay(self, row: Row) -> Row:
        if row.experiment != REPLAYED:
            return simulation.replay(row, self._large_cluster)
        scheduler: Any = "threads"
        machine = Machine(1, THREAD_TASK_SECONDS)
        if row.scheduler == "processes":
            scheduler, machine = measure.subset(self._local_client, row.workers)[0], self._cluster
        return simulation.replay(row, simulation.calibrated(row.case, self.method, scheduler, row.workers, machine))

    def _measure(self, row: Row) -> Row:
        if row.scheduler == "sync":
            self.started.close()  # idle workers would disturb the one core
            if row.method == DENSE:
                return measure.dense(row, self.repeats)
            return measure.on_one_core(row, self.repeats)
        if row.scheduler == "threads":
            return measure.on_threads(row, self.repeats)
        return measure.on_cluster(row, self.repeats, self.clients.get(row.scheduler) or self._local_client)

    def _measuring(self, row: Row) -> Trial:
        cluster = [_identity(self.clients[row.scheduler], row.workers)] if row.scheduler in self.clients else []
        return Trial(row, key_of(row, self.repeats, *cluster), self._measure, self._forecast.seconds)

    def _replaying(self, row: Row) -> Trial:
        clusters = [_identity(client) for client in self.clients.values()]
        key = key_of(row, "simulated", self.small, self.bandwidth, self.task_seconds, *clusters)
        return Trial(row, key, self._replay, simulation.expected_seconds)

    def over_workers(self, experiment: str) -> Iterator[Trial]:
        order, n = self.small.order, self.small.n
        for scheduler, counts in self.counts.items():
            for workers in counts:
                grown = dimension_for(order, cost.minimum_flops(order, n, n) * workers)
                case = dataclasses.replace(self.small, n=grown) if experiment == "weak" else self.small
                yield self._measuring(Row.pending(experiment, case, self.method, scheduler, workers))

    def simulated(self, large: Case) -> Iterator[Trial]:
        """This machine's strong scaling again, to show the error, and then a large problem on ever more workers."""
        for trial in self.over_workers("strong"):
            if trial.row.scheduler in LOCAL_SCHEDULERS:
                yield self._replaying(dataclasses.replace(trial.row, experiment=REPLAYED))
        for workers in simulation.WORKERS:
            yield self._replaying(Row.pending("simulated", large, self.method, "processes", workers))

    def against_dense(self, experiment: str, cases: Sequence[Case], full: bool) -> Iterator[Trial]:
        """On one core: dense, the paper's algorithm, and the chosen method where that is another."""
        panels_only = full and experiment.startswith("block-size") and self.method == "auto"
        for case in cases:
            yield self._measuring(Row.pending(experiment, Case(case.order, case.n), DENSE, "sync", 1))
            yield self._measuring(Row.pending(experiment, case, "panels", "sync", 1))
            if not panels_only and self._chosen(case) != "panels":
                yield self._measuring(Row.pending(experiment, case, self.method, "sync", 1))

    def _chosen(self, case: Case) -> str:
        try:
            return measure.plan_for(case, self.method, "sync", 1).method
        except check.TooLargeError:
            return self.method
