"""What an sttsm will cost, from shapes alone."""

from __future__ import annotations

import dataclasses
import functools
import os
from typing import Any

import numpy as np

from blocksched import analysis
from blocksched.export import export
from blocksched.graph import TaskGraph
from blocksched.limits import cores
from blocksched.resources import Resources
from blocksched.simulate import Machine, simulate
from blocksched.units import format_bytes, format_flops, format_seconds
from blocktensor import _checks as check
from blocktensor import cost
from blocktensor._lazy import running
from blocktensor._lazy.product import Product
from blocktensor._lazy.recipes import Build, Filled, InMemory, Recipe, read_seconds
from blocktensor._methods.problem import Problem
from blocktensor._options import RunOptions
from blocktensor._planning.choosing import METHODS
from blocktensor._planning.paper_dag import paper_dag
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.sink import Sink


class Plan:
    """The tasks that `sttsm` runs for one problem, and their cost. Make one with `plan`, and print it.

    Attributes
    ----------
    method : str
        The one that "auto" chose, or the one asked for.
    block_size, out_block_size : int
        Of A and of C.
    flops : int
        A multiply and an add are two.
    peak_memory : int
        A bound on the working memory in bytes, beyond A and C where they are in memory.
    """

    def __init__(self, product: Product, resources: Resources, on_disk: bool) -> None:
        if not isinstance(product, Product):
            raise TypeError("make a Plan with blocktensor.plan")
        self._product, self._resources, self._on_disk = product, resources, on_disk
        self._schedule = product.schedule(resources, None, kept=not on_disk)
        self._problem = product.problem
        self.method: str = self._schedule.method
        self.block_size: int = self._problem.source.block_size
        self.out_block_size: int = self._problem.target.block_size
        self.flops: int = self._schedule.flops
        self.peak_memory: int = self._schedule.peak

    @functools.cached_property
    def _graph(self) -> TaskGraph:
        build = Build(self._resources)
        self._product.emit_schedule(build, Sink(self._product.layout, self._product.dtype), self._schedule)
        return build.graph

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
        """The longest chain of tasks, in the same seconds. No number of workers is faster."""
        return analysis.critical_path(self._graph)[1]

    @functools.cached_property
    def bytes_moved(self) -> int:
        """An estimate of the bytes that cross between workers if they are separate processes."""
        return simulate(self._graph, Machine(self._resources.processes or self._resources.workers)).bytes_moved

    def to_networkx(self, *, fused: bool = True) -> Any:
        """Return the graph of tasks.

        Parameters
        ----------
        fused : bool
            If False, the paper's algorithm with a task for each block instead; for small problems only.

        Returns
        -------
        networkx.DiGraph
            Nodes have `kind` ("input", "form", "reduce", "write" or "gate"), `layer`, `level` (the number
            of uncontracted modes), `index` (of their blocks), `flops`, `bytes` (of their result), `seconds`
            and `critical`. Edges have `gating`, which is true if they carry no data.
        """
        return analysis.to_networkx(self._graph if fused else paper_dag(self._problem))

    def visualize(self, filename: str | os.PathLike[str] | None = None, *, fused: bool = True) -> Any:
        """Draw the graph of tasks in layers, or write it for other tools. Graphviz is not needed.

        Parameters
        ----------
        filename : path, optional
            Ends in ``.svg``, ``.png``, ``.pdf``, ``.dot`` or ``.graphml``. Pictures merge neighbouring
            tasks of a large graph; the other formats have every task.
        fused : bool
            See `to_networkx`.

        Returns
        -------
        matplotlib.figure.Figure, or None for DOT and GraphML
        """
        graph = self._graph if fused else paper_dag(self._problem)
        how = f"{self.method} method" if fused else "the paper's algorithm, a task for each block"
        return export(graph, filename, f"{self._title}: {how}, {len(graph.nodes):,} tasks")

    @property
    def _title(self) -> str:
        source, target = self._problem.source, self._problem.target
        return f"sttsm of order {source.order}, n = {source.shape[0]}, p = {target.shape[0]}"

    def __repr__(self) -> str:
        source, target, size = self._problem.source, self._problem.target, self._problem.dtype.itemsize
        m, n, p, workers = source.order, source.shape[0], target.shape[0], self._resources.workers
        kinds = [node.kind for node in self._graph.nodes.values()]
        counts = ", ".join(
            f"{kinds.count(k):,} {k}" for k in ("input", "form", "reduce", "write", "gate") if k in kinds
        )
        path, longest = analysis.critical_path(self._graph)
        passes = len(self._schedule.passes)
        where = "A and C on disk" if self._on_disk else "beyond A and C in memory"
        table = [
            ("flops", format_flops, self.flops, cost.dense_flops(m, n, p), cost.minimum_flops(m, n, p)),
            ("storage of A", format_bytes, source.n_entries * size, n**m * size, source.n_unique * size),
            ("storage of C", format_bytes, target.n_entries * size, p**m * size, target.n_unique * size),
        ]
        facts = {
            "method": f"{self.method}, in {passes} pass{'es' * (passes > 1)}",
            "block sizes": f"{self.block_size} for A ({source.n_blocks:,} blocks), "
            f"{self.out_block_size} for C ({target.n_blocks:,})",
            "tasks": f"{self.n_tasks:,} ({counts})",
            "peak memory": f"{format_bytes(self.peak_memory)}, {where}",
            "bytes moved": f"{format_bytes(self.bytes_moved)} between workers"
            + (", if processes" * (workers > 1 and not self._resources.remote)),
            "critical path": f"{len(path)} tasks, about {format_seconds(longest)} of {format_seconds(self.seconds)} "
            f"of work (parallelism {self.seconds / longest:.1f})",
        }
        lines = [f"{self._title}, {self._problem.dtype}, {workers} worker{'s' * (workers > 1)}"]
        lines += [f"  {name:<15}{text}" for name, text in facts.items()]
        lines += ["", f"  {'':<15}{'this plan':>12}{'dense':>13}{'saving':>9}{'minimum':>13}"]
        for name, show, ours, dense, least in table:
            lines.append(f"  {name:<15}{show(ours):>12}{show(dense):>13} {dense / ours:>7,.1f}x{show(least):>13}")
        return "\n".join(lines)


def _unread(out: Blocks) -> None:
    raise RuntimeError("a plan has no tensor to read; call sttsm to run it")


@dataclasses.dataclass(frozen=True, eq=False)
class _Absent(InMemory):
    """Stands for a tensor in memory, with none of its entries."""

    def values(self, parts: Any) -> list[Any]:
        return [None] * len(parts)


def plan(
    order: int,
    n: int,
    p: int,
    block_size: int | None = None,
    out_block_size: int | None = None,
    *,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    method: str = "auto",
    scheduler: Any = None,
    dtype: Any = "float64",
    on_disk: bool | None = None,
) -> Plan:
    """Plan an `sttsm` without allocating a tensor or starting a worker.

    Parameters
    ----------
    order, n, p : int
        A has this order and dimension n, and X has shape (p, n).
    block_size, out_block_size : int, optional
        Of A and of C. The defaults are those of `from_dense` and `sttsm`.
    workers, memory_limit, method, scheduler
        As in `sttsm`. For more workers than there are cores here, the default limit supposes that each
        has as much memory as a core here.
    dtype : dtype
    on_disk : bool, optional
        Whether A is loaded lazily and C is saved, and not both in memory. By default, whether they are
        too large for memory.

    Returns
    -------
    Plan

    Raises
    ------
    ValueError
        If the memory limit cannot be met. The message gives one that can.
    """
    options, dtype = RunOptions.checked(scheduler, workers, memory_limit, None), check.working_dtype(dtype)
    check.one_of(method, "method", METHODS)
    source = check.cube_layout(order, n, None, block_size, dtype)
    rows = dict.fromkeys(range(source.order), check.whole_number(p, "p"))
    problem = Problem.of(source, rows, check.optional_number(out_block_size, "out_block_size"), dtype, dtype)
    check.addressable(problem.target, dtype)
    resources = running.expected_resources(None, options)
    if scheduler is None and workers is not None and resources.workers != workers:  # the active cluster is not meant
        resources = running.expected_resources(None, dataclasses.replace(options, scheduler="threads"))
    if scheduler is None or isinstance(scheduler, str):
        resources = dataclasses.replace(resources, memory=int(resources.memory * max(1, resources.workers / cores())))
    if on_disk is None:
        on_disk = (source.n_entries + problem.target.n_entries) * dtype.itemsize > 0.8 * resources.memory
    recipe: Recipe = _Absent(source, dtype, "A", np.empty(0))
    if on_disk:
        recipe = Filled(source, dtype, "A", _unread, seconds_per_entry=read_seconds(source))
    return Plan(
        Product(problem.target, dtype, "C", recipe, problem, (), method, options.memory_limit), resources, on_disk
    )
