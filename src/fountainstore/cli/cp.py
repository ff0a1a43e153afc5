"""fountainstore cp and mv"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn

import click

from fountainstore import Store, TreeReport
from fountainstore.cli import opening, options, paths, suggestions
from fountainstore.cli.bars import progress
from fountainstore.cli.findings import finish_tree
from fountainstore.store.reading import ReadMethods
from fountainstore.trees.copy import new_name
from fountainstore.trees.keys import EVERYTHING, as_directory, without_dot

_overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace objects even if no old versions are kept."
)


@click.command()
@click.argument("key", type=options.KEY)
@click.argument("new", type=options.KEY)
@options.recursive
@opening.at
@_overwrite
@options.as_json
@click.pass_obj
def cp(
    directory: Path,
    key: str,
    new: str,
    recursive: bool,
    when: str | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Copy an object, or with -r a tree, within the store. The copy takes no space for its bytes.

    \b
    cp KEY NEW           the copy is called NEW
    cp KEY PREFIX/       it keeps its name, under PREFIX/; '.' is the top of the store
    cp -r KEY/ PREFIX/   what is under KEY/ goes under PREFIX/
    """
    store = opening.unlocked(directory)
    origin = store.at(when) if when else store
    key = suggestions.key_to_read(origin, key)
    _check(store, origin, key, new, recursive, overwrite)
    copy = partial(store.copy, key, new, recursive, at=when, overwrite=overwrite)
    _finish("cp", origin, key, new, copy, as_json)


@click.command()
@click.argument("key", type=options.KEY)
@click.argument("new", type=options.KEY)
@options.recursive
@_overwrite
@options.as_json
@click.pass_obj
def mv(
    directory: Path, key: str, new: str, recursive: bool, overwrite: bool, as_json: bool
) -> None:
    """Rename an object, or with -r a tree. Its bytes stay where they are.

    \b
    mv KEY NEW           it is called NEW
    mv KEY PREFIX/       it keeps its name, under PREFIX/; '.' is the top of the store
    mv -r KEY/ PREFIX/   what is under KEY/ goes under PREFIX/
    """
    store = opening.unlocked(directory)
    _check(store, store, key, new, recursive, overwrite)
    move = partial(store.move, key, new, recursive, overwrite=overwrite)
    _finish("mv", store, key, new, move, as_json)


def _finish(
    name: str,
    origin: ReadMethods,
    key: str,
    new: str,
    run: Callable[..., TreeReport],
    as_json: bool,
) -> NoReturn:
    with (
        suggestions.with_hints(origin, key, name, "-r", key, new),
        progress(name, unit="objects") as advance,
    ):
        report = run(progress=advance)
    finish_tree(report, as_json, "Copied" if name == "cp" else "Moved")


def _check(
    store: Store, origin: ReadMethods, key: str, new: str, recursive: bool, overwrite: bool
) -> None:
    suggestions.check_destination(store, new)
    _check_for_a_variable(store, key, new)
    if overwrite:
        return
    if suggestions.may_be_one_glob([key], new) and _are_alike(store, origin, key, new):
        suggestions.confirm_or_refuse(
            f"{key} and {new} are both local names too, as if a pattern had matched them. "
            f"If {new} is to be written over, give --overwrite."
        )
    elif recursive and key != EVERYTHING and suggestions.is_tree(origin, key):
        tree = as_directory(new_name(store._objects, key, without_dot(new), is_tree=True))
        is_asked_for = key.endswith("/") and new.endswith("/")
        if not (is_asked_for or tree == as_directory(key)) and suggestions.is_tree(store, tree):
            suggestions.confirm(f"{tree} exists, and what is under {key} is merged into it.")


def _are_alike(store: Store, origin: ReadMethods, key: str, new: str) -> bool:
    """Return True if an object would replace another, or a tree be merged into another."""
    if suggestions.is_object(origin, key):
        return suggestions.is_object(store, new)
    goes_into = new.endswith("/") and not key.endswith("/")
    return not goes_into and suggestions.is_tree(origin, key) and suggestions.is_tree(store, new)


def _check_for_a_variable(store: Store, key: str, new: str) -> None:
    """Refuse a new name such as '$DEST/a', unless the source or a stored key is spelled so."""
    parts = new.split("/")
    for count, part in enumerate(parts, 1):
        if paths.looks_like_a_variable(part) and part not in key.split("/"):
            name = "/".join(parts[:count])
            if not (suggestions.is_object(store, name) or suggestions.is_tree(store, name)):
                suggestions.confirm_or_refuse(
                    f"{part} looks like a variable that no shell has expanded."
                )
