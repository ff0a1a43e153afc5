"""fountainstore get"""

import os
import sys
from pathlib import Path

import click

from fountainstore import TreeReport
from fountainstore.cli import options, past, paths, slips
from fountainstore.cli.bars import progress, tree_progress
from fountainstore.cli.findings import finish_tree
from fountainstore.cli.opening import allow_stale
from fountainstore.cli.output import ask, complain, say_json
from fountainstore.errors import FileError, ObjectNotFound
from fountainstore.store.browsable import Browsable
from fountainstore.system.sizes import size
from fountainstore.trees.keys import HERE, safe_name
from fountainstore.upkeep.reports import LOST


@click.command(context_settings={"allow_extra_args": True})
@click.argument("key")
@click.argument("dest", type=paths.PATH_OR_STREAM, required=False)
@options.recursive
@click.option(
    "--range", "span", metavar="A:B", help="Bytes from A up to B. Either may be left out."
)
@click.option("--salvage", is_flag=True, help="Write what is left of a lost object.")
@past.at
@allow_stale
@options.as_json
@click.pass_obj
def get(
    directory: Path,
    key: str,
    dest: str | None,
    recursive: bool,
    span: str | None,
    salvage: bool,
    when: str | None,
    as_json: bool,
) -> None:
    """Write an object to a file or stdout ('-'), or a tree to a directory.

    Without DEST it gets the last part of KEY as its name, here, and replaces nothing unasked.
    """
    if extra := click.get_current_context().args:
        raise click.UsageError(
            f"get takes one KEY. For a tree give -r, and to print several objects: "
            f"{slips.command('cat', key, dest or '', *extra)}"
        )
    options.exclusive(recursive=recursive, range=span, salvage=salvage)
    if dest == options.STREAM and (recursive or as_json):
        raise click.UsageError("-r and --json need a DEST other than '-'")
    start, end = _parse_range(":" if span is None else span)
    store = past.store_at(directory, when)
    typed, overwrite = [key, *filter(None, [dest])], dest is not None
    with slips.guessing(store, key, "get", "-r", *typed, for_object=("get", *typed)):
        if dest is None:
            dest = _name_here(store, key, recursive)
            overwrite = os.path.lexists(dest)
        elif not recursive:
            _doubt(store, key, dest)
        if recursive:
            finish_tree(_get_tree(store, key, dest), as_json, "Wrote")
        if dest != options.STREAM and (os.path.isdir(dest) or dest.endswith("/")):
            dest = os.path.join(dest, _file_name(store, key))
        out = sys.stdout.buffer if dest == options.STREAM else dest
        if salvage:
            _report_salvage(key, store.salvage(key, out), as_json)
            return
        total = store.stat(key).size if span is None and sys.stderr.isatty() else None
        with progress("get", total) as advance:
            info = store.get_file(key, out, start, end, overwrite=overwrite, progress=advance)
    if as_json:
        say_json(info)


def _file_name(store: Browsable, key: str) -> str:
    store.stat(key)  # That it is missing says more than that its name is none.
    return safe_name(key.rpartition("/")[2])


def _name_here(store: Browsable, key: str, recursive: bool) -> str:
    if recursive and key in ("", *HERE):
        raise click.UsageError(
            f"give a DEST for everything: {slips.command('get', '-r', key, 'DEST')}"
        )
    name = safe_name(key.rstrip("/").rpartition("/")[2]) if recursive else _file_name(store, key)
    dest = f"./{name}" if name.startswith("-") else name
    if os.path.lexists(dest):
        fits = os.path.isdir(dest) == recursive
        if not (fits and ask(f"{name} exists. Replace {'what differs in ' * recursive}it?")):
            meant = slips.command("get", *["-r"] * recursive, key, dest if fits else "DEST")
            how = "To replace what differs, name" if fits else "Name"
            raise FileError(f"{name} exists, and is left as it is. {how} the destination: {meant}")
    return dest


def _doubt(store: Browsable, key: str, dest: str) -> None:
    """Look twice where KEY is also a local file: the two may be swapped, or come from a glob."""
    if key == dest or not os.path.isfile(key) or not slips.is_object(store, dest):
        return
    if not slips.is_object(store, key):
        raise ObjectNotFound(
            f"there is no object {key}. The KEY comes first: {slips.command('get', dest, key)}"
        )
    if os.path.isfile(dest):
        slips.confirm(f"the file {dest} is replaced by the object {key}, not by the object {dest}.")


def _get_tree(store: Browsable, key: str, dest: str) -> TreeReport:
    with tree_progress("get") as meter:
        report = store.get_tree(key, dest, progress=meter)
    if key in HERE and slips.is_tree(store, key):
        complain(
            f"warning: only the keys that begin with ./ were written. "
            f"For all: {slips.command('get', '-r', '', dest)}"
        )
    elif slips.is_object(store, key.rstrip("/")):
        complain(
            f"warning: {key.rstrip('/')} is also an object, which only a get without -r writes."
        )
    return report


def _parse_range(span: str) -> tuple[int, int | None]:
    first, colon, last = span.partition(":")
    if not colon:
        raise click.BadParameter(f"{span!r} is not A:B", param_hint="--range")
    start, end = options.parse_size(first or "0"), options.parse_size(last) if last else None
    if end is not None and end < start:
        raise click.BadParameter(f"{span} ends before it starts", param_hint="--range")
    return start, end


def _report_salvage(key: str, missing: list[tuple[int, int]], as_json: bool) -> None:
    if as_json:
        say_json({"key": key, "missing": missing})
    for start, end in () if as_json else missing:
        complain(f"missing: {start}:{end}")
    if missing:
        lost = sum(end - start for start, end in missing)
        complain(f"error: {size(lost)} of {key} cannot be recovered, and zeros stand in its place.")
        sys.exit(LOST)
