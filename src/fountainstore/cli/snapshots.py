"""fountainstore snapshots and diff"""

from collections.abc import Iterable
from pathlib import Path

import click

from fountainstore import Snapshot, Store
from fountainstore.cli import opening, options, suggestions
from fountainstore.cli.opening import allow_stale, unlocked
from fountainstore.cli.output import complain, say, say_json, say_table
from fountainstore.system.sizes import counted, size
from fountainstore.system.times import spell_time
from fountainstore.trees.keys import EVERYTHING, without_dot

_ACTIONS = "added", "changed", "deleted"


@click.command()
@click.argument("prefix", type=options.KEY, required=False)
@allow_stale
@options.as_json
@click.pass_obj
def snapshots(directory: Path, prefix: str | None, as_json: bool) -> None:
    """List the syncs, newest first. `--at` takes the time or the version of each."""
    store = unlocked(directory)
    found = store.snapshots(suggestions.key_to_read(store, prefix or ""))
    if as_json:
        say_json(found)
    elif found:
        say_snapshots(found)
    else:
        say(f"There is no snapshot{f' of {prefix}' if prefix else ''}. Each `sync` makes one.")


def say_snapshots(found: Iterable[Snapshot]) -> None:
    say_table(["time", "prefix", "files", "size", "added", "version", "state"], map(_row, found))


def _row(snapshot: Snapshot) -> list[str]:
    counts = [f"{snapshot.files:,}", size(snapshot.size), size(snapshot.added_size)]
    state = f"skipped {counted(snapshot.skipped, 'file')}" if snapshot.skipped else "complete"
    if not snapshot.finished:
        counts, state = ["-"] * len(counts), "cut off or still running"
    time = spell_time(snapshot.finished or snapshot.started)
    state = state if snapshot.kept else f"{state}, expired"
    return [time, snapshot.prefix or EVERYTHING, *counts, snapshot.version, state]


@click.command()
@click.argument("prefix", type=options.KEY)
@click.option("--from", "old", type=opening.WHEN, required=True, help=opening.WHEN_HELP)
@click.option("--to", "new", type=opening.WHEN, help="Likewise. By default it is the present.")
@allow_stale
@options.as_json
@click.pass_obj
def diff(directory: Path, prefix: str, old: str, new: str | None, as_json: bool) -> None:
    """List what was added, changed and deleted under PREFIX/. The PREFIX '.' is the whole store."""
    store = unlocked(directory)
    prefix = suggestions.key_to_read(store, prefix)
    changes = store.diff(prefix, old, new)
    if not changes:
        _warn_of_a_typo(store, prefix)
    if as_json:
        say_json(changes)
        return
    for change in changes:
        say(f"{change.action:7}  {change.key}")
    counts = (f"{sum(each.action == action for each in changes):,} {action}" for action in _ACTIONS)
    say(f"{', '.join(counts)}.")


def _warn_of_a_typo(store: Store, prefix: str) -> None:
    is_known = suggestions.is_tree(store, prefix) or suggestions.is_object(store, prefix)
    if without_dot(prefix) and not is_known:
        complain(f"warning: there is no object under {prefix} now.")
