"""Get a password from its source. No message shows one, nor a variable's value."""

import fcntl
import getpass
import os
import re
import subprocess
import sys
import unicodedata
from contextlib import ExitStack, suppress
from pathlib import Path

from fountainstore.crypto.primitives import require_cryptography
from fountainstore.errors import InvalidType, InvalidValue, Locked, reason
from fountainstore.local.metadata import as_utf8
from fountainstore.local.text import text_of

VARIABLE, NEW_VARIABLE = "FOUNTAINSTORE_PASSWORD", "FOUNTAINSTORE_NEW_PASSWORD"
_FILE, _COMMAND = f"{VARIABLE}_FILE", f"{VARIABLE}_COMMAND"
_MOST_BYTES = 64 << 10
_TERMINAL_LINE_BYTES = 4095 if sys.platform == "linux" else 1023
_NO_WAY_BACK = "Without the password the data is lost: nobody can recover it. Keep a copy of it."

# Of the password that each source gave last. A command or a pipe cannot be asked twice.
_has_outer_spaces: dict[str | None, bool] = {}


def password_source(given: str | None) -> str | None:
    """Name the source that a password would come from without a prompt, if there is one."""
    if given is not None:
        return "the argument"
    return next((name for name in (VARIABLE, _FILE, _COMMAND) if os.environ.get(name)), None)


def password_for(what: str, given: str | None) -> bytes:
    """Return the password of something that is encrypted."""
    if source := password_source(given):
        password = _from(source, given)
    elif _has_terminal():
        password = _ask(f"Password for {what}: ")
    else:
        raise Locked(
            f"{what} is encrypted, and no password was given. Set {VARIABLE}, {_FILE} or "
            f"{_COMMAND}, or run this on a terminal."
        )
    _has_outer_spaces[source] = password != password.strip()
    return password


def new_password(is_first: bool) -> str:
    """Get a password to add. A store's first may come from the sources that later unlock it."""
    require_cryptography()  # Before anybody types.
    if os.environ.get(NEW_VARIABLE):
        return _from(NEW_VARIABLE, None).decode()
    if is_first and (source := password_source(None)):
        return _from(source, None, is_new=True).decode()
    if not _has_terminal():
        names = f"{VARIABLE}, {_FILE} or {_COMMAND}" if is_first else NEW_VARIABLE
        raise Locked(f"no new password was given. Set {names}, or run this on a terminal.")
    if is_first:
        print(_NO_WAY_BACK, file=sys.stderr)
    if (password := _ask("New password: ")) != _ask("The same again: "):
        raise InvalidValue("the two passwords differ. Nothing was changed.")
    return password.decode()


def refuse_to_stay_plain(what: str) -> None:
    """Raise if a password is set, since the user then expects what they create to be encrypted."""
    for source in (NEW_VARIABLE, VARIABLE, _FILE, _COMMAND):
        if os.environ.get(source):
            raise InvalidValue(
                f"{source} is set, but {what} would not be encrypted. Give --encrypt, or in "
                f"Python password=. If no encryption is wanted, unset {source}."
            )


def wrong_password(what: str, given: str | None) -> Locked:
    source = password_source(given)
    origin = f" from {source}" if source and given is None else ""
    message = f"the password{origin} does not open {what}"
    if _has_outer_spaces.get(source):
        message += ". It begins or ends with a space, which counts as part of it."
    return Locked(message)


def refuse_a_password(what: str, given: str | None) -> None:
    """Raise if plain data is given a password. An attacker may have replaced the encrypted data."""
    if source := password_source(given):
        way_out = "leave it out" if given is not None else f"unset {source}"
        raise InvalidValue(
            f"a password was given, but {what} not encrypted. If that is right, {way_out}."
        )


def as_password(text: object, source: str = "the argument") -> bytes:
    """Check a password, and normalise its Unicode form and line end."""
    if not isinstance(text, str):
        raise InvalidType(f"a password must be text, not {type(text).__name__}")
    text = text.removeprefix("\ufeff").rstrip("\r\n")
    flaws = {r"\A\Z": "is empty", "[\r\n]": "has several lines", "[\ud800-\udfff]": "is not UTF-8"}
    for pattern, flaw in flaws.items():
        if re.search(pattern, text):
            raise InvalidValue(f"the password from {source} {flaw}")
    return unicodedata.normalize("NFKC", text).encode()


def _from(source: str, given: str | None, is_new: bool = False) -> bytes:
    if given is not None:
        return as_password(given)
    if source not in (_FILE, _COMMAND):  # Under an ASCII locale, its bytes are still UTF-8.
        return as_password(as_utf8(os.environ[source]), source)
    data = (_read if source == _FILE else _output_of)(os.environ[source])
    if len(data) > _MOST_BYTES:
        raise InvalidValue(f"{source} gives more than {_MOST_BYTES:,} bytes, which is no password")
    password, _, rest = text_of(Path(source), data).partition("\n")
    if is_new and rest.strip():  # It may be one key, wrapped. Its first line would be a weak one.
        raise InvalidValue(
            f"{source} gives several lines, and a password is one. Join them, or if the first "
            f"alone is the password, cut the others off with `head -1`."
        )
    return as_password(password, source)


def _read(path: str) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(_MOST_BYTES + 1)
            is_stdin = _is_stdin(file.fileno())
    except OSError as error:
        why = reason(error)
    else:
        if is_stdin and data.partition(b"\n")[2].strip(b"\0"):
            raise InvalidValue(
                f"{_FILE} names stdin, on which more than a password came. Stdin cannot carry "
                f"both the password and the data: give the password in another way."
            )
        return data
    raise Locked(f"the file that {_FILE} names cannot be read: {why}")


def _is_stdin(descriptor: int) -> bool:
    with suppress(OSError):
        return descriptor != 0 and os.path.sameopenfile(descriptor, 0)
    return False


def _output_of(command: str) -> bytes:
    # Our own stdin may be what is to be stored.
    done = subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
    if done.returncode:
        raise Locked(f"{_COMMAND} failed with exit code {done.returncode}")
    return done.stdout


def _has_terminal() -> bool:
    with suppress(OSError):
        if not os.isatty(0):
            os.close(os.open("/dev/tty", os.O_RDWR | os.O_NOCTTY))
        return any(map(os.isatty, range(3)))
    return False


def _ask(prompt: str) -> bytes:
    failure = "no password was typed"
    with ExitStack() as stack:
        # Two commands of one pipeline take turns, or one would turn the other's echo back on.
        with suppress(OSError, StopIteration):
            terminal = os.open(os.ttyname(next(filter(os.isatty, range(3)))), os.O_NOCTTY)
            stack.callback(os.close, terminal)
            fcntl.flock(terminal, fcntl.LOCK_EX)
        try:
            typed = getpass.getpass(prompt)
            if len(typed.encode()) < _TERMINAL_LINE_BYTES:
                return as_password(typed, "the terminal")
            failure = f"a terminal may cut so long a password short. Give it in {_FILE}."
        except UnicodeError:
            failure = "what was typed is not in the locale's encoding. Set LANG to the terminal's."
        except EOFError:
            pass
    raise Locked(failure)
