"""Threads share one open file."""

import io
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue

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


@pytest.fixture
def elsewhere():
    """Run calls one by one in a second thread, which is no pool's."""
    calls, results = SimpleQueue(), SimpleQueue()

    def serve():
        for call in iter(calls.get, None):
            results.put(call())

    def run(*call):
        calls.put(partial(*call))
        return results.get(timeout=30)

    threading.Thread(target=serve).start()
    yield run
    calls.put(None)


def test_a_thread_reads_on_from_its_own_seek(file, elsewhere):
    file.seek(10)
    assert file.read(1) == DATA[10:11]
    elsewhere(file.seek, 200_000)
    assert file.read(5) == DATA[11:16]
    assert elsewhere(file.read, 5) == DATA[200_000:200_005]
    assert (file.tell(), file.read(5)) == (16, DATA[16:21])
    assert elsewhere(file.read, 5) == DATA[200_005:200_010]


def test_two_threads_may_seek_for_each_other_again_and_again(file, elsewhere):
    for start in (500, 100_000, 7):
        file.seek(start)
        assert elsewhere(file.read, 5) == DATA[start : start + 5]
    for start in (900, 3):
        elsewhere(file.seek, start)
        assert file.read(5) == DATA[start : start + 5]


def test_the_seek_of_a_thread_that_has_ended_holds_for_the_others(file):
    file.seek(10)
    file.read(5)
    (thread := threading.Thread(target=file.seek, args=[900])).start()
    thread.join()
    assert file.read(5) == DATA[900:905]


def test_one_thread_sees_an_ordinary_file(file):
    def steps(file):
        found = [file.read(3), file.seek(-2, os.SEEK_CUR), file.readlines(1), next(iter(file))]
        found += [file.seek(-70_000, os.SEEK_END), file.read(), file.tell(), file.seek(0)]
        for line in file:
            found += [line, file.seek(5000, os.SEEK_CUR)]
        file.close()
        for call in (file.read, file.seek):
            with pytest.raises(ValueError, match="closed"):
                call(1)
        return found

    assert steps(file) == steps(io.BytesIO(DATA))


def test_tasks_read_a_header_and_a_body_side_by_side(file):
    def record(start):
        file.seek(start)
        header = file.read(4)
        time.sleep(0.001)
        return header + file.read(20)

    starts = range(0, 290_000, 7001)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(record, starts)) == [DATA[each : each + 24] for each in starts]
