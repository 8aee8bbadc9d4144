"""The entry point: it turns every mistake into one message and an exit status."""

from __future__ import annotations

import signal
import sys
from collections.abc import Sequence

import click

from blocktensor._cli import compute, inspect, moment, plan, scaling
from blocktensor._cli.messages import error_message
from blocktensor._version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def commands() -> None:
    """Dense symmetric tensors, stored by their unique blocks.

    A file's extension gives its format: .npy is dense, .txt has the unique entries, and .zarr has blocks.
    """


for command in (*compute.COMMANDS, moment.moment, inspect.info, plan.plan, plan.graph, scaling.scaling):
    commands.add_command(command)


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
        click.echo(f"Error: {error_message(error)}", err=True)
        return 1
    return 0


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts and workers are cleared away
    sys.exit(run())
