"""Forge markers, manifests, labels, names and frames, and use the store as a user would."""

import base64
import json
import struct
from pathlib import Path
from unittest.mock import patch

from format.forging import fields_of, forge, forge_stored_bytes
from fountainstore import Store, from_shards, list_codecs, repair_shards
from fountainstore.shards.description import CodecChoice, LooseSet
from fountainstore.standalone import sets
from fountainstore.standalone.bare_targets import find_among
from fuzzing.fuzzer import Capped, Fuzzer
from fuzzing.values import NUMBERS, near, set_at, spots, value_at
from helpers import MIB, PASSWORD, files, keyring_of_the_test, make_store, noise, text

OBJECTS = {
    "plain": noise(5000),
    "packed": bytes(MIB) + b"ab" * (MIB // 2) + text(9000),
    "parts": noise(140_000),
    "inline": noise(100),
    "inline packed": b"abc" * (MIB // 2),
}
BYSTANDER = noise(3000, seed=1)
# With these forged there is nothing left to check a range against.
FRAMING = {"size", "stored_size", "transforms", "inline"}


def change_fields(paths, chance, notes):
    """Make the same few changes in each of these files' records."""
    data = paths[0].read_bytes()
    sample = fields_of(data[data.rfind(data[:10]) :])
    chosen = chance.sample(list(spots(sample)), chance.choice([1, 1, 1, 2, 3]))
    edits = {spot: near(value_at(sample, spot), chance) for spot in chosen}
    if "contents" in sample and chance.random() < 0.1:  # Sizes that agree with each other.
        size = abs(chance.choice(NUMBERS)) // 2
        stored_size = size + 4 * -(-size // MIB)
        edits |= {("contents", "size"): size, ("contents", "stored_size"): stored_size}
    cut, version = chance.random() < 0.02, chance.choice([1] * 40 + [0, 2])
    notes += edits.items()

    def change(fields):
        for spot, value in edits.items():
            is_shifted = "run" in fields and spot[0] == "sharding" and spot[1:]
            set_at(fields, spot[1:] if is_shifted else spot, value)  # A label has no sharding.
        return json.dumps(fields).encode()[:-9] if cut else None

    for path in paths:
        forge(path, change, version, keyring_of_the_test())


def change_frames(stored, chance):
    """Aim at the frames' headers, the start of their bodies, and the index."""
    header, headers = 0, []
    while header + 4 <= len(stored) and len(headers) < 3:
        headers.append(header)
        header += 4 + struct.unpack_from("<I", stored, header)[0] % 2**31
    near_header = chance.choice(headers) + chance.choice([0, 0, *range(16)])
    in_index = len(stored) - 8 * chance.randint(1, 3)
    at = chance.choice([near_header, in_index, chance.randrange(len(stored))]) % len(stored)
    number = abs(chance.choice([*NUMBERS, *headers, len(stored)])) + chance.choice([0, 2**31])
    new = struct.pack("<Q", number % 2**64)[: min(chance.choice([1, 4, 8]), len(stored) - at)]
    stored[at : at + len(new)] = new


class Records(Fuzzer):
    def __init__(self, root, codecs=None, first_release=None):
        """With a `first_release`, that writes the stores."""
        super().__init__(root)
        self.enter_context(patch("fountainstore.shards.layout.STRIPE_SYMBOLS", 12))
        self.enter_context(patch("fountainstore.packs.writer.PART_BYTES", 100_000))
        make = first_release.make_store if first_release else make_store
        if first_release:
            first_release.use_small_stripes(12, 100_000)
        password, self.cases = PASSWORD.encode() if keyring_of_the_test() else None, []
        for codec in codecs or list_codecs():
            for key, data in OBJECTS.items():
                if "inline" in key and not first_release:
                    continue  # A tiny object has no record of its own to forge.
                store = make(place := self.intact / codec / key, 3, 1, codec=codec)
                store.put(key, data)
                store.put("bystander", BYSTANDER)
                shape = LooseSet(2, 1), CodecChoice(codec, 64, {})
                sets.encode(data, key, place / "loose", *shape, lambda _: None, password=password)
                self.cases.append((codec, key))

    def spoil(self, chance):
        codec, key = chance.choice(self.cases)
        spoil = chance.choice([self.object] * 4 + [self.loose] * 2 + [self.markers])
        self.take_a_copy(self.intact / codec / key)
        self.targets = sorted(self.work.glob("store/targets/*"))
        self.notes.append(((), f"{spoil.__name__} of {key}, {codec}"))
        spoil(key, chance, self.notes)

    def spoil_shards(self, key, shards, chance, notes):
        how = chance.choice(["frames", "labels", "labels", "stray"])
        notes.append(((how,), None))
        if how == "frames" and key != "parts" and not keyring_of_the_test():
            forge_stored_bytes(shards, lambda stored: change_frames(stored, chance))
        elif how == "stray":
            first, count, part = (chance.choice([0, 1, 7, 16383, 16384, 99999]) for _ in range(3))
            name = f"{shards[0].name[:40]}.{first}-{count}.{part}.shard"
            shards[0].with_name(name).write_bytes(shards[0].read_bytes()[: chance.choice([0, -9])])
        else:
            change_fields(chance.choice([shards, shards[:1], shards[-1:]]), chance, notes)

    def object(self, key, chance, notes):
        manifests = [path for t in self.targets for path in files(t, key, "*.manifest")]
        shards = [path for t in self.targets for path in files(t, key, "*.shard")]
        if chance.random() < 0.6:
            both = manifests + shards
            change_fields(chance.choice([manifests, manifests[:1], both]), chance, notes)
        elif shards:
            self.spoil_shards(key, shards, chance, notes)
            for path in manifests * (chance.random() < 0.5):
                path.write_bytes(b"")
        else:
            stored = bytearray(base64.b64decode(fields_of(manifests[0].read_bytes())["inline"]))
            change_frames(stored, chance)
            notes.append((("frames",), None))
            for path in manifests:
                forge(path, lambda fields: fields.update(inline=base64.b64encode(stored).decode()))
        if shards and chance.random() < 0.5:
            chance.choice(shards).unlink()
        store, data = Store(self.work / "store"), OBJECTS[key]
        start = chance.randrange(len(data))
        piece = self.attempt(store.get, key, start, start + 5000)
        if not any((FRAMING | {"frames"}).intersection(spot) for spot, _ in notes):
            assert piece in (None, data[start : start + 5000])
        self.attempt(store.get, key, 2**50, 2**50 + 1)
        self.attempt(store.stat, key)
        self.attempt(store.salvage, key, Capped())
        assert self.attempt(decode, self.targets, key) in (None, data)
        before, copies = self.attempt(store.get, key), [*map(Path.read_bytes, manifests)]
        assert before in (None, data)
        # One bad object must not stop what is done for the whole store, so these may not raise.
        assert "bystander" in [info.key for info in store.list()]
        store.status()
        store.scrub(deep=chance.random() < 0.5)
        store.repair(quick=chance.random() < 0.3, rebalance=chance.random() < 0.2)
        store.gc(grace=0)
        if (after := self.attempt(store.get, key)) not in (before, data):
            # Where copies differ, the first to answer counts. Then none may have been replaced.
            assert after is None and len({*copies}) > 1
            assert [*map(Path.read_bytes, manifests)] == copies
        assert store.get("bystander") == BYSTANDER

    def loose(self, key, chance, notes):
        shards = sorted((directory := self.work / "loose").iterdir())
        self.spoil_shards(key, shards, chance, notes)
        if chance.random() < 0.5:
            chance.choice(shards).unlink()
        before = self.attempt(decode, [directory])
        assert before in (None, OBJECTS[key])
        held = [path.read_bytes() for path in shards if path.is_file()]
        assert self.attempt(from_shards, held) in (None, OBJECTS[key])
        self.attempt(repair_shards, directory, chance.choice([None, 2]), deep=chance.random() < 0.5)
        assert self.attempt(decode, [directory]) in (before, OBJECTS[key])

    def markers(self, key, chance, notes):
        markers = [target / "fountainstore.marker" for target in self.targets]
        change_fields(markers[: chance.choice([1, 3])], chance, notes)
        attached = self.attempt(Store.attach, self.work / "attached", self.targets)
        store = chance.choice([attached, None]) or Store(self.work / "store")
        for call in (store.list, store.targets, store.status, store.scrub, store.repair, store.gc):
            self.attempt(call)
        if self.attempt(store.put, "new", BYSTANDER):
            assert self.attempt(store.get, "new") in (None, BYSTANDER)
        assert self.attempt(store.get, key) in (None, OBJECTS[key])


def decode(places, key=None):
    return b"".join(find_among(places, key, None).pieces)
