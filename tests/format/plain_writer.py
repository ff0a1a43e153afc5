"""Segments that no ordinary write would leave, from docs/format-index.md alone."""

import json
import struct

import msgspec
import zstandard
from blake3 import blake3
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from format.plain_blobs import MAGIC
from format.plain_entries import METADATA_UPDATE, OBJECT, Entry
from format.plain_extents import INLINE

SECOND = 10**9


def version(n, plus=0):
    return f"{n:016x}{1 + plus:024x}"


def entry(key, n, kind, **fields):
    """Version n of a key, written n seconds into 1970."""
    return Entry(key, version(n), "", n * SECOND, kind)._replace(**fields)


def put(key, n, data, **fields):
    inline = struct.pack("<I", len(data)) + data
    extents = [[INLINE, "", 0, len(inline), len(data), False]]
    facts = {"size": len(data), "blake3": blake3(data).digest(), "extents": extents}
    return entry(key, n, OBJECT, inline=inline, **facts)._replace(**fields)


def metadata_update(key, n, data, **fields):
    return entry(key, n, METADATA_UPDATE, size=len(data), blake3=blake3(data).digest(), **fields)


def seal(kind, fields, format=2):
    body = json.dumps(fields).encode()
    record = MAGIC + kind + struct.pack("<HI", format, len(body)) + body
    return record + xxh3_64_digest(record)


def publish(targets, n, *blocks, corrupt=None, format=2, **trailer):
    """Write the segment named version n. `corrupt` is a block's number, "table" or "trailer"."""
    arrays = [*blocks, [block[-1][0] for block in blocks]]
    pieces = [zstandard.compress(msgspec.msgpack.encode(array)) for array in arrays]
    trailer |= {"name": version(n), "pieces": [[len(p), xxh3_64_intdigest(p)] for p in pieces]}
    pieces.append(seal(b"sgmt", trailer, format))
    if corrupt is not None:
        number = {"table": -2, "trailer": -1}.get(corrupt, corrupt)
        pieces[number] = bytes(len(pieces[number]))
    data = b"".join(pieces) + struct.pack("<I", len(pieces[-1]))
    for target in targets:
        (target / "index" / f"{version(n)}.segment").write_bytes(data)
