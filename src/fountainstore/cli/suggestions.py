"""Notice a likely slip, and give the command that was meant."""

import os
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from glob import has_magic

import click

from fountainstore import Past, Store
from fountainstore.cli.accents import has_prefix, spelling_hint, warn_of_another_spelling
from fountainstore.cli.output import ask, complain
from fountainstore.errors import FountainstoreError, InvalidValue, ObjectNotFound
from fountainstore.maintenance.check.reports import LOST, Findings
from fountainstore.store.reading import ReadMethods
from fountainstore.trees.keys import EVERYTHING, HERE, as_directory, flaw_of, without_dot


def as_typed(advice: str) -> str:
    """Give the commands in a piece of advice the -s that this one had."""
    top = click.get_current_context().find_root()
    if top.get_parameter_source("store") != click.core.ParameterSource.COMMANDLINE:
        return advice
    program = f"fountainstore -s {shlex.quote(str(top.obj))} "
    return re.sub(r"(?:^|(?<=: ))fountainstore ", lambda _: program, advice, count=1)


def command(*words: str) -> str:
    return as_typed(shlex.join(["fountainstore", *words]))


def whole_store_by_default(context: click.Context, _: click.Parameter, prefix: str | None) -> str:
    """Return an optional PREFIX, which is empty for the whole store."""
    return without_dot(prefix or "")


def key_to_read(store: ReadMethods, typed: str) -> str:
    """Drop the leading ./ of a key or a prefix, unless the store has keys that are spelled so."""
    plain = re.sub(r"\A(\./+)+", "", typed)
    if plain in ("", typed) or has_prefix(store, typed):
        return typed
    return typed if isinstance(store, Store) and _has_a_past(store, typed) else plain


def require_a_match(store: Store, prefix: str, report: Findings) -> None:
    """Raise if a scrub or a repair matched no key, so that a typo does not pass for healthy."""
    if not prefix or report.objects or has_prefix(store, prefix):
        return
    if report.exit_code == LOST:  # The keys may be among what is lost, and the report says so.
        return
    hint = spelling_hint(store, prefix) or "Nothing was checked."
    raise ObjectNotFound(f"no object's key begins with {prefix}. {hint}")


def may_be_one_glob(sources: Sequence[str], last: str) -> bool:
    """Return True if the last argument, which is taken as a key, may be a glob's last match."""
    first = sources[0]
    if last in HERE or not (os.path.lexists(last) and os.path.exists(first)):
        return False
    if os.path.isabs(first) != os.path.isabs(last):  # No pattern gives both kinds.
        return False
    if last.endswith("/") and not all(source.endswith("/") for source in sources):
        return False
    return os.path.abspath(first) != os.path.abspath(last)


def confirm(doubt: str) -> None:
    """Ask on a terminal. Elsewhere the command keeps its meaning, and says so."""
    answer = ask(doubt, "Go on?")
    if answer is None:
        complain(f"warning: {doubt}")
    elif not answer:
        raise FountainstoreError("nothing was changed")


def confirm_or_refuse(doubt: str) -> None:
    """Ask on a terminal. Where nobody can be asked, refuse."""
    answer = ask(doubt, "Go on?")
    if answer is None:
        raise FountainstoreError(f"nothing was changed, since this looks like a slip: {doubt}")
    if not answer:
        raise FountainstoreError("nothing was changed")


def check_destination(store: Store, key: str) -> None:
    """Refuse to begin a key or a prefix that cannot be a path, such as "$UNSET/photos" gives."""
    if key in HERE:
        return
    flaw = flaw_of(key.removesuffix("/"))
    if flaw and not (is_object(store, key) or is_tree(store, key)):
        raise InvalidValue(f"`get -r` could not restore {key} under that name: {flaw}")
    warn_of_another_spelling(store, key)


def is_object(store: ReadMethods, key: str) -> bool:
    with suppress(FountainstoreError):
        return store.stat(key).kind != "directory"
    return False


def is_tree(store: ReadMethods, key: str) -> bool:
    with suppress(FountainstoreError):
        return bool(key and next(store.iterate(as_directory(key)), None))
    return False


def _has_a_past(store: Store, key: str) -> bool:
    with suppress(FountainstoreError):
        return not all(version.deleted for version in store.history(key))
    return False


@contextmanager
def guessing(
    store: ReadMethods, key: str, *for_tree: str, for_object: tuple[str, ...] = ()
) -> Iterator[None]:
    """If the key is not found, add what may have been meant: these commands, or another key."""
    try:
        yield
    except ObjectNotFound as error:
        plain = os.path.normpath(key or ".").strip("/")
        at = ["--at", store.when] if isinstance(store, Past) else []
        if key == EVERYTHING and for_tree:
            guess = f"It is the whole store: {command(*for_tree, *at)}"
        elif key in HERE and not is_tree(store, key):
            guess = "The whole store is '.'"
        elif is_tree(store, key):
            guess = f"It is a tree: {command(*for_tree, *at)}"
        elif for_object and is_object(store, key.rstrip("/")):
            guess = f"It is one object: {command(*for_object, *at)}"
        elif plain != key and (is_object(store, plain) or is_tree(store, plain)):
            guess = f"Did you mean {plain}?"
        elif isinstance(store, Store) and _has_a_past(store, key):
            guess = f"It was deleted. See: {command('history', key)}"
        elif isinstance(store, Store) and _has_a_past(store, as_directory(key)):
            guess = f"It is a tree that was deleted. See: {command('history', as_directory(key))}"
        elif hint := spelling_hint(store, key):
            guess = hint
        elif has_magic(key):
            guess = f"Keys are not patterns. See: {command('ls', re.split(r'[*?[]', key)[0])}"
        else:
            raise
        raise ObjectNotFound(f"{error}. {guess}") from None
