"""Threads share one open file."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest

from helpers import noise

DATA = noise(300_000)


@pytest.fixture(params=["store", "fsspec"])
def file(request, store):
    store.put("a", DATA)
    door = store if request.param == "store" else fsspec.filesystem("fountain", store=store)
    with door.open("a", "rb") as file:
        yield file


def test_each_thread_reads_where_it_has_sought(file):
    def read_into():
        buffer = bytearray(9)
        return bytes(buffer[: file.readinto(buffer)])

    reads = [lambda: file.read(9), lambda: file.read1(9), lambda: file.readline(9), read_into]
    together, found = threading.Barrier(len(reads)), {}

    def work(read, start):
        file.seek(start - 5)
        together.wait(30)
        file.seek(5, os.SEEK_CUR)
        together.wait(30)
        found[start] = file.tell(), file.peek()[:1], read()

    starts = [100, 70_000, 140_000, 290_000]
    threads = [threading.Thread(target=work, args=each) for each in zip(reads, starts, strict=True)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for start in starts:
        position, next_byte, data = found[start]
        assert (position, next_byte) == (start, DATA[start : start + 1])
        assert data and DATA.startswith(data, start)


def test_a_seek_in_one_thread_counts_for_a_read_in_the_next(file):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        file.seek(10)
        assert one.submit(file.read, 5).result() + file.read(5) == DATA[10:20]
        assert one.submit(file.seek, 0, os.SEEK_END).result() == len(DATA)
        other.submit(file.seek, 100).result()
        assert one.submit(file.tell).result() == 100
        assert (
            one.submit(file.read, 5).result() + other.submit(file.read, 5).result() == DATA[100:110]
        )
        one.submit(file.seek, 200_000).result()
        assert b"".join(file) == DATA[200_000:]
