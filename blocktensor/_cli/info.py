"""The command that describes a tensor."""

from __future__ import annotations

from typing import Any

import click

import blocktensor as bt
from blocksched.units import format_bytes
from blocktensor._cli import options
from blocktensor._cli.inputs import Input
from blocktensor._files.place import without_secrets


@click.command()
@click.argument("tensor")
@options.tensor_input
@options.storage
@click.option("--verify", is_flag=True, help="Read every block of a .zarr tensor and check its checksum.")
def info(tensor: str, verify: bool, **given: Any) -> None:
    """Describe TENSOR: its shape, its blocks and the storage that they save."""
    source = Input(tensor, given)
    A = source.tensor()
    unique = A._layout.n_unique
    facts: dict[str, object] = {
        "format": source.format,
        "order": A.ndim,
        "shape": A.shape,
        "dtype": A.dtype,
        "symmetry": A.symmetry,
        "block size": f"{A.block_size} ({A.n_blocks:,} stored)",
        "in blocks": f"{format_bytes(A.nbytes)}, {A._dense_bytes / A.nbytes:,.1f}x less than dense",
        "dense": format_bytes(A._dense_bytes),
        "unique entries": f"{unique:,} ({format_bytes(unique * A.dtype.itemsize)})",
    }
    if unit := source.traits().unit:
        facts["unit"] = unit
    if isinstance(A, bt.BlockTensor):
        facts["norm"] = A.norm()
    elif verify:
        facts |= {"norm": A.norm().compute(), "verified": "every block was read"}
    click.echo("\n".join([without_secrets(tensor), *(f"  {name:<16}{value}" for name, value in facts.items())]))
