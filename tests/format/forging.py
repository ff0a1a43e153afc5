"""Change what is stored, and make the checksums right again."""

import json
import struct

import msgspec
import numpy as np
import zstandard
from xxhash import xxh3_64_digest, xxh3_64_intdigest, xxh3_128_digest

from fountainstore import get_codec
from fountainstore.crypto.keyring import NO_KEYRING
from fountainstore.index.entry import Entry
from fountainstore.index.extent import Extent, ExtentKind
from fountainstore.index.segment_builder import SegmentBuilder
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.tables import finish_pack
from fountainstore.objects.transaction import Transaction
from fountainstore.packs.info import Description
from helpers import entries_in, places, segments


def fields_of(record):
    return json.loads(record[16:][: int.from_bytes(record[12:16], "little")])


def sealed(like, fields, version=1, keyring=NO_KEYRING):
    """Return a record of the same kind as `like`, from fields or from the JSON's bytes."""
    tight = {"separators": (",", ":")}
    body = fields if isinstance(fields, bytes) else json.dumps(fields, **tight).encode()
    record = like[:10] + struct.pack("<HI", version, len(body)) + body
    return record + xxh3_64_digest(record) + keyring.mac("record", record)


def forge(path, change, version=1, keyring=NO_KEYRING):
    """Rewrite each record in a file. `change` edits the fields, or returns other JSON."""
    data = path.read_bytes()

    def changed(record):
        fields = fields_of(record)
        return sealed(record, change(fields) or fields, version, keyring)

    if path.suffix != ".shard":
        path.write_bytes(changed(data) * 2)
        return
    size = fields_of(data)["striping"]["label_size"]
    header, trailer = (changed(label).ljust(size, b"\0") for label in (data, data[-size:]))
    path.write_bytes(header + data[size:-size] + trailer)


def forge_entries(store, change):
    """Write the newest segment again, with each entry changed."""
    for place in places(store):
        path = segments(place)[-1]
        builder = SegmentBuilder.of(path.stem, NO_KEYRING, map(change, entries_in(path)))
        path.write_bytes(b"".join(builder.chunks()))


class ForgedPack:
    """A pack that holds whatever it is given, and one object with whatever extents."""

    def __init__(self, store, key):
        self._key, self._transaction = key, Transaction(store._index, store._layouts)
        self._writer = self._transaction.begin_pack(key)
        self.version = self._writer.version

    def raw(self, data):
        start = self._writer.size
        self._writer.write(data)
        return Extent(ExtentKind.CHUNKS, self.version, start, self._writer.size, len(data), False)

    def packed(self, data):
        extent = self.raw(zstandard.compress(data))
        return msgspec.structs.replace(extent, size=len(data), compressed=True)

    def list(self, extents, compress=True):
        data = msgspec.msgpack.encode(extents)
        stored = min(data, zstandard.compress(data), key=len) if compress else data
        size, chunks = sum(extent.size for extent in extents), (len(stored), len(data))
        extent = self.raw(stored)
        return msgspec.structs.replace(extent, kind=ExtentKind.LIST, size=size, chunks=chunks)

    def commit(self, extents, size, digest):
        entry = Entry.of(Description(self._key), size, digest, tuple(extents))
        finish_pack(self._writer, [entry := entry.listed_in(self.version)], [])
        with self._transaction as transaction:
            transaction.add(PendingEntry(entry, packs=[self._writer]))


def setting(changes):
    """Return a change that gives each field of these names, at any depth, a new value."""

    def change(node):
        for name, value in node.items() if isinstance(node, dict) else ():
            if name in changes:
                node[name] = changes[name]
            else:
                change(value)

    return change


def forge_stored_bytes(shards, change):
    """Let `change` edit the stored bytes of an object of one stripe, in all of its shards."""
    label = fields_of(shards[0].read_bytes())
    start, coding = label["striping"]["label_size"], label["striping"]["coding"]
    arguments = (coding[name] for name in ("codec", "source_symbols", "width", "seed"))
    codec, salt = get_codec(*arguments, **coding["options"]), label["version"].encode()
    salt, files = xxh3_64_intdigest(salt), {path: path.read_bytes() for path in shards}
    runs = {path: fields_of(data)["run"] for path, data in files.items()}
    ids = {path: range(first, first + count) for path, (first, count) in runs.items()}
    records = [
        np.frombuffer(data[start:-start], np.uint8).reshape(len(ids[path]), -1)
        for path, data in files.items()
    ]
    every_id = [i for run in ids.values() for i in run]
    stripe = codec.decode(np.concatenate(records)[:, :-8], every_id).reshape(-1)
    size = fields_of(files[shards[0]][-start:])["contents"]["stored_size"]
    change(stripe[:size].data)
    stripe[-16:] = list(xxh3_128_digest(stripe[:-16].data, salt))
    for path, data in files.items():
        symbols = map(bytes, codec.encode(stripe.reshape(codec.source_symbols, -1), ids[path]))
        body = b"".join(
            symbol + struct.pack("<Q", xxh3_64_intdigest(symbol) ^ salt ^ i)
            for i, symbol in zip(ids[path], symbols, strict=True)
        )
        path.write_bytes(data[:start] + body + data[-start:])
