"""fountainstore mount"""

import sys
from pathlib import Path

import click

from fountainstore.cli import paths
from fountainstore.cli.opening import allow_stale, unlocked
from fountainstore.cli.output import say
from fountainstore.mount.session import load_binding, serve


@click.command()
@click.argument("mount_point", metavar="DIR", type=paths.DIRECTORY)
@allow_stale
@click.pass_obj
def mount(directory: Path, mount_point: Path) -> None:
    """Show the store and its snapshots in an empty directory, read-only, until Ctrl-C.

    The present is in DIR/now, and each snapshot in DIR/snapshots/TIME. Only you can see into it.
    """

    def announce() -> None:
        say(f"Mounted at {mount_point}. Ctrl-C unmounts it.")
        sys.stdout.flush()

    binding = load_binding()  # Before a password is asked for.
    serve(binding, unlocked(directory), mount_point, announce)
