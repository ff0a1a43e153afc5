"""fountainstore ls and stat"""

import json
import sys
from pathlib import Path

import click

from fountainstore.cli import opening, options, suggestions
from fountainstore.cli.accents import warn_of_another_spelling
from fountainstore.cli.opening import allow_stale
from fountainstore.cli.output import complain, say, say_json, to_json
from fountainstore.errors import FountainstoreError
from fountainstore.shards.description import MAX_KEY_BYTES
from fountainstore.system.sizes import size
from fountainstore.trees.keys import prefix_to_read
from fountainstore.trees.report import TreeReport, skipped_for


@click.command()
@click.argument("prefix", type=options.KEY, required=False)
@click.option(
    "--depth",
    type=click.IntRange(1, MAX_KEY_BYTES),
    metavar="N",
    help="Go only N levels below PREFIX/, and show the directories there.",
)
@opening.at
@allow_stale
@options.as_json
@click.pass_obj
def ls(
    directory: Path, prefix: str | None, depth: int | None, when: str | None, as_json: bool
) -> None:
    """List the objects whose keys begin with PREFIX."""
    problems = TreeReport()
    store = opening.store_at(directory, when)
    prefix = prefix_to_read(store._objects, suggestions.key_to_read(store, prefix or ""))
    warn_of_another_spelling(store, prefix)

    def skip(key: str, error: FountainstoreError) -> None:
        problems.add(skipped_for(key, error))

    objects = store.browse(prefix, depth, skip) if depth else store.iterate(prefix, skip)
    if as_json:
        # Printed as it comes, so that a long list is never held in memory.
        print("[", end="")
        for place, info in enumerate(objects):
            print(f",\n{to_json(info)}" if place else to_json(info), end="")
        print("]")
    else:
        for info in objects:
            written = f"{info.written.astimezone():%Y-%m-%d %H:%M}" if info.written else "-"
            say(f"{size(info.size):>10}  {written:16}  {info.key}")
    for problem in problems.skipped:
        complain(f"error: {problem.why}")
    sys.exit(problems.exit_code)


@click.command()
@click.argument("key")
@opening.at
@allow_stale
@options.as_json
@click.pass_obj
def stat(directory: Path, key: str, when: str | None, as_json: bool) -> None:
    """Describe an object, how much of it is shared, and what deleting it would free."""
    store = opening.store_at(directory, when)
    key = suggestions.key_to_read(store, key)
    with suggestions.with_hints(store, key, "ls", key):
        info = store.stat(key, sharing=True)
    if as_json:
        say_json(info)
        return
    ratio = f", {info.space / info.size:.3f} times its size" if info.codec and info.size else ""
    facts = {
        "key": info.key,
        "kind": None if info.kind == "file" else info.kind,
        "size": f"{info.size:,} bytes",
        "written": f"{info.written.astimezone():%Y-%m-%d %H:%M:%S %Z}",
        "blake3": info.blake3,
        "version": info.version,
        "mode": None if info.mode is None else f"{info.mode:04o}",
        "owner": _account(info.owner, info.uid),
        "group": _account(info.group, info.gid),
        "codec": info.codec,
        "zstd": "yes" if info.compressed else "no",
        "shards": size(info.space) + ratio if info.codec else None,
        "shared": _figure(info.shared, "is also in other keys or kept versions"),
        "frees": _figure(info.would_free, "on the targets, once it is deleted and has expired"),
        "parity": f"{info.parity} ({info.proof})",
        "folder": info.folder,
        "metadata": json.dumps(info.metadata, ensure_ascii=False) if info.metadata else None,
    }
    for name, value in facts.items():
        if value is not None:
            say(f"{name:8} {value}")


def _account(name: str | None, number: int | None) -> str | int | None:
    return f"{name} ({number})" if name else number


def _figure(amount: int | None, meaning: str) -> str | None:
    return None if amount is None else f"{size(amount)} {meaning}"
