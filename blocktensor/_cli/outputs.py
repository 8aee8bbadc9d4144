"""Write a command's result: whole, or not at all."""

from __future__ import annotations

import dataclasses
import sys
import time
from typing import Any

import click

from blocksched.run.startup import Overhead
from blocksched.units import format_seconds
from blocktensor._cli.inputs import Input, storage_options
from blocktensor._cli.options import RUN, pick
from blocktensor._files import formats, packed_text
from blocktensor._files.contents import Traits
from blocktensor._files.place import without_secrets
from blocktensor._functions.integrals import Integrals
from blocktensor._options import RunOptions
from blocktensor._tensors import exporting, saving
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor


class Output:
    """Checks the destination at once, so that no work is wasted. With no path, text goes to standard output.

    The output keeps the traits of the `source`, such as its packing, unless others are asked for.
    """

    def __init__(self, given: dict[str, Any], source: Input | None = None) -> None:
        self.name, self._given = given["output"], given
        self._traits = source.traits() if source else Traits()
        self._packing = given["out_layout"] or given["layout"] or self._traits.packing or "lex"
        format = given["out_format"] or ("text" if self.name is None else formats.for_command_output(self.name))
        if self.name is None and format != "text":
            raise ValueError(f"only packed text is printed; give -o a path for {format}")
        if format == "spectro" and given["out_layout"] not in (None, "colex"):
            raise ValueError("SPECTRO's files are in colex order; leave out --out-layout")
        if given["out_unit"] is not None and not formats.get(format).records_unit:
            raise ValueError(f"only HDF5 records a unit, so leave out --out-unit for {format}")
        self.format: str = format
        self.in_blocks = format == "zarr"
        self.is_packed = given["out_layout"] is not None and formats.get(format).takes_layout
        if self.name is not None and not self.in_blocks:  # a save makes its own checks before any task runs
            saving.check_new(formats.local(self.name, format), given["overwrite"])

    def _unit(self) -> str | None:
        """The unit to record. Says so if the input's is lost."""
        unit = self._traits.unit
        if self._given["out_unit"] is not None:
            return self._given["out_unit"]
        if unit is None:
            return None
        if not formats.get(self.format).records_unit:
            click.echo(f"The input's unit, {unit}, is not recorded in the {self.format} format.", err=True)
            return None
        if self._given.get("scale") is not None:
            click.echo(
                f"Warning: after --scale the unit may not be {unit}, so none is written; pass --out-unit", err=True
            )
            return None
        return unit

    def write(self, result: BlockTensor | LazyBlockTensor | Integrals) -> None:
        """Computes a lazy tensor with the command's run options."""
        given = self._given
        if isinstance(result, Integrals):
            if self.format == "fcidump":
                result.save(self.name, given["overwrite"])
                return
            result = result.two_electron
        traits = dataclasses.replace(self._traits, unit=self._unit())
        recipe, rtol = result._recipe, result._rtol_of_pairs(given.get("rtol"))
        options = RunOptions("threads")
        if isinstance(result, LazyBlockTensor):
            options = RunOptions.checked(**pick(given, *RUN)).over(result._options)
        if self.in_blocks:
            saving.save(recipe, self.name, given["overwrite"], options, "zarr", None, storage_options(self.name, given))
        elif self.name is not None:
            path = formats.local(self.name, self.format)
            if written := saving.File(path, self.format, self._packing, rtol, traits, self.is_packed).write(
                recipe, options
            ):
                click.echo(f"{self.name} holds {written}", err=True)
        else:
            packed_text.check_fits(recipe.layout, self._packing)
            values = exporting.to_packed(recipe, self._packing, rtol, options)
            packed_text.write_packed(sys.stdout, values, result.ndim, result.shape[0], self._packing)


def summary(name: str | None, result: object, began: float, cluster: Overhead | None = None) -> str:
    """The line that ends a command: what was made, and in what time since `began`."""
    facts = repr(result).removeprefix("<").removesuffix(">")
    if not isinstance(result, Integrals):
        _class_name, facts = facts.split(" ", 1)
    seconds = time.perf_counter() - began
    apart = ""
    if cluster and cluster.start:
        seconds -= cluster.start + cluster.close
        start, close = format_seconds(cluster.start), format_seconds(cluster.close)
        apart = f"; the cluster took another {start} to start and {close} to close"
    return f"{without_secrets(name or 'result')}: {facts}, in {format_seconds(seconds)}{apart}"
