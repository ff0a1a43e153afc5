"""fountainstore rm"""

from pathlib import Path

import click

from fountainstore import Store
from fountainstore.cli import options
from fountainstore.cli.findings import finish_tree
from fountainstore.cli.output import progress, say, say_json


@click.command()
@click.argument("key")
@options.recursive
@options.as_json
@click.pass_obj
def rm(directory: Path, key: str, recursive: bool, as_json: bool) -> None:
    """Delete an object, or with -r also everything under KEY/."""
    store = Store(directory)
    if recursive:
        with progress("rm", unit="objects") as advance:
            report = store.delete_tree(key, progress=advance)
        finish_tree(report, as_json, "Deleted")
    store.delete(key)
    if as_json:
        say_json({"key": key})
    else:
        say(f"Deleted {key}.")
