"""Sealed records: JSON behind a magic number and a format version, with a checksum.

This envelope is the same in every format version, so a newer record can be told from a damaged one.
With encryption a MAC follows, and a record without a valid one counts as damaged.
"""

import struct
from hmac import compare_digest
from typing import ClassVar, TypeVar

import msgspec
from xxhash import xxh3_64_digest

from fountainstore.crypto.keyring import MAC_BYTES, NO_KEYRING, Keyring
from fountainstore.errors import Damaged, InvalidValue, Unsupported

MAGIC = b"\x89FTN\r\n"
MAX_RECORD_BYTES = 1 << 20
_HEAD = struct.Struct("<6s4sHI")  # Magic, kind, format version, length of the JSON.
_CHECKSUM_BYTES = 8


class Fields(msgspec.Struct, frozen=True, omit_defaults=True):
    """Stored fields. Their types and bounds are checked when they are read."""


class Record(Fields, frozen=True):
    """Fields that are stored as a record of their own."""

    KIND: ClassVar[bytes]
    NEWEST_FORMAT: ClassVar[int] = 1

    @property
    def format(self) -> int:
        """The format that a reader must know to act on this record."""
        return self.NEWEST_FORMAT

    def seal(self, keyring: Keyring = NO_KEYRING) -> bytes:
        """Return the record's bytes."""
        body = msgspec.json.encode(self, order="deterministic")
        sealed = _HEAD.pack(MAGIC, self.KIND, self.format, len(body)) + body
        return sealed + xxh3_64_digest(sealed) + keyring.mac("record", sealed)

    def seal_twice(self, keyring: Keyring = NO_KEYRING) -> bytes:
        """Return two copies of the record, so that a small file survives a flipped bit.

        Raises if a reader would refuse the record, so that it is never written.
        """
        data, name = self.seal(keyring) * 2, type(self).__name__.lower()
        if len(data) > MAX_RECORD_BYTES:
            raise InvalidValue(
                f"a {name} may take {MAX_RECORD_BYTES:,} bytes, and this one takes {len(data):,}"
            )
        try:
            unseal(type(self), data)
        except Damaged as error:
            raise InvalidValue(f"the {name} cannot be stored: {error}") from None
        return data


Sealed = TypeVar("Sealed", bound=Record)


def unseal_at(
    kind: type[Sealed], data: bytes, start: int, keyring: Keyring = NO_KEYRING
) -> Sealed | None:
    """Return the record of this kind that begins at `start`, if an intact one does."""
    if start + _HEAD.size > len(data):
        return None
    magic, found, version, length = _HEAD.unpack_from(data, start)
    end = start + _HEAD.size + length
    checksum = data[end : end + _CHECKSUM_BYTES]
    if (magic, found) != (MAGIC, kind.KIND) or xxh3_64_digest(data[start:end]) != checksum:
        return None
    mac = keyring.mac("record", data[start:end])
    if not compare_digest(mac, data[end + _CHECKSUM_BYTES :][: len(mac)]):
        raise Damaged("it is not authentic")
    if not version:
        raise Damaged("there is no format 0")
    if version > kind.NEWEST_FORMAT:
        raise Unsupported(
            f"it is in format {version}, and this fountainstore reads up to format "
            f"{kind.NEWEST_FORMAT}. Upgrade fountainstore."
        )
    try:
        return msgspec.json.decode(data[start + _HEAD.size : end], type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Damaged(f"its fields are not valid: {error}") from error


def is_padded(data: bytes, keyring: Keyring) -> bool:
    """Return True if only zeros follow the intact record at the start of `data`."""
    end = _HEAD.size + _HEAD.unpack_from(data)[-1] + _CHECKSUM_BYTES + (MAC_BYTES if keyring else 0)
    return not data[end:].strip(b"\0")


def unseal(kind: type[Sealed], data: bytes, keyring: Keyring = NO_KEYRING) -> Sealed:
    """Return the first intact copy in a small file."""
    failure = Damaged("it fails its checksum")
    for start in (0, data.find(MAGIC, 1), data.rfind(MAGIC)):
        try:
            if start >= 0 and (record := unseal_at(kind, data, start, keyring)):
                return record
        except Damaged as error:  # The checksum does not cover the MAC, so try the other copy.
            failure = error
    raise failure


def copies_agree(data: bytes) -> bool:
    """Return True if a small file still has both of its copies."""
    return data[: len(data) // 2] * 2 == data
