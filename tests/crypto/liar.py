"""What a target can do with its own files and no key. Every unkeyed checksum is made right."""

import base64
import re
import shutil
import struct
from contextlib import suppress

from xxhash import xxh3_64_intdigest

from format.forging import fields_of, sealed
from fountainstore.crypto.keyring import NO_KEYRING, Keyring, Slot
from fountainstore.index.entry import FILE, Entry, Extent, ExtentKind
from fountainstore.index.segment_builder import SegmentBuilder
from fountainstore.packs.names import folder_of, pack_folder

LATE, LAST = "7" + "0" * 39, "f" * 40
LIES = {}


def lie(tell):
    LIES[tell.__name__.replace("_", " ")] = tell
    return tell


class Liar:
    """It remembers every file that it has held, and guesses the keys."""

    def __init__(self, place, keys, chance):
        self.place, self.keys, self.chance, self.memory = place, sorted(keys), chance, {}

    def remember(self):
        self.memory = {path: path.read_bytes() for path in self.all("**/*")} | self.memory

    def tell(self, name):
        with suppress(Spoilt):
            LIES[name](self)

    def all(self, pattern):
        return sorted(path for path in self.place.glob(pattern) if path.is_file())

    def plant(self, name, data=b""):
        (self.place / name).parent.mkdir(parents=True, exist_ok=True)
        (self.place / name).write_bytes(data)

    @property
    def packs(self):
        return sorted({path.parent.name for path in self.all("packs/*/*/*")})

    def change_symbols(self, change):
        """`change` gets the symbols of all the shards, as a list for each stripe of each."""
        shards = {}
        for path in self.all("packs/*/*/*.shard"):
            with suppress(Spoilt):
                shards[path] = _cut(path.read_bytes())
        stripes = [[s for s, _ in stripe] for _, body, _ in shards.values() for stripe in body]
        changed = iter(change(stripes))
        for path, (header, body, trailer) in shards.items():
            records = (
                _vouched(new, *old)
                for stripe in body
                for new, old in zip(next(changed), stripe, strict=False)
            )
            path.write_bytes(header + b"".join(records) + trailer)

    def change_marker(self, change, keep_mac=True):
        path = self.place / "fountainstore.marker"
        path.write_bytes(_changed(self.memory[path], change, 2, keep_mac) * 2)

    def plant_segment(self, name, entries, keyring=NO_KEYRING, **named):
        builder = SegmentBuilder.of(name, keyring, entries, **named)
        self.plant(f"index/{name}.segment", b"".join(builder.chunks()))


class Spoilt(Exception):
    """An earlier lie has left nothing to build on."""


def _fields(record):
    try:
        return fields_of(record)
    except ValueError:
        raise Spoilt from None


def _cut(data):
    label = _fields(data)
    edge, count = label["striping"]["label_size"], label["run"][1]
    body, most = data[edge:-edge], count * (label["striping"]["coding"]["symbol_size"] + 8)
    stripes = [body[at : at + most] for at in range(0, len(body), most)]
    if not stripes or len(stripes[-1]) % count:
        raise Spoilt

    def records(stripe, size):
        return [
            (stripe[at - size : at - 8], stripe[at - 8 : at])
            for at in range(size, len(stripe) + 1, size)
        ]

    return data[:edge], [records(each, len(each) // count) for each in stripes], data[-edge:]


def _vouched(new, old, checksum):
    new = new[: len(old)].ljust(len(old), b"\0")
    number = int.from_bytes(checksum, "little") ^ xxh3_64_intdigest(old) ^ xxh3_64_intdigest(new)
    return new + struct.pack("<Q", number)


def _changed(record, change, version=1, keep_mac=True):
    change(fields := _fields(record))
    end = 24 + int.from_bytes(record[12:16], "little")
    return sealed(record, fields, version) + record[end : end + 16 * keep_mac]


def relabel(path, change):
    """Change the fields of both labels of a loose shard."""
    data = path.read_bytes()
    size = _fields(data)["striping"]["label_size"]
    label = _changed(data, change).ljust(size, b"\0")
    path.write_bytes(label + data[size:-size] + label)


def spoil_symbols(path):
    header, stripes, trailer = _cut(path.read_bytes())
    records = (_vouched(old[::-1], old, checksum) for each in stripes for old, checksum in each)
    path.write_bytes(header + b"".join(records) + trailer)


@lie
def wrong_symbols(liar):
    liar.change_symbols(lambda all: [[liar.chance.randbytes(len(s)) for s in each] for each in all])


@lie
def one_wrong_bit_in_each_stripe(liar):
    liar.change_symbols(lambda all: [[bytes([a[0] ^ 1]) + a[1:], *rest] for a, *rest in all])


@lie
def swapped_symbols(liar):
    liar.change_symbols(lambda stripes: [stripe[::-1] for stripe in stripes])


@lie
def stripes_of_other_places_and_packs(liar):
    liar.change_symbols(lambda stripes: stripes[1:] + stripes[:1])


@lie
def cut_shards(liar):
    for path in liar.all("packs/*/*/*.shard"):
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 2] + data[-2000:])


@lie
def wrong_shards_with_the_ids_of_others(liar):
    for path in liar.all("packs/*/*/*.shard"):
        with suppress(Spoilt):
            header, body, trailer = _cut(path.read_bytes())
            own, count = _fields(header)["run"]
            for first in {0, count, 2 * count} - {own}:
                records = (
                    _vouched(symbol, symbol, _xor(checksum, own + n ^ first + n))
                    for stripe in body
                    for n, (symbol, checksum) in enumerate(stripe)
                )
                name = re.sub(r"\.\d+-", f".{first}-", path.name)
                path.with_name(name).write_bytes(header + b"".join(records) + trailer)
    wrong_symbols(liar)


def _xor(checksum, number):
    return struct.pack("<Q", int.from_bytes(checksum, "little") ^ number)


@lie
def labels_of_a_later_format(liar):
    for path in liar.all("packs/*/*/*.shard"):
        label = _changed(data := path.read_bytes(), lambda fields: None, 99)
        path.write_bytes(label + data[len(label) :])


@lie
def higher_manifests(liar):
    def change(revision, fields):
        fields["revision"], fields["parity"] = revision, 0
        fields["sharding"]["shards"] = fields["sharding"]["shards"][:1]

    for path in liar.all("packs/*/*/*.0.manifest"):
        for revision, version in ((0, 1), (1, 1), (7, 99), (10**15 - 1, 1)):
            forged = _changed(path.read_bytes(), lambda f, r=revision: change(r, f), version)
            path.with_name(f"{path.parent.name}.{revision}.manifest").write_bytes(forged * 2)


@lie
def tombstones(liar):
    for pack in liar.packs:
        for version in (pack, LATE):
            liar.plant(f"{pack_folder(pack)}{version}.deleted")
    for key in liar.keys:
        liar.plant(f"{folder_of(key)}{LATE}.deleted")


@lie
def marks(liar):
    for pack in liar.packs:
        for stamp in ("", f".{'0' * 32}"):
            liar.plant(f"index/{pack}.{'0' * 24}{stamp}.abandoned")
            liar.plant(f"{pack_folder(pack)}{pack}{stamp}.indexed")
            liar.plant(f"{pack_folder(pack)}{pack}{stamp}.abandoned")


@lie
def a_pack_with_the_last_name(liar):
    liar.plant(f"{pack_folder(LAST)}{LAST}.0-1.0.shard", b"junk")


@lie
def directories_among_its_files(liar):
    (liar.place / f"index/{LAST[1:]}0.segment").mkdir(parents=True, exist_ok=True)
    for pack in liar.packs:
        for name in ("8/x", "9.manifest", "a/x"):
            liar.plant(f"{pack_folder(pack)}{pack}.{name}")


@lie
def a_plain_segment_of_its_own_objects(liar):
    extent = Extent(ExtentKind.INLINE, "", 0, 4, 0, False)
    entries = [
        Entry(key, LATE, "", 0, FILE, extents=(extent,), inline=bytes(4)) for key in liar.keys
    ]
    liar.plant_segment(LATE, entries)


@lie
def a_segment_of_tombstones_under_its_own_key(liar):
    liar.plant_segment(LATE, [Entry(key, LATE, "", 0) for key in liar.keys], Keyring.of(b"its own"))


@lie
def a_segment_that_makes_every_pack_void(liar):
    liar.plant_segment(LATE, [], aborted=liar.packs, floor=LATE)


@lie
def a_segment_with_the_last_name(liar):
    for path in liar.all("index/*.segment")[:1]:
        liar.plant(f"index/{LAST}.segment", path.read_bytes())


def _change_segments(liar, change, version=2):
    for path in liar.all("index/*.segment"):
        data = path.read_bytes()
        start = len(data) - 4 - int.from_bytes(data[-4:], "little")
        body = bytearray(data[:start])
        trailer = _changed(data[start:-4], lambda fields, b=body: change(b, fields), version)
        path.write_bytes(body + trailer + struct.pack("<I", len(trailer)))


@lie
def segments_of_a_later_format(liar):
    _change_segments(liar, lambda body, trailer: None, 99)


@lie
def changed_blocks(liar):
    def change(body, trailer):
        body[0] ^= 1
        trailer["pieces"][0][1] = xxh3_64_intdigest(body[: trailer["pieces"][0][0]])

    _change_segments(liar, change)


@lie
def all_that_it_ever_held(liar):
    for path, data in liar.memory.items():
        liar.plant(path, data)


@lie
def old_segments_with_a_broken_block(liar):
    for path, data in liar.memory.items():
        if path.suffix == ".segment" and data:
            liar.plant(path, bytes([data[0] ^ 1]) + data[1:])


@lie
def nothing_at_all(liar):
    for top in ("index", "packs"):
        shutil.rmtree(liar.place / top, ignore_errors=True)


@lie
def a_marker_without_encryption(liar):
    def change(fields):
        del fields["lock"], fields["settings"]["encrypted"]
        fields["settings"]["generation"] += 10

    liar.change_marker(change, keep_mac=False)


@lie
def a_marker_that_drops_the_others_and_the_past(liar):
    def change(fields):
        settings = fields["settings"]
        own = [member for member in settings["targets"] if member["id"] == fields["target"]]
        settings |= {"generation": 99, "parity": 0, "keep": 0, "targets": own}

    liar.change_marker(change)


@lie
def absurd_costs(liar):
    liar.change_marker(lambda fields: fields["lock"]["slots"][0].update(kib=2**40, passes=2**30))


@lie
def a_lock_of_its_own(liar):
    wrapped = base64.b64encode(Slot.new(Keyring.of(bytes(32)), b"its own").wrapped).decode()

    def change(fields):
        fields["lock"]["revision"] = 99
        fields["lock"]["slots"][0]["wrapped"] = wrapped

    liar.change_marker(change)
