"""Bodies in the encoding `aws-chunked`: chunks that may be signed, and then trailers."""

import re
from collections.abc import Iterator
from hashlib import sha256

from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.messages import as_bytes, as_text
from fountainstore.gateway.signatures import NOTHING, Signer

_CHUNK = re.compile("([0-9a-fA-F]{1,16})(?:;chunk-signature=([0-9a-zA-Z]*))?")
_LINE_BYTES, _TRAILER_LINES = 256, 16
_PIECE_BYTES = 1 << 20


class Chunks:
    """Yields the data at once, and raises later if it was not as signed."""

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
                lines = NOTHING, hasher.hexdigest()
                self._signer.require_next("-PAYLOAD", lines, header[2] or "")
            if not size:
                return
            if self._line():
                raise _incomplete("a chunk is longer than it says")

    def _read_trailers(self) -> None:
        """Clients differ in their line ends here, and in where they leave blank lines."""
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
