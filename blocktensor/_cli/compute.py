"""The commands that make a tensor: sttsm and convert."""

from __future__ import annotations

import time
from typing import Any

import click
import numpy as np

import blocktensor as bt
from blocksched.atomic import check_folder
from blocksched.figures import PICTURES, suffix_of
from blocktensor import _checks as check
from blocktensor._cli import options
from blocktensor._cli.inputs import read_array, read_tensor, too_large
from blocktensor._cli.options import RUN, pick
from blocktensor._cli.outputs import Output, summary


def _random_problem(given: dict[str, Any], to_disk: bool) -> tuple[Any, np.ndarray]:
    order, n, dtype = given["order"], given["n"], np.dtype(given["dtype"])
    if order is None or n is None:
        raise click.UsageError("give TENSOR and MATRIX files, or --order and -n for a random problem")
    lazy = to_disk or too_large(check.cube_layout(order, n, None, given["block_size"], dtype), dtype)
    rng, p = check.generator(given["seed"]), given["p"] or n
    check.fits_in_memory(16 * p * n, "the matrix", "lower -n or -p")
    tensor = bt.random(order, n, given["block_size"], seed=rng, dtype=dtype, lazy=lazy)
    return tensor, (rng.standard_normal((p, n)) / np.sqrt(n)).astype(dtype)


@click.command()
@click.argument("tensor", required=False)
@click.argument("matrix", required=False)
@options.output
@options.tensor_input
@options.out_block_size
@options.table_input
@click.option("--transpose", is_flag=True, help="MATRIX is n x p, with a new basis vector in each column.")
@click.option("--scale", type=float, help="Multiply the result by this, as for a change of units.")
@options.count("-n", "--n", "--dim", "n", help="The dimension of a random tensor.")
@options.count("-p", "--p", "--out-dim", "p", help="The rows of a random matrix.  [default: n]")
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Of a random problem.")
@click.option("--dtype", type=click.Choice(check.DTYPES), default="float64", help="Of a random problem.")
@options.method
@options.run
@click.option("--trace", metavar="PICTURE", help="Draw each worker's timeline to this .svg or .png file.")
def sttsm(tensor: str | None, matrix: str | None, **given: Any) -> None:
    """Multiply TENSOR by MATRIX in every mode.

    TENSOR is a .npy, .txt or .zarr path, and MATRIX is p x n, in a .npy, CSV or text file. Without -o the
    unique entries are printed. From .zarr to .zarr, neither tensor has to fit in memory. With no files,
    it times a random problem.

    \b
      blocktensor sttsm cubic.txt modes.csv --order 3 --layout colex -o out.txt
      blocktensor sttsm --order 4 -n 64 -p 32 --scheduler processes --workers 2
    """
    output = Output(given)
    if given["trace"]:
        suffix_of(given["trace"], PICTURES)
        check_folder(given["trace"])
    if given["scale"] is not None:
        check.finite(np.array([given["scale"]]), "--scale")
    if tensor is None:
        A, X = _random_problem(given, output.format == ".zarr")
    elif matrix is None:
        raise click.UsageError("give a MATRIX file after TENSOR")
    elif given["n"] or given["p"] or given["seed"] is not None or given["dtype"] != "float64":
        raise click.UsageError("-n, -p, --seed and --dtype describe a random problem; leave them out with files")
    else:
        X, A = read_array(matrix, given), read_tensor(tensor, given)
    began, block_size = time.perf_counter(), given["out_block_size"] or given["block_size"]
    with bt.trace() as trace:
        # Lazy, so that the output is checked before any work.
        A = A if output.name is None else A.lazy()
        C = bt.sttsm(A, X.T if given["transpose"] else X, block_size, method=given["method"], **pick(given, *RUN))
        C = C if given["scale"] is None else C * given["scale"]
        if tensor is not None or output.name is not None:
            output.write(C)
        elif isinstance(C, bt.LazyBlockTensor):
            C.compute(**pick(given, *RUN))
    click.echo(summary(output.name, C, began), err=tensor is not None and output.name is None)
    if given["trace"]:
        trace.visualize(given["trace"])


@click.command()
@click.argument("source")
@click.argument("target", required=False)
@options.output
@options.tensor_input
@options.run
def convert(source: str, target: str | None, **given: Any) -> None:
    """Write the tensor SOURCE in the format of TARGET.

    A .npy file is read through a memory map, so it may be larger than memory if TARGET is a .zarr path.

    \b
      blocktensor convert dense.npy blocks.zarr --block-size 16
      blocktensor convert colex.txt lex.txt --order 3 --layout colex --out-layout lex
    """
    if (target is None) == (given["output"] is None):
        raise click.UsageError("give the output once: as TARGET or with -o")
    output, began = Output(given | {"output": target or given["output"]}), time.perf_counter()
    tensor = read_tensor(source, given, to_disk=output.format == ".zarr")
    if min(given["block_size"] or tensor.block_size, max(tensor.shape)) != tensor.block_size:
        tensor = tensor.compute(**pick(given, *RUN)).reblock(given["block_size"])
    output.write(tensor)
    click.echo(summary(output.name, tensor, began))


COMMANDS = (sttsm, convert)
