"""Forge the index and the packs' tables behind intact checksums, and use every door."""

import binascii
import json
import struct
from contextlib import suppress
from itertools import pairwise
from types import SimpleNamespace
from unittest.mock import patch

import msgspec
from blake3 import blake3
from botocore.exceptions import BotoCoreError, ClientError

from format.forging import fields_of, sealed
from fountainstore.errors import Damaged
from fountainstore.index.segment_format import Packing, Piece, decode_entries
from fuzzing.fuzzer import Capped, is_vast
from fuzzing.records import decode
from fuzzing.served import BYSTANDER, PARTS, Served
from fuzzing.values import garbled, near, set_at, spots, value_at
from gateway.serving import Bucket
from helpers import flip, keyring_of_the_test, noise, segments

_KEYS = ["", "bucket/", "bucket/tree/../../../../out", "/out", "bucket/tree/link/out", "\ufffd2F"]
_TRAILER = {"packs": [], "void": [], "cost_to_delete": 0, "is_merge": False, "floor": ""}
_TRAILER |= {"horizon": ["", 0], "uploading": [0], "has_reverse_index": False}


def take_apart(path):
    """Return a segment's blocks, as lists of entries, and its trailer."""
    data, packing = path.read_bytes(), Packing(path.stem, keyring_of_the_test())
    trailer = fields_of(data[-4 - struct.unpack("<I", data[-4:])[0] :])
    ends = [sum(size for size, _ in trailer["pieces"][:n]) for n in range(len(trailer["pieces"]))]
    pieces = (packing.unpack(n, data[start:end]) for n, (start, end) in enumerate(pairwise(ends)))
    blocks = list(map(msgspec.msgpack.decode, pieces))
    return blocks[:-1] if trailer.get("has_reverse_index") else blocks, trailer


def reverse_index_of(blocks):
    borrowers = {}
    for number, block in enumerate(blocks):
        for entry in decode_entries(msgspec.msgpack.encode(block)):
            for blob in entry.folders if entry.borrows else ():
                borrowers[blob] = sorted({*borrowers.get(blob, ()), number})
    return borrowers


def put_together(name, pieces, trailer, change):
    keyring = keyring_of_the_test()
    stored = [Packing(name, keyring).pack(number, piece) for number, piece in enumerate(pieces)]
    sums = [list(msgspec.structs.astuple(Piece.of(piece, keyring))) for piece in stored]
    change(trailer := trailer | {"pieces": sums})
    record = sealed(b"\x89FTN\r\nsgmt", json.dumps(trailer).encode(), 3, keyring)
    return b"".join(stored) + record + struct.pack("<I", len(record))


def encoded(value):
    """What MessagePack cannot say becomes nil."""
    with suppress(OverflowError, UnicodeError):
        return msgspec.msgpack.encode(value)
    return b"\xc0"


class Segments(Served):
    def __init__(self, root):
        super().__init__(root)
        *forgeable, _ = segments(self.intact / "store/targets/1")
        self.segments = {path.stem: take_apart(path) for path in forgeable}
        self.entries = [e for blocks, _ in self.segments.values() for b in blocks for e in b]
        entries = decode_entries(msgspec.msgpack.encode(self.entries))
        self.blobs = sorted({blob for entry in entries for blob in entry.folders})
        self.bucket = Bucket(self.gateway.client())

    def spoil(self, chance):
        self.take_a_copy(self.intact)
        self.targets = sorted(self.work.glob("store/targets/*"))
        self.written = {key: set(values) for key, values in self.values.items()}
        self.written["bucket/open"] = {*self.values["bucket/joined"], *PARTS}
        self.are_keys_forged = False
        chance.choice([self.forge_a_segment] * 4 + [self.forge_a_pack])(chance)
        store = self.reopen()
        self.read(store, chance)
        self.ask_the_gateway(chance)
        self.tend(store, chance)
        assert self.reopen().get("bystander") == BYSTANDER

    def change_entries(self, entries, chance):
        """Make up a field, or take it from another entry."""
        for _ in range(chance.choice([1, 1, 1, 2, 3])):
            entry, donor = chance.choice(entries), chance.choice(self.entries)
            spot = chance.choice([*spots(entry)][:200])
            value = near(value_at(entry, spot), chance)
            if chance.random() < 0.4:
                spot = chance.choice([*spots(donor)])
                value = value_at(donor, spot)
            value = chance.choice(_KEYS) if spot == (0,) and chance.random() < 0.5 else value
            self.are_keys_forged |= spot[0] in (0, 6)
            self.notes.append((entry[0], spot, value))
            set_at(entry, spot, value)

    def change_fields(self, fields, chance):
        spot = chance.choice([*spots(fields)])
        names = chance.choice([*self.segments]), chance.choice(self.entries)[1]
        value = chance.choice([near(value_at(fields, spot), chance)] * 3 + [*names, [names[1]]])
        self.notes.append((spot, value))
        set_at(fields, spot, value)

    def forge_a_segment(self, chance):
        name = chance.choice([name for name, (blocks, _) in self.segments.items() for _ in blocks])
        blocks, trailer = msgspec.msgpack.decode(msgspec.msgpack.encode(self.segments[name]))
        how = chance.choice(
            ["entries"] * 6 + ["bytes", "table", "trailer", "trailer", "reverse index", "cut"]
        )
        self.notes.append(how)
        if how == "cut":  # Anywhere, and so also within a key or a version.
            block, cut = blocks[-1], chance.randrange(len(blocks[-1]))
            blocks[-1:] = filter(None, (block[:cut], block[cut:]))
        borrowers = reverse_index_of(blocks)
        if how == "reverse index":
            self.change_fields(borrowers := borrowers or {chance.choice(self.blobs): [0]}, chance)
        trailer |= {"has_reverse_index": True} if borrowers else {}
        if how == "entries":
            self.change_entries(block := chance.choice(blocks), chance)
            block.sort(key=lambda entry: str(entry[0]))
        table = [block[-1][0] for block in blocks]
        if how == "table":
            self.change_fields(table, chance)
        pieces = [encoded(each) for each in (*blocks, *filter(None, [borrowers]), table)]
        if how == "bytes":
            number, self.are_keys_forged = chance.randrange(len(pieces)), True
            pieces[number] = garbled(pieces[number], chance)

        def change(fields):
            if how == "trailer":
                self.change_fields(fields, chance)

        defaults = json.loads(json.dumps(_TRAILER)) if how == "trailer" else {}
        data = put_together(name, pieces, defaults | trailer, change)
        for target in self.targets[: chance.choice([3, 3, 3, 1])]:
            (target / f"index/{name}.segment").write_bytes(data)

    def forge_a_pack(self, chance):
        """A pack is written with a false table, or false hidden contents. Its entries are lost."""

        def table(fields):
            fields = msgspec.msgpack.decode(msgspec.msgpack.encode(fields))
            self.change_entries(fields["entries"], chance)
            return encoded(fields) if chance.random() < 0.9 else garbled(encoded(fields), chance)

        def contents(fields):
            self.change_fields(fields := json.loads(msgspec.json.encode(fields)), chance)
            return json.dumps(fields).encode()

        place, forger = "objects.tables.msgspec.msgpack", table
        if keyring_of_the_test() and chance.random() < 0.5:
            place, forger = "shards.encrypted_contents.msgspec.json", contents
        module, _, kind = f"fountainstore.{place}".rpartition(".")
        stand_in = SimpleNamespace(**{**vars(msgspec), kind: SimpleNamespace(encode=forger)})
        self.are_keys_forged, store = True, self.reopen()
        self.notes.append(forger.__name__)
        with patch("fountainstore.index.merge.SMALL_AT_ONCE", 100):
            # Contents that are too long for their labels are not even written.
            with suppress(Damaged), patch(module, stand_in), store.batch() as batch:
                for key in ("bucket/own", "bucket/new"):
                    batch.put(key, value := noise(2000, key))
                    self.written.setdefault(key, set()).add(value)
            forged = segments(self.targets[0])[-1].name
            store.put("bystander", BYSTANDER)
        for target in self.targets:
            flip(target / "index" / forged, 20)
        self.attempt(store.repair, reindex=True, grace=0)

    def require_right(self, key, data):
        if key.endswith("/") and not data:  # A directory that is made out to be a file.
            return
        allowed = self.written.values() if self.are_keys_forged else [self.written.get(key, ())]
        assert data is None or any(data in values for values in allowed), f"{key}: {data!r:.80}"

    def read(self, store, chance):
        self.attempt(store._index.with_view, lambda view: view.borrowers(set(self.blobs), []))
        listed = self.attempt(store.list, "bucket") or []
        self.attempt(lambda: [store.get(info.key, 10, 2600) for info in listed])
        if any(is_vast(store, info) for info in listed):
            return
        for info in listed:
            self.require_right(info.key, data := self.attempt(store.get, info.key))
            assert data is None or blake3(data).hexdigest() == info.blake3
        for key in chance.sample(sorted(self.written), 3):
            self.attempt(store.stat, key)
            self.attempt(store.salvage, key, Capped())
            self.require_right(key, self.attempt(decode, self.targets, key))
            for version in self.attempt(store.history, key) or ():
                for when in (version.version, version.written):
                    self.require_right(key, self.attempt(lambda w=when, k=key: store.at(w).get(k)))
        before = {*self.work.parent.iterdir(), *self.work.iterdir()}
        (within := self.work / "a/b").mkdir(parents=True)
        self.attempt(store.get_tree, "bucket", within / "copy")
        assert {*self.work.parent.iterdir(), *self.work.iterdir()} - before == {within.parent}
        assert [*within.parent.iterdir()] == [within] and {*within.iterdir()} <= {within / "copy"}

    def ask_the_gateway(self, chance):
        bucket, key = self.bucket, chance.choice(["joined", "joined", "simple", "tiny", "own"])
        upload, parts = {"UploadId": self.upload.id}, ["ObjectParts", "Checksum", "ETag"]
        for ask in (
            lambda: self.require_right(f"bucket/{key}", bucket.get(key)),
            lambda: bucket.get(key, PartNumber=chance.choice([1, 2]), ChecksumMode="ENABLED"),
            lambda: bucket.get_object_attributes(key, ObjectAttributes=parts),
            bucket.list_objects_v2,
            bucket.list_multipart_uploads,
            lambda: bucket.list_parts("open", **upload),
            self.upload.complete,
        ):
            with suppress(BotoCoreError, ClientError, binascii.Error):  # It refuses a checksum.
                ask()
        self.require_no_fault()

    def tend(self, store, chance):
        for act, *arguments in chance.sample(
            [
                (store.status,),
                (store.scrub,),
                (store.repair,),
                (store.sync, self.work.parent / "tree", "bucket/tree", True),
                (store.revert, "bucket", chance.choice([*self.segments])),
                (store.purge, "bucket/own"),
                (store.delete_tree, "bucket/tree"),
                (store.set_keep, "0"),
                (lambda: store.repair(reindex=True, grace=0),),
                (lambda: store.gc(grace=0),),
                (lambda: store.gc(grace=0, forget=True),),
            ],
            4,
        ):
            self.notes.append(act.__name__)
            self.attempt(act, *arguments)
        for key in chance.sample(sorted(self.written), 4):
            self.require_right(key, self.attempt(store.get, key))
