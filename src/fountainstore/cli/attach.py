"""fountainstore attach"""

from pathlib import Path

import click

from fountainstore import Store
from fountainstore.cli import options, paths
from fountainstore.cli.findings import say_targets
from fountainstore.cli.output import say, say_json


@click.command()
@click.argument("targets", nargs=-1, required=True, type=paths.TARGET, metavar="TARGET...")
@options.as_json
@click.pass_obj
def attach(directory: Path, targets: tuple[str, ...], as_json: bool) -> None:
    """Rebuild a store's directory from its targets, or tell it their new paths."""
    store = Store.attach(directory, targets)
    if as_json:
        say_json({"store": store.directory, "targets": store.targets()})
    else:
        state = "encrypted" if store.encrypted else "not encrypted"
        say(f"Attached the store {store.directory}. It is {state}.")
        say_targets(store.targets())
