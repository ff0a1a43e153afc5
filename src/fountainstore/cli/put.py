"""fountainstore put"""

import os
from pathlib import Path

import click

from fountainstore import Store
from fountainstore.cli import options, paths
from fountainstore.cli.cluster import executor_at, scheduler
from fountainstore.cli.findings import finish_tree
from fountainstore.cli.output import progress, say, say_json, size
from fountainstore.errors import FileError


@click.command()
@click.argument("src", type=paths.PATH_OR_STREAM)
@click.argument("key", required=False)
@options.recursive
@scheduler
@options.as_json
@click.pass_obj
def put(
    directory: Path, src: str, key: str | None, recursive: bool, address: str | None, as_json: bool
) -> None:
    """Store a file, a tree, or stdin ('-').

    KEY defaults to the name of SRC. A KEY that ends in '/' gets that name appended.
    """
    name = os.path.basename(os.path.abspath(src))
    is_tree = src != options.STREAM and os.path.isdir(src)
    if src == options.STREAM and not key:
        raise click.UsageError("give a KEY for what comes from stdin")
    if is_tree and not recursive:
        raise FileError(f"{src} is a directory. Give -r to store a tree.")
    if address and not is_tree:
        raise click.UsageError("--scheduler is for a tree, with -r")
    store = Store(directory)
    if is_tree:
        with progress("put") as advance, executor_at(address) as executor:
            report = store.put_tree(
                src, name if key is None else key, progress=advance, executor=executor
            )
        finish_tree(report, as_json, "Stored")
    if key is None or (key.endswith("/") and src != options.STREAM):
        key = (key or "") + name
    source, total = options.source_of(src)
    with progress("put", total) as advance:
        info = store.put(key, source, progress=advance)
    if as_json:
        say_json(info)
    else:
        say(f"Stored {info.key} ({size(info.size)}).")
