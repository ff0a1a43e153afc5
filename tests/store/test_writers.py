"""A writer stores its object if its program succeeds, however it is wrapped, and only then."""

import asyncio
import bz2
import gc
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from fountainstore import FileError
from helpers import keys, make_store

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

TABLE = pa.table({"n": range(10)})


class Midway(Exception):
    pass


def write_bytes(file):
    file.write(b"rows")


def write_text(file):
    file.write("rows")


# How to wrap a file, and how to write to the wrapper.
WRAPPERS = {
    "none": (lambda file: file, write_bytes),
    "text": (io.TextIOWrapper, write_text),
    "buffer": (io.BufferedWriter, write_bytes),
    "text on a buffer": (lambda file: io.TextIOWrapper(io.BufferedWriter(file)), write_text),
    "gzip": (lambda file: gzip.open(file, "wb"), write_bytes),  # noqa: SIM115
    "gzip text": (lambda file: gzip.open(file, "wt"), write_text),  # noqa: SIM115
    "bz2 text": (lambda file: bz2.open(file, "wt"), write_text),  # noqa: SIM115
    "xz": (lambda file: lzma.open(file, "wb", preset=0), write_bytes),  # noqa: SIM115
    "zstd": (lambda file: zstandard.ZstdCompressor().stream_writer(file), write_bytes),
    "zip": (lambda file: zipfile.ZipFile(file, "w"), lambda zip: zip.writestr("a", "rows")),
    "tar": (
        lambda file: tarfile.open(fileobj=file, mode="w|gz"),  # noqa: SIM115
        lambda tar: tar.addfile(tarfile.TarInfo("a")),
    ),
    "arrow": (pa.output_stream, write_bytes),
    "arrow buffer": (lambda file: pa.output_stream(file, buffer_size=99), write_bytes),
    "arrow gzip": (lambda file: pa.output_stream(file, compression="gzip"), write_bytes),
    "parquet": (lambda file: pq.ParquetWriter(file, TABLE.schema), lambda to: to.write(TABLE)),
}


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 2, 1, codec="cauchy")


@pytest.fixture(params=["store", "fsspec"])
def opening(request, store):
    door = store if request.param == "store" else fsspec.filesystem("fountain", store=store)
    return lambda key: door.open(key, "wb")


def fails_in_a_block(opening, wrap, write):
    with wrap(opening()) as wrapper:
        write(wrapper)
        raise Midway


def is_interrupted_in_a_block(opening, wrap, write):
    with closing(opening()) as file, wrap(file) as wrapper:
        write(wrapper)
        raise KeyboardInterrupt


def closes_in_a_finally(opening, wrap, write):
    wrapper = wrap(file := opening())
    try:
        write(wrapper)
        raise Midway
    finally:
        wrapper.close()
        file.close()


def never_closes(opening, wrap, write):
    wrapper = wrap(opening())
    write(wrapper)
    raise Midway


def leaves_a_cycle(opening, wrap, write):
    cycle = [wrap(opening())]
    cycle.append(cycle)
    write(cycle[0])
    raise Midway


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "program",
    [
        fails_in_a_block,
        is_interrupted_in_a_block,
        closes_in_a_finally,
        never_closes,
        leaves_a_cycle,
    ],
)
def test_a_program_that_fails_stores_nothing(store, opening, program):
    for name, wrapper in WRAPPERS.items():
        expected = (Midway, FileError) if program is closes_in_a_finally else Midway
        with suppress(expected, KeyboardInterrupt):
            program(partial(opening, name), *wrapper)
    gc.collect()
    assert keys(store) == []


def write_each(opening, prefix):
    for name, (wrap, write) in WRAPPERS.items():
        with wrap(opening(f"{prefix}/{name}")) as wrapper:
            write(wrapper)
            with suppress(KeyError):
                raise KeyError
        del wrapper


def test_a_program_that_succeeds_stores_also_while_it_handles_an_error(store, opening):
    write_each(opening, "plain")
    try:
        raise Midway
    except Midway:
        write_each(opening, "handler")
    with suppress(Midway), ExitStack() as cleanup:
        cleanup.callback(write_each, opening, "cleanup")
        raise Midway
    gc.collect()
    places = "cleanup", "handler", "plain"
    assert keys(store) == [f"{place}/{name}" for place in places for name in sorted(WRAPPERS)]
    assert gzip.decompress(store.get("handler/gzip text")) == store.get("cleanup/text") == b"rows"


def test_a_buffer_that_is_flushed_after_the_error_does_not_pass_for_a_new_file(store, opening):
    text = io.TextIOWrapper(opening("a"))
    with pytest.raises(FileError, match="not stored"):
        try:
            text.write("half")
            raise Midway
        finally:
            text.flush()
            text.close()
    assert keys(store) == []


def test_a_block_that_goes_on_after_its_wrapper_failed_is_told(store, opening):
    with (
        pytest.raises(FileError, match="not stored"),
        opening("a") as file,
        suppress(Midway),
        io.TextIOWrapper(file),
    ):
        raise Midway
    assert keys(store) == []


def test_a_collected_wrapper_leaves_the_file_to_its_owner(store, opening):
    with opening("a") as file:
        io.TextIOWrapper(file).write("one ")
        file.write(b"two")
    assert store.get("a") == b"one two"


def test_a_finalizer_may_write_a_file_of_its_own(store, opening):
    class Journal:
        def __del__(self):
            with io.TextIOWrapper(opening("a")) as text:
                text.write("last words")

    Journal()
    assert store.get("a") == b"last words"


@pytest.mark.parametrize("url", ["fountain://a", "simplecache::fountain://a"])
@pytest.mark.parametrize("options", [{"mode": "wb"}, {"mode": "wt", "compression": "gzip"}])
def test_fsspec_open_stores_only_a_block_that_ends_well(store, url, options):
    options |= {"fountain": {"store": store}}
    write = write_bytes if options["mode"] == "wb" else write_text
    with pytest.raises(Midway), fsspec.open(url, **options) as file:
        write(file)
        raise Midway
    assert keys(store) == []
    with suppress(Midway), ExitStack() as cleanup:

        @cleanup.callback
        def report():
            with fsspec.open(url, **options) as file:
                write(file)

        raise Midway
    assert keys(store) == ["a"]


@pytest.mark.parametrize("key", ["a.csv", "a.csv.gz", "a.csv.zip"])
def test_half_a_csv_from_pandas_is_not_stored(store, key):
    class Unprintable:
        def __str__(self):
            raise Midway

    frame, options = pd.DataFrame({"a": [1, 2, Unprintable()]}), {"store": store}
    with suppress(Midway):
        frame.to_csv(f"fountain://{key}", chunksize=1, storage_options=options)
    gc.collect()
    assert keys(store) == []
    frame[:2].to_csv(f"fountain://{key}", storage_options=options)
    assert keys(store) == [key]


def test_a_program_that_dies_stores_nothing_as_it_exits(store):
    program = """
import atexit, gzip, io, sys, zipfile
from fountainstore import Store
store = Store(sys.argv[1])
(text := io.TextIOWrapper(store.open("text", "wb"))).write("half")
(zipped := gzip.open(store.open("gzip", "wb"), "wt")).write("half")
(archive := zipfile.ZipFile(store.open("zip", "wb"), "w")).writestr("one of two", "half")
(late := store.open("late", "wb")).write(b"half")
atexit.register(late.close)
raise KeyError
"""
    done = subprocess.run([sys.executable, "-c", program, store.directory], capture_output=True)
    assert done.stderr.count(b"is not stored") >= 4 and keys(store) == []


def test_a_finished_gzip_in_a_function_that_then_fails_is_not_stored(store, opening):
    def export(key, fails):
        file = opening(key)
        with gzip.open(file, "wb") as zipped:
            zipped.write(b"rows")
        if fails:
            raise Midway

    with suppress(Midway):
        export("suppressed", fails=True)
    try:
        export("named", fails=True)
    except Midway as error:
        assert not error.args
    export("good", fails=False)
    gc.collect()
    assert keys(store) == ["good"]


def test_a_close_that_is_handed_to_another_thread_sees_the_failure(store, opening):
    async def export(key, fails, close):
        file = opening(key)
        try:
            file.write(b"rows")
            await asyncio.sleep(0)
            if fails:
                raise Midway
        finally:
            await close(file.close)

    async def later(close):
        await asyncio.to_thread(lambda: (time.sleep(0.05), close()))

    async def blocking(close):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(close).result()

    async def main():
        ways = enumerate([asyncio.to_thread, later, blocking])
        jobs = [export(f"{fails}{n}", fails, way) for n, way in ways for fails in (True, False)]
        return await asyncio.gather(*jobs, return_exceptions=True)

    assert [type(each) for each in asyncio.run(main())[::2]] == [FileError] * 3
    assert keys(store) == ["False0", "False1", "False2"]
