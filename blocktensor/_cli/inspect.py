"""The commands that tell about a tensor or a run: info, plan, graph and scaling."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import click

import blocktensor as bt
from blocksched.units import format_bytes
from blocktensor._cli import options
from blocktensor._cli.inputs import read_tensor
from blocktensor._scaling.cases import EXPERIMENTS


@click.command()
@click.argument("tensor")
@options.tensor_input
@click.option("--verify", is_flag=True, help="Read every block of a .zarr tensor and check its checksum.")
def info(tensor: str, verify: bool, **given: Any) -> None:
    """Describe TENSOR: its shape, its blocks and the storage that they save."""
    A = read_tensor(tensor, given)
    unique = A._layout.n_unique
    facts = {
        "order": A.ndim,
        "shape": A.shape,
        "dtype": A.dtype,
        "symmetry": A.symmetry,
        "block size": f"{A.block_size} ({A.n_blocks:,} stored)",
        "in blocks": f"{format_bytes(A.nbytes)}, {A._dense_bytes / A.nbytes:,.1f}x less than dense",
        "dense": format_bytes(A._dense_bytes),
        "unique entries": f"{unique:,} ({format_bytes(unique * A.dtype.itemsize)})",
    }
    if isinstance(A, bt.BlockTensor):
        facts["norm"] = A.norm()
    elif verify:
        facts |= {"norm": A.norm().compute(), "verified": "every block was read"}
    click.echo("\n".join([tensor, *(f"  {name:<16}{value}" for name, value in facts.items())]))


def _plan(given: dict[str, Any]) -> bt.Plan:
    return bt.plan(**given | {"p": given["p"] or given["n"]})


@click.command()
@options.problem
def plan(**given: Any) -> None:
    """Print what an sttsm would cost, from its shapes alone.

    \b
      blocktensor plan --order 4 -n 400 --workers 64
    """
    click.echo(_plan(given))


@click.command()
@click.option(
    "-o", "--output", metavar="PATH", default="graph.svg", show_default=True, help=".svg, .png, .pdf, .dot or .graphml."
)
@click.option("--unfused", is_flag=True, help="The paper's algorithm with a task for each block; for small problems.")
@options.problem
def graph(output: str, unfused: bool, **given: Any) -> None:
    """Draw the task graph of an sttsm, or write it for other tools.

    \b
      blocktensor graph --order 3 -n 6 --block-size 2 --unfused -o graph.png
    """
    _plan(given).visualize(output, fused=not unfused)
    click.echo(f"wrote {output}")


def _counts(_context: Any, _option: Any, value: str | None) -> Any:
    if value is not None and not re.fullmatch(r"[0-9]+(, ?[0-9]+)*", value):
        raise click.BadParameter("give numbers of workers as in 1,2,4")
    return None if value is None else [int(part) for part in value.split(",")]


@click.command()
@click.option("-o", "--output", metavar="FOLDER", default="scaling", show_default=True, help="For the CSV and plots.")
@click.option(
    "-e",
    "--experiment",
    "experiments",
    type=click.Choice(EXPERIMENTS),
    multiple=True,
    help="May be repeated.  [default: all]",
)
@click.option("--paper", is_flag=True, help="Use the paper's sizes, which need many minutes and gigabytes.")
@options.count("-m", "--order", default=4, show_default=True, help="For strong, weak and simulated scaling.")
@options.count("-n", "--n", "--dim", "n", help="Their dimension.  [default: about half a second of work]")
@options.block_size
@click.option(
    "-w", "--workers", metavar="LIST", callback=_counts, help="As in 1,2,4.  [default: powers of two to the cores]"
)
@click.option(
    "--scheduler", "schedulers", type=click.Choice(["threads", "processes"]), multiple=True, help="[default: both]"
)
@options.method
@options.count("--repeats", default=3, show_default=True, help="Timed runs of each case.")
@options.count("--simulated-n", help="The dimension of the large simulated problem.  [default: 400 at order 4]")
@click.option("--bandwidth", type=float, help="Simulated bytes a second to a worker.  [default: as on loopback]")
@click.option("--task-seconds", type=float, help="The simulated cost of a task.  [default: as measured here]")
def scaling(output: str, experiments: tuple[str, ...], schedulers: tuple[str, ...], **given: Any) -> None:
    """Run scaling tests, and write their table and plots.

    "strong" and "weak" vary the workers, and "simulated" replays the graph on up to 1,024. The other four are
    the paper's experiments, with dense beside blocks. Every result is checked. All take about a minute.
    """
    if Path(output).is_file():
        raise ValueError(f"{output} is a file; give -o a folder")
    results = bt.scaling(experiments or None, schedulers=schedulers or None, **given)
    click.echo(results)
    click.echo(f"\nwrote {', '.join(map(str, results.save(output)))}")


COMMANDS = (info, plan, graph, scaling)
