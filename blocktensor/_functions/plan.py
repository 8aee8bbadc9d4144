"""What an sttsm will cost, from shapes alone."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import os
from collections import Counter
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from blocksched.graph import Key, TaskGraph
from blocksched.limits import cores
from blocksched.report import analysis, cards
from blocksched.report.export import export
from blocksched.run.choose import is_address
from blocksched.run.resources import Resources, Worker, memory_shares
from blocksched.units import counted, format_bytes, format_flops, format_seconds
from blocktensor import _checks as check
from blocktensor import _native as native
from blocktensor import cost
from blocktensor._advice import advice, option
from blocktensor._graph.build import Build
from blocktensor._graph.costs import TASK_SECONDS, THREAD_TASK_SECONDS
from blocktensor._graph.filled import Filled
from blocktensor._graph.recipes import InMemory, Recipe, read_seconds
from blocktensor._options import RunOptions
from blocktensor._product.problem import Problem
from blocktensor._product.recipe import Product
from blocktensor._product.schedules.choosing import METHODS
from blocktensor._product.schedules.paper_dag import paper_dag
from blocktensor._running import running
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor

MOST_DIMENSION = 100_000
"""X alone has 80 GB there, and planning grows slow."""
IN_MEMORY_SHARE = 0.8
"""A and C are taken to be on disk if they need more of the memory."""
EVEN_LOADS = 1.1
"""The busiest worker, or a chain, is not named as the limit unless it has this many times the mean work."""
_AMPLE = 1 << 50
"""The memory of a worker for which none is given."""
_KINDS = ("input", "form", "send", "receive", "reduce", "write", "gate")
_WHERE = {
    (True, True): "beyond A and C in memory",
    (True, False): "beyond A in memory, with C on disk",
    (False, True): "beyond C in memory, with A made or read by tasks",
    (False, False): "A and C on disk",
}
"""By whether A and C are in memory."""
_COLUMNS = ["", "this plan", "dense", "saving", "minimum"]


class Plan:
    """The tasks that `sttsm` runs for one problem, and their cost. Make one with `plan`, and print it.

    Attributes
    ----------
    method : str
        The one that "auto" chose, or the one asked for.
    block_size, out_block_size : int
        Of A and of C.
    peak_memory : int
        A bound on the working memory in bytes, beyond A and C where they are in memory.
    peak_worker_memory : int
        A bound on the memory of the fullest worker process, with its blocks of A and C. Threads are one process.
    """

    def __init__(self, product: Product, resources: Resources, on_disk: bool) -> None:
        if not isinstance(product, Product):
            raise TypeError("make a Plan with blocktensor.plan")
        self._product, self._resources, self._on_disk = product, resources, on_disk
        self._build = running.new_build(resources, None)
        self._build.expect([product.source])
        self._schedule = product.schedule(self._build, keeps=not on_disk)
        self._problem = product.problem
        self.method: str = self._schedule.method.name
        self.block_size: int = self._problem.source.block_size
        self.out_block_size: int = self._problem.target.block_size
        self.peak_memory: int = self._schedule.costs.peak_memory
        self.peak_worker_memory: int = product.peak_worker_memory(self._schedule, not on_disk)

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, (self._product, self._resources, self._on_disk)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of the first release hold the attributes."""
        Plan.__init__(self, state["_product"], state["_resources"], state["_on_disk"])

    @functools.cached_property
    def _graph(self) -> TaskGraph:
        sink = (_Saved if self._on_disk else Sink)(self._product.layout, self._product.dtype)
        self._product.emit_schedule(self._build, sink, self._schedule)
        return self._build.graph

    @functools.cached_property
    def flops(self) -> int:
        """A multiply and an add are two."""
        return sum(node.flops for node in self._graph.nodes.values())

    @property
    def n_tasks(self) -> int:
        """The number of tasks, with those that supply A and the gates."""
        return len(self._graph.nodes)

    @property
    def seconds(self) -> float:
        """The work of all tasks, in seconds of a nominal 80 Gflop/s core."""
        return sum(node.seconds for node in self._graph.nodes.values())

    @property
    def critical_path_seconds(self) -> float:
        """The longest chain of tasks, in the same seconds, with teams of any size. No number of workers is faster."""
        return self._critical_path[1]

    @functools.cached_property
    def _critical_path(self) -> tuple[list[Key], float]:
        return analysis.critical_path(self._graph)

    @functools.cached_property
    def bytes_moved(self) -> int:
        """The bytes that cross between workers. For threads, those that would if each were a process."""
        if self._resources.cluster:
            return analysis.bytes_moved(self._graph)
        if self._resources.workers == 1:
            return 0
        ample = Resources.of((Worker(1, _AMPLE),) * self._resources.workers)
        unlimited = dataclasses.replace(self._product, memory_limit=None)
        return unlimited.schedule(Build(ample), keeps=not self._on_disk).costs.bytes_moved

    def to_networkx(self, *, fused: bool = True) -> Any:
        """Return the graph of tasks.

        Parameters
        ----------
        fused : bool
            If False, the paper's algorithm with a task for each block instead; for small problems only.

        Returns
        -------
        networkx.DiGraph
            Nodes have `kind` ("input", "form", "reduce", "write", "send", "receive" or "gate"), `layer`, `level`
            (the number of uncontracted modes), `index` (of their blocks), `flops`, `bytes` (of their result),
            `seconds` (on one thread), `threads` (of their team), `critical`, and on a cluster `worker`
            and `bytes_sent` (the result, once for each other worker that needs it).
            Edges have `gating`, which is true if they carry no data.
        """
        return analysis.to_networkx(self._graph if fused else paper_dag(self._problem))

    def visualize(self, filename: str | os.PathLike[str] | None = None, *, fused: bool = True) -> Any:
        """Draw the graph of tasks in layers, or write it for other tools. Graphviz is not needed.

        Parameters
        ----------
        filename : path, optional
            Ends in ``.svg``, ``.png``, ``.pdf``, ``.html`` (a page to explore), ``.dot`` or ``.graphml``.
            Pictures merge neighbouring tasks of a large graph; the other formats have every task.
        fused : bool
            See `to_networkx`.

        Returns
        -------
        A matplotlib Figure or a page, which a notebook shows; None for DOT and GraphML
        """
        graph = self._graph if fused else paper_dag(self._problem)
        how = f"{self.method} method" if fused else "the paper's algorithm, a task for each block"
        return export(graph, filename, f"{self._title}: {how}, {analysis.task_count(graph)}")

    @property
    def _title(self) -> str:
        source, target = self._problem.source, self._problem.target
        if self._problem.fully_symmetric:
            return f"sttsm of order {source.order}, n = {source.shape[0]}, p = {target.shape[0]}"
        return f"sttsm from {_described(source)} to {_described(target)}"

    @property
    def _heading(self) -> str:
        cluster = self._resources.cluster
        workers = counted(len(cluster) or self._resources.workers, "worker")
        heading = f"{self._title}, {self._problem.dtype}, {workers}"
        if not cluster:
            return heading
        threads = _from_to([worker.threads for worker in cluster], str)
        heading += " of 1 thread" if threads == "1" else f" of {threads} threads"
        if cluster[0].memory < _AMPLE:
            heading += f" and {_from_to([worker.memory for worker in cluster], format_bytes)}"
        return heading

    @functools.cached_property
    def _facts(self) -> dict[str, str]:
        source, target, schedule = self._problem.source, self._problem.target, self._schedule
        kinds = Counter(node.kind for node in self._graph.nodes.values())
        counts = ", ".join(f"{kinds[kind]:,} {kind}" for kind in _KINDS if kinds[kind])
        path, longest = self._critical_path
        kernel, why_slow = native.kernel_for(self._problem.dtype), native.fallback_reason()
        passes = "1 pass" if schedule.n_passes == 1 else f"{schedule.n_passes} passes"
        return {
            "method": f"{self.method}, in {passes}",
            "kernel": f"{kernel} ({why_slow})" if why_slow else kernel,
            "A": schedule.handling_of_a,
            "block sizes": f"{self.block_size} for A ({source.n_blocks:,} blocks), "
            f"{self.out_block_size} for C ({target.n_blocks:,})",
            "tasks": f"{self.n_tasks:,} ({counts})",
            **self._team_facts,
            **self._memory_facts,
            "critical path": f"{len(path)} tasks, about {format_seconds(longest)} of {format_seconds(self.seconds)} "
            f"of work (parallelism {self.seconds / longest:,.1f})",
            "cores": self._busy_cores,
        }

    @property
    def _memory_facts(self) -> dict[str, str]:
        in_memory = self._product.source.reader is None, not self._on_disk
        where = _WHERE[in_memory]
        facts = {"peak memory": f"{format_bytes(self.peak_memory)}, {where}"}
        fullest = format_bytes(self.peak_worker_memory)
        if self._resources.remote:
            moved = f"{format_bytes(self.bytes_moved)} between workers"
            return facts | {"on one worker": f"{fullest}, with its blocks of A and C", "bytes moved": moved}
        held = [name for name, is_held in zip("AC", in_memory, strict=True) if is_held]
        facts["in all"] = f"{fullest}, with {' and '.join(held)}" if held else fullest
        facts["bytes moved"] = "none, within one process"
        return facts

    @property
    def _team_facts(self) -> dict[str, str]:
        team, idle = max(node.threads for node in self._graph.nodes.values()), self._schedule.idle_threads
        if team == 1 and not idle:
            return {}
        text = f"{counted(team, 'thread')} for a task"
        if idle:
            where = " of each worker" if self._resources.cluster else ""
            text += f"; {counted(idle, 'thread')}{where} left idle, as not worth the time or the memory"
        return {"teams": text}

    @property
    def _busy_cores(self) -> str:
        """How many it keeps busy on average, and the tightest of the bounds on that."""
        threads, nodes = self._resources.workers, self._graph.nodes
        if threads == 1:
            return "keeps 1 busy"
        path, longest = analysis.critical_path(self._graph, as_planned=True)
        is_parallel = self._schedule.idle_threads < threads - 1
        waits = any(before in nodes[key].after for before, key in itertools.pairwise(path))
        chain = "tasks that wait so that memory stays low" if waits and is_parallel else "the critical path"
        bounds = {"the number of threads": self.seconds / threads, chain: longest / EVEN_LOADS}
        if self._resources.remote:
            bounds["the scheduler's time for each task"] = self.n_tasks * TASK_SECONDS
        elif is_parallel:
            bounds["Python's lock"] = self.n_tasks * THREAD_TASK_SECONDS
        if self._resources.cluster:
            bounds["the busiest worker"] = self._busiest_worker_seconds / EVEN_LOADS
        limit = max(bounds, key=bounds.__getitem__)
        busy = max(1, self.seconds / max(longest, bounds[limit]))
        return f"keeps up to {busy:,.0f} of {threads:,} busy, limited by {limit}"

    @property
    def _busiest_worker_seconds(self) -> float:
        cluster, work = self._resources.cluster, [0.0] * len(self._resources.cluster)
        for node in self._graph.nodes.values():
            if node.worker is not None:
                work[node.worker] += node.seconds / cluster[node.worker].threads
        return max(work)

    @property
    def _savings(self) -> list[list[str]]:
        source, target, size = self._problem.source, self._problem.target, self._problem.dtype.itemsize
        dense_a, dense_c = math.prod(source.shape) * size, math.prod(target.shape) * size
        table = [
            ("flops", format_flops, self.flops, _dense_flops(self._problem), _least_flops(self._problem)),
            ("storage of A", format_bytes, source.n_entries * size, dense_a, source.n_unique * size),
            ("storage of C", format_bytes, target.n_entries * size, dense_c, target.n_unique * size),
        ]
        return [
            [name, show(ours), show(dense), f"{dense / ours:,.1f}x", show(least)]
            for name, show, ours, dense, least in table
        ]

    def __repr__(self) -> str:
        facts = (f"  {name:<15}{text}" for name, text in self._facts.items())
        rows = ("  {:<15}{:>12}{:>13} {:>8}{:>13}".format(*row) for row in (_COLUMNS, *self._savings))
        return "\n".join([self._heading, *facts, "", *rows])

    def _repr_html_(self) -> str:
        return cards.card(self._heading, cards.facts(self._facts), cards.table(_COLUMNS, self._savings))


def _described(layout: Layout) -> str:
    """As in "(9 x 9) x 5", where the brackets hold symmetric modes that are neighbours."""
    if not layout.has_adjacent_groups:
        return f"shape {layout.shape} with symmetry {layout.groups}"
    lengths = [" x ".join(str(layout.shape[mode]) for mode in group) for group in layout.groups]
    return " x ".join(f"({own})" if "x" in own else own for own in lengths)


def _dense_flops(problem: Problem) -> int:
    """Of the same contractions in the same order, with no use of symmetry."""
    shape, flops = list(problem.source.shape), 0
    for mode in problem.modes:
        flops += 2 * math.prod(shape) * problem.target.shape[mode]
        shape[mode] = problem.target.shape[mode]
    return flops


def _least_flops(problem: Problem) -> int:
    """On unique entries alone: with packed temporaries, or in one pass, which needs fewer if p is small."""
    if not problem.fully_symmetric:
        return problem.flops
    order, n, p = problem.source.order, problem.source.shape[0], problem.target.shape[0]
    one_pass = sum(2 * p ** (k + 1) * math.comb(n + order - k - 1, order - k) for k in range(order))
    return min(cost.minimum_flops(order, n, p), one_pass)


def _from_to(values: list[int], show: Callable[[int], str]) -> str:
    least, most = show(min(values)), show(max(values))
    return least if least == most else f"{least} to {most}"


class _Saved(Sink):
    keeps: ClassVar[bool] = False


def _unread(out: Blocks) -> None:
    raise RuntimeError("a plan has no tensor to read; call sttsm to run it")


@dataclasses.dataclass(frozen=True, eq=False)
class _Absent(InMemory):
    """Stands for a tensor in memory, with none of its entries."""

    def values(self, parts: Any) -> list[Any]:
        return [None] * len(parts)


def _like(worker: Worker, threads: int | None, memory: int | None) -> Worker:
    return dataclasses.replace(worker.imagined, threads=threads or worker.threads, memory=memory or worker.memory)


def _worker_bytes(worker_memory: Any) -> int | None:
    try:
        return RunOptions.checked(None, None, worker_memory, None).memory_limit
    except ValueError:
        wrong = f' must be a positive number of bytes or a size such as "32GB", not {worker_memory!r}'
        raise ValueError(advice(option("worker_memory"), wrong)) from None


def _known_resources(options: RunOptions) -> Resources | None:
    known = running.asked_resources(options)
    asks_for_other_workers = options.workers is not None and (known is None or known.workers != options.workers)
    if options.scheduler is None and asks_for_other_workers:  # so the default client's cluster is not meant
        return running.expected_resources(None, dataclasses.replace(options, scheduler="threads"))
    return known


def _is_named(scheduler: Any) -> bool:
    """Whether it is a name such as "threads" or "processes", which stands for this machine."""
    return isinstance(scheduler, str) and not is_address(scheduler)


def _described_cluster(
    options: RunOptions, known: Resources | None, memory: int | None, threads: int | None
) -> Resources | None:
    is_named = _is_named(options.scheduler)
    if is_named and known and not known.remote:
        wrong = advice(option("worker_memory"), " and ", option("threads_per_worker"), " describe a cluster; use ")
        raise ValueError(advice(wrong, option("memory_limit"), " with ", option("scheduler", options.scheduler)))
    if known and known.cluster and not is_named and options.workers is None:
        return Resources.of(tuple(_like(worker, threads, memory) for worker in known.cluster))
    if known or options.workers:
        worker = Worker(threads or 1, memory or _AMPLE, "", *memory_shares())
        return Resources.of((worker,) * (options.workers or cores()))
    return None


def _on_a_larger_machine(known: Resources, options: RunOptions) -> Resources:
    """With more workers than there are cores here, each is to have as much memory as a core here."""
    if not known.cluster:
        return dataclasses.replace(known, memory=known.memory * known.workers // cores())
    each = _AMPLE if options.memory_limit else known.memory // cores()
    return Resources.of((Worker(1, each),) * known.workers)


def _resources(options: RunOptions, worker_memory: Any, threads: int | None) -> Resources:
    memory = _worker_bytes(worker_memory)
    is_described = is_address(options.scheduler) and options.workers and (memory or threads)
    known = None if is_described else _known_resources(options)
    if (memory or threads) and (described := _described_cluster(options, known, memory, threads)):
        return described
    if known is None:
        unknown = advice("the cluster has no workers yet; wait for them, or describe them with ", option("workers"))
        raise ValueError(advice(unknown, ", ", option("worker_memory"), " and ", option("threads_per_worker")))
    is_this_machine = _is_named(options.scheduler) or not known.cluster
    if is_this_machine and known.workers > cores():
        return _on_a_larger_machine(known, options)
    return known


def _is_too_large(size: int, resources: Resources) -> bool:
    return size > IN_MEMORY_SHARE * (sum(worker.room for worker in resources.cluster) or resources.memory)


def _of_lazy(
    tensor: LazyBlockTensor, resources: Resources, options: RunOptions, method: str, on_disk: bool | None
) -> Plan:
    recipe = tensor._recipe
    if not isinstance(recipe, Product):
        raise ValueError(
            "only the lazy result of sttsm, ttm or sttsm_but_one has a plan, before anything else is done with it; "
            "to see the tasks of any lazy tensor, use its visualize()"
        )
    if method != "auto":
        recipe = dataclasses.replace(recipe, method=method)
    recipe = dataclasses.replace(recipe, memory_limit=options.memory_limit or recipe.memory_limit)
    chosen = running.new_build(resources, options.memory_limit).chosen(recipe)
    if not isinstance(chosen, Product):
        raise ValueError(
            "this product takes a shortcut and never forms A, so it has no plan; to see its tasks use visualize(), "
            'and for the plan of forming A pass method="panels"'
        )
    return Plan(chosen, resources, _is_too_large(chosen.nbytes, resources) if on_disk is None else on_disk)


def plan(
    order: int | LazyBlockTensor,
    n: int | None = None,
    p: int | None = None,
    block_size: int | None = None,
    out_block_size: int | None = None,
    *,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    method: str = "auto",
    scheduler: Any = None,
    dtype: Any = "float64",
    on_disk: bool | None = None,
    worker_memory: int | str | None = None,
    threads_per_worker: int | None = None,
) -> Plan:
    """Plan an `sttsm` without allocating a tensor or starting a worker.

    Parameters
    ----------
    order, n, p : int
        A has this order and dimension n, and X has shape (p, n). In their place, a lazy product may be given alone.
        It brings its own shapes, symmetry, block sizes and run options, and `on_disk` then says whether it is saved.
    block_size, out_block_size : int, optional
        Of A and of C. The defaults are those of `from_dense` and `sttsm`.
    workers, memory_limit, method, scheduler
        As in `sttsm`. A cluster is asked what workers it has. For more workers than there are cores here,
        the default limit supposes that each has as much memory as a core here.
    dtype : dtype
    on_disk : bool, optional
        Whether A is loaded lazily and C is saved, and not both in memory. By default, whether they are
        too large for memory.
    worker_memory : int or str, optional
        Plan for a cluster of `workers` processes with this limit each, in bytes or as in "32GB".
        With a cluster as `scheduler`, it and `threads_per_worker` stand in for its workers' own.
    threads_per_worker : int, optional
        Likewise; the default is 1. If it is given alone, the workers' memory is taken to be ample.

    Returns
    -------
    Plan

    Raises
    ------
    ValueError
        If the memory limit cannot be met, or the workers are too small. The message says what would do.

    See Also
    --------
    sttsm, trace, scaling

    Examples
    --------
    >>> plan(order=4, n=100, p=100, memory_limit="200MB").peak_memory <= 200e6
    True
    >>> sttsm(random(3, 8, symmetry=[[0], [1, 2]], lazy=True), {0: [[1] * 8]}).plan().method
    'packed'
    """
    options, dtype = RunOptions.checked(scheduler, workers, memory_limit, None), check.working_dtype(dtype)
    check.one_of(method, "method", METHODS)
    threads = check.optional_number(threads_per_worker, option("threads_per_worker"), check.MAX_WORKERS)
    if isinstance(order, LazyBlockTensor):
        if (n, p, block_size, out_block_size) != (None,) * 4:
            raise ValueError("a lazy product has its own dimensions and block sizes; leave those out")
        options = options.over(order._options).over(RunOptions(order._recipe.client))
        return _of_lazy(order, _resources(options, worker_memory, threads), options, method, on_disk)
    if isinstance(order, BlockTensor):
        raise ValueError("this tensor is computed already; plan a lazy product, as in plan(sttsm(A.lazy(), X))")
    source = check.cube_layout(order, n, None, block_size, dtype)
    rows = dict.fromkeys(range(source.order), check.whole_number(p, "p"))
    problem = Problem.of(source, rows, check.optional_number(out_block_size, "out_block_size"), dtype, dtype)
    check.addressable(problem.target, dtype)
    if (largest := max(source.shape[0], problem.target.shape[0])) > MOST_DIMENSION and source.order > 1:
        raise check.TooLargeError(f"a plan has dimensions up to {MOST_DIMENSION:,}, not {largest:,}; lower n and p")
    resources = _resources(options, worker_memory, threads)
    if on_disk is None:
        on_disk = _is_too_large(problem.source_bytes + problem.target_bytes, resources)
    recipe: Recipe = _Absent(source, dtype, "A", np.empty(0))
    if on_disk:
        recipe = Filled(source, dtype, "A", _unread, seconds_per_entry=read_seconds(source))
    return Plan(
        Product(problem.target, dtype, "C", recipe, problem, (), method, memory_limit=options.memory_limit),
        resources,
        on_disk,
    )
