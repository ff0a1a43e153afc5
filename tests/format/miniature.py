"""Have the writer make of a few kilobytes what it would make of gigabytes."""

from contextlib import contextmanager
from functools import cache

import pytest

from fountainstore.objects import chunking, ingest, lists
from helpers import noise, text


@contextmanager
def small_chunks():
    """Chunks are of about 512 bytes, lists nest early, and a large object fills many packs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunking, "LEAST_BYTES", 384)
        patch.setattr(chunking, "MOST_BYTES", 1024)
        patch.setattr(chunking, "_cutter_for", cache(chunking._cutter_for.__wrapped__))
        patch.setattr(lists, "ENTRY_BYTES", 200)
        patch.setattr(lists, "PIECE_BYTES", 200)
        patch.setattr(ingest, "WHOLE_BYTES", 1024)
        patch.setattr(ingest, "PIECE_BYTES", 16_000)
        patch.setattr(ingest, "OWN_PACK_BYTES", 25_000)
        patch.setattr(ingest, "SHARED_BYTES", 50_000)
        patch.setattr("fountainstore.shards.layout.STRIPE_SYMBOLS", 8)
        yield


def mixture(rounds, seed=0):
    """Noise, zeros and text in turn. Each round is 6,000 bytes, and makes several extents."""
    return b"".join(
        noise(1800, f"{seed} {n}") + bytes(2400) + text(1800, f"{seed} {n} text")
        for n in range(rounds)
    )


def edited(data, at=None):
    at = len(data) // 2 if at is None else at
    return data[:at] + b"an edit" + data[at:]
