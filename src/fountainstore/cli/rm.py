"""fountainstore rm"""

from pathlib import Path

import click

from fountainstore import Store, TreeReport
from fountainstore.cli import options, suggestions
from fountainstore.cli.bars import progress
from fountainstore.cli.findings import finish_tree
from fountainstore.cli.opening import unlocked
from fountainstore.cli.output import ask, say, say_json
from fountainstore.errors import FountainstoreError, ObjectNotFound, Unrecoverable, Unsupported
from fountainstore.packs.names import encode_key
from fountainstore.trees.keys import EVERYTHING
from fountainstore.trees.report import skipped_for


@click.command()
@click.argument("key", nargs=-1, type=options.KEY, required=True, metavar="KEY...")
@options.recursive
@options.if_version
@options.yes
@options.as_json
@click.pass_obj
def rm(
    directory: Path,
    key: tuple[str, ...],
    recursive: bool,
    if_version: str | None,
    yes: bool,
    as_json: bool,
) -> None:
    """Delete objects, or with -r also everything under each KEY/. `-r .` is the whole store."""
    if if_version is not None and (recursive or len(key) > 1):
        raise click.UsageError("--if-version is for one object")
    store, keys = unlocked(directory), list(dict.fromkeys(key))
    for each in keys:
        encode_key(each, "prefix" if recursive else "key")
    if recursive and EVERYTHING in keys and not yes and ask("Delete every object?") is False:
        raise FountainstoreError("nothing was deleted")
    report, has_several = TreeReport(), len(key) > 1
    with progress("rm", unit="objects") as advance:
        for each in keys:
            try:
                with suggestions.with_hints(store, each, "rm", "-r", each):
                    if recursive:
                        report.absorb(store.delete_tree(each, progress=advance))
                    else:
                        if has_several:
                            report.size += _size_of(store, each)
                        store.delete(each, if_version=if_version)
                        report.objects += 1
            except ObjectNotFound as error:
                if not has_several:
                    raise
                report.add(skipped_for(each, error))
    if recursive or has_several:
        finish_tree(report, as_json, "Deleted")
    if as_json:
        say_json({"key": key[0]})
    else:
        say(f"Deleted {key[0]}.")


def _size_of(store: Store, key: str) -> int:
    """Return an object's size, or 0 if it is unreadable, since it can still be deleted."""
    try:
        return store.stat(key).size
    except (Unrecoverable, Unsupported):
        return 0
