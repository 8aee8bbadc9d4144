"""The command that makes a tensor from samples."""

from __future__ import annotations

import itertools
import time
from typing import Any

import click
import numpy as np

import blocktensor as bt
from blocksched.units import counted
from blocktensor._cli import options
from blocktensor._cli.inputs import read_array, read_table
from blocktensor._cli.options import RUN, TABLE, pick
from blocktensor._cli.outputs import Output, summary
from blocktensor._files import arrays
from blocktensor._files.tables.options import TableOptions
from blocktensor._storage.packed import PACKED_ORDERS

_MOST_NAMES = 100


@click.command()
@click.argument("samples")
@options.count("-m", "--order", required=True, help="2 for covariance, 3 for coskewness, 4 for cokurtosis.")
@click.option("--cumulant", is_flag=True, help="Compute cumulants instead of moments.")
@click.option("--center/--no-center", default=True, help="Subtract the means first.  [default: yes]")
@options.output
@click.option("--layout", type=click.Choice(PACKED_ORDERS), help="The same as --out-layout.")
@click.option("--weights", metavar="COLUMN", help="The column of the samples' weights, by name or number from 1.")
@click.option("--missing", type=click.Choice(["drop"]), help="Leave out the rows with gaps.  [default: refuse them]")
@options.table_input
@options.decimal
@options.variable
@options.block_size
@options.run
def moment(samples: str, order: int, cumulant: bool, center: bool, weights: str | None, **given: Any) -> None:
    """Compute the joint moments or cumulants of SAMPLES.

    SAMPLES has a row for each sample and a column for each variable: CSV or text (also as .gz or .zip), .xlsx,
    or an array's file such as .npy. Sums are divided by the number of samples, not by one less. Without -o the
    unique entries are printed.

    \b
      blocktensor moment returns.csv --order 4 --cumulant -o kappa4.zarr
    """
    if cumulant and not center:
        raise click.UsageError("--no-center applies to moments only; leave it out with --cumulant")
    output = Output(given)
    values, names, column = _read(samples, weights, given)
    arguments = pick(given, "block_size", *RUN)
    arguments.update(lazy=output.in_blocks, weights=column)
    began = time.perf_counter()
    result = bt.cumulant(values, order, **arguments) if cumulant else bt.moment(values, order, center, **arguments)
    output.write(result)
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], "...", names[-1]]
    used = f"{counted(len(values), 'sample')} of {counted(result.shape[0], 'column')}: {', '.join(names)}"
    weighted = f"; weighted by column {weights}" if weights else ""
    click.echo(f"{summary(output.name, result, began)}, from {used}{weighted}", err=output.name is None)


def _read(name: str, weights: str | None, given: dict[str, Any]) -> tuple[np.ndarray, list[str], int | str | None]:
    """The numbers, what to call their variables, and their column of weights."""
    if arrays.is_array(name) or given["variable"] is not None:
        if given["missing"]:
            raise ValueError(f"--missing applies to text files only; drop the rows with gaps before you save {name}")
        values = read_array(name, given)
        columns = values.shape[1] if values.ndim > 1 else 1
        numbers = map(str, range(1, columns + 1))
        return values, [number for number in numbers if number != weights], weights
    table = read_table(name, TableOptions(**pick(given, *TABLE, "missing"), weights=weights, offers_missing=True))
    names = [own or str(number) for own, number in itertools.zip_longest(table.columns or (), table.positions)]
    if weights is None:
        return table.values, names, None
    return table.values, names[:-1], len(names)  # the reader has put the weights last
