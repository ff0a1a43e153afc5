"""Read every byte of an object's shards, and note on each source what is wrong with it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile

import numpy as np

from fountainstore.crypto.keyring import Keyring
from fountainstore.errors import Damaged, Unrecoverable
from fountainstore.shards.description import Label
from fountainstore.shards.reader import StripeReader
from fountainstore.shards.records import is_padded, unseal_at
from fountainstore.shards.source import Source
from fountainstore.shards.stripes import Batch, Geometry
from fountainstore.system.threads import DEPTH, map_ahead


def inspect_symbols(
    reader: StripeReader, deep: bool, on_bytes: Callable[[int], None] = lambda _: None
) -> Unrecoverable | None:
    """Check every symbol, and with `deep` encode it again. Return why the object is lost, if so."""
    geometry, lost = reader.geometry, None
    deep |= bool(geometry.keyring)  # Nothing less shows a target that lies.
    batches = geometry.batches(range(geometry.stripes), reader.batch_stripes)
    # The first loss ends it. Otherwise a size that no file bears out could keep us here for ever.
    wanted = takewhile(lambda _: not lost, batches)
    decodable: dict[bytes, bool] = {}
    for size, loss in map_ahead(partial(_inspect_batch, reader, deep, decodable), wanted, DEPTH):
        on_bytes(size)
        lost = lost or loss
    return lost


def _inspect_batch(
    reader: StripeReader, deep: bool, decodable: dict[bytes, bool], batch: Batch
) -> tuple[int, Unrecoverable | None]:
    geometry = reader.geometry
    fetched = reader.fetch_all(batch, reader.sources)
    size = sum(each.records.size for each in fetched)
    if not deep and all(each.good.all() for each in fetched):
        ids = np.array(sorted(i for each in fetched for i in each.run.ids), np.int64)
        if ids.tobytes() not in decodable:
            decodable[ids.tobytes()] = geometry.striping.coding.load().can_decode(ids)
        if decodable[ids.tobytes()]:
            return size, None
    try:
        reader.require(reader.rebuild(batch, fetched, deep))
    except Unrecoverable as loss:
        return size, loss
    return size, None


def inspect_labels(source: Source, geometry: Geometry, part: int, labels: Sequence[Label]) -> None:
    """Compare a file's header and trailer with what they should be.

    A label of a later format is no fault: it raises `Unsupported`.
    """
    size = geometry.striping.label_size
    offsets = 0, geometry.file_size(source.run, part) - size
    for name, offset, label in zip(("header", "trailer"), offsets, labels, strict=True):
        found = source.read(part, offset, size, size)
        if found is not None and not (
            _says(bytes(found), label, geometry.keyring) and len(found) == size
        ):
            source.faults.setdefault(part, f"damaged {name}")


def _says(data: bytes, label: Label, keyring: Keyring) -> bool:
    """Compare fields, not bytes: another writer may spell its JSON otherwise, or add to it."""
    with suppress(Damaged):
        return unseal_at(Label, data, 0, keyring) == label and is_padded(data, keyring)
    return False
