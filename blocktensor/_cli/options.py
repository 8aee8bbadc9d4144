"""Options that several commands share."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import click

from blocktensor._checks import DTYPES
from blocktensor._planning.choosing import METHODS
from blocktensor._storage.packed import PACKED_ORDERS

Decorator = Callable[[Any], Any]
COUNT = click.IntRange(min=1)
RUN = ("scheduler", "workers", "memory_limit", "progress")
TABLE = ("delimiter", "decimal", "header", "labels")


def together(*options: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def pick(given: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: given[name] for name in names}


def count(*names: str, **details: Any) -> Decorator:
    return click.option(*names, type=COUNT, metavar="N", **details)


def _groups(_context: Any, _option: Any, value: str | None) -> Any:
    if value is None:
        return None
    if not re.fullmatch(r"[0-9,;:/() ]+", value):
        raise click.BadParameter("give groups of modes as in 0,1:2,3")
    groups = (re.findall(r"[0-9]+", part) for part in re.split(r"[;:/)]", value))
    return tuple(tuple(map(int, group)) for group in groups if group)


def _labels(_context: Any, _option: Any, value: str | None) -> Any:
    return None if value is None else [] if value == "none" else [part.strip() for part in value.split(",")]


def _delimiter(_context: Any, _option: Any, value: str | None) -> Any:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(value or "", value)


block_size = count("-b", "--block-size", help="The length of a block in each mode.  [default: from the shape]")
out_block_size = count("--out-block-size", help="The result's, if it is to differ.")
method = click.option("--method", type=click.Choice(METHODS), default="auto", show_default=True, help="The algorithm.")
dtype = click.option("--dtype", type=click.Choice(DTYPES), default="float64", help="[default: float64]")
decimal = click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of text.  [default: found]")

resources = together(
    click.option(
        "--scheduler", metavar="NAME", help="sync, threads, processes or a cluster's address.  [default: threads]"
    ),
    count("-w", "--workers", help="Threads or processes.  [default: one for each core]"),
    click.option("--memory-limit", metavar="SIZE", help="Working memory, as in 2GB.  [default: from what is free]"),
)
run = together(
    resources,
    click.option("--progress/--no-progress", default=None, help="Show a bar.  [default: for long runs on a terminal]"),
)
tensor_input = together(
    count("-m", "--order", help="The number of modes. Packed text needs it."),
    click.option("--layout", type=click.Choice(PACKED_ORDERS), help="The order of entries. Packed text needs it."),
    click.option("--symmetry", metavar="GROUPS", callback=_groups, help="Mode groups of a .npy tensor, as in 0,1:2,3."),
    click.option("--symmetrize", is_flag=True, help="Average a .npy tensor over permutations instead of checking it."),
    click.option("--rtol", type=float, help="The asymmetry allowed in a .npy tensor, relative to its largest entry."),
    decimal,
    block_size,
)
table_input = together(
    click.option("--delimiter", callback=_delimiter, help="Of a table: , ; | tab or space.  [default: found]"),
    click.option("--header/--no-header", default=None, help="Whether a table has a row of names.  [default: found]"),
    click.option(
        "--labels",
        metavar="COLUMNS",
        callback=_labels,
        help="Columns to leave out, by name or number from 1, or none.  [default: found]",
    ),
)
output = together(
    click.option("-o", "--output", metavar="PATH", help="A .npy, .txt or .zarr path for the result."),
    click.option(
        "--out-layout", type=click.Choice(PACKED_ORDERS), help="Of text output.  [default: --layout, else lex]"
    ),
    click.option("--overwrite", is_flag=True, help="Replace the output if it exists."),
)
