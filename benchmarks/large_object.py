"""Put and get one large, incompressible file with the command: time and peak resident memory.

    python benchmarks/large_object.py [--gib 8] [--directory DIR]

It needs free space for 3.5 times the file. Each time stands beside a plain copy with fsync.
"""

import argparse
import filecmp
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BLOCK = 1 << 20


def fountainstore(*arguments):
    """Run the command, and return its seconds and its peak resident MiB."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "fountainstore", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0, command
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def plain_copy(source, copy):
    began = time.perf_counter()
    with source.open("rb") as reader, copy.open("wb") as writer:
        shutil.copyfileobj(reader, writer, BLOCK)
        writer.flush()
        os.fsync(writer.fileno())
    seconds = time.perf_counter() - began
    copy.unlink()
    return seconds


def measure(scratch, gib):
    source, copy, store = scratch / "source", scratch / "copy", ("-s", scratch / "store")
    chance = random.Random(0)
    with source.open("wb") as file:
        file.writelines(chance.randbytes(BLOCK) for _ in range(int(gib * 1024)))
        os.fsync(file.fileno())
    baseline = plain_copy(source, copy)
    fountainstore(*store, "init")

    def report(work, *arguments):
        seconds, resident = fountainstore(*store, *arguments)
        print(f"| {work} | {resident:.0f} MiB | {seconds / baseline:.2f} x |", flush=True)

    print(f"| {gib:g} GiB, 4 + 2 | peak resident | time / plain copy ({baseline:.1f} s) |")
    print("|---|---|---|")
    report("put (writes 1.5 times the bytes)", "put", source, "big")
    for work, lost in (("get", ""), ("get, two targets lost", "12")):
        for target in lost:
            shutil.rmtree(scratch / "store" / "targets" / target)
        report(work, "get", "big", copy)
        assert filecmp.cmp(source, copy, shallow=False)
        copy.unlink()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=float, default=8)
    parser.add_argument("--directory", help="where to work; by default the temporary directory")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.directory) as directory:
        measure(Path(directory), options.gib)
