"""The commands that make a tensor: sttsm and convert."""

from __future__ import annotations

import contextlib
import time
from typing import Any

import click
import numpy as np

import blocktensor as bt
from blocksched.atomic import check_folder
from blocksched.report import tracing
from blocksched.report.figures import suffix_of
from blocksched.run import startup
from blocktensor import _checks as check
from blocktensor._cli import options
from blocktensor._cli.inputs import Input, asks_for_active_space, read_array, too_large
from blocktensor._cli.options import RUN, pick
from blocktensor._cli.outputs import Output, summary
from blocktensor._functions.integrals import Integrals, scaled, warn_unless_orthonormal
from blocktensor._functions.products import checked_matrix


def _random_is_lazy(given: dict[str, Any], to_disk: bool) -> bool:
    order, n, dtype = given["order"], given["n"], np.dtype(given["dtype"])
    if order is None or n is None:
        raise click.UsageError("give TENSOR and MATRIX files, or --order and -n for a random problem")
    return to_disk or too_large(check.cube_layout(order, n, None, given["block_size"], dtype), dtype)


def _random_problem(given: dict[str, Any], lazy: bool) -> tuple[Any, np.ndarray]:
    order, n, dtype = given["order"], given["n"], np.dtype(given["dtype"])
    rng = check.generator(given["seed"])
    p = given["p"] or n
    check.fits_in_memory(16 * p * n, "the matrix", "lower -n or -p")
    tensor = bt.random(order, n, given["block_size"], seed=rng, dtype=dtype, lazy=lazy)
    return tensor, (rng.standard_normal((p, n)) / np.sqrt(n)).astype(dtype)


def _needs_integrals(output: Output, given: dict[str, Any]) -> bool:
    """Whether all of a FCIDUMP is needed. If not, it is read as the tensor of its two-electron integrals."""
    return output.format == "fcidump" or asks_for_active_space(given)


def _active_space(integrals: Integrals, given: dict[str, Any]) -> Integrals:
    if not asks_for_active_space(given):
        return integrals
    return integrals.active_space(given["core"] or 0, given["active"], **pick(given, *RUN))


def _check_usage(tensor: str | None, matrix: str | None, given: dict[str, Any]) -> None:
    if tensor is None:
        if asks_for_active_space(given):
            raise click.UsageError("--core and --active apply to a FCIDUMP; give one as TENSOR")
    elif matrix is None:
        raise click.UsageError("give a MATRIX file after TENSOR")
    elif given["n"] or given["p"] or given["seed"] is not None or given["dtype"] != "float64":
        raise click.UsageError("-n, -p, --seed and --dtype describe a random problem; leave them out with files")


def _product(A: Any, X: np.ndarray, given: dict[str, Any], lazy: bool) -> Any:
    """A `lazy` product lets the output be checked before any work."""
    block_size = given["out_block_size"] or given["block_size"]
    scale = given["scale"]
    how = pick(given, "method", "verify", *RUN)
    if isinstance(A, Integrals):
        warn_unless_orthonormal(checked_matrix(X, A.orbitals))
        result = _active_space(A.transform(X, block_size, **how), given)
        return result if scale is None else scaled(result, scale)
    C = bt.sttsm(A.lazy() if lazy else A, X, block_size, **how)
    return C if scale is None else C * scale


def _plan(source: Input | None, matrix: str | None, output: Output, given: dict[str, Any]) -> bt.Plan:
    """Of the product that the same command would run."""
    block_size, how = (
        given["out_block_size"] or given["block_size"],
        pick(given, "scheduler", "workers", "memory_limit"),
    )
    if source is not None and matrix is not None:
        X = read_array(matrix, given, "matrix_variable")
        A = source.integrals().two_electron if _needs_integrals(output, given) else source.tensor()
    elif _random_is_lazy(given, output.in_blocks):
        A, X = _random_problem(given, lazy=True)
    else:
        sizes = given["order"], given["n"], given["p"] or given["n"], given["block_size"], block_size
        method = "packed" if given["method"] == "factored" else given["method"]
        return bt.plan(*sizes, method=method, dtype=given["dtype"], on_disk=False, **how)
    C = bt.sttsm(A.lazy(), X.T if given["transpose"] else X, block_size, method=given["method"])
    return C.plan(on_disk=output.in_blocks or output.is_packed, **how)


@click.command()
@click.argument("tensor", required=False)
@click.argument("matrix", required=False)
@options.output
@options.tensor_input
@options.out_block_size
@options.active_space
@options.table_input
@click.option("--matrix-variable", metavar="NAME", help="The array in MATRIX, if it is a file with several.")
@click.option("--transpose", is_flag=True, help="MATRIX is n x p, with a new basis vector in each column.")
@click.option("--scale", type=float, help="Multiply the result by this, as for a change of units.")
@options.count("-n", "--n", "--dim", "n", help="The dimension of a random tensor.")
@options.count("-p", "--p", "--out-dim", "p", help="The rows of a random matrix.  [default: n]")
@click.option("--seed", type=click.IntRange(min=0), metavar="N", help="Of a random problem.")
@click.option("--dtype", type=click.Choice(check.DTYPES), default="float64", help="Of a random problem.")
@options.sttsm_method
@options.run
@click.option("--verify", is_flag=True, help="Check the result against TENSOR with a random vector.")
@click.option("--dry-run", is_flag=True, help="Print the plan of the product, and neither run it nor write anything.")
@click.option("--trace", metavar="PATH", help="Draw the run: .svg, .png, .pdf, .html to explore or .json for Perfetto.")
def sttsm(tensor: str | None, matrix: str | None, **given: Any) -> None:
    """Multiply TENSOR by MATRIX in every mode.

    TENSOR has any format that `blocktensor --help` lists. MATRIX is p x n, in a text, .npy, .npz, .mat or .tns
    file. Without -o the unique entries are printed. From .zarr to .zarr, neither tensor has to fit in memory.
    From FCIDUMP to FCIDUMP, the one-electron integrals are transformed too, and --core and --active count the
    new orbitals. With no files, it times a random problem.

    \b
      blocktensor sttsm cubic.txt modes.csv --order 3 --layout colex -o out.txt
      blocktensor sttsm FCIDUMP u.txt -o out.fcidump
      blocktensor sttsm --order 4 -n 64 -p 32 --scheduler processes --workers 2
    """
    _check_usage(tensor, matrix, given)
    source = None if tensor is None else Input(tensor, given)
    output = Output(given, source)
    if given["trace"]:
        suffix_of(given["trace"], tracing.FORMATS)
        check_folder(given["trace"])
    if given["scale"] is not None:
        check.finite(np.array([given["scale"]]), "--scale")
    if given["dry_run"]:
        click.echo(_plan(source, matrix, output, given))
        return
    if source is None or matrix is None:
        A, X = _random_problem(given, _random_is_lazy(given, output.in_blocks))
    else:
        X = read_array(matrix, given, "matrix_variable")
        A = source.integrals() if _needs_integrals(output, given) else source.tensor()
    began = time.perf_counter()
    recording = bt.trace() if given["trace"] else contextlib.nullcontext()
    with startup.measured() as cluster, recording as trace:
        C = _product(A, X.T if given["transpose"] else X, given, lazy=output.name is not None)
        if tensor is not None or output.name is not None:
            output.write(C)
        elif isinstance(C, bt.LazyBlockTensor):
            C.compute(**pick(given, *RUN))
    entries_were_printed = tensor is not None and output.name is None
    click.echo(summary(output.name, C, began, cluster), err=entries_were_printed)
    if trace is not None:
        trace.visualize(given["trace"])


@click.command()
@click.argument("source")
@click.argument("target", required=False)
@options.output
@options.tensor_input
@options.active_space
@options.run
def convert(source: str, target: str | None, **given: Any) -> None:
    """Write the tensor SOURCE in the format of TARGET.

    A .npy or HDF5 file is read in pieces, so it may be larger than memory if TARGET is a .zarr path.

    \b
      blocktensor convert dense.npy blocks.zarr --block-size 16
      blocktensor convert colex.txt lex.txt --order 3 --layout colex --out-layout lex
      blocktensor convert fc3.hdf5 fc3.zarr --cell phono3py.yaml
      blocktensor convert FCIDUMP cas.fcidump --core 1 --active 6
    """
    if (target is None) == (given["output"] is None):
        raise click.UsageError("give the output once: as TARGET or with -o")
    began = time.perf_counter()
    file = Input(source, given)
    output = Output(given | {"output": target or given["output"]}, file)
    result: Any
    if _needs_integrals(output, given):
        result = _active_space(file.integrals(), given)
    else:
        result = file.tensor(to_disk=output.in_blocks)
    if given["block_size"] and not isinstance(result, Integrals):
        result = result.reblock(given["block_size"])
    with startup.measured() as cluster:
        output.write(result)
    click.echo(summary(output.name, result, began, cluster))


COMMANDS = (sttsm, convert)
