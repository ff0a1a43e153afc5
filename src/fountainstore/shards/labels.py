"""Read what a shard file says of itself."""

from collections.abc import Iterator
from contextlib import contextmanager

from fountainstore.crypto.keyring import Keyring
from fountainstore.errors import Damaged, raise_if_exhausted
from fountainstore.shards.description import MAX_LABEL_BYTES, Label
from fountainstore.shards.records import MAGIC, unseal_at
from fountainstore.system.files import Readable


def read_labels(file: Readable, size: int, keyring: Keyring) -> list[Label]:
    """Return whichever of a file's header and trailer are sound.

    The object may itself hold shard files, so a label counts only in exactly its place.
    """
    labels: list[Label] = []
    with _passing_over_damage():
        if header := unseal_at(Label, head := bytes(file.read(0, MAX_LABEL_BYTES)), 0, keyring):
            labels.append(header)
    with _passing_over_damage():
        tail = bytes(file.read(max(0, size - MAX_LABEL_BYTES), MAX_LABEL_BYTES))
        start = max(0, tail.rfind(MAGIC))
        is_copy = labels and tail[start:] == head[: labels[0].striping.label_size]
        trailer = labels[0] if is_copy else unseal_at(Label, tail, start, keyring)
        if trailer and start + trailer.striping.label_size == len(tail):
            labels.append(trailer)
    return labels


@contextmanager
def _passing_over_damage() -> Iterator[None]:
    try:
        yield
    except (OSError, Damaged) as error:
        raise_if_exhausted(error)
