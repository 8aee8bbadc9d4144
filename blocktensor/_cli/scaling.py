"""The command that runs scaling tests."""

from __future__ import annotations

import re
from typing import Any

import click

import blocktensor as bt
from blocktensor._cli import options
from blocktensor._scaling.cases import EXPERIMENTS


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
    help="May be repeated.  [default: all; on a cluster, strong and weak]",
)
@click.option("--resume/--no-resume", default=True, help="Take finished cases from the folder.  [default: resume]")
@click.option("--paper", is_flag=True, help="Use the paper's sizes, which need many minutes and gigabytes.")
@options.count("-m", "--order", default=4, show_default=True, help="For strong, weak and simulated scaling.")
@options.count("-n", "--n", "--dim", "n", help="Their dimension.  [default: 64 at order 4]")
@options.block_size
@click.option(
    "-w", "--workers", metavar="LIST", callback=_counts, help="As in 1,2,4.  [default: powers of two, up to all]"
)
@click.option(
    "--scheduler",
    "schedulers",
    metavar="NAME|ADDRESS",
    multiple=True,
    callback=options.or_scheduler_file,
    help="threads, processes, or the address of a cluster. May be repeated.  [default: threads and processes]",
)
@options.scheduler_file
@options.method
@options.count("--repeats", default=3, show_default=True, help="Timed runs of each case.")
@options.count("--simulated-n", help="The dimension of the large simulated problem.  [default: 400 at order 4]")
@click.option("--bandwidth", type=float, help="Simulated bytes a second to a worker.  [default: as measured]")
@click.option("--task-seconds", type=float, help="The simulated cost of a task.  [default: as measured]")
def scaling(output: str, experiments: tuple[str, ...], schedulers: tuple[str, ...], **given: Any) -> None:
    """Run scaling tests, and write their table and plots.

    "strong" and "weak" vary the workers, and "simulated" replays the graph on up to 1,024. The other four are
    the paper's experiments, with dense beside blocks. Every result is checked. All take about half a minute.
    Each case is kept as it ends, and running the command again resumes.

    \b
      blocktensor scaling --scheduler tcp://127.0.0.1:8786 -n 200
    """
    results = bt.scaling(experiments or None, schedulers=schedulers or None, output=output, **given)
    click.echo(results)
    click.echo(f"\nwrote {', '.join(map(str, results.save(output)))}")
