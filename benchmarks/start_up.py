"""The time that a command takes to start.

python benchmarks/start_up.py [--directory DIR]
"""

import os

from timing import (
    arguments_and_scratch,
    command,
    heading,
    row,
    seconds_of,
    take_turns,
    write_new_bytes,
)

NUMBA_ALONE = "import numba\n@numba.njit(cache=True)\ndef one(): return 1\none()\n"


def race_start_up(scratch):
    (scratch / "numba_alone.py").write_text(NUMBA_ALONE)
    store = "fountainstore", "-s", scratch / "start"
    command(*store, "init")
    command("python", scratch / "numba_alone.py")
    numba, put, get, usage = take_turns(
        9,
        lambda: seconds_of(command, "python", scratch / "numba_alone.py"),
        lambda: seconds_of(command, *store, "put", write_new_bytes(scratch / "small", 30_000)),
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
        seconds_of(command, *store, "put", write_new_bytes(scratch / "small", 30_000)),
        beside,
        numba,
    )
    del os.environ["NUMBA_CACHE_DIR"]


def main():
    with arguments_and_scratch(__doc__) as (_, scratch):
        heading("4 + 2", "time", "beside", "its time", "ours / it")
        race_start_up(scratch)


if __name__ == "__main__":
    main()
