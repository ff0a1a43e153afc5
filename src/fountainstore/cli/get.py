"""fountainstore get and cat"""

import os
import sys
from pathlib import Path
from typing import BinaryIO

import click

from fountainstore import TreeReport
from fountainstore.cli import opening, options, paths, suggestions
from fountainstore.cli.bars import progress, tree_progress
from fountainstore.cli.findings import finish_tree
from fountainstore.cli.opening import allow_stale
from fountainstore.cli.output import ask, complain, say_json
from fountainstore.errors import FileError, InvalidValue, ObjectNotFound
from fountainstore.local.describing import kind_of
from fountainstore.local.outputs import is_stream
from fountainstore.local.shortfalls import Shortfalls
from fountainstore.maintenance.check.reports import FAILED, HEALTHY, LOST
from fountainstore.store.reading import ReadMethods
from fountainstore.system.sizes import size
from fountainstore.trees.destination import is_in_the_store
from fountainstore.trees.keys import HERE, is_a_name, local_name
from fountainstore.trees.single import get_whole_file


@click.command(context_settings={"allow_extra_args": True})
@click.argument("key", type=options.KEY)
@click.argument("dest", type=paths.OUTPUT_OR_STREAM, required=False)
@options.recursive
@click.option("--range", "span", metavar="A:B", help="Get bytes A up to B. Either may be left out.")
@click.option("--salvage", is_flag=True, help="Write what is left of a lost object.")
@click.option(
    "--overwrite", is_flag=True, help="Also replace local files of which the store has no copy."
)
@opening.at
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
    overwrite: bool,
    when: str | None,
    as_json: bool,
) -> None:
    """Write an object to a file or stdout ('-'), or a tree to a directory.

    DEST defaults to the last part of KEY, in the current directory. `-r .` gets the whole store.
    A local file is replaced only if DEST names it, or if the store holds its bytes.
    """
    if extra := click.get_current_context().args:
        raise click.UsageError(
            f"get takes one KEY. For a tree give -r, and to print several objects: "
            f"{suggestions.command('cat', key, dest or '', *extra)}"
        )
    options.exclusive(recursive=recursive, range=span, salvage=salvage)
    if dest == options.STREAM and (recursive or as_json):
        raise click.UsageError("-r and --json need a DEST other than '-'")
    start, end = _parse_range(":" if span is None else span)
    store = opening.store_at(directory, when)
    key = suggestions.key_to_read(store, key)
    typed = [key, dest] if dest else [key]
    with suggestions.with_hints(store, key, "get", "-r", *typed, for_object=("get", *typed)):
        if recursive:
            report = _get_tree(store, key, dest or _directory_here(key), overwrite)
            finish_tree(report, as_json, "Wrote")
        out: str | BinaryIO
        if dest == options.STREAM:
            out, may_replace = sys.stdout.buffer, True
        else:
            out, may_replace = _destination(store, key, dest, overwrite)
        if salvage:
            _report_salvage(key, store.salvage(key, out, overwrite=may_replace), as_json)
            return
        total = store.stat(key).size if span is None and sys.stderr.isatty() else None
        with progress("get", total) as advance:
            if overwrite and span is None and isinstance(out, str) and not is_stream(Path(out)):
                # DEST does not name a database's logs, so only --overwrite may replace them.
                info = get_whole_file(
                    store._objects, key, Path(out), True, Shortfalls(), advance, force=True
                )
            else:
                info = store.get_file(key, out, start, end, overwrite=may_replace, progress=advance)
    if as_json:
        say_json(info)


def _destination(
    store: ReadMethods, key: str, dest: str | None, overwrite: bool
) -> tuple[str, bool]:
    """Return the path for one object, and whether a file there may be replaced."""
    if dest is not None and not (os.path.isdir(dest) or dest.endswith("/")):
        _check_for_a_glob(store, key, dest, overwrite)
        return dest, True
    store.stat(key)  # Report a missing object before an unusable file name.
    path = os.path.join(dest or "", _last_name(key))
    if not os.path.lexists(path):
        return path, False
    if not (os.path.islink(path) or os.path.isfile(path)):
        if store.stat(key).kind == kind_of(os.lstat(path)) != "directory":
            return path, True  # The same kind of pipe or device, which stays.
        raise FileError(f"{path} is in the way, and is left as it is. Give another DEST.")
    is_safe = overwrite or is_in_the_store(store._objects, Path(path), key)
    if not (is_safe or ask(f"The store has no copy of {path}. Replace it?")):
        raise FileError(
            f"the store has no copy of {path}, so it is left as it is. "
            f"Move it away, give another DEST, or give --overwrite."
        )
    if os.path.islink(path):  # Replace the link, not the file that it points to.
        os.unlink(path)
    return path, True


def _last_name(key: str) -> str:
    if not is_a_name(name := key.rpartition("/")[2]):
        raise InvalidValue(f"{name!r} cannot be a file's name. Give a DEST that is one.")
    return local_name(name)


def _directory_here(key: str) -> str:
    if key in HERE:
        meant = suggestions.command("get", "-r", key, "DEST")
        raise click.UsageError(f"give a DEST for everything: {meant}")
    return _last_name(key.rstrip("/"))


def _check_for_a_glob(store: ReadMethods, key: str, dest: str, overwrite: bool) -> None:
    """If KEY is also a local file, check that KEY and DEST are not swapped or from one glob."""
    if not os.path.lexists(key) or os.path.abspath(key) == os.path.abspath(dest):
        return
    if not suggestions.is_object(store, key):
        if suggestions.is_object(store, dest):
            meant = suggestions.command("get", dest, key)
            raise ObjectNotFound(f"there is no object {key}. The KEY comes first: {meant}")
        return
    is_at_risk = os.path.isfile(dest) and not (overwrite or is_stream(Path(dest)))
    if is_at_risk and not is_in_the_store(store._objects, Path(dest), key):
        suggestions.confirm_or_refuse(
            f"the file {dest} would be replaced by the object {key}. "
            f"If that is meant, give --overwrite."
        )


def _get_tree(store: ReadMethods, key: str, dest: str, overwrite: bool) -> TreeReport:
    with tree_progress("get") as meter:
        report = store.get_tree(key, dest, overwrite, progress=meter)
    if key not in HERE and suggestions.is_object(store, name := key.rstrip("/")):
        complain(f"warning: {name} is also an object, which only a get without -r writes.")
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
    else:
        for start, end in missing:
            complain(f"missing: {start}:{end}")
    if missing:
        lost = sum(end - start for start, end in missing)
        complain(f"error: {size(lost)} of {key} cannot be recovered, and zeros stand in its place.")
        sys.exit(LOST)


@click.command()
@click.argument("keys", nargs=-1, required=True, metavar="KEY...")
@opening.at
@allow_stale
@click.pass_obj
def cat(directory: Path, keys: tuple[str, ...], when: str | None) -> None:
    """Write objects to stdout, one after another."""
    store, code = opening.store_at(directory, when), HEALTHY
    for typed in keys:
        key = suggestions.key_to_read(store, typed)
        try:
            with suggestions.with_hints(store, key, "ls", key):
                store.get_file(key, sys.stdout.buffer)
        except ObjectNotFound as error:
            complain(f"error: {error}")
            code = FAILED
    sys.exit(code)
