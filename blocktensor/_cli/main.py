"""The entry point: it turns every mistake into one message and an exit status."""

from __future__ import annotations

import re
import signal
import sys
from collections.abc import Sequence

import click

from blocktensor._cli import compute, inspect
from blocktensor._version import __version__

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


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def commands() -> None:
    """Dense symmetric tensors, stored by their unique blocks.

    A file's extension gives its format: .npy is dense, .txt has the unique entries, and .zarr has blocks.
    """


for command in (compute.sttsm, compute.moment, compute.convert, inspect.info, inspect.plan, inspect.graph):
    commands.add_command(command)
commands.add_command(inspect.scaling)


def in_flags(message: str) -> str:
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def _message(error: Exception) -> str:
    if isinstance(error, FileNotFoundError) and error.filename:
        return f"{error.filename} does not exist; check the path"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    known = isinstance(error, ValueError | OSError | RuntimeError) and str(error)
    return in_flags(str(error)) if known else f"{type(error).__name__}: {error}"


def run(arguments: Sequence[str] | None = None) -> int:
    try:
        commands.main(arguments, prog_name="blocktensor", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return 130
    except Exception as error:
        click.echo(f"Error: {_message(error)}", err=True)
        return 1
    return 0


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts and workers are cleared away
    sys.exit(run())
