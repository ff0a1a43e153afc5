"""fountainstore history, revert and purge"""

from pathlib import Path

import click

from fountainstore import ObjectNotFound, Version
from fountainstore.cli import opening, options, suggestions
from fountainstore.cli.bars import progress
from fountainstore.cli.findings import finish_sync
from fountainstore.cli.opening import allow_stale, unlocked
from fountainstore.cli.output import ask, say, say_json, say_table
from fountainstore.errors import FountainstoreError
from fountainstore.system.sizes import counted, size
from fountainstore.system.times import spell_time


@click.command()
@click.argument("key")
@allow_stale
@options.as_json
@click.pass_obj
def history(directory: Path, key: str, as_json: bool) -> None:
    """List the versions of a key, newest first. `--at` takes the time or the version of each."""
    store = unlocked(directory)
    key = suggestions.key_to_read(store, key)
    with suggestions.with_hints(store, key, "ls", key):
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


@click.command()
@click.argument("key", type=options.KEY)
@options.recursive
@click.option("--at", "when", type=opening.WHEN, required=True, help=opening.WHEN_HELP)
@options.dry_run
@options.as_json
@click.pass_obj
def revert(
    directory: Path, key: str, recursive: bool, when: str, dry_run: bool, as_json: bool
) -> None:
    """Restore KEY to an earlier state, or with -r also everything under KEY/ ('.' is the store).

    Keys added since then are deleted. This writes new versions, so it can itself be reverted.
    """
    store = unlocked(directory)
    words = ["revert", "-r", key] if recursive else ["revert", key]
    try:
        with progress("revert") as advance:
            report = store.revert(key, when, recursive=recursive, dry_run=dry_run, progress=advance)
    except ObjectNotFound:
        with suggestions.with_hints(store.at(when), key, "revert", "-r", key):
            raise
    has_changed = report.added or report.changed or report.deleted or report.directories
    undo = f"To undo it: {suggestions.command(*words, '--at', report.before)}"
    finish_sync(report, as_json, undo if has_changed and not dry_run else "")


@click.command()
@click.argument("key", type=options.KEY)
@options.recursive
@options.dry_run
@options.yes
@options.as_json
@click.pass_obj
def purge(
    directory: Path, key: str, recursive: bool, dry_run: bool, yes: bool, as_json: bool
) -> None:
    """Erase the old versions of KEY for good, or with -r also of everything under KEY/.

    `-r .` is the whole store. The current version stays. To erase that too, `rm` it first.
    """
    store = unlocked(directory)
    with suggestions.with_hints(store, key, "purge", "-r", key):
        must_ask = recursive and not (dry_run or yes)
        if must_ask and ask(f"Erase all the history under {key}?") is False:
            raise FountainstoreError("nothing was purged")
        report = store.purge(key, recursive=recursive, dry_run=dry_run)
    if as_json:
        say_json(report)
        return
    what = f"{counted(report.objects, 'old version')} ({size(report.size)})"
    say(f"{'Would purge' if dry_run else 'Purged'} {what}.")
    if report.objects and not dry_run:
        say("Bytes that other keys or kept versions share stay.")
