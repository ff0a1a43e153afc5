"""Read and verify a request body. One that does not match its headers raises before its end."""

import re
from base64 import b64decode
from collections.abc import Iterable, Iterator
from hashlib import sha256

from fountainstore.gateway import limits
from fountainstore.gateway.checksums import PREFIX, Checksum, as_algorithm, hashing
from fountainstore.gateway.errors import S3Error, not_implemented
from fountainstore.gateway.messages import Request, as_bytes, as_number, as_text
from fountainstore.gateway.signatures import EMPTY_SHA256, PAYLOAD, UNSIGNED, Signer

_CHUNK = re.compile("([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-zA-Z]*))?")
_LINE_BYTES, _TRAILER_LINES = 256, 16
_PIECE_BYTES = 1 << 20
_SIGNED_CHUNKS = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
_DECODED = "x-amz-decoded-content-length"
_UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"


class Chunks:
    """Decodes `aws-chunked`. A chunk's data is yielded before its signature is checked."""

    def __init__(self, pieces: Iterator[bytes], signer: Signer | None) -> None:
        self._pieces, self._signer = pieces, signer
        self._piece, self._place = b"", 0
        self.trailers: dict[str, str] = {}

    def __iter__(self) -> Iterator[bytes]:
        gathered, size = [], 0
        for data in self._data():
            gathered.append(data)
            if (size := size + len(data)) >= _PIECE_BYTES:
                yield b"".join(gathered)
                gathered, size = [], 0
        self._read_trailers()
        yield b"".join(gathered)

    def _data(self) -> Iterator[memoryview]:
        while True:
            if not (header := _CHUNK.fullmatch(self._line())):
                raise _incomplete("a chunk does not begin with its size")
            size, hasher = int(header[1], 16), sha256()
            for data in self._take(size):
                if self._signer:
                    hasher.update(data)
                yield data
            if self._signer:
                lines = EMPTY_SHA256, hasher.hexdigest()
                self._signer.require_next("-PAYLOAD", lines, header[2] or "")
            if not size:
                return
            if self._line():
                raise _incomplete("a chunk is longer than it says")

    def _read_trailers(self) -> None:
        """Read and verify the trailers. Clients differ in their line ends and blank lines here."""
        for _ in range(_TRAILER_LINES):
            if not self._has_more():
                break
            if line := self._line():
                name, _, value = line.partition(":")
                self.trailers[name.strip().lower()] = value.strip()
        if self._has_more():
            raise S3Error("MalformedTrailerError", "Something follows the body's trailers.")
        claimed = self.trailers.pop("x-amz-trailer-signature", "")
        if self._signer and self.trailers:
            text = "".join(f"{name}:{value}\n" for name, value in self.trailers.items())
            self._signer.require_next("-TRAILER", [sha256(as_bytes(text)).hexdigest()], claimed)

    def _has_more(self) -> bool:
        while self._place == len(self._piece):
            if (piece := next(self._pieces, None)) is None:
                return False
            self._piece, self._place = piece, 0
        return True

    def _take(self, size: int) -> Iterator[memoryview]:
        while size:
            if not self._has_more():
                raise _incomplete("it ends within a chunk")
            data = memoryview(self._piece)[self._place : self._place + size]
            self._place, size = self._place + len(data), size - len(data)
            yield data

    def _line(self) -> str:
        line = b""
        while not line.endswith(b"\n"):
            if len(line) > _LINE_BYTES or not self._has_more():
                raise _incomplete("a line has no end")
            stop = min(self._place + _LINE_BYTES, len(self._piece))
            end = self._piece.find(b"\n", self._place, stop) + 1 or stop
            line, self._place = line + self._piece[self._place : end], end
        return as_text(line.removesuffix(b"\n").removesuffix(b"\r"))


def _incomplete(why: str) -> S3Error:
    return S3Error("IncompleteBody", f"The body is not aws-chunked: {why}.")


class Payload:
    """A request body. Inconsistent headers are refused at once, before any of it is read."""

    def __init__(
        self, request: Request, raw: Iterator[bytes], signer: Signer | None, has_checksum: bool
    ) -> None:
        """Without `has_checksum`, a checksum header describes something other than the body."""
        self._raw = raw
        headers, kind = request.headers, request.headers.get(PAYLOAD, UNSIGNED)
        self._sha256 = bytes.fromhex(kind) if re.fullmatch("[0-9a-fA-F]{64}", kind) else None
        self._signer = signer if kind in _SIGNED_CHUNKS else None
        self._is_chunked = bool(self._signer) or kind == _UNSIGNED_CHUNKS
        if not (self._sha256 or self._is_chunked or kind == UNSIGNED):
            raise S3Error("InvalidArgument", f"{PAYLOAD} must be SHA-256, {UNSIGNED} or STREAMING.")
        if headers.get("transfer-encoding", "chunked").lower() != "chunked":
            raise not_implemented("any Transfer-Encoding but chunked")
        if _DECODED in headers and not self._is_chunked:
            raise S3Error("InvalidRequest", f"With {_DECODED}, {PAYLOAD} must be STREAMING.")
        length = _DECODED if self._is_chunked else "content-length"
        self.size = as_number(length, headers[length]) if length in headers else None
        self._is_declared = self.size is not None or "transfer-encoding" in headers
        self._md5 = _md5_in(headers["content-md5"]) if "content-md5" in headers else None
        self._checksum = Checksum.among(headers) if has_checksum else None
        self._trailer = headers.get("x-amz-trailer", "").lower()
        self.algorithm = self._algorithm_in(headers) if has_checksum else None
        self.digests: dict[str, bytes] = {}  # Known once it is read.

    def _algorithm_in(self, headers: dict[str, str]) -> str | None:
        if self._trailer and (self._checksum or not self._is_chunked):
            raise S3Error("InvalidRequest", "A trailer needs a chunked body and no other checksum.")
        if self._trailer and not self._trailer.startswith(PREFIX):
            raise S3Error("InvalidRequest", f"x-amz-trailer must begin with {PREFIX}.")
        if self._trailer:
            return as_algorithm(self._trailer.removeprefix(PREFIX))
        if "x-amz-sdk-checksum-algorithm" in headers and not self._checksum:
            raise S3Error("InvalidRequest", "A checksum's algorithm is named, but it has no value.")
        return self._checksum.algorithm if self._checksum else None

    def document(self) -> bytes:
        """Return the whole body of a request that uploads no object."""
        message = f"This request may have a body of {limits.XML_BYTES:,} bytes."
        too_much = S3Error("MaxMessageLengthExceeded", message)
        return b"".join(self._limited(limits.XML_BYTES, too_much))

    def pieces(self, *algorithms: str) -> Iterator[bytes]:
        """Yield an object's bytes, and also compute `digests` with these algorithms."""
        if not self._is_declared:
            raise S3Error("MissingContentLength", "The request must say how long its body is.")
        message = f"One request may put {limits.PUT_BYTES:,} bytes. Send more in parts."
        return self._limited(limits.PUT_BYTES, S3Error("EntityTooLarge", message), *algorithms)

    def _limited(self, most: int, too_much: S3Error, *algorithms: str) -> Iterator[bytes]:
        if (self.size or 0) > most:
            raise too_much
        return self._read(most, too_much, algorithms)

    def _read(self, most: int, too_much: S3Error, more: Iterable[str]) -> Iterator[bytes]:
        chunks = Chunks(self._raw, self._signer) if self._is_chunked else None
        checks = {"MD5": self._md5, "SHA256": self._sha256}
        wanted = {*more, *(name for name, claimed in checks.items() if claimed)}
        if self.algorithm:
            wanted.add(self.algorithm)
        size = 0
        for piece in hashing(chunks or self._raw, sorted(wanted), self.digests):
            if (size := size + len(piece)) > most:
                raise too_much
            yield piece
        if self.size not in (None, size):
            raise S3Error("IncompleteBody", f"The body has {size:,} bytes, not {self.size:,}.")
        self._verify(chunks.trailers if chunks else {})

    def _verify(self, trailers: dict[str, str]) -> None:
        if self._sha256 and self._sha256 != self.digests["SHA256"]:
            raise S3Error("XAmzContentSHA256Mismatch", f"{PAYLOAD} does not match the body.")
        if self._md5 and self._md5 != self.digests["MD5"]:
            raise S3Error("BadDigest", "The Content-MD5 does not match what has arrived.")
        if list(trailers) != ([self._trailer] if self._trailer else []):
            raise S3Error("MalformedTrailerError", "The trailers are not those of x-amz-trailer.")
        if self.algorithm and (claimed := self._checksum or Checksum.among(trailers)):
            Checksum.of(self.algorithm, self.digests[self.algorithm]).require(claimed)


def _md5_in(header: str) -> bytes:
    try:
        if len(digest := b64decode(header, validate=True)) == 16:
            return digest
    except ValueError:
        pass
    raise S3Error("InvalidDigest", "The Content-MD5 must be 16 bytes in base64.")
