"""Forge extents, lists, tables of chunks and pins as they are written, and use the store."""

from types import SimpleNamespace
from unittest.mock import patch

import msgspec

from format.forging import sealed
from format.miniature import edited, mixture, small_chunks
from fountainstore import Store
from fountainstore.index.listing import CONDEMNED, PIN, mark_path
from fuzzing.fuzzer import Capped, Fuzzer
from fuzzing.segments import encoded, put_together, reverse_index_of, take_apart
from fuzzing.values import garbled, near, set_at, spots, value_at
from helpers import keyring_of_the_test, make_store, places, read_tree, segments

BYSTANDER = mixture(5, "bystander")
FORGED = BYSTANDER[:12_000] + mixture(8)  # It borrows from the bystander, and has packs of its own.
_EXTENTS, _PACKS, _PART_SIZES = 9, 14, 17  # Fields of an entry.


class Chunks(Fuzzer):
    def __init__(self, root):
        super().__init__(root)
        self.enter_context(small_chunks())
        self.enter_context(patch("fountainstore.index.merge.SMALL_AT_ONCE", 100))
        make_store(self.intact, 3, 1, codec="cauchy").put("bystander", BYSTANDER)

    def spoil(self, chance):
        self.take_a_copy(self.intact)
        spoil = chance.choice([self.entry, self.lists, self.table] * 2 + [self.pin])
        self.notes.append(spoil.__name__)
        spoil(Store(self.work / "store"), chance)
        store, self.written = Store(self.work / "store"), {"bystander": BYSTANDER, "a": FORGED}
        self.written["b"] = edited(FORGED, chance.randrange(len(FORGED)))
        store.put("b", self.written["b"])
        readable = self.read(store, chance)
        # One bad object must not stop what is done for the whole store, so these may not raise.
        store.status()
        store.scrub(deep=chance.random() < 0.3)
        self.attempt(store.delete, gone := chance.choice(["a", "b"]))
        store.gc(grace=0, forget=chance.random() < 0.7)
        self.attempt(store.repair, reindex=chance.random() < 0.3, grace=0)
        # A forged entry may have disowned its packs. An honest one must keep what it had.
        for key in readable - {gone, "a"}:
            assert store.get(key) == self.written[key], key
        assert "bystander" in readable and self.attempt(store.get, "a") in (None, FORGED)

    def change(self, node, chance, among=None):
        """Make up a value, or take it from another place in the node."""
        for _ in range(chance.choice([1, 1, 2, 3])):
            if found := [spot for spot in spots(node) if not among or spot[0] in among]:
                value = near(value_at(node, spot := chance.choice(found)), chance)
                if chance.random() < 0.4:
                    alike = [other for other in found if other[-1] == spot[-1]]
                    value = value_at(node, chance.choice(alike))
                self.notes.append((spot, value))
                set_at(node, spot, value)

    def put_through(self, store, module, part, chance):
        """Put the object, and forge a `part` of some of what a module encodes."""

        def encode(value):
            data = msgspec.msgpack.encode(value)
            if chance.random() < 0.6:
                return data
            self.change(part(value := msgspec.msgpack.decode(data)), chance)
            return encoded(value) if chance.random() < 0.9 else garbled(data, chance) or b"\xc0"

        stand_in = SimpleNamespace(**{**vars(msgspec), "msgpack": SimpleNamespace(encode=encode)})
        with patch(f"fountainstore.objects.{module}.msgspec", stand_in):
            store.put("a", FORGED)

    def lists(self, store, chance):
        self.put_through(store, "lists", lambda piece: piece, chance)

    def table(self, store, chance):
        self.put_through(store, "tables", lambda table: table["chunks"], chance)

    def entry(self, store, chance):
        with patch("fountainstore.objects.lists.ENTRY_BYTES", chance.choice([200, 10**6])):
            name = store.put("a", FORGED).version
        paths = [segments(place)[-1] for place in places(store)]
        assert paths[0].stem == name
        [block], trailer = take_apart(paths[0])
        borrowers = reverse_index_of([block])
        self.change(block[0], chance, chance.choice([[_EXTENTS], range(_PACKS, _PART_SIZES + 1)]))
        pieces = [encoded(each) for each in (block, *filter(None, [borrowers]), ["a"])]
        for path in paths:
            path.write_bytes(put_together(name, pieces, trailer, lambda fields: None))

    def pin(self, store, chance):
        versions = [store.put("a", FORGED).version, store.stat("bystander").version]
        id, keyring = chance.choice([*versions, "0" * 40, "e" * 40]), keyring_of_the_test()
        fields = {"id": id, "blobs": [version[-8:] for version in versions]}
        self.change(fields, chance)
        data = sealed(b"\x89FTN\r\npins", fields, 1, keyring)
        name = mark_path(id, id[16:], keyring, chance.choice([PIN, PIN, CONDEMNED]))
        self.notes.append(name)
        for place in places(store)[: chance.choice([1, 3])]:
            (place / name).write_bytes(data if chance.random() < 0.8 else garbled(data, chance))

    def read(self, store, chance):
        """Return the keys that can be read. Only a whole object has a hash to be held to."""
        readable = set()
        for key, data in self.written.items():
            start = chance.randrange(len(data))
            piece = self.attempt(store.get, key, start, start + 3000)
            assert piece is None or len(piece) == len(data[start : start + 3000])
            if (whole := self.attempt(store.get, key)) is not None:
                assert whole == data and piece == data[start : start + 3000]
                readable.add(key)
            if self.attempt(store.salvage, key, saved := Capped()) == []:
                assert saved.getvalue() == data
            assert saved.tell() <= len(data)
        self.attempt(store.get_tree, "", self.work / "out")
        assert read_tree(self.work / "out").items() <= self.written.items()
        return readable
