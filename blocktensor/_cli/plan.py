"""The commands that plan a product from its shapes: plan and graph."""

from __future__ import annotations

from typing import Any

import click

import blocktensor as bt
from blocktensor._checks import MAX_BYTES
from blocktensor._cli import options

_problem = options.together(
    options.count("-m", "--order", required=True, help="The number of modes."),
    options.count("-n", "--n", "--dim", "n", required=True, help="The dimension of A."),
    options.count("-p", "--p", "--out-dim", "p", help="The dimension of C.  [default: n]"),
    options.block_size,
    options.out_block_size,
    options.method,
    options.dtype,
    options.resources,
    click.option("--worker-memory", metavar="SIZE", help="Plan for a cluster of --workers processes of this size."),
    options.count("--threads-per-worker", help="Of each such process.  [default: 1]"),
    click.option(
        "--on-disk/--in-memory", default=None, help="Where A and C are.  [default: on disk if they do not fit]"
    ),
)


def _plan(given: dict[str, Any]) -> bt.Plan:
    return bt.plan(**given | {"p": given["p"] or given["n"]})


@click.command()
@_problem
def plan(**given: Any) -> None:
    """Print what an sttsm would cost, from its shapes alone.

    \b
      blocktensor plan --order 4 -n 400 --workers 64
    """
    click.echo(_plan(given))


@click.command()
@click.option(
    "-o",
    "--output",
    metavar="PATH",
    default="graph.svg",
    show_default=True,
    help=".svg, .png, .pdf, .html, .dot or .graphml.",
)
@click.option("--unfused", is_flag=True, help="The paper's algorithm with a task for each block; for small problems.")
@_problem
def graph(output: str, unfused: bool, **given: Any) -> None:
    """Draw the task graph of an sttsm, or write it for other tools.

    \b
      blocktensor graph --order 3 -n 6 --block-size 2 --unfused -o graph.png
    """
    if unfused:  # it is never run, so memory has no say
        given |= {"scheduler": "sync", "memory_limit": MAX_BYTES, "worker_memory": None, "threads_per_worker": None}
    _plan(given).visualize(output, fused=not unfused)
    click.echo(f"wrote {output}")
