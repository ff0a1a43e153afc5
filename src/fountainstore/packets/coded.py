"""What a decoder recovers: the data, then its hash, then zeros up to the end of a symbol."""

import io
from ctypes import addressof, c_char

from xxhash import xxh3_128_digest

from fountainstore.packets.header import HASH_BYTES, ID_BYTES, Header


class CodedBytes(io.BytesIO):
    """Room for compiled code to write them to. The data then becomes `bytes` with no copy."""

    def __init__(self, size: int) -> None:
        io.BytesIO.__init__(self, bytes(size))
        self.address = addressof(c_char.from_buffer(self.getbuffer()))

    def checked(self, header: Header) -> bytes | None:
        """Return the data, or None if it fails its hash. That ends the use of `address`."""
        self.seek(header.length)
        recorded = self.read(HASH_BYTES)
        self.truncate(header.length)
        data = self.getvalue()
        return data if matches(header, xxh3_128_digest(data), recorded) else None


def matches(header: Header, digest: bytes, recorded: bytes) -> bool:
    return digest == recorded and digest[:ID_BYTES] == header.id
