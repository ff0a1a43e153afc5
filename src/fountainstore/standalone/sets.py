"""Encode a file into a set of loose shard files, name them, and decode the file again."""

import errno
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import BinaryIO

from fountainstore.crypto.keyring import NO_KEYRING, Keyring, Slot
from fountainstore.errors import (
    Damaged,
    FileError,
    Unrecoverable,
    Unsupported,
    naming,
    printable,
    reason,
    require_int,
)
from fountainstore.local.inputs import Input, consume, counted
from fountainstore.local.metadata import FileMetadata, Ownership
from fountainstore.local.names import clash_at
from fountainstore.local.outputs import sweep_now_and_then, writing
from fountainstore.local.passwords import refuse_to_stay_plain
from fountainstore.packs.failures import unrecoverable, unsupported
from fountainstore.shards.description import (
    Attributes,
    CodecChoice,
    Contents,
    Label,
    LooseSet,
    Run,
    choose_striping,
)
from fountainstore.shards.encrypted_contents import encrypt_contents
from fountainstore.shards.frames import FrameReader, FrameWriter, StoredBytes
from fountainstore.shards.inspection import read_labels
from fountainstore.shards.layout import Layout, Layouts
from fountainstore.shards.proof import PlacementSlot
from fountainstore.shards.stripe_reader import StripeReader
from fountainstore.shards.writer import ShardWriter, Sink, StripeCutter
from fountainstore.standalone.compact_set import CompactSet
from fountainstore.standalone.shard_set import ShardSet
from fountainstore.system.files import (
    AtomicFile,
    Data,
    LocalFile,
    make_directories,
    rename,
    sync_directory,
)
from fountainstore.system.owners import PRIVATE_FILE, Owner, private_mode
from fountainstore.system.progress import Progress
from fountainstore.system.tags import next_version

log = logging.getLogger("fountainstore")

MAX_SHARDS = 4096
_LANES = 8
_NO_SEEKING = (
    "a shard's start is written last, and this file system writes only in order. Encode elsewhere "
    "and copy the shards, or give `rclone mount` the option --vfs-cache-mode writes."
)


def shard_name(key: str, index: int, total: int) -> str:
    return f"{_stem(key)}.{index:0{max(2, len(str(total - 1)))}d}.shard"


def free_path(path: Path, may_replace: Callable[[Path], bool] = lambda _: False) -> Path:
    """Return `path`, or a variant of its name if a file that must stay already has it."""
    while os.path.lexists(path) and not may_replace(path):
        path = path.with_name(f"{path.stem}+{path.suffix}")
    return path


def older_files(directory: Path, key: str, paths: Iterable[Path]) -> set[Path]:
    """Return the files that a new set replaces, including all shards of an older, larger set."""
    older = {path for path in paths if os.path.lexists(path)}
    pattern = re.compile(rf"{re.escape(_stem(key))}\.\d+\+*\.shard")
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(directory)):
            if (path := directory / name) not in older and _is_shard_of(path, key):
                older.add(path)
    return older


def _is_shard_of(path: Path, key: str) -> bool:
    with suppress(OSError, Unsupported), closing(LocalFile(path)) as file:
        return any(label.key == key for label in read_labels(file, path.stat().st_size, NO_KEYRING))
    return False


def _stem(key: str) -> str:
    return key.replace("/", "_").replace("\0", "_").encode()[:200].decode(errors="ignore")


@dataclass(frozen=True)
class Encoded:
    """What `encode` wrote."""

    shards: tuple[Path, ...]
    size: int
    space: int
    blake3: str
    data: int
    parity: int
    proof: str


class _LooseFile(AtomicFile):
    """A shard whose trailer is copied over its header, since no manifest backs the trailer up."""

    def write(self, data: Data) -> None:
        super().write(data)
        self._last = data

    def commit(self) -> None:
        self.overwrite_start(self._last)
        super().commit()


def loose_sinks(
    runs: Sequence[Run], paths: Sequence[Path], sibling: Path | None = None
) -> list[Sink]:
    """Return a sink for each path. Files are private, or get the owner and mode of `sibling`."""
    mode, owner = PRIVATE_FILE, None
    if sibling:
        mode, owner = private_mode(sibling.stat()), Owner.of(sibling)

    def creator(path: Path) -> Callable[[int], AtomicFile]:
        return lambda part: _LooseFile(path, mode, owner)

    pairs = enumerate(zip(runs, paths, strict=True))
    return [Sink(run, creator(path), lane=i % _LANES) for i, (run, path) in pairs]


def require_written(sinks: Sequence[Sink], paths: Sequence[Path]) -> None:
    for sink, path in zip(sinks, paths, strict=True):
        if sink.error:
            why = _NO_SEEKING if sink.error.errno == errno.ESPIPE else reason(sink.error)
            raise FileError(f"{printable(str(path))} cannot be written: {why}")


def count_shards(data: int, parity: int) -> int:
    data = require_int("the number of data shards", data, 1, MAX_SHARDS)
    shards = data + require_int("the number of parity shards", parity, 0, MAX_SHARDS - 1)
    return require_int("the number of all shards", shards, 1, MAX_SHARDS)


def slots_for(data: int, parity: int) -> list[PlacementSlot]:
    return [PlacementSlot(domain) for domain in range(count_shards(data, parity))]


def encode(
    source: Input,
    name: str,
    directory: Path,
    shape: LooseSet,
    choice: CodecChoice,
    progress: Progress,
    replace: bool = False,
    password: bytes | None = None,
    compress: bool = True,
) -> Encoded:
    """Write `data + parity` shard files, of which any `data` give the source back."""
    slots = slots_for(shape.data, shape.parity)
    key = os.fsencode(name).decode(errors="replace")
    paths = [directory / shard_name(key, i, len(slots)) for i in range(len(slots))]
    older = older_files(directory, key, paths)
    if clash := clash_at(paths[0]):
        raise FileError(f"{printable(str(paths[0]))} cannot be written: {clash}")
    if older and not replace:
        way_out = "Give --force to overwrite it, or from Python overwrite=True."
        raise FileError(f"{printable(str(min(older)))} exists. {way_out}")
    # Write under free names first, so that the older set stays complete until the new one is.
    interim = [free_path(path) for path in paths]
    keyring = Keyring.new() if password else NO_KEYRING
    if not password:
        refuse_to_stay_plain("the shards")
    slot = Slot.new(keyring, password) if password else None

    def write_set(
        pieces: Iterator[Data], attributes: Attributes, _: object
    ) -> tuple[Layout, Contents]:
        layout = Layouts.of_user().design(choice, slots, shape.parity)
        with naming(f"{printable(str(directory))} cannot be made"):
            make_directories(directory)
        sweep_now_and_then(directory)
        sinks = loose_sinks([run for [run] in layout.runs], interim)
        striping = choose_striping(key, layout.coding, attributes, None, bool(keyring))
        label = Label(key, next_version(), striping, sinks[0].run, loose=shape, slot=slot)
        shards = ShardWriter(
            label, sinks, keyring, on_failure=lambda: require_written(sinks, paths)
        )
        stripes = StripeCutter(shards)
        frames = FrameWriter(stripes.write, compress)
        try:
            for piece in pieces:
                frames.write(piece)
            contents = frames.finish(attributes)
            stripes.finish(encrypt_contents(contents, label.version, keyring))
        except BaseException:
            shards.abort()
            for path in interim:
                with suppress(OSError):
                    path.unlink()
            raise
        return layout, contents

    layout, contents = consume(source, progress, write_set)
    with naming(f"the older shards in {printable(str(directory))} cannot be replaced"):
        for written, path in zip(interim, paths, strict=True):
            if written != path:
                rename(written, path)
        for path in older.difference(paths):
            path.unlink(missing_ok=True)
        sync_directory(directory)
    space = sum(path.stat().st_size for path in paths)
    size, digest, proof = contents.size, contents.blake3, str(layout.proof)
    return Encoded(tuple(paths), size, space, digest, shape.data, shape.parity, proof)


def decode(found: ShardSet) -> Iterator[Data]:
    """Yield the object, or a pack's table, and warn of the damage met on the way."""
    with explained(found):
        if isinstance(found, CompactSet):
            yield found.data
            return
        contents = found.true_contents()
        yield from FrameReader(contents, stored_bytes_of(found)).read(0, contents.size)


def stored_bytes_of(found: ShardSet) -> StoredBytes:
    """Return a reader of a blob's stored bytes, which warns of the damage that it meets."""
    open_reader, warned = cache(found.reader), set[tuple[str, str]]()

    def stored_bytes(start: int, end: int) -> Iterator[Data]:
        with explained(found):
            if end > found.require_contents().stored_size:
                raise Unrecoverable("its recorded sizes contradict each other")
            if not found.striping:
                assert found.manifest
                yield found.manifest.inline[start:end]
                return
            reader = open_reader()
            try:
                for piece in reader.stored_bytes(start, end):
                    warn(reader)
                    yield piece
            finally:
                warn(reader)

    def warn(reader: StripeReader) -> None:
        faults = ((s.where, fault) for s in reader.sources for fault in list(s.faults.values()))
        for where, fault in (each for each in faults if each not in warned):
            log.warning("%s is damaged: %s", printable(where), fault)
            warned.add((where, fault))

    return stored_bytes


def write_out(
    pieces: Iterator[Data],
    contents: Contents,
    shards: Iterable[Path],
    out: Path | BinaryIO,
    progress: Progress,
) -> None:
    if isinstance(out, Path) and os.path.realpath(out) in map(os.path.realpath, shards):
        raise FileError(f"{printable(str(out))} is one of the shards. Choose another output.")
    # Shards record no owner. As with gzip, the file is that of whoever decodes it.
    ours = FileMetadata(
        owner=Ownership(os.geteuid(), os.getegid()) if contents.attributes else None
    )
    with writing(out, contents.attributes, ours) as write:
        for piece in counted(pieces, progress):
            write(piece)


@contextmanager
def explained(found: ShardSet) -> Iterator[None]:
    """Add the object's name, and how many shards it takes, to a failure."""
    try:
        yield
    except Unsupported as error:
        if error.why:  # An inner block has explained it.
            raise
        raise unsupported(found.key, str(error)) from None
    except (Unrecoverable, Damaged) as error:
        if error.why:
            raise
        needed = f", and it takes {found.data_shards} intact ones" if found.data_shards else ""
        advice = f"Shards found: {found.shards}{needed}. Add more and try again."
        why = f"{str(error).rstrip('.')}. {advice}"
        raise unrecoverable(found.key, why) from None
