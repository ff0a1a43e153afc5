"""Start-up, a tree of small files, and a store of very many objects.

    python benchmarks/small_objects.py [--files 10000] [--objects 100000] [--directory DIR]

Nothing is deleted until the end, since that slows some file systems down for a while.
"""

import os
import random
import statistics
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

from fountainstore import Store
from timing import arguments_and_scratch, command, fsync, heading, row, seconds_of, take_turns

TARGETS = 6
NUMBA_ALONE = "import numba\n@numba.njit(cache=True)\ndef one(): return 1\none()\n"


def write_and_fsync(path, data):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
    os.write(descriptor, data)
    os.fsync(descriptor)
    os.close(descriptor)


def race_start_up(scratch):
    (scratch / "numba_alone.py").write_text(NUMBA_ALONE)
    (scratch / "small").write_bytes(os.urandom(30_000))
    store = "fountainstore", "-s", scratch / "start"
    command(*store, "init")
    command("python", scratch / "numba_alone.py")
    numba, put, get, usage = take_turns(
        9,
        lambda: seconds_of(command, "python", scratch / "numba_alone.py"),
        lambda: seconds_of(command, *store, "put", scratch / "small"),
        lambda: seconds_of(command, *store, "get", "small", scratch / "copy"),
        lambda: seconds_of(command, "fountainstore", "--help"),
    )
    assert (scratch / "copy").read_bytes() == (scratch / "small").read_bytes()
    beside = "import numba, call a cached kernel"
    for work, seconds in {"`put` of 30 kB": put, "`get` of it": get, "`--help`": usage}.items():
        row(work, seconds, beside, numba)
    os.environ["NUMBA_CACHE_DIR"] = str(scratch / "empty")
    row(
        "that `put`, compiling",
        seconds_of(command, *store, "put", scratch / "small"),
        beside,
        numba,
    )
    del os.environ["NUMBA_CACHE_DIR"]


def race_tree(scratch, count):
    chance = random.Random(0)
    files = {f"{i // 100}/{i}": chance.randbytes(chance.randrange(65536)) for i in range(count)}
    for name, data in files.items():
        (path := scratch / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    store = Store.create(scratch / "files")
    os.sync()

    def plainly(label):
        for target in range(TARGETS):
            (scratch / f"{label}{target}").mkdir()
        for number, data in enumerate(files.values()):
            for target in range(TARGETS):
                write_and_fsync(f"{scratch}/{label}{target}/{number}", data[: len(data) // 4])

    def in_our_order(number, data):
        """The system calls that a put's crash safety takes, and nothing else."""
        folders = [f"{scratch}/before{target}/folder{number}" for target in range(TARGETS)]
        for folder in folders:
            os.mkdir(folder)
            fsync(os.path.dirname(folder))
        for name, content in (("shard", data[: len(data) // 4]), ("manifest", bytes(2000))):
            for folder in folders:
                write_and_fsync(f"{folder}/new", content)
                os.rename(f"{folder}/new", f"{folder}/{name}")
                fsync(folder)

    before = seconds_of(plainly, "before")
    ours = seconds_of(
        command, "fountainstore", "-s", store.directory, "put", "-r", scratch / "tree"
    )
    plain = (before + seconds_of(plainly, "after")) / 2
    with ThreadPoolExecutor(16) as pool:
        floor = seconds_of(lambda: list(pool.map(in_our_order, range(count), files.values())))
    assert all(store.get(f"tree/{name}") == data for name, data in files.items())
    beside = "write and fsync a file a target"
    row(f"`put -r` of {count:,} files", ours, beside, plain)
    row("its file calls alone, 16 threads", floor, beside, plain)


def race_growth(scratch, count):
    """Every key is in one folder, the worst case for a directory."""
    stores = {size: Store.create(scratch / f"of {size}") for size in (count, count // 100)}
    for size, store in stores.items():
        with ProcessPoolExecutor(6, get_context("spawn")) as pool:
            keys = (f"{i:07}" for i in range(size))
            list(pool.map(store.put, keys, [b"filler"] * size, chunksize=500))
    os.sync()
    chance, data = random.Random(0), os.urandom(30_000)
    keys = [f"{chance.randrange(10**7):07}+" for _ in range(300)]

    def get(store, key):
        assert store.get(key) == data

    def list_ten(store, key):
        assert len(store.list(f"00000{key[:1]}")) >= 10

    for work, function, tried in (
        ("put", lambda store, key: store.put(key, data), keys),
        ("get", get, keys),
        ("stat", Store.stat, keys),
        ("`list` of 10 keys", list_ten, keys[:9]),
    ):
        times = [[seconds_of(function, store, key) for store in stores.values()] for key in tried]
        many, few = (1000 * statistics.median(column) for column in zip(*times, strict=True))
        row(f"{work} among {count:,}", many, f"among {count // 100:,}", few, "ms")


def main():
    with arguments_and_scratch(__doc__, files=10_000, objects=100_000) as (options, scratch):
        heading("4 + 2", "time", "beside", "its time", "ours / it")
        race_start_up(scratch)
        race_tree(scratch, options.files)
        race_growth(scratch, options.objects)


if __name__ == "__main__":
    main()
