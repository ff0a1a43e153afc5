"""The Python API for cutting bytes or a file into shards and back, with no store."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from fountainstore.codecs.protocol import DEFAULT_WIDTH
from fountainstore.coding.ring.arithmetic import goldbach_split
from fountainstore.errors import (
    Damaged,
    InvalidType,
    InvalidValue,
    Locked,
    Unrecoverable,
    require_bool,
    require_int,
)
from fountainstore.local.inputs import Location, as_output, as_path
from fountainstore.local.passwords import as_password
from fountainstore.packets import compact
from fountainstore.packets.header import COMPRESSED_SHARD, HEADER_BYTES, OBJECT_AT, SHARD, Header
from fountainstore.packets.kernels import INVALID, numbers_of
from fountainstore.shards import compression
from fountainstore.shards.description import CodecChoice, LooseSet
from fountainstore.shards.layout import Layout, Layouts
from fountainstore.standalone import sets
from fountainstore.standalone.compact_set import CompactSet, unpacked
from fountainstore.standalone.memory import encode_bytes, generate_shards
from fountainstore.standalone.search import SeveralObjects, ShardFiles
from fountainstore.standalone.shard_set import ShardSet
from fountainstore.system.buffers import as_bytes
from fountainstore.system.files import Data
from fountainstore.system.progress import Progress, no_progress

_CAUCHY_SHARDS = min(goldbach_split(DEFAULT_WIDTH)) + 1


def to_shards(
    data: Data, k: int, m: int, *, codec: str | None = None, compress: bool = False
) -> list[bytes]:
    """Cut anything bytes-like into `k + m` shards, of which any `k` give it back.

    With another codec than `cauchy`, which is the default up to 257 shards, this may be checked
    only for a sample of the subsets.

    >>> shards = to_shards(b"hello, world", 10, 4)
    >>> from_shards(shards[4:])
    b'hello, world'
    """
    view = data if type(data) is bytes else _bytes_like(data, "data")
    total, k = sets.count_shards(k, m), int(k)
    require_bool("compress", compress)
    if total > compact.MOST_SHARDS or codec not in (None, compact.CODEC):
        layout = _layout(_choose(codec, k, m).name, k, total - k)
        return encode_bytes(memoryview(view), layout, LooseSet(k, total - k), compress)
    format = SHARD
    if compress and len(packed := compression.compress(view)) < len(view):
        view, format = packed, COMPRESSED_SHARD
    return list(compact.encode(view, compact.shape_for(k, total - k), format, range(k, total)))


def from_shards(shards: Iterable[Data | None], *, password: str | None = None) -> bytes:
    """Return the original bytes. Shards that are `None`, damaged or of other sets are ignored."""
    given = _as_shards(shards)
    if password is None and (data := _decode_one_compact_set(given)) is not None:
        return data
    return b"".join(sets.decode(_only_set(given, password)))


def more_shards(
    shards: Iterable[Data | None], numbers: Iterable[int], *, password: str | None = None
) -> list[bytes]:
    """Return the shards with these numbers, lost or further ones, from any `k` of a set.

    A shard's number is its place in what `to_shards` returned.

    >>> shards = to_shards(b"hello, world", 2, 1)
    >>> [first, fourth] = more_shards(shards[1:], [0, 3])
    >>> first == shards[0], from_shards([first, fourth])
    (True, b'hello, world')
    """
    if not isinstance(numbers, Iterable):
        raise InvalidType(f"numbers must be a list of numbers, not {type(numbers).__name__}")
    wanted = [require_int("a shard's number", n, 0, sets.MAX_SHARDS - 1) for n in numbers]
    found = _only_set(_as_shards(shards), password)
    with sets.explained(found):
        if isinstance(found, CompactSet):
            made = found.generate(wanted)
        else:
            made = generate_shards(found, wanted)
    return [made[number] for number in wanted]


def encode_file(
    path: Location,
    directory: Location,
    k: int,
    m: int,
    *,
    codec: str | None = None,
    compress: bool = False,
    overwrite: bool = False,
    password: str | None = None,
    progress: Progress = no_progress,
) -> list[Path]:
    """Write `k + m` shard files, of which any `k` give the file back, and return their paths."""
    path, directory, choice = as_path(path), as_path(directory), _choose(codec, k, m)
    require_bool("compress", compress)
    require_bool("overwrite", overwrite)
    _require_function(progress)
    secret = None if password is None else as_password(password)
    shape = LooseSet(int(k), int(m))
    made = sets.encode(
        path, path.name, directory, shape, choice, progress, overwrite, secret, compress
    )
    return list(made.shards)


def decode_file(
    paths: Location | Iterable[Location | None],
    destination: Location | BinaryIO,
    *,
    key: str | None = None,
    version: str | None = None,
    password: str | None = None,
    progress: Progress = no_progress,
) -> None:
    """Rebuild a file from shard files, or directories of them. The output appears atomically."""
    given = paths if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    places = [as_path(path) for path in given if path is not None]
    output = as_output(destination)
    _require_function(progress)
    for name, value in (("key", key), ("version", version)):
        if not isinstance(value, str | None):
            raise InvalidType(f"{name} must be text, not {type(value).__name__}")
    found = _find(ShardFiles.of(places), key, version, password)
    with sets.explained(found):
        contents = found.true_contents()
    sets.write_out(sets.decode(found), contents, found.paths, output, progress)


def _as_shards(shards: Iterable[Data | None]) -> Sequence[Data]:
    """Return them as bytes or flat views. A lost shard is empty, so that each keeps its place."""
    if type(shards) is list and set(map(type, shards)) == {bytes}:
        return shards
    if isinstance(shards, str | bytes | bytearray | memoryview) or not isinstance(shards, Iterable):
        raise InvalidType(f"shards must be a list of shards, not {type(shards).__name__}")
    return [
        shard
        if type(shard) is bytes
        else _bytes_like(b"" if shard is None else shard, "each shard")
        for shard in shards
    ]


def _decode_one_compact_set(given: Sequence[Data]) -> bytes | None:
    """Take a short cut for the usual case. Anything else returns None, and needs a search."""
    shards = tuple(map(bytes, filter(len, given)))
    if (
        len({shard[OBJECT_AT:HEADER_BYTES] for shard in shards}) != 1
        or len(shards[0]) < HEADER_BYTES
    ):
        return None
    if not (shape := compact.shape_in(header := Header.of(shards[0]))):
        return None
    intact = dict(zip(numbers_of(shards, shape.symbol_size(header.length)), shards, strict=False))
    intact.pop(INVALID, None)
    try:
        return unpacked(header, compact.decode(header, shape, intact))
    except (Unrecoverable, Damaged):
        return None  # The search explains why. It decodes again only if a shard was forged.


def _only_set(given: Sequence[Data], password: str | None) -> ShardSet:
    shard_files = ShardFiles.of_bytes(map(memoryview, given))
    if not (shard_files.versions or shard_files.unsupported):
        raise Unrecoverable(f"none of the {len(shard_files.unlabelled):,} given is an intact shard")
    try:
        found = _find(shard_files, None, None, password)
    except SeveralObjects:
        raise _several(shard_files) from None
    # Refuse if another object has more shards. The caller could not tell which one was returned.
    others = (each for each in shard_files.versions.values() if each.key != found.key)
    if any(each.shards > found.shards for each in others):
        raise _several(shard_files)
    strays = sum(each.shards for each in shard_files.versions.values()) - found.shards
    if strays and found.data_shards and found.shards < found.data_shards:
        raise Unrecoverable(
            f"the data cannot be recovered. Shards found: {found.shards}, and it takes "
            f"{found.data_shards} intact ones. {strays:,} more belong to another set: of other "
            f"data, of another k or m, or from another release."
        )
    return found


def _require_function(progress: Progress) -> None:
    if not callable(progress):
        raise InvalidType(f"progress must be a function, not {progress!r}")


def _several(shard_files: ShardFiles) -> InvalidValue:
    held = (set(found.paths) for found in shard_files.versions.values())
    names = (", ".join(str(p) for p in shard_files.parents if p in paths) for paths in held)
    groups = "; or ".join(names)
    return InvalidValue(f"these shards are of several objects. Give those of one: {groups}")


def _choose(codec: str | None, k: int, m: int) -> CodecChoice:
    """Choose the codec. The default is `cauchy`, which is faster, if it has enough symbols."""
    shards = sets.count_shards(k, m)
    if codec is None:
        codec = "cauchy" if shards <= _CAUCHY_SHARDS else "cyclone"
    if not isinstance(codec, str):
        raise InvalidType(f"a codec's name must be text, not {codec!r}")
    return CodecChoice(codec, DEFAULT_WIDTH, {})


@lru_cache(maxsize=32)
def _layout(codec: str, k: int, m: int) -> Layout:
    return Layouts.of_user().design(CodecChoice(codec, DEFAULT_WIDTH, {}), sets.slots_for(k, m), m)


def _find(
    shard_files: ShardFiles, key: str | None, version: str | None, password: str | None
) -> ShardSet:
    """Choose a set. A password in the environment is ignored, since it is probably a store's."""
    if password is not None:
        shard_files = shard_files.unlocked(key, version, password)
    found = shard_files.choose(key, version)
    if found.is_locked:
        raise Locked("these shards are encrypted. Give password=.")
    return found


def _bytes_like(data: object, name: str) -> memoryview:
    return as_bytes(data, f"{name} must be bytes-like", "Encode it first.")
