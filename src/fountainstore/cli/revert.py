"""fountainstore revert"""

from pathlib import Path

import click

from fountainstore import ObjectNotFound
from fountainstore.cli import options, past, slips
from fountainstore.cli.bars import progress
from fountainstore.cli.findings import finish_sync
from fountainstore.cli.opening import unlocked


@click.command()
@click.argument("key", type=options.KEY)
@options.recursive
@click.option("--at", "when", type=past.WHEN, required=True, help=past.WHEN_HELP)
@options.dry_run
@options.as_json
@click.pass_obj
def revert(
    directory: Path, key: str, recursive: bool, when: str, dry_run: bool, as_json: bool
) -> None:
    """Make KEY what it was, or with -r also everything under KEY/. The KEY '.' is then all.

    What was added since is deleted. This writes new versions, so it can itself be reverted.
    """
    store, words = unlocked(directory), ("revert", *["-r"] * recursive, key)
    try:
        with progress("revert") as advance:
            report = store.revert(key, when, recursive=recursive, dry_run=dry_run, progress=advance)
    except ObjectNotFound:
        with slips.guessing(store.at(when), key, "revert", "-r", key):
            raise
    has_changed = report.added or report.changed or report.deleted or report.directories
    undo = f"To undo it: {slips.command(*words, '--at', report.before)}"
    finish_sync(report, as_json, undo if has_changed and not dry_run else "")
