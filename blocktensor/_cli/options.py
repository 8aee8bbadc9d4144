"""Options that several commands share. A command gets their values in a dict named `given`."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from blocktensor._checks import DTYPES
from blocktensor._files.formats import FORMATS
from blocktensor._functions.products import STTSM_METHODS
from blocktensor._product.schedules.choosing import METHODS
from blocktensor._storage.pairs import PACKINGS

Decorator = Callable[[Any], Any]
COUNT = click.IntRange(min=1)
_SCHEDULER_FILE = "blocktensor.scheduler-file"
RUN = ("scheduler", "workers", "memory_limit", "progress")
TABLE = ("delimiter", "decimal", "header", "labels", "columns", "table", "footer", "comments", "na_values", "thousands")


def together(*options: Decorator) -> Decorator:
    """Several options as one decorator. The help lists them in this order."""

    def apply(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def pick(given: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: given[name] for name in names}


def count(*names: str, **details: Any) -> Decorator:
    """An option whose value is a whole number, 1 or more."""
    return click.option(*names, type=COUNT, metavar="N", **details)


def _method(choices: tuple[str, ...]) -> Decorator:
    return click.option("--method", type=_Method(choices), default="auto", show_default=True, help="The algorithm.")


class _Method(click.Choice):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value in STTSM_METHODS and value not in self.choices:
            self.fail(
                f"{value} stands for packed, and only sttsm takes it; use one of {', '.join(self.choices)}", param, ctx
            )
        return super().convert(value, param, ctx)


def _groups(_context: Any, _option: Any, value: str | None) -> Any:
    if value is None:
        return None
    if not re.fullmatch(r"[0-9,;:/() ]+", value):
        raise click.BadParameter("give groups of modes as in 0,1:2,3")
    groups = (re.findall(r"[0-9]+", part) for part in re.split(r"[;:/)]", value))
    return tuple(tuple(map(int, group)) for group in groups if group)


def _labels(_context: Any, _option: Any, value: str | None) -> Any:
    if value is None:
        return None
    if value == "none":
        return []
    return [part.strip() for part in value.split(",")]


def _delimiter(_context: Any, _option: Any, value: str | None) -> Any:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(value or "", value)


def _storage_options(_context: Any, _option: Any, pairs: tuple[str, ...]) -> dict[str, Any] | None:
    found = {}
    for key, equals, value in (pair.partition("=") for pair in pairs):
        if not (key and equals):
            raise click.BadParameter("give each as KEY=VALUE, as in anon=true")
        try:
            found[key] = json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
        except ValueError:
            found[key] = value
    return found or None


block_size = count("-b", "--block-size", help="The length of a block in each mode.  [default: from the shape]")
out_block_size = count("--out-block-size", help="The result's, if it is to differ.")
method = _method(METHODS)
sttsm_method = _method(STTSM_METHODS)
dtype = click.option("--dtype", type=click.Choice(DTYPES), default="float64", help="[default: float64]")
decimal = click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of text.  [default: found]")
variable = click.option(
    "--variable", metavar="NAME", help="The array to read, in a .npz, .mat or HDF5 file with several."
)
storage = click.option(
    "--storage-option",
    "storage_options",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_storage_options,
    help="For the file system of a URL, as in anon=true. VALUE is JSON or plain text. May be repeated.",
)


def _keep_scheduler_file(context: click.Context, _option: Any, value: str | None) -> None:
    context.meta[_SCHEDULER_FILE] = value


def or_scheduler_file(context: click.Context, option: Any, value: Any) -> Any:
    """The value of --scheduler, which --scheduler-file is another way to give."""
    path = context.meta.get(_SCHEDULER_FILE)
    if path is None:
        return value
    if option.multiple:
        return (*value, Path(path))
    if value is not None:
        raise click.UsageError("--scheduler and --scheduler-file both say where to run; give one of them")
    return Path(path)


scheduler_file = click.option(
    "--scheduler-file",
    metavar="PATH",
    is_eager=True,
    expose_value=False,
    callback=_keep_scheduler_file,
    help="Use the cluster whose scheduler wrote this file.",
)
resources = together(
    click.option(
        "--scheduler",
        metavar="NAME",
        callback=or_scheduler_file,
        help="sync, threads, processes or a cluster's address.  [default: threads]",
    ),
    scheduler_file,
    count("-w", "--workers", help="Threads or processes.  [default: one for each core]"),
    click.option("--memory-limit", metavar="SIZE", help="Working memory, as in 2GB.  [default: from what is free]"),
)
run = together(
    resources,
    click.option("--progress/--no-progress", default=None, help="Show a bar.  [default: for long runs on a terminal]"),
)
tensor_input = together(
    click.option(
        "--format", type=click.Choice(FORMATS), help="Of the tensor.  [default: from its name or first lines]"
    ),
    variable,
    count("-m", "--order", help="The number of modes. Packed text needs it."),
    click.option("--layout", type=click.Choice(PACKINGS), help="The order of entries. Packed text needs it."),
    click.option(
        "--symmetry", metavar="GROUPS", callback=_groups, help="Mode groups of a dense tensor, as in 0,1:2,3."
    ),
    click.option("--symmetrize", is_flag=True, help="Average a dense tensor over permutations instead of checking it."),
    click.option("--rtol", type=float, help="The asymmetry allowed, relative to the largest entry."),
    click.option(
        "--cell",
        metavar="PATH",
        help="The YAML file of compact force constants.  [default: phonopy's or phono3py's, beside them]",
    ),
    decimal,
    block_size,
)
active_space = together(
    click.option("--core", type=click.IntRange(min=0), metavar="N", help="Freeze the lowest N orbitals of a FCIDUMP."),
    count("--active", help="Keep the N orbitals above the core.  [default: all the rest]"),
)
table_input = together(
    click.option("--delimiter", callback=_delimiter, help="Of a table: , ; | tab or space.  [default: found]"),
    click.option("--thousands", callback=_delimiter, help="The mark between thousands in a table: , . ' or space."),
    click.option("--header/--no-header", default=None, help="Whether a table has a row of names.  [default: found]"),
    click.option(
        "--labels",
        metavar="COLUMNS",
        callback=_labels,
        help="Columns to leave out, by name or number from 1, or none.  [default: found]",
    ),
    click.option("--columns", metavar="COLUMNS", callback=_labels, help="Columns to read, instead of --labels."),
    count("--table", help="Which table to read, from 1, in a file with several."),
    click.option("--footer", type=click.IntRange(min=0), metavar="N", help="Last rows to leave out.  [default: found]"),
    click.option("--comments/--no-comments", default=None, help="Whether to skip rows that start with #."),
    click.option("--na-values", metavar="CODES", callback=_labels, help="More marks of a gap, or none if all is data."),
)
output = together(
    click.option("-o", "--output", metavar="PATH", help="For the result. Its name gives the format."),
    click.option("--out-format", type=click.Choice(FORMATS), help="Of the result, if its name does not say."),
    click.option(
        "--out-layout",
        type=click.Choice(PACKINGS),
        help="Of text output, where the default is the input's or lex. With it, .npy and HDF5 output is packed too.",
    ),
    click.option("--out-unit", metavar="UNIT", help="The physical_unit of HDF5 output.  [default: the input's]"),
    click.option("--overwrite", is_flag=True, help="Replace the output if it exists."),
    storage,
)
