"""Segments, and which of them are live, from docs/format-index.md alone."""

from collections import defaultdict
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import msgspec
import zstandard
from blake3 import blake3
from xxhash import xxh3_64_intdigest

from format.plain_blobs import files_in, matching, unseal
from format.plain_crypto import decrypt, derived, key_for, mac
from format.plain_entries import (
    OBJECT,
    PURGE,
    TOMBSTONE,
    parse,
    state_at,
    state_at_version,
    states_of,
)
from format.plain_errors import Lost, Purged

LISTINGS = 8  # Tries, before a target whose segments keep vanishing counts as offline.


class CorruptRange(NamedTuple):
    """The keys that a segment may hide. Text compares as its UTF-8 bytes do."""

    name: str
    above: str = ""
    last: str | None = None
    continues: bool = False  # Whether the block holds only more entries of the key `last`.
    below: str | None = None  # If so, the lowest version of that key in an intact block before it.

    def hides(self, key, version):
        if self.continues:
            covers = key == self.last
        else:
            covers = self.above < key and (self.last is None or key <= self.last)
        return covers and (version < self.below if self.below else version <= self.name)


class Index:
    """The entries and the corrupt ranges of all the live segments."""

    def __init__(self, targets):
        segments = live_segments(targets)
        if not segments:
            raise Lost("the whole index")
        self.corruptions = [
            corruption for segment in segments for corruption in segment.corruptions
        ]
        self.horizon, self.since = max(s.trailer.get("horizon", ["", 0]) for s in segments)
        self.master, self.retained = targets.master, retained_by([s.trailer for s in segments])
        self.entries, self.records = defaultdict(list), {}
        for entry in (entry for segment in segments for entry in segment.entries):
            if entry.sync:
                self.records[entry.version] = entry.sync
            else:
                self.entries[entry.key].append(entry)

    def snapshots(self):
        """Return the version and the record of each sync that counts, newest first."""
        found = {}
        for version, record in sorted(self.records.items()):
            found.pop(record.id, None)
            found[record.id] = version, record
        latest = {record.prefix: version for version, record in found.values()}
        finished = {r.prefix: version for version, r in found.values() if r.is_finished}
        staying = {*self.retained, *latest.values(), *finished.values()}
        return [(v, r) for v, r in reversed(found.values()) if v >= self.horizon or v in staying]

    def is_retained(self, key, version):
        """Say whether a retained snapshot of this version has a key."""
        parts = key.split("/")
        for prefix in ("".join(f"{part}/" for part in parts[:n]) for n in range(len(parts) + 1)):
            text = prefix.encode()
            digest = mac(self.master, "prefix", text) if self.master else blake3(text).digest(16)
            if self.retained.get(version) == digest.hex():
                return True
        return False

    def find(self, key, at_ns=None, version=None):
        """Return the entry of a key's object, now or at a time or a version, or None."""
        self.check_time(at_ns)
        if version and version < self.horizon and not self.is_retained(key, version):
            raise Lost("a version before the horizon")
        states = states_of(self.entries.get(key, []), min(self.horizon, version or self.horizon))
        if version:
            state = state_at_version(states, version)
        elif at_ns is None:
            state = states[0] if states else None
        else:
            state = state_at(states, self.horizon, at_ns)
        # A corrupt range may hide any version up to its name, even one below a metadata update.
        entry, origin = state or (None, "")
        if any(corruption.hides(key, origin) for corruption in self.corruptions):
            raise Lost("a part of the index")
        return entry if entry and entry.kind not in (TOMBSTONE, PURGE) else None

    def listing(self, at_ns=None):
        self.check_time(at_ns)
        if not all(corruption.below for corruption in self.corruptions):
            raise Lost("a part of the index")
        keys = []
        for key in sorted(self.entries):
            with suppress(Purged):
                if (entry := self.find(key, at_ns)) and entry.kind == OBJECT:
                    keys.append(key)
        return keys

    def check_time(self, at_ns):
        if at_ns is not None and at_ns < self.since:
            raise Lost("a time before the horizon")


def retained_by(trailers):
    """Return the hash of each retained snapshot's prefix, by its version."""
    listed = [{version: hash for version, hash, _ in t.get("snapshots", [])} for t in trailers]
    horizons = [trailer.get("horizon", [""])[0] for trailer in trailers]
    return {
        version: hash
        for own in listed
        for version, hash in own.items()
        if all(version in each or version >= h for each, h in zip(listed, horizons, strict=True))
    }


def live_segments(targets):
    segments = [Segment(*each, targets.master) for each in copies_on(targets).items()]
    strays = [segment for segment in segments if not targets.may_be_replicated(segment.copies)]
    for stray in (stray for stray in strays if stray.corruptions):
        stray.corruptions = []
        if not (stray.is_readable and stray.trailer.get("is_merge")):
            segments.remove(stray)
    trailers = [segment.trailer for segment in segments if segment.is_readable]
    aborted = {pack for trailer in trailers for pack in trailer.get("void", [])}
    floor = max((trailer.get("floor", "") for trailer in trailers), default="")
    live = (segment for segment in segments if aborted.isdisjoint(segment.trailer.get("packs", [])))
    return [segment for segment in live if segment.name >= floor or segment not in strays]


def copies_on(targets):
    """Return the bytes of each segment, by its name and then by member."""
    copies = defaultdict(dict)
    for member, directory in list(targets.online.items()):
        if (held := segments_in(directory)) is None:
            del targets.online[member]
        for name, data in (held or {}).items():
            copies[name][member] = data
    return copies


def segments_in(directory):
    for _ in range(LISTINGS):
        with suppress(FileNotFoundError):
            listed = matching(files_in([directory], "index"), r"([0-9a-f]{40})\.segment")
            return {name: path.read_bytes() for path, name in listed}
    return None


class Segment:
    """One segment, with each piece taken from any intact copy."""

    def __init__(self, name, copies, master):
        self.name, self.copies, self.master = name, copies, master
        self.trailer, self.entries, self.corruptions = {}, [], []
        try:
            self.trailer = self.intact_trailer()
            table = self.piece(len(self.trailer["pieces"]) - 1)
        except Lost:
            self.is_readable, self.corruptions = False, [CorruptRange(name)]
            return
        self.is_readable = True
        blocks = len(self.trailer["pieces"]) - 1 - self.trailer.get("has_reverse_index", False)
        for number, (above, last) in enumerate(pairwise(["", *table[:blocks]])):
            try:
                self.entries += [parse(fields) for fields in self.piece(number)]
            except Lost:
                continues = number > 0 and above == last
                lowest = [entry.position for entry in self.entries[-1:] if entry.key == last]
                self.corruptions.append(CorruptRange(name, above, last, continues, *lowest))

    def borrowers(self):
        """Return the reverse index: for each blob, the numbers of the blocks with its borrowers."""
        return {blob: blocks for blob, blocks in self.reverse_index().items() if blob}

    def timeline(self):
        return self.reverse_index().get("")

    def reverse_index(self):
        if not self.trailer.get("has_reverse_index"):
            return {}
        return self.piece(len(self.trailer["pieces"]) - 2)

    def intact_trailer(self):
        for data in self.copies.values():
            sealed = data[-4 - int.from_bytes(data[-4:], "little") : -4]
            if (found := unseal(sealed, b"sgmt", self.master)) and found["name"] == self.name:
                return found
        raise Lost("a trailer")

    def piece(self, number):
        start = sum(size for size, _ in self.trailer["pieces"][:number])
        size, checksum = self.trailer["pieces"][number]
        for data in (copy[start : start + size] for copy in self.copies.values()):
            if self.checksum(data) == checksum:
                if self.master:
                    key = key_for(self.master, self.trailer)
                    data = decrypt(derived(key, f"segment {self.name}"), number, data)
                return msgspec.msgpack.decode(zstandard.decompress(data))
        raise Lost("a piece")

    def checksum(self, data):
        if self.master:
            return int.from_bytes(mac(self.master, "piece", data)[:8], "little")
        return xxh3_64_intdigest(data)
