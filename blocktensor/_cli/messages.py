"""Say the library's errors and warnings in the words of the command line."""

from __future__ import annotations

import re

import click

from blocktensor._advice import for_commands

# The library's messages name Python arguments.
_FLAGS = {
    r"overwrite=True \(--overwrite\)": "--overwrite",
    r"use from_dense with symmetrize=True": "pass --symmetrize (symmetrize=True in Python)",
    r"pass that to from_dense": "pass that as --symmetry",
    r"raise rtol": "raise --rtol",
    r"header=True": "--header",
    r"header=False": "--no-header",
    r"labels=\[\]": "--labels none",
    r"labels=\[([0-9, ]+)\]": r'--labels "\1"',
    r'\b(decimal|delimiter|method|scheduler)=(?=")': r"--\1 ",
    r"\b(decimal|delimiter|labels|symmetry)=(?![^ ,;])": r"--\1",
    r'memory_limit=(?=")': "--memory-limit ",
    r"\bmemory_limit\b": "--memory-limit",
    r"so try X\.T": "so pass --transpose",
    r"keep it lazy \(lazy=True\) and save it to a \.zarr path": "write it to a .zarr path",
}


def in_flags(message: str) -> str:
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"Warning: {' '.join(in_flags(for_commands(message)).splitlines())}", err=True)


def error_message(error: Exception) -> str:
    if isinstance(error, FileNotFoundError) and error.filename:
        return f"{error.filename} does not exist; check the path"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    known = isinstance(error, ValueError | OSError | RuntimeError) and str(error)
    return in_flags(for_commands(error)) if known else f"{type(error).__name__}: {error}"
