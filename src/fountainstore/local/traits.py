"""What a sync records of a name in a directory, beside its bytes, mode and time."""

import os
import re
from typing import Annotated, Literal, Protocol

import msgspec
from msgspec import Meta

from fountainstore.shards.description import Attributes

Kind = Literal["file", "link", "directory"]

_BYTE = "[89A-F][0-9A-F]"  # No ASCII, so no escape can make a slash or a dot.


class Traits(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """A link's bytes are its target. A directory has none, and its key ends in a slash."""

    kind: Kind = "file"
    fingerprint: int = 0  # Of the file's status. While that stays, so do its bytes.
    hard_link: int = 0  # The names of one file share this.
    has_holes: bool = False
    is_escaped: bool = False  # Whether the key spells some bytes of the path.
    special_bits: Annotated[int, Meta(ge=0, le=0o3000, multiple_of=0o1000)] = 0  # Of a directory.

    @property
    def restored(self) -> "Traits":
        """Those that a restore brings back."""
        return msgspec.structs.replace(self, fingerprint=0)


PLAIN = Traits()


class _Described(Protocol):
    @property
    def attributes(self) -> Attributes: ...
    @property
    def traits(self) -> Traits: ...


def looks_alike(one: _Described, other: _Described) -> bool:
    """Say whether a restore gives both the same, beside their bytes."""
    has_same_traits = one.traits.restored == other.traits.restored
    return has_same_traits and one.attributes[:1] == other.attributes[:1]


def escape(path: str) -> str:
    r"""Return a path as text. A byte that is not UTF-8 becomes U+FFFD and two hex digits.

    >>> ascii(escape(os.fsdecode(b"caf\xe9")))
    "'caf\\ufffdE9'"
    """
    if path.isascii():
        return path
    return re.sub(f"[\udc80-\udcff]|\ufffd(?={_BYTE})", _spelt, as_utf8(path))


def as_utf8(text: str) -> str:
    """Return a path, an argument or a variable as a UTF-8 locale would have read it."""
    return os.fsencode(text).decode(errors="surrogateescape")


def _spelt(match: re.Match[str]) -> str:
    return "".join(f"\ufffd{byte:02X}" for byte in match[0].encode(errors="surrogateescape"))


def unescape(text: str) -> str:
    if text.isascii():
        return text
    pattern = f"\ufffd({_BYTE})".encode()
    return os.fsdecode(re.sub(pattern, lambda match: bytes([int(match[1], 16)]), text.encode()))
