"""Records, blobs and frames, from docs/format.md alone."""

import base64
import json
import re
import struct
from itertools import pairwise

import zstandard
from blake3 import blake3
from xxhash import xxh3_64_digest, xxh3_64_intdigest, xxh3_128_digest

from format.plain_codecs import decode
from format.plain_crypto import decrypt, derived, key_for, mac
from format.plain_errors import Lost, Unsupported

MAGIC = bytes.fromhex("89 46 54 4E 0D 0A")
NEWEST_FORMAT = {b"mark": 3, b"mnfs": 1, b"shrd": 1, b"sgmt": 3, b"pins": 1}


def folder(key):
    key = key.encode()
    digits = (f"{b:02x}" + "/" * (b == 47 or n % 48 == 0) for n, b in enumerate(key[:192], 1))
    return f"objects/{''.join(digits)}-{blake3(key).hexdigest()[:32] * (len(key) > 192)}"


def pack_folder(pack):
    return f"packs/{pack[-2:]}/{pack}"


def files_in(targets, folder):
    return [path for target in targets for path in (target / folder).glob("*")]


def matching(files, pattern):
    return [
        (path, *match.groups()) for path in files if (match := re.fullmatch(pattern, path.name))
    ]


def unseal(data, kind, master=None):
    """Return the fields of a record, or None if it is damaged."""
    end = 16 + int.from_bytes(data[12:16], "little")
    if data[:10] != MAGIC + kind or data[end : end + 8] != xxh3_64_digest(data[:end]):
        return None
    if master and data[end + 8 : end + 24] != mac(master, "record", data[:end]):
        return None
    if int.from_bytes(data[10:12], "little") > NEWEST_FORMAT[kind]:
        raise Unsupported(f"the format of a {kind.decode()} record")
    return json.loads(data[16:end])


def record(path, kind, master=None):
    data = path.read_bytes() if path.exists() else b""
    return unseal(data, kind, master) or unseal(data[len(data) // 2 :], kind, master)


def trailer(path, master=None):
    tail = MAGIC + path.read_bytes().rpartition(MAGIC)[2]
    label = unseal(tail, b"shrd", master)
    return label if label and label["striping"]["label_size"] == len(tail) else None


def blob(files, key, version, master=None):
    """Return the stored bytes of one version, and its contents."""
    shards = matching(files, rf"{version}\.(\d+)-(\d+)\.(\d+)\.shard")
    for manifest in descriptions(files, version, shards, master):
        if (manifest["key"], manifest["version"]) == (key, version):
            break
    else:
        raise Lost("no manifest and no trailer")
    contents, striping = (
        manifest["contents"],
        (manifest.get("sharding") or manifest).get("striping"),
    )
    padded_size = contents["stored_size"]
    if master:
        cipher_key = derived(key_for(master, striping), f"blob {version}")
        contents = json.loads(decrypt(cipher_key, "contents", base64.b64decode(contents["hidden"])))
    if set(contents["transforms"]) - {"zstd", "pack"}:
        raise Unsupported("a transform")
    if striping:
        stored = b"".join(stripes(shards, version, striping, padded_size, master))
    else:
        stored = base64.b64decode(manifest.get("inline", ""))
    return stored[: contents["stored_size"]], contents


def descriptions(files, version, shards, master):
    """Yield the intact manifests from the highest revision down, and then the last trailers."""
    copies = matching(files, rf"{version}\.(\d+)\.manifest")
    for path, revision in sorted(copies, key=lambda copy: -int(copy[1])):
        if (found := record(path, b"mnfs", master)) and found["revision"] == int(revision):
            yield found
    for path, *_ in shards:
        if (found := trailer(path, master)) and found.get("contents"):
            yield found


def stripes(shards, version, striping, stored_size, master):
    coding, salt = striping["coding"], xxh3_64_intdigest(version.encode())
    K, T, alignment = coding["source_symbols"], coding["symbol_size"], coding["alignment"]
    M = striping.get("message_size", 0)

    def messages_in(length):
        return max(1, (length - 16) // M) if M else int(bool(master))

    def room_in(length):
        return length - 16 - 28 * messages_in(length)

    for number, start in enumerate(range(0, max(1, stored_size), room_in(K * T))):
        held = min(room_in(K * T), stored_size - start)
        size = next(t for t in range(alignment, T + 1, alignment) if room_in(K * t) >= held)
        size = size if start + held == stored_size else T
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
        if master:
            key = derived(key_for(master, striping), f"blob {version}")
            bounds = [*(n * M for n in range(messages_in(K * size))), len(body)]
            body = b"".join(
                decrypt(key, f"{number} {n}" if M else number, body[a:b])
                for n, (a, b) in enumerate(pairwise(bounds))
            )
        yield body[:held]


def contents_of(stored, contents):
    """Return what a blob's contents describe: the object in format 1, or a pack's table."""
    framed, is_indexed = stored[contents.get("start", 0) :], "zstd" in contents["transforms"]
    return checked(unframe(framed, contents["size"], is_indexed), contents["blake3"])


def checked(data, digest):
    if blake3(data).hexdigest() != digest:
        raise Lost("BLAKE3")
    return data


def unframe(stored, size, is_indexed):
    offsets, frames = [0], []
    for _ in range(0, size, 1 << 20):
        compressed, length = divmod(struct.unpack_from("<I", stored, offsets[-1])[0], 1 << 31)
        body = stored[offsets[-1] + 4 :][:length]
        offsets.append(offsets[-1] + 4 + length)
        frames.append(zstandard.decompress(body) if compressed else body)
    index = b"".join(struct.pack("<Q", offset) for offset in offsets[:-1])
    if stored[offsets[-1] :] != index * is_indexed:
        raise Lost("the index of frames")
    return b"".join(frames)
