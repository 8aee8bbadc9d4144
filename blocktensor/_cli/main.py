"""The entry point: it turns every mistake into one message and an exit status."""

from __future__ import annotations

import signal
import sys
import warnings
from collections.abc import Sequence

import click

from blocktensor import _native as native
from blocktensor._cli import compute, info, moment, plan, scaling
from blocktensor._cli.messages import error_message, show_warning
from blocktensor._version import __version__


def _version(context: click.Context, _option: click.Parameter, asked: bool) -> None:
    if asked:
        click.echo(f"blocktensor, version {__version__}\nkernel: {native.kernel()}")
        if reason := native.fallback_reason():
            click.echo(reason)
        context.exit()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option(
    "--version", is_flag=True, is_eager=True, expose_value=False, callback=_version, help="Show the version and kernel."
)
def commands() -> None:
    """Dense symmetric tensors, stored by their unique blocks.

    A file's name or first lines give its format, and --format settles any doubt.

    \b
      the unique blocks   .zarr
      the unique entries  .txt, and SPECTRO's fort.30 and fort.40
      the dense array     .npy, .npz, .mat, .tns, .hdf5, and SPECTRO's fort.15
      force constants     FORCE_CONSTANTS, and .hdf5 from phonopy or phono3py, full or compact
      integrals           FCIDUMP
    """


for command in (*compute.COMMANDS, moment.moment, info.info, plan.plan, plan.graph, scaling.scaling):
    commands.add_command(command)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            commands.main(arguments, prog_name="blocktensor", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted.", err=True)
        return 130
    except Exception as error:
        click.echo(f"Error: {error_message(error)}", err=True)
        return 1
    return 0


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts and workers are cleared away
    sys.exit(run())
