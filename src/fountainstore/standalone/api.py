"""The Python API for cutting bytes or a file into shards and back, with no store."""

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from fountainstore.codecs.protocol import DEFAULT_WIDTH
from fountainstore.coding.ring.arithmetic import goldbach_split
from fountainstore.errors import InvalidType, InvalidValue, Locked, Unrecoverable, require_bool
from fountainstore.local.inputs import Location, as_bytes, as_output, as_path
from fountainstore.local.passwords import as_password
from fountainstore.shards.description import CodecChoice, LooseSet
from fountainstore.shards.layout import Layout, Layouts
from fountainstore.standalone import sets
from fountainstore.standalone.memory import encode_bytes
from fountainstore.standalone.one_stripe import decode_stripe
from fountainstore.standalone.search import SeveralObjects, ShardFiles
from fountainstore.standalone.shard_set import ShardSet
from fountainstore.system.files import Data
from fountainstore.system.progress import Progress, no_progress

_CAUCHY_SHARDS = min(goldbach_split(DEFAULT_WIDTH)) + 1


def to_shards(
    data: Data, k: int, m: int, *, codec: str | None = None, compress: bool = False
) -> list[bytes]:
    """Cut anything bytes-like into `k + m` shards, of which any `k` give it back.

    With more than `cauchy`'s 29 shards, this may be checked only for a sample of the subsets.

    >>> shards = to_shards(b"hello, world", 10, 4)
    >>> from_shards(shards[4:])
    b'hello, world'
    """
    view, choice = _bytes_like(data, "data"), _choose(codec, k, m)
    layout, shape = _layout(choice.name, int(k), int(m)), LooseSet(int(k), int(m))
    return encode_bytes(view, layout, shape, require_bool("compress", compress))


def from_shards(shards: Iterable[Data | None], *, password: str | None = None) -> bytes:
    """Return the original bytes. Shards that are `None`, damaged or of other sets are ignored."""
    if isinstance(shards, str | bytes | bytearray | memoryview) or not isinstance(shards, Iterable):
        raise InvalidType(f"shards must be a list of shards, not {type(shards).__name__}")
    given = [_bytes_like(b"" if shard is None else shard, "each shard") for shard in shards]
    if password is None and (data := decode_stripe(list(filter(len, given)))) is not None:
        return data
    shard_files = ShardFiles.of_bytes(given)
    if not (shard_files.versions or shard_files.unsupported):
        raise Unrecoverable(f"none of the {len(shard_files.unlabelled):,} given is a shard")
    try:
        found = _find(shard_files, None, None, password)
    except SeveralObjects:
        raise _several(shard_files) from None
    # Refuse if another object has more shards. The caller could not tell which one was returned.
    others = (each for each in shard_files.versions.values() if each.key != found.key)
    if any(each.shards > found.shards for each in others):
        raise _several(shard_files)
    return b"".join(sets.decode(found))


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
    try:
        return as_bytes(data)
    except InvalidType:
        hint = " Encode it first." if isinstance(data, str) else ""
        kind = f"an array of {data.dtype}" if hasattr(data, "dtype") else type(data).__name__
        raise InvalidType(f"{name} must be bytes-like, not {kind}.{hint}") from None
