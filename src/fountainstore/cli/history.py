"""fountainstore history"""

from pathlib import Path

import click

from fountainstore import Version
from fountainstore.cli import options, slips
from fountainstore.cli.opening import allow_stale, unlocked
from fountainstore.cli.output import say_json, say_table
from fountainstore.system.sizes import size
from fountainstore.system.times import spell_time


@click.command()
@click.argument("key")
@allow_stale
@options.as_json
@click.pass_obj
def history(directory: Path, key: str, as_json: bool) -> None:
    """List the versions of a key, newest first. `--at` takes the time or the version of each."""
    store = unlocked(directory)
    with slips.guessing(store, key, "ls", key):
        versions = store.history(key)
    if as_json:
        say_json(versions)
    else:
        say_table(["written", "size", "mode", "version"], map(_row, versions))


def _row(version: Version) -> list[str]:
    what = "deleted" if version.deleted else version.kind
    amount = size(version.size) if what == "file" else str(what)
    mode = "-" if version.mode is None else f"{version.mode:04o}"
    return [spell_time(version.written), amount, mode, version.version]
