"""Python's own library, through whole commands, beside restic.

    python benchmarks/real_tree.py [--rounds 5] [--directory DIR]

It needs restic 0.18. Nothing is deleted until the end, since that slows some file systems down for
a while.
"""

import filecmp
import os
import random
import shutil
import statistics
import subprocess
import sys
import sysconfig
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path

from timing import RESTIC, arguments_and_scratch, command, heading, row, seconds_of

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from servers import CREDENTIALS, Proxy, SeaweedFS, url

TARGETS, DATA = 6, 4
BESIDE = {
    "put -r": "backup",
    "get -r": "restore",
    "ls": "ls",
    "scrub": "check --read-data",
    "target replace": "backup",
    "rm -r": "backup",
}
NIGHTS = ("the first", "no change", "1% changed")


def restic(repository, *arguments):
    env = {**os.environ, "RESTIC_PASSWORD": "benchmark", "RESTIC_REPOSITORY": str(repository)}
    subprocess.run([RESTIC, *map(str, arguments)], env=env, check=True, capture_output=True)


def space_of(directory):
    """Return the MiB that are allocated under a directory, and its files and directories."""
    paths = list(directory.rglob("*"))
    return sum(path.lstat().st_blocks for path in paths) * 512 / 2**20, len(paths)


def assert_same(tree, copy):
    files = [path.relative_to(tree) for path in tree.rglob("*") if path.is_file()]
    assert files and all(filecmp.cmp(tree / name, copy / name, shallow=False) for name in files)


def one_round(tree, here, times):
    store, repository = here / "store", here / "repository"

    def timed(name, *arguments):
        os.sync()
        times[name].append(seconds_of(*arguments))

    def ours(name, *arguments):
        timed(name, command, "fountainstore", "-s", store, *name.split(), *arguments)

    def theirs(name, *arguments):
        timed(f"restic {name}", restic, repository, *name.split(), *arguments)

    command("fountainstore", "-s", store, "init")
    restic(repository, "init")
    theirs("backup", tree)
    ours("put -r", tree, "lib")
    spaces = space_of(store / "targets"), space_of(repository)
    theirs("restore", "latest", "--target", here / "theirs")
    ours("get -r", "lib", here / "ours")
    theirs("ls", "latest")
    ours("ls")
    theirs("check --read-data")
    ours("scrub")
    shutil.rmtree(store / "targets" / "1")
    ours("target replace", store / "targets" / "1", store / "targets" / "7")
    ours("rm -r", "lib")
    assert_same(tree, here / "ours")
    return spaces


def three_nights(tree, here, times):
    """Return the MiB that each night adds to our targets and to restic's repository."""
    store, repository = here / "kept", here / "snapshots"
    tree = shutil.copytree(tree, here / "home")
    command("fountainstore", "-s", store, "init")
    restic(repository, "init")
    sizes = [(size_of(store / "targets"), size_of(repository))]
    for night in NIGHTS:
        files = sorted(path for path in tree.rglob("*") if path.is_file())
        for path in random.Random(0).sample(files, len(files) // 100 * (night == NIGHTS[2])):
            path.write_bytes(path.read_bytes() + b"one more line\n")
        os.sync()
        times[f"restic {night}"].append(seconds_of(restic, repository, "backup", tree))
        os.sync()
        sync = "fountainstore", "-s", store, "sync", tree, "home", "--delete"
        times[night].append(seconds_of(command, *sync))
        sizes.append((size_of(store / "targets"), size_of(repository)))
    command("fountainstore", "-s", store, "get", "-r", "home", here / "restored")
    assert_same(tree, here / "restored")
    return [(new[0] - old[0], new[1] - old[1]) for old, new in pairwise(sizes)]


def size_of(directory):
    return sum(path.stat().st_size for path in directory.rglob("*") if path.is_file()) / 2**20


def report_nights(times, growth):
    heading("`sync`", "time", "beside", "its time", "ours / it")
    for night in NIGHTS:
        ours, theirs = (statistics.median(times[name]) for name in (night, f"restic {night}"))
        row(night, ours, "`restic backup`", theirs)
    heading("`sync`", "written", "beside", "its bytes", "ours / it")
    for night, (ours, theirs) in zip(NIGHTS, growth, strict=True):
        row(
            night,
            ours * 1024,
            f"{TARGETS}/{DATA} of restic's",
            theirs * 1024 * TARGETS / DATA,
            "KiB",
        )


def count_requests(tree, scratch):
    os.environ |= CREDENTIALS
    (scratch / "s3").mkdir()
    with SeaweedFS(scratch / "s3") as server, Proxy(server.port) as proxy:
        store = "fountainstore", "-s", scratch / "buckets"
        command(*store, "init", *(url(proxy.port, f"t{n}") for n in range(TARGETS)))
        heading("on six buckets", "requests", "GET", "PUT", "LIST", "POST")
        for work in (("put", "-r", tree, "lib"), ("get", "-r", "lib", scratch / "fetched")):
            proxy.requests.clear()
            command(*store, *work)
            kinds = Counter(
                "LIST" if "list-type" in path else verb for verb, path, _ in proxy.requests
            )
            counts = " | ".join(str(kinds[kind]) for kind in ("GET", "PUT", "LIST", "POST"))
            print(f"| `{work[0]} -r` | {kinds.total()} | {counts} |")
    assert_same(tree, scratch / "fetched")


def main():
    with arguments_and_scratch(__doc__, rounds=5) as (options, scratch):
        tree, times = scratch / "lib", defaultdict(list)
        shutil.copytree(sysconfig.get_path("stdlib"), tree, ignore=lambda *_: ["site-packages"])
        sizes = [path.stat().st_size for path in tree.rglob("*") if path.is_file()]
        print(f"{len(sizes):,} files, {sum(sizes) / 1e6:.0f} MB")
        for number in range(options.rounds):
            (ours, entries), (theirs, _) = one_round(tree, scratch / str(number), times)
            growth = three_nights(tree, scratch / str(number), times)
        heading("4 + 2", "time", "beside", "its time", "ours / it")
        for work, peer in BESIDE.items():
            medians = (statistics.median(times[name]) for name in (work, f"restic {peer}"))
            row(f"`{work}`", next(medians), f"`restic {peer}`", next(medians))
        beside = f"{TARGETS}/{DATA} of restic's repository"
        row(
            f"space, in {entries} files and directories",
            ours,
            beside,
            theirs * TARGETS / DATA,
            "MiB",
        )
        report_nights(times, growth)
        count_requests(tree, scratch)


if __name__ == "__main__":
    main()
