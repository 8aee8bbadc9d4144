"""Say the library's errors and warnings in the words of the command line."""

from __future__ import annotations

import click

from blocktensor._advice import for_commands


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"Warning: {' '.join(for_commands(message).splitlines())}", err=True)


def error_message(error: Exception) -> str:
    if isinstance(error, FileNotFoundError) and error.filename:
        return f"{error.filename} does not exist; check the path"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError | RuntimeError) and str(error):
        return for_commands(error)
    return f"{type(error).__name__}: {error}"
