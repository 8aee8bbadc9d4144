"""The command that makes a tensor from samples."""

from __future__ import annotations

import time
from typing import Any

import click

import blocktensor as bt
from blocktensor._cli import options
from blocktensor._cli.inputs import read_array
from blocktensor._cli.options import RUN, pick
from blocktensor._cli.outputs import Output, summary
from blocktensor._storage.packed import PACKED_ORDERS


@click.command()
@click.argument("samples")
@options.count("-m", "--order", required=True, help="2 for covariance, 3 for coskewness, 4 for cokurtosis.")
@click.option("--cumulant", is_flag=True, help="Compute cumulants instead of moments.")
@click.option("--center/--no-center", default=True, help="Subtract the means first.  [default: yes]")
@options.output
@click.option("--layout", type=click.Choice(PACKED_ORDERS), help="The same as --out-layout.")
@options.table_input
@options.decimal
@options.block_size
@options.run
def moment(samples: str, order: int, cumulant: bool, center: bool, **given: Any) -> None:
    """Compute the joint moments or cumulants of SAMPLES.

    SAMPLES is a .npy, CSV or text file with a row for each sample and a column for each variable. Sums are
    divided by the number of samples, not by one less. Without -o the unique entries are printed.

    \b
      blocktensor moment returns.csv --order 4 --cumulant -o kappa4.zarr
    """
    if cumulant and not center:
        raise click.UsageError("--no-center applies to moments only; leave it out with --cumulant")
    output, values, began = Output(given), read_array(samples, given), time.perf_counter()
    arguments = pick(given, "block_size", *RUN) | {"lazy": output.format == ".zarr"}
    result = bt.cumulant(values, order, **arguments) if cumulant else bt.moment(values, order, center, **arguments)
    output.write(result)
    click.echo(f"{summary(output.name, result, began)}, from {len(values):,} samples", err=output.name is None)
