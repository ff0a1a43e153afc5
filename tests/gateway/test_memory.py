"""What one transfer holds in memory while many others run."""

import tracemalloc
from contextlib import ExitStack, closing
from statistics import median

import pytest

from fountainstore.gateway.buckets import Buckets
from fountainstore.gateway.context import SMALL_BYTES
from fountainstore.objects import packing
from fountainstore.objects.chunking import Chunk
from fountainstore.objects.ingest import EntryWriter
from fountainstore.objects.lists import Place
from fountainstore.system import buffers
from helpers import MIB, noise, text
from index.uploading import Upload


@pytest.fixture
def crowded(store):
    """One process's half of 64 clients."""
    with ExitStack() as streams:
        for _ in range(32):
            streams.enter_context(buffers.one_of_many())
        yield Buckets(store._indexed("the gateway"))


def held_between(steps):
    """Return the usual memory in use after a step, without the pool that all streams share."""
    buffers._idle.clear()
    tracemalloc.start()
    try:
        used = tracemalloc.get_traced_memory
        return median(used()[0] - sum(each.size for each in buffers._idle.copy()) for _ in steps)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("make", [noise, text])
def test_a_download_holds_a_few_stripes_however_many_packs_it_reads(store, crowded, make):
    Upload(store, "a", *(make(3 * MIB, seed) for seed in range(14))).complete()
    store.get("a", 0, 4 * MIB)
    with closing(crowded.objects.reader_for(crowded.objects.locate("a"))) as reader:
        reader.hold_open()
        assert held_between(reader.read(0, 42 * MIB)) < 6 * MIB


@pytest.mark.parametrize("make", [noise, text])
def test_an_upload_holds_a_few_stripes(store, crowded, make):
    store.put("first", make(5 * MIB, 99))
    writer, data = EntryWriter("a", crowded.committer.pack_source(), SMALL_BYTES), make(24 * MIB)
    steps = (writer.write(data[start : start + MIB]) for start in range(0, len(data), MIB))
    assert held_between(steps) < 6 * MIB
    writer.abort()


def test_a_long_upload_remembers_few_of_its_chunks(store, crowded):
    source = crowded.committer.pack_source()
    finder = packing.Finder(source.cluster, source.view_for("a"), source.new_pin(), ())

    def batches():
        for first in range(0, 60_000, 1000):
            for number in range(first, first + 1000):
                finder.note(id := number.to_bytes(32), place := Place("pack", number, 1, 1))
            assert finder.find([id], [Chunk(id, 1, b"x")]) == [place]
            yield

    assert held_between(batches()) < 2 * MIB
