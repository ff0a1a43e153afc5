"""Large shards bypass the page cache, and hold the same bytes as if they did not."""

import errno
import fcntl
import os
import random
from collections import deque

import pytest

from fountainstore.system import files
from fountainstore.system.buffers import empty_spans
from fountainstore.system.files import AtomicFile, aborting
from fountainstore.system.filesystems import gains_by_direct_writes
from helpers import MIB, noise

DATA = noise(2 * MIB)
LARGE = [MIB + 77] * 6


@pytest.fixture(autouse=True)
def direct(tmp_path, monkeypatch):
    """The sizes of the writes that were made with O_DIRECT."""
    if not gains_by_direct_writes(str(tmp_path)):
        pytest.skip("direct writes are made only on ext4 and XFS")
    sizes, pwritev = [], os.pwritev

    def counting(descriptor, pieces, offset):
        assert fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DIRECT
        sizes.append(pwritev(descriptor, pieces, offset))
        return sizes[-1]

    monkeypatch.setattr(os, "pwritev", counting)
    return sizes


def write_and_check(path, sizes, misaligned=()):
    with aborting(file := AtomicFile(path)):
        for number, size in enumerate(sizes):
            array, [span] = empty_spans([size], [sum(sizes[:number]) + (number in misaligned)])
            array.data[span] = DATA[number : number + size]
            file.write(array.data[span])
        file.commit()
    assert path.read_bytes() == b"".join(DATA[n : n + size] for n, size in enumerate(sizes))


@pytest.mark.parametrize("keeps_it_open", [True, False])
def test_direct_and_ordinary_writes_mix_in_any_order(tmp_path, monkeypatch, direct, keeps_it_open):
    if not keeps_it_open:
        monkeypatch.setattr(files, "_spare_descriptors", deque(maxlen=0))
    chance, sizes = random.Random(0), [0, 1, 4096, 70_000, MIB // 2, 700_001, MIB - 1, MIB + 1]
    for _ in range(5):
        write_and_check(tmp_path / "a", chance.choices(sizes, k=16), chance.sample(range(16), 3))
    assert len(direct) > 3


def test_after_a_refusal_the_file_is_written_in_the_ordinary_way(tmp_path, monkeypatch):
    refused = []

    def refuse(*arguments):
        refused.append(arguments)
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "pwritev", refuse)
    write_and_check(tmp_path / "a", LARGE)
    assert len(refused) == 1


def test_a_direct_write_that_is_cut_short_loses_nothing(tmp_path, monkeypatch, direct):
    pwritev = os.pwritev
    monkeypatch.setattr(os, "pwritev", lambda fd, two, at: pwritev(fd, [two[0], two[1][:8192]], at))
    write_and_check(tmp_path / "a", LARGE)
    assert len(direct) == 1


def test_a_direct_write_that_fails_is_never_committed(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "the disk failed")

    monkeypatch.setattr(os, "pwritev", fail)
    with pytest.raises(OSError, match="the disk failed"):
        write_and_check(tmp_path / "a", LARGE)
    assert not list(tmp_path.glob("a*"))


@pytest.mark.formats("plain", "encrypted")
def test_a_large_object_bypasses_the_cache_and_a_small_one_does_not(store, direct):
    store.put("small", noise(6 * MIB, "small"))
    assert not direct
    store.put("large", data := noise(32 * MIB))
    assert sum(direct) > 24 * MIB
    assert store.get("large") == data and store.scrub().healthy
