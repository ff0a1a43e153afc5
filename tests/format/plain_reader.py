"""A slow reader of formats 1 and 2, from the pages docs/format*.md alone."""

import base64
import json
import re
import struct

import msgspec
import zstandard
from blake3 import blake3
from xxhash import xxh3_64_digest, xxh3_64_intdigest, xxh3_128_digest

from format.plain_codecs import Lost, decode
from format.plain_crypto import decrypt, derived, mac, master_in

MAGIC = bytes.fromhex("89 46 54 4E 0D 0A")
FORMATS = {b"mark": (1, 2), b"mnfs": (1,), b"shrd": (1,), b"sgmt": (2,)}
TOMBSTONE, FILE, RETOUCH, PURGE, STEP = range(5)
ENTRY_DEFAULTS = [0, 0, b"", [], {}, [], b"", []]  # From `kind` on.


def read(targets, key, at_ns=None, password=None):
    """Return an object from these target directories, or None if there is no such object."""
    master = unlock(targets, password) if password else None
    markers = {t: record(t / "fountainstore.marker", b"mark", master) for t in targets}
    settings = [marker["settings"] for marker in markers.values() if marker]
    newest = max(settings, key=lambda each: each["generation"])
    members = {(newest["id"], member["id"]) for member in newest["targets"]}
    ours = [t for t, m in markers.items() if m and (m["settings"]["id"], m["target"]) in members]
    if any(each.get("format", 1) == 2 and not each.get("upgrading") for each in settings):
        return read_indexed(ours, key, at_ns, master)
    files = files_in(ours, folder(key))
    published = matching(files, r"([0-9a-f]{40})\.(?:\d+\.manifest|deleted)")
    version = max((version for _, version in published), default="")
    if not matching(files, rf"{version}\.\d+\.manifest"):
        return None
    stored, contents = blob(files, version)
    return unframe(stored, contents["size"], "zstd" in contents["transforms"], contents["blake3"])


def unlock(targets, password):
    markers = (record(target / "fountainstore.marker", b"mark") for target in targets)
    for slot in (slot for marker in markers if marker for slot in marker["lock"]["slots"]):
        if master := master_in(slot, password):
            return master
    raise Lost("the password")


def read_indexed(targets, key, at_ns, master):
    copies = {}
    for path, name in matching(files_in(targets, "index"), r"([0-9a-f]{40})\.segment"):
        copies.setdefault(name, []).append(path.read_bytes())
    if not copies:
        raise Lost("no index")
    trailers = {name: segment_trailer(name, files, master) for name, files in copies.items()}
    void = {pack for each in trailers.values() if each for pack in each.get("void", [])}
    entries, ruins, horizons = [], [], []
    for name, each in trailers.items():
        if not each or void.isdisjoint(each.get("packs", [])):
            horizons += [each.get("horizon", ["", 0])] if each else []
            try:
                entries += entries_of(key, each, copies[name], master)
            except Lost:
                ruins.append(name)
    if at_ns and at_ns < max(horizons)[1]:
        raise Lost("that time")
    entries = [e for e in entries if e[4:5] not in ([RETOUCH], [STEP])]
    entries = [e for e in entries if not at_ns or e[3] <= at_ns]
    entry = max(entries, key=lambda entry: entry[1:3], default=[key, "", "", 0])
    if any(entry[1] <= name for name in ruins):
        raise Lost("a part of the index")
    kind, size, digest, _, _, extents, stored, *_ = [*entry[4:], *ENTRY_DEFAULTS[len(entry) - 4 :]]
    if kind == PURGE and at_ns:
        raise Lost("the past of that key")
    if kind in (TOMBSTONE, PURGE):
        return None

    def extent(home, version, start, end, own_size, compressed, own_digest=b""):
        place = folder(key) if home == 3 else pack_folder(version)
        data = blob(files_in(targets, place), version, master)[0] if home else stored
        its_size, its_digest = (own_size, own_digest) if home == 4 else (size, digest)
        return unframe(data[start:end], its_size, compressed, its_digest.hex())

    data = b"".join(extent(*each) for each in extents[1:] or extents)
    assert blake3(data).digest() == digest
    return data


def segment_trailer(name, copies, master):
    for data in copies:
        found = unseal(data[-4 - int.from_bytes(data[-4:], "little") : -4], b"sgmt", master)
        if found and found["name"] == name:
            return found
    return None


def entries_of(key, trailer, copies, master):
    def piece(number):
        start = sum(size for size, _ in trailer["pieces"][:number])
        size, checksum = trailer["pieces"][number]
        for data in (copy[start : start + size] for copy in copies):
            if master and int.from_bytes(mac(master, "piece", data)[:8], "little") == checksum:
                data = decrypt(derived(master, f"segment {trailer['name']}"), number, data)
                return msgspec.msgpack.decode(zstandard.decompress(data))
            if not master and xxh3_64_intdigest(data) == checksum:
                return msgspec.msgpack.decode(zstandard.decompress(data))
        raise Lost("a piece")

    if not trailer:
        raise Lost("a trailer")
    for number, last in enumerate(piece(len(trailer["pieces"]) - 1)):
        if key.encode() <= last.encode():
            return [entry for entry in piece(number) if entry[0] == key]
    return []


def pack_table(targets, pack, master=None):
    """Return the entries that a pack records of itself."""
    stored, contents = blob(files_in(targets, pack_folder(pack)), pack, master)
    assert contents["transforms"][-1] == "pack"
    facts = contents["size"], "zstd" in contents["transforms"], contents["blake3"]
    return msgspec.msgpack.decode(unframe(stored[contents.get("start", 0) :], *facts))


def pack_folder(pack):
    return f"packs/{pack[-2:]}/{pack}"


def files_in(targets, folder):
    return [path for target in targets for path in (target / folder).glob("*")]


def blob(files, version, master=None):
    """Return the stored bytes of one version, and its contents."""
    copies = matching(files, rf"{version}\.(\d+)\.manifest")
    copies.sort(key=lambda copy: -int(copy[1]))
    shards = matching(files, rf"{version}\.(\d+)-(\d+)\.(\d+)\.shard")
    records = [record(path, b"mnfs", master) for path, _ in copies]
    records += [trailer(path, master) for path, *_ in shards]
    if not (manifest := next((r for r in records if r and r.get("contents")), None)):
        raise Lost("no manifest and no trailer")
    contents = manifest["contents"]
    if master:
        hidden = base64.b64decode(contents["hidden"])
        contents = json.loads(decrypt(derived(master, f"blob {version}"), "contents", hidden))
    if striping := (manifest.get("sharding") or manifest).get("striping"):
        stored = b"".join(stripes(shards, version, striping, contents["stored_size"], master))
    else:
        stored = base64.b64decode(manifest.get("inline", ""))
    return stored, contents


def unframe(stored, size, is_indexed, digest):
    data = b"".join(frames(stored, size, is_indexed))
    if blake3(data).hexdigest() != digest:
        raise Lost("BLAKE3")
    return data


def matching(files, pattern):
    return [
        (path, *match.groups()) for path in files if (match := re.fullmatch(pattern, path.name))
    ]


def folder(key):
    key = key.encode()
    spelt = (f"{b:02x}" + "/" * (b == 47 or n % 48 == 0) for n, b in enumerate(key[:192], 1))
    return f"objects/{''.join(spelt)}-{blake3(key).hexdigest()[:32] * (len(key) > 192)}"


def record(path, kind, master=None):
    data = path.read_bytes() if path.exists() else b""
    return unseal(data, kind, master) or unseal(data[len(data) // 2 :], kind, master)


def trailer(path, master=None):
    tail = MAGIC + path.read_bytes().rpartition(MAGIC)[2]
    label = unseal(tail, b"shrd", master)
    return label if label and label["striping"]["label_size"] == len(tail) else None


def unseal(data, kind, master=None):
    end = 16 + int.from_bytes(data[12:16], "little")
    sound = data[end : end + 8] == xxh3_64_digest(data[:end])
    sound &= not master or data[end + 8 : end + 24] == mac(master, "record", data[:end])
    heads = [MAGIC + kind + struct.pack("<H", format) for format in FORMATS[kind]]
    return json.loads(data[16:end]) if sound and data[:12] in heads else None


def frames(stored, size, is_indexed):
    offsets = [0]
    for _ in range(0, size, 1 << 20):
        compressed, length = divmod(struct.unpack_from("<I", stored, offsets[-1])[0], 1 << 31)
        body = stored[offsets[-1] + 4 :][:length]
        offsets.append(offsets[-1] + 4 + length)
        yield zstandard.decompress(body) if compressed else body
    index = b"".join(struct.pack("<Q", offset) for offset in offsets[:-1])
    if stored[offsets[-1] :] != index * is_indexed:
        raise Lost("the index")


def stripes(shards, version, striping, stored_size, master):
    coding, salt = striping["coding"], xxh3_64_intdigest(version.encode())
    K, T, alignment = coding["source_symbols"], coding["symbol_size"], coding["alignment"]
    footer = 44 if master else 16
    for number, start in enumerate(range(0, max(1, stored_size), K * T - footer)):
        held = min(K * T - footer, stored_size - start)
        size = -(-(held + footer) // (K * alignment)) * alignment
        part, before = divmod(number, striping["part_stripes"])
        symbols = {}
        for path, first, length, _ in (shard for shard in shards if int(shard[3]) == part):
            data, at = path.read_bytes(), striping["label_size"] + before * int(length) * (T + 8)
            for i in range(int(first), int(first) + int(length)):
                symbol, checksum = data[at : at + size], data[at + size : at + size + 8]
                if checksum == struct.pack(
                    "<Q", xxh3_64_intdigest(symbol) ^ salt ^ number << 32 ^ i
                ):
                    symbols[i] = symbol
                at += size + 8
        stripe = decode(coding, symbols, size)
        body, digest = stripe[:-16], xxh3_128_digest(stripe[:-16], salt ^ number)
        if stripe[-16:] != (mac(master, f"stripe {version} {number}", body) if master else digest):
            raise Lost(f"the digest of stripe {number}")
        yield (decrypt(derived(master, f"blob {version}"), number, body) if master else body)[:held]
