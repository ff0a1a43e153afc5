"""fountainstore put"""

import os
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import click

from fountainstore import Store, TreeReport
from fountainstore.cli import input_files, options, paths, suggestions
from fountainstore.cli.bars import progress
from fountainstore.cli.findings import finish_tree
from fountainstore.cli.opening import unlocked
from fountainstore.cli.output import say, say_json
from fountainstore.cli.scheduler import executor_at, scheduler
from fountainstore.errors import FileError, FountainstoreError, ObjectNotFound
from fountainstore.local.databases import database_name, logs_beside
from fountainstore.local.outputs import is_stream
from fountainstore.packs.info import Description
from fountainstore.system.sizes import size
from fountainstore.trees.keys import HERE
from fountainstore.trees.report import Stored, skipped_or_raise


@click.command()
@click.argument("src", type=paths.ANY, required=False, metavar="SRC...")
@click.argument("key", type=paths.ANY, nargs=-1, metavar="[KEY | PREFIX/]")
@options.recursive
@click.option(
    "--to", type=options.KEY, metavar="KEY", help="The KEY or PREFIX/. Each argument is then a SRC."
)
@click.option("--run", metavar="COMMAND", help="Store this shell command's output, if it succeeds.")
@click.option("--if-absent", is_flag=True, help="Only if there is no such object yet.")
@options.if_version
@input_files.allow_empty
@scheduler
@options.as_json
@click.pass_obj
def put(
    directory: Path,
    src: str | None,
    key: tuple[str, ...],
    recursive: bool,
    to: str | None,
    run: str | None,
    if_absent: bool,
    if_version: str | None,
    allow_empty: bool,
    address: str | None,
    as_json: bool,
) -> None:
    """Store files, trees, stdin ('-') or a command's output.

    \b
    put FILE [KEY]           KEY defaults to the file's name
    put -r DIR [PREFIX]      PREFIX defaults to the directory's name; '.' is the whole store
    put SRC... PREFIX/       each under PREFIX/ and its own name
    put --run COMMAND KEY
    """
    options.exclusive(if_absent=if_absent, if_version=if_version is not None)
    put_one = partial(_put_one, if_absent=if_absent, if_version=if_version, as_json=as_json)
    if run is not None:
        options.exclusive(run=True, to=to, recursive=recursive, scheduler=address)
        if not src or key or src in HERE or not run.strip():
            raise click.UsageError("quote the command, then give a KEY: put --run 'COMMAND' KEY")
        store = unlocked(directory)
        suggestions.check_destination(store, src)
        replaced = src if not allow_empty and _holds_bytes(store, src) else None
        with input_files.output_of(run, replaced) as input_file:
            put_one(store, src, input_file)
        return
    if src is None:
        raise click.UsageError("Missing argument 'SRC'.")
    key = (*key, to) if to else key
    names = [paths.PATH_OR_STREAM.convert(name, None, None) for name in (src, *key[:-1])]
    last = options.KEY.convert(key[-1], None, None) if key else None
    _check(names, last, recursive, address)
    if (if_absent or if_version is not None) and (len(names) > 1 or _is_directory(src)):
        raise click.UsageError("--if-absent and --if-version are for one file")
    store = unlocked(directory)
    if last is not None:
        if not to:
            _check_for_a_glob(names, last, recursive)
        suggestions.check_destination(store, last)
    if len(names) > 1 or _is_directory(src):
        finish_tree(_put_many(store, names, last, address), as_json, "Stored")
    if not os.path.lexists(src) and src != options.STREAM and suggestions.is_object(store, src):
        meant = suggestions.command("get", src, *key)
        raise FileError(f"there is no file {src}, but there is such an object. To get it: {meant}")
    final = _key_for(src, last)
    with input_files.opened(src) as input_file:
        if input_file.is_empty_pipe and not allow_empty and _holds_bytes(store, final):
            input_file.refuse_if_empty(final)
        put_one(store, final, input_file)


def _check(names: Sequence[str], last: str | None, recursive: bool, address: str | None) -> None:
    typed = [*names] if last is None else [*names, last]
    if options.STREAM in names and (not last or last in HERE or len(names) > 1):
        raise click.UsageError("give a KEY for what comes from stdin, and no other SRC")
    if len(names) > 1 and last is not None and not (last.endswith("/") or last in HERE):
        typed = [*typed, "PREFIX/"] if os.path.lexists(last) else [*names, f"{last}/"]
        meant = suggestions.command("put", *_flags(recursive), *typed)
        raise click.UsageError(f"several files go under a PREFIX/ that ends in a slash: {meant}")
    trees = list(filter(_is_directory, names))
    if trees and not recursive:
        meant = suggestions.command("put", "-r", *typed)
        raise FileError(f"{trees[0]} is a directory. Give -r to store a tree: {meant}")
    if address and not trees:
        raise click.UsageError("--scheduler is for a tree, with -r")
    [(name, count)] = Counter(map(_name_of, names)).most_common(1)
    if count > 1:
        raise FileError(f"{count} of these are called {name}, and one would replace another")


def _check_for_a_glob(names: Sequence[str], last: str, recursive: bool) -> None:
    """Refuse `put *.jpg` or `put -r */`, where the last match would be taken as the key."""
    if options.STREAM in names or not suggestions.may_be_one_glob(names, last):
        return
    if is_stream(Path(names[0])) and not os.path.isdir(names[0]):
        return
    literal = suggestions.command("put", *_flags(recursive), *names, "--to", last)
    meant = suggestions.command("put", *_flags(recursive), *names, last, "./")
    suggestions.confirm_or_refuse(
        f"{last} is taken as the key for {' '.join(names)}, and the local {last} is not stored. "
        f"If that is meant: `{literal}`. To store each under its own name: {meant}"
    )


def _flags(recursive: bool) -> list[str]:
    return ["-r"] if recursive else []


def _put_one(
    store: Store,
    key: str,
    input_file: input_files.InputFile,
    if_absent: bool,
    if_version: str | None,
    as_json: bool,
) -> None:
    with progress("put", input_file.size) as advance:
        info = store.put(
            key, input_file.data, progress=advance, if_absent=if_absent, if_version=if_version
        )
    if as_json:
        say_json(info)
    else:
        say(f"Stored {info.key} ({size(info.size)}).")


def _put_many(store: Store, names: list[str], last: str | None, address: str | None) -> TreeReport:
    report = TreeReport()
    with progress("put") as advance, executor_at(address) as executor:
        if len(names) == 1:
            prefix = _name_of(names[0]) if last is None else last
            return store.put_tree(names[0], prefix, progress=advance, executor=executor)
        with store._objects.bulk() as changes:
            for name in names:
                key = _key_for(name, last)
                try:
                    if os.path.isdir(name):
                        tree = store.put_tree(name, key, progress=advance, executor=executor)
                        report.absorb(tree)
                    elif logs_beside(name):
                        report.add(store.put(key, Path(name), progress=advance))
                    elif (base := database_name(name)) in names and base and logs_beside(base):
                        continue  # It is stored with its database.
                    else:
                        store._check_key(key)
                        report.add(Stored(changes.put_input(Description(key), Path(name), advance)))
                except FountainstoreError as error:
                    report.add(skipped_or_raise(name, error))
    return report


def _key_for(src: str, given: str | None) -> str:
    if given is None or given in HERE:
        return _name_of(src)
    return given + _name_of(src) if given.endswith("/") and src != options.STREAM else given


def _name_of(src: str) -> str:
    return os.path.basename(os.path.abspath(src))


def _is_directory(src: str) -> bool:
    return src != options.STREAM and os.path.isdir(src)


def _holds_bytes(store: Store, key: str) -> bool:
    try:
        return store.stat(key).size > 0
    except FountainstoreError as error:
        return not isinstance(error, ObjectNotFound)
