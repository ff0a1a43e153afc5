"""Notice a likely slip, and give the command that was meant."""

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import has_magic

import click

from fountainstore import Past, Store
from fountainstore.cli.output import ask, complain
from fountainstore.errors import FountainstoreError, ObjectNotFound
from fountainstore.store.browsable import Browsable
from fountainstore.trees.keys import as_directory


def as_typed(advice: str) -> str:
    """Give the commands in a piece of advice the -s that this one had."""
    top = click.get_current_context().find_root()
    if top.get_parameter_source("store") != click.core.ParameterSource.COMMANDLINE:
        return advice
    program = f"fountainstore -s {shlex.quote(str(top.obj))} "
    return re.sub(r"(?:^|(?<=: ))fountainstore ", lambda _: program, advice, count=1)


def command(*words: str) -> str:
    return as_typed(shlex.join(["fountainstore", *words]))


def confirm(doubt: str) -> None:
    """Ask on a terminal. Elsewhere the command keeps its meaning, and says so."""
    answer = ask(doubt, "Go on?")
    if answer is None:
        complain(f"warning: {doubt}")
    elif not answer:
        raise FountainstoreError("nothing was changed")


def is_object(store: Browsable, key: str) -> bool:
    with suppress(FountainstoreError):
        return store.stat(key).kind != "directory"
    return False


def is_tree(store: Browsable, key: str) -> bool:
    with suppress(FountainstoreError):
        return bool(key and next(store.iterate(as_directory(key)), None))
    return False


def _has_a_past(store: Store, key: str) -> bool:
    with suppress(FountainstoreError):
        return not all(version.deleted for version in store.history(key))
    return False


@contextmanager
def guessing(
    store: Browsable, key: str, *for_tree: str, for_object: tuple[str, ...] = ()
) -> Iterator[None]:
    """If the key is not found, add what may have been meant: these commands, or another key."""
    try:
        yield
    except ObjectNotFound as error:
        plain = os.path.normpath(key or ".").strip("/")
        at = ["--at", store.when] if isinstance(store, Past) else []
        if is_tree(store, key):
            guess = f"It is a tree: {command(*for_tree, *at)}"
        elif for_object and is_object(store, key.rstrip("/")):
            guess = f"It is one object: {command(*for_object, *at)}"
        elif plain != key and (is_object(store, plain) or is_tree(store, plain)):
            guess = f"Did you mean {plain}?"
        elif isinstance(store, Store) and _has_a_past(store, key):
            guess = f"It was deleted. See: {command('history', key)}"
        elif isinstance(store, Store) and _has_a_past(store, as_directory(key)):
            guess = f"It is a tree that was deleted. See: {command('history', as_directory(key))}"
        elif has_magic(key):
            guess = f"Keys are not patterns. See: {command('ls', re.split(r'[*?[]', key)[0])}"
        else:
            raise
        raise ObjectNotFound(f"{error}. {guess}") from None
