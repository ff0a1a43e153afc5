"""The names of a blob's folder and files on a target.

A pack's folder is named by its version. A format 1 folder is named by its key in hexadecimal, which
is safe on every file system and sorts as the keys do.
"""

import re
from functools import lru_cache
from typing import Literal, NamedTuple, cast

from blake3 import blake3

from fountainstore.backends.protocol import OBJECTS, PACKS
from fountainstore.crypto.keyring import Keyring
from fountainstore.errors import InvalidType, InvalidValue
from fountainstore.shards.description import MAX_KEY_BYTES, Run
from fountainstore.system.files import TEMPORARY_SUFFIX
from fountainstore.system.tags import TAG_LENGTH, VERSION

_NAMED_BYTES = 192  # A longer key is cut here, and its hash tells it from the others.
_COMPONENT_BYTES = 48

Kind = Literal["manifest", "shard", "deleted", "abandoned", "indexed", "lost", "temporary"]

_FOLDER = re.compile(rf"{OBJECTS}((?:[0-9a-f]{{2}}/?)+)-([0-9a-f]{{32}})?/")
_PACK = re.compile(rf"{PACKS}[0-9a-f]{{2}}/({VERSION.pattern})/")
_FILE = re.compile(
    rf"(?P<version>{VERSION.pattern})\."
    r"(?:(?P<revision>0|[1-9]\d{0,14})\.manifest"
    r"|(?P<first>0|[1-9]\d{0,4})-(?P<count>[1-9]\d{0,4})\.(?P<part>0|[1-9]\d{0,9})\.shard"
    r"|(?:(?P<stamp>[0-9a-f]{32})\.)?(?P<mark>deleted|abandoned|indexed|lost))"
    rf"(?:\.(?P<temporary>[0-9a-f]{{{TAG_LENGTH}}}){re.escape(TEMPORARY_SUFFIX)})?",
    re.ASCII,
)


class FileName(NamedTuple):
    """The parsed name of one of a blob's files."""

    version: str
    kind: Kind
    number: int = 0  # A manifest's revision, or a shard file's part.
    run: Run | None = None
    writer: str = ""  # The tag of the process that is writing a temporary file.
    stamp: str = ""  # In an encrypted store, the MAC that authenticates a mark.

    def __str__(self) -> str:
        if self.run:
            return f"{self.version}.{self.run.first}-{self.run.count}.{self.number}.shard"
        if self.kind == "manifest":
            return f"{self.version}.{self.number}.manifest"
        return ".".join(filter(None, (self.version, self.stamp, self.kind)))

    def stamped(self, keyring: Keyring) -> "FileName":
        """Return a mark's name with its MAC."""
        return self._replace(stamp=keyring.stamp(f"{self.version}.{self.kind}"))


@lru_cache(maxsize=256)  # Every target has a manifest of the same name.
def parse_file_name(name: str) -> FileName | None:
    """Read a file's name. A name that we did not make gives None, and its file is left alone."""
    if not (match := _FILE.fullmatch(name)):
        return None
    version = match["version"]
    if match["temporary"]:
        return FileName(version, "temporary", writer=match["temporary"])
    if match["mark"]:
        return FileName(version, cast(Kind, match["mark"]), stamp=match["stamp"] or "")
    if match["revision"]:
        return FileName(version, "manifest", int(match["revision"]))
    run = Run(int(match["first"]), int(match["count"]))
    return FileName(version, "shard", int(match["part"]), run)


def encode_key(key: object, what: str = "key", shortest: int = 1) -> bytes:
    """Validate a key, and return its UTF-8 bytes."""
    if not isinstance(key, str):
        raise InvalidType(f"a {what} must be text, not {type(key).__name__}")
    try:
        encoded = key.encode()
    except UnicodeEncodeError:
        raise InvalidValue(f"the {what} {key!r} is not valid Unicode") from None
    if not shortest <= len(encoded) <= MAX_KEY_BYTES:
        raise InvalidValue(
            f"a {what} must be {shortest} to {MAX_KEY_BYTES:,} bytes of UTF-8, "
            f"and this one is {len(encoded):,}"
        )
    return encoded


def as_key(key: object, what: str = "key", shortest: int = 1) -> str:
    """Validate a key, and return it as a plain `str`. Subclasses like numpy's cannot be stored."""
    return encode_key(key, what, shortest).decode()


def folder_of(key: str) -> str:
    """Return the folder that holds every version of a key.

    >>> folder_of("a/B")
    'objects/612f/42-/'
    """
    encoded = encode_key(key)
    tail = blake3(encoded).hexdigest(16) if len(encoded) > _NAMED_BYTES else ""
    return f"{_hex_path(encoded)}-{tail}/"


def pack_folder(version: str) -> str:
    """Return a pack's folder, which is also its key. The random last digits spread packs out."""
    return f"{PACKS}{version[-2:]}/{version}/"


def belongs_in(directory: str, key: str) -> bool:
    """Return True if a manifest or a label with this key belongs in this directory."""
    return directory == (key if directory.startswith(PACKS) else folder_of(key))


def version_in_name(name: str) -> str | None:
    """Return the version in a blob's name, or None for a format 1 key's whole folder."""
    if match := _PACK.fullmatch(name):
        return match[1]
    return name.rpartition("/")[2] or None


def folder_prefix(prefix: str) -> str:
    """Return the common start of the folders of all keys with this prefix."""
    return _hex_path(encode_key(prefix, "prefix", shortest=0))


def _hex_path(key: bytes) -> str:
    return OBJECTS + "".join(
        f"{byte:02x}/" if byte == ord("/") or place % _COMPONENT_BYTES == 0 else f"{byte:02x}"
        for place, byte in enumerate(key[:_NAMED_BYTES], 1)
    )


def may_hold_keys(directory: str) -> bool:
    """Return True if a directory is a key's or a pack's folder, or a parent of one."""
    way = rf"({OBJECTS}|{PACKS})([0-9a-f]+/)*"
    return bool(_FOLDER.fullmatch(directory) or re.fullmatch(way, directory))


def key_in_folder_name(folder: str) -> tuple[str, bool] | None:
    """Return the key in a format 1 folder's name and whether it is complete, or None."""
    if not (match := _FOLDER.fullmatch(folder.rpartition("/")[0] + "/")):
        return None
    return bytes.fromhex(match[1].replace("/", "")).decode(errors="ignore"), not match[2]
