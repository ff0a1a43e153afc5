"""The checksums that clients may send and ask for."""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import anycrc
import xxhash

from fountainstore.gateway.errors import S3Error
from fountainstore.system.files import Data
from fountainstore.system.threads import Pipeline

Piece = TypeVar("Piece", bound=Data)

PREFIX = "x-amz-checksum-"
FULL, COMPOSITE = "FULL_OBJECT", "COMPOSITE"
_THREAD_BYTES = 256 << 10  # A smaller piece is hashed in less time than it takes to hand over.


class Hasher(Protocol):
    def update(self, data: Data, /) -> object: ...
    def digest(self) -> bytes: ...


class _Crc:
    def __init__(self, model: str, size: int) -> None:
        self._model, self._size, self._value = anycrc.Model(model), size, 0

    def update(self, data: Data) -> None:
        self._value = self._model.calc(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._size)


HASHERS: dict[str, Callable[[], Hasher]] = {
    "CRC32": partial(_Crc, "CRC32", 4),
    "CRC32C": partial(_Crc, "CRC32C", 4),
    "CRC64NVME": partial(_Crc, "CRC64-NVME", 8),
    "MD5": partial(hashlib.md5, usedforsecurity=False),
    "SHA1": partial(hashlib.sha1, usedforsecurity=False),
    "SHA256": hashlib.sha256,
    "SHA512": hashlib.sha512,
    "XXHASH64": xxhash.xxh64,
    "XXHASH3": xxhash.xxh3_64,
    "XXHASH128": xxhash.xxh3_128,
}


class Checksum(NamedTuple):
    """A checksum in base64. A composite one, made from those of N parts, ends in -N."""

    algorithm: str
    value: str

    @classmethod
    def of(cls, algorithm: str, digest: bytes) -> "Checksum":
        return cls(algorithm, b64encode(digest).decode())

    @classmethod
    def of_parts(cls, algorithm: str, parts: list["Checksum"]) -> "Checksum":
        digest = digest_of(algorithm, b"".join(b64decode(part.value) for part in parts))
        return cls(algorithm, f"{b64encode(digest).decode()}-{len(parts)}")

    @classmethod
    def among(cls, headers: Mapping[str, str]) -> "Checksum | None":
        """Return the checksum in these headers, if there is one."""
        names = {name.removeprefix(PREFIX) for name in headers if name.startswith(PREFIX)}
        if len(names := names - {"algorithm", "mode", "type"}) > 1:
            raise S3Error("InvalidRequest", f"A request may have only one {PREFIX} value.")
        return next((cls(as_algorithm(name), headers[PREFIX + name]) for name in names), None)

    @property
    def kind(self) -> str:
        return COMPOSITE if "-" in self.value else FULL

    @property
    def header(self) -> dict[str, str]:
        return {PREFIX + self.algorithm.lower(): self.value}

    @property
    def headers(self) -> dict[str, str]:
        return {**self.header, f"{PREFIX}type": self.kind}

    @property
    def field(self) -> dict[str, str]:
        return {f"Checksum{self.algorithm}": self.value}

    @property
    def fields(self) -> dict[str, str]:
        return {**self.field, "ChecksumType": self.kind}

    def require(self, claimed: "Checksum") -> None:
        if claimed not in (self, (self.algorithm, self.value.partition("-")[0])):
            raise S3Error("BadDigest", f"The {claimed.algorithm} does not match what has arrived.")


def as_algorithm(name: str) -> str:
    if name.upper() not in HASHERS:
        raise S3Error("InvalidRequest", f"A checksum must be one of {', '.join(HASHERS)}.")
    return name.upper()


def digest_of(algorithm: str, data: bytes) -> bytes:
    (hasher := HASHERS[algorithm]()).update(data)
    return hasher.digest()


def hashing(
    pieces: Iterable[Piece], algorithms: Iterable[str], digests: dict[str, bytes]
) -> Iterator[Piece]:
    """Yield the pieces, and at the end fill in `digests`. MD5 is slow, so it runs in a thread."""
    hashers = {algorithm: HASHERS[algorithm]() for algorithm in algorithms}
    beside: Pipeline[object] = Pipeline(1)
    for piece in pieces:
        for algorithm, hasher in hashers.items():
            if algorithm != "MD5":
                hasher.update(piece)
            elif len(piece) >= _THREAD_BYTES:
                beside.push(hasher.update, piece)
            else:
                list(beside.drain())
                hasher.update(piece)
        yield piece
    list(beside.drain())
    digests.update((algorithm, hasher.digest()) for algorithm, hasher in hashers.items())
