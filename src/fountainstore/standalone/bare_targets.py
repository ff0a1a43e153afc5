"""Find an object without a store directory, among the files of its targets or loose shards."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from fountainstore.backends.directory import Directory
from fountainstore.backends.protocol import INDEX, MARKER
from fountainstore.cluster.handles import TargetHandle
from fountainstore.cluster.lock_copies import LOCK_COPY
from fountainstore.cluster.settings import DEFAULT_TIMEOUT, Marker
from fountainstore.cluster.unlocking import locks_in, open_only_store
from fountainstore.crypto.keyring import Keyring
from fountainstore.errors import (
    Damaged,
    FountainstoreError,
    InvalidValue,
    Locked,
    ObjectNotFound,
    Unavailable,
    Unrecoverable,
    Unsupported,
    printable,
)
from fountainstore.index.cache import Cache
from fountainstore.index.entry import CONTINUED, METADATA_UPDATE, SYNC_RECORD, UPLOAD_EVENT, Entry
from fountainstore.index.listing import segment_path
from fountainstore.index.segment import CorruptRange, Segment, aborted_packs, floor_of
from fountainstore.local.passwords import refuse_a_password
from fountainstore.objects.extents import ExtentReader
from fountainstore.objects.tables import table_of
from fountainstore.packs.names import folder_of, pack_folder, version_in_name
from fountainstore.shards.description import Contents
from fountainstore.shards.records import MAX_RECORD_BYTES, unseal
from fountainstore.standalone import sets
from fountainstore.standalone.search import ShardFiles
from fountainstore.standalone.shard_set import ShardSet
from fountainstore.system.files import Data
from fountainstore.system.tags import VERSION

_MOST_OPEN = 16  # Blobs. Each keeps a few stripes.

log = logging.getLogger("fountainstore")


class Decodable(NamedTuple):
    """One version of an object, and the files that it is read from."""

    key: str
    version: str
    contents: Contents
    shards: list[Path]
    pieces: Iterator[Data]


def find_among(
    places: Iterable[Path], key: str | None, version: str | None, allow_stale: bool = False
) -> Decodable:
    """Find a version, by default the current one. Raise if a newer one may exist elsewhere."""
    shard_files = ShardFiles.of(places)
    if locks_in(markers := _markers(shard_files.unlabelled)):
        try:
            sealed = markers + _lock_copies(shard_files.unlabelled)
            shard_files = shard_files.under(open_only_store(sealed, "the store in these files"))
        except Locked:
            if not shard_files.has_locked_sets:  # With such sets, the marker may be unrelated.
                raise
    doubts: list[FountainstoreError] = []
    found = _find(shard_files, markers, key, version, doubts)
    if version:
        return found
    for doubt in doubts:
        if not allow_stale:
            way_out = f"To get the version that is in these files: --version {found.version}"
            raise type(doubt)(f"{doubt} {way_out}")
        log.warning("%s", doubt)
    return found


def _find(
    shard_files: ShardFiles,
    markers: list[bytes],
    key: str | None,
    version: str | None,
    doubts: list[FountainstoreError],
) -> Decodable:
    """Find the version through the index, or through the packs' own tables if it is missing.

    Adds to `doubts` each reason why the version that is found may not be the current one.
    """
    packs = {name for name, found in shard_files.versions.items() if found.key == pack_folder(name)}
    segments, doubtful = _segments(shard_files.unlabelled, shard_files.keyring)
    if shard_files.has_locked_sets or not (packs or segments or shard_files.keyring):
        blob = shard_files.unlocked(key, version, None).choose(key, version)
        if _has_a_later_tombstone(shard_files, blob):
            doubts.append(ObjectNotFound(f"{printable(blob.key)} was deleted."))
        if not blob.data_shards:
            doubts += _too_few_targets(markers, shard_files.keyring)
        return _whole_blob(blob)
    if not shard_files.keyring:
        _require_plain(shard_files)
    corruptions: list[CorruptRange] = []
    entries, late = _scan(segments, key, corruptions), _scan(doubtful, key, [])
    newest = {entry.key: entry for entry in sorted(entries, key=lambda entry: entry.order)}
    unreadable: list[str] = []
    if corruptions or version or all(entry.is_deleted for entry in newest.values()):
        entries += _matching(_in_blobs(shard_files, packs, unreadable), key)
        if version:
            entries += late
    elif key is None:
        entries = [entry for entry in entries if not newest[entry.key].is_deleted]
    if unreadable and not entries:
        raise Unrecoverable(
            f"{printable(key or 'the object')} cannot be recovered: no entry names it, and some "
            f"packs cannot be read from these files. Give more of the store's targets."
        )
    entry = _choose([e for e in entries if not e.is_deleted], version)
    name, stale = printable(entry.key), "so this may not be the newest version."
    if corruptions:
        doubts.append(Unavailable(f"a part of the index cannot be read, {stale}"))
    elif segments and entry.key not in newest:
        doubts.append(ObjectNotFound(f"{name} is not in the index, so it may have been deleted."))
    elif not segments and markers:
        doubts.append(Unavailable(f"the index is missing on these targets, {stale}"))
    elif not (segments or version):  # With no marker, the user picked single shard files.
        log.warning("The index is not in these files, %s", stale)
    if entry.key in newest and newest[entry.key].position > entry.position:
        doubts.append(ObjectNotFound(f"{name} was deleted."))
    for other in (e for e in late if e.key == entry.key and e.position > entry.position):
        later = f"a later version of {name}, or its deletion: {other.version}."
        doubts.append(Unavailable(f"some of these targets name {later}"))
    doubts += _too_few_targets(markers, shard_files.keyring)
    return _member(shard_files, entry)


def _too_few_targets(markers: list[bytes], keyring: Keyring) -> Iterator[Unavailable]:
    """Yield an error if the targets that are not among the files may hold a later write."""
    found: list[Marker] = []
    for data in markers:
        with suppress(Damaged, Unsupported):
            found.append(unseal(Marker, data, keyring))
    if found:
        settings = max((marker.settings for marker in found), key=lambda each: each.generation)
        given = {marker.target for marker in found}
        absent = {each.failure_domain for each in settings.targets if each.id not in given}
        if len(absent) > settings.parity:
            yield Unavailable(
                f"only {len(given)} of the store's {len(settings.targets)} targets are among these "
                f"files. The others may hold a newer version or a deletion."
            )


def _has_a_later_tombstone(shard_files: ShardFiles, blob: ShardSet) -> bool:
    """Return True if the key's folder has a later format 1 deletion, which is an empty file."""
    folder = "/" + folder_of(blob.key).rstrip("/")
    tombstones = (path for path in shard_files.unlabelled if path.suffix == ".deleted")
    return any(
        path.stem > blob.version and str(path.absolute().parent).endswith(folder)
        for path in tombstones
    )


def _markers(paths: list[Path]) -> list[bytes]:
    return _read_records(path for path in paths if path.name == MARKER)


def _lock_copies(paths: list[Path]) -> list[bytes]:
    return _read_records(path for path in paths if LOCK_COPY.fullmatch(INDEX + path.name))


def _read_records(paths: Iterable[Path]) -> list[bytes]:
    records = []
    for path in paths:
        with suppress(OSError), path.open("rb") as file:
            records.append(file.read(MAX_RECORD_BYTES))
    return records


def _require_plain(shard_files: ShardFiles) -> None:
    if any(found.striping and found.striping.encrypted for found in shard_files.versions.values()):
        raise InvalidValue(f"these files are encrypted. Give the {MARKER} of a target too.")
    refuse_a_password("these files are", None)


def _whole_blob(found: ShardSet) -> Decodable:
    with sets.explained(found):
        contents = found.true_contents()
    return Decodable(found.key, found.version, contents, found.paths, sets.decode(found))


def _member(shard_files: ShardFiles, entry: Entry) -> Decodable:
    blobs = {name: _blob_of(shard_files, entry, name) for name in entry.data_folders}
    paths = [path for found in blobs.values() for path in found.paths]
    open_blob = lru_cache(_MOST_OPEN)(lambda name: sets.stored_bytes_of(blobs[name]))
    pieces = ExtentReader(entry, open_blob).read(0, entry.size)
    return Decodable(entry.key, entry.version, entry.contents, paths, pieces)


def _blob_of(shard_files: ShardFiles, entry: Entry, name: str) -> ShardSet:
    if not (found := shard_files.versions.get(version_in_name(name) or "")):
        raise Unrecoverable(
            f"{printable(entry.key)} cannot be recovered: none of these files is one of its shards."
        )
    return replace(shard_files.complete(found), key=entry.key)


def _segments(paths: list[Path], keyring: Keyring) -> tuple[list[Segment], list[Segment]]:
    """Return the segments that count, and the doubtful ones, which may have been replayed.

    A segment below the floor was either replayed by a target or written late. A late write is on
    every target that has the floor.
    """
    copies: dict[str, dict[TargetHandle, int]] = {}
    for path in map(Path.absolute, paths):
        if VERSION.fullmatch(path.stem) and str(path).endswith(f"/{segment_path(path.stem)}"):
            handle = TargetHandle(Directory(str(path.parent.parent)))
            copies.setdefault(path.stem, {})[handle] = path.stat().st_size
    cache = Cache()
    cache.failures = None
    segments = [
        Segment(name, sizes, DEFAULT_TIMEOUT, cache, keyring) for name, sizes in copies.items()
    ]
    for segment in segments:
        segment.load()
    aborted, floor = aborted_packs(segments), floor_of(segments)
    holders = {name: {each.target.location for each in sizes} for name, sizes in copies.items()}
    floors = (holders[s.name] for s in segments if s.is_readable and s.trailer.floor == floor)
    floor_holders = set[str]().union(*floors)
    live = [s for s in segments if not s.is_readable or aborted.isdisjoint(s.trailer.packs)]
    doubtful = [s for s in live if s.name < floor and not floor_holders <= holders[s.name]]
    return [s for s in live if s not in doubtful], doubtful


def _scan(segments: list[Segment], key: str | None, corruptions: list[CorruptRange]) -> list[Entry]:
    return _matching((e for s in segments for e in s.scan(key or "", key or "", corruptions)), key)


def _in_blobs(shard_files: ShardFiles, packs: set[str], unreadable: list[str]) -> Iterator[Entry]:
    for found in shard_files.versions.values():
        try:
            contents = found.true_contents()
            if found.version in packs:
                yield from table_of(contents, sets.decode(shard_files.complete(found)))
            else:
                yield Entry.of_format_1(found.key, found.version, contents)
        except (Unrecoverable, Unsupported, Damaged):
            unreadable.append(found.version)


def _matching(entries: Iterable[Entry], key: str | None) -> list[Entry]:
    skipped = METADATA_UPDATE, UPLOAD_EVENT, CONTINUED, SYNC_RECORD
    return [entry for entry in entries if key in (None, entry.key) and entry.kind not in skipped]


def _choose(entries: list[Entry], version: str | None) -> Entry:
    if not (wanted := [entry for entry in entries if entry.version.startswith(version or "")]):
        raise InvalidValue("no object in these files matches. Give more of the store's targets.")
    if len(keys := {entry.key for entry in wanted}) > 1:
        names = ", ".join(map(printable, sorted(keys)[:10]))
        raise InvalidValue(f"these files hold several objects: {names}. Choose one with --key.")
    return max(wanted, key=lambda entry: entry.order)
