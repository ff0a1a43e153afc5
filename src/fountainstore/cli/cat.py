"""fountainstore cat"""

import sys
from pathlib import Path

import click

from fountainstore.cli import past, slips
from fountainstore.cli.opening import allow_stale
from fountainstore.cli.output import complain
from fountainstore.errors import ObjectNotFound
from fountainstore.upkeep.reports import FAILED, HEALTHY


@click.command()
@click.argument("keys", nargs=-1, required=True, metavar="KEY...")
@past.at
@allow_stale
@click.pass_obj
def cat(directory: Path, keys: tuple[str, ...], when: str | None) -> None:
    """Write objects to stdout, one after another."""
    store, code = past.store_at(directory, when), HEALTHY
    for key in keys:
        try:
            with slips.guessing(store, key, "ls", key):
                store.get_file(key, sys.stdout.buffer)
        except ObjectNotFound as error:
            complain(f"error: {error}")
            code = FAILED
    sys.exit(code)
