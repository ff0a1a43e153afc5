"""The `fountainstore` command. Each subcommand parses, calls the library and prints."""

import logging
import os
import signal
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from fountainstore.cli.output import ConsoleLog, complain
from fountainstore.errors import FountainstoreError, Unrecoverable
from fountainstore.files import reason
from fountainstore.store.reports import FAILED, LOST

COMMANDS = (
    *("init", "put", "get", "ls", "stat", "rm"),
    *("status", "scrub", "repair", "gc", "target", "attach"),
    *("encode", "decode", "codecs", "simulate"),
)
INTERRUPTED = 130


class _Commands(click.Group):
    """Imports a command's module when it is asked for, and turns errors into exit codes."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            try:
                return super().invoke(ctx)
            finally:
                sys.stdout.flush()
        except KeyboardInterrupt:
            complain("interrupted")
            code = INTERRUPTED
        except BrokenPipeError:
            code = FAILED  # The reader has gone, as `head` does. There is nobody to tell.
        except FountainstoreError as error:
            complain(f"error: {error}")
            code = LOST if isinstance(error, Unrecoverable) else FAILED
        except (OSError, MemoryError) as error:
            name = getattr(error, "filename", None)
            complain(f"error: {name}: {reason(error)}" if name else f"error: {reason(error)}")
            code = FAILED
        _drop_unwritable_output()
        raise click.exceptions.Exit(code)


def _drop_unwritable_output() -> None:
    """Otherwise Python tries again at exit, and prints the error itself."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "-s",
    "--store",
    type=click.Path(path_type=Path),
    envvar="FOUNTAINSTORE_STORE",
    default=".",
    metavar="STORE",
    help="The store's directory. Default: $FOUNTAINSTORE_STORE, or the current directory.",
)
@click.version_option(package_name="fountainstore", message="fountainstore %(version)s")
@click.pass_context
def fountainstore(context: click.Context, store: Path) -> None:
    """Keep files alive when disks fail.

    Exit codes: 0 done and healthy, 1 error, 2 usage, 3 damage that can be repaired, 4 data that
    cannot be recovered, 130 interrupted.
    """
    context.obj = store


def main() -> None:
    """Run the command as a program."""
    log = logging.getLogger("fountainstore")
    log.addHandler(ConsoleLog())
    log.setLevel(logging.INFO if sys.stderr.isatty() else logging.WARNING)
    # A plain `kill` should clean up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    fountainstore(prog_name="fountainstore")
