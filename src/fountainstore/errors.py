"""Every error that fountainstore raises on purpose."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class FountainstoreError(Exception):
    """The base of all our errors."""


class InvalidValue(FountainstoreError, ValueError):
    """An argument or a setting has a value that cannot be used."""


class InvalidType(FountainstoreError, TypeError):
    """An argument has a type that cannot be used."""


class ObjectNotFound(FountainstoreError, LookupError):
    """No object has this key, and enough targets answered to be sure of it."""


class ObjectChanged(FountainstoreError):
    """The object was overwritten or deleted while it was being read."""


class NotEnoughSymbols(FountainstoreError):
    """The symbols given to a codec do not determine the source."""


class Unrecoverable(FountainstoreError):
    """Too little of an object is within reach to rebuild it."""


class Unavailable(Unrecoverable):
    """So many targets are away that an object may exist without being seen."""


class CannotKeepPromise(FountainstoreError):
    """These targets and this codec cannot survive the losses asked for."""


class Unsupported(FountainstoreError):
    """Data needs a later fountainstore or a codec that is not installed. It is not damaged."""


class FileError(FountainstoreError, OSError):
    """A local file or a target could not be read or written."""


class Damaged(FountainstoreError):
    """A stored record fails its checksum or makes no sense."""


def require_int(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int from `low` to `high`, or say what is wrong with it."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise InvalidType(f"{name} must be a whole number, not {value!r}")
    number: int = value.__index__()
    if not low <= number <= high:
        raise InvalidValue(f"{name} must be from {low:,} to {high:,}, not {number:,}")
    return number


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that points from a misspelt word to the right one.

    >>> suggest("cylcone", ["cyclone", "cauchy"])
    "Did you mean 'cyclone'?"
    """
    known = sorted(choices)
    if nearest := get_close_matches(str(word).lower(), known, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(known)}."


def require_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`, or name the nearest."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InvalidValue(f"unknown {name} {value!r}. {suggest(value, known)}")
    return value


def printable(text: str) -> str:
    r"""Escape whatever a terminal would act on.

    >>> print(printable("café\x1b[2J"))
    café\x1b[2J
    """
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def reason(error: BaseException) -> str:
    """Return an error's cause, without its number and path."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


@contextmanager
def naming(failure: str) -> Iterator[None]:
    """Turn the system's errors into ours, saying what failed."""
    try:
        yield
    except (FountainstoreError, BrokenPipeError):
        raise
    except OSError as error:
        raise FileError(f"{failure}: {reason(error)}") from error
