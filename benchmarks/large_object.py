"""One large, incompressible file: the store beside plain file I/O, the commands beside the peers'.

    python benchmarks/large_object.py [--gib 1] [--rounds 3] [--directory DIR]

It needs free space for five times the file. `--directory /dev/shm` takes the disk out of the race.
"""

import filecmp
import logging
import os
import random
import shutil
from contextlib import ExitStack
from pathlib import Path

import par2

from fountainstore import Store
from timing import (
    arguments_and_scratch,
    cache,
    command,
    fsync,
    heading,
    resident_mib,
    row,
    seconds_of,
    take_turns,
)

BLOCK = 1 << 20
PAR2 = Path(*par2.__path__, "binaries", "par2")  # Without its Python launcher.


class Bench:
    def __init__(self, scratch, gib, rounds):
        self.scratch, self.rounds, self.size = scratch, rounds, int(gib * 1024) * BLOCK
        self.source, self.copy = scratch / "source", scratch / "copy"
        chance = random.Random(0)
        with self.source.open("wb") as file:
            file.writelines(chance.randbytes(BLOCK) for _ in range(self.size // BLOCK))
        fsync(self.source)
        self.store = Store.create(scratch / "store", keep="0")  # Or later puts would share.
        self.store.put("big", chance.randbytes(BLOCK))
        self.targets = [Path(target.location) for target in self.store.targets()]

    def shard_files(self):
        return list(self.store.directory.rglob("*.shard"))

    def checked(self, function, *arguments):
        """Time something that writes the copy."""
        seconds = seconds_of(function, *arguments)
        assert filecmp.cmp(self.source, self.copy, shallow=False)
        filecmp.clear_cache()
        self.copy.unlink()
        return seconds

    def race_put(self):
        paths, block = [target / "plain" for target in self.targets], os.urandom(BLOCK)

        def write_plainly():
            with ExitStack() as stack:
                files = [stack.enter_context(path.open("wb", buffering=0)) for path in paths]
                for _ in range(self.size // BLOCK // 4):
                    for file in files:
                        file.write(block)
            fsync(*paths)

        def plain():
            self.store.delete("big")
            seconds = seconds_of(write_plainly)
            for path in paths:
                path.unlink()
            return seconds

        theirs, ours = take_turns(
            self.rounds, plain, lambda: seconds_of(self.store.put, "big", self.source)
        )
        row("`Store.put`", ours, "write and fsync as many bytes", theirs)

    def race_scrub(self, cached):
        def scrub():
            assert not self.store.scrub().faults

        def timed(function):
            cache(*self.shard_files(), keep=cached)
            return seconds_of(function)

        ours, theirs = take_turns(
            self.rounds,
            lambda: timed(scrub),
            lambda: timed(lambda: cache(*self.shard_files(), keep=True)),
        )
        row(f"`scrub`, {'cached' if cached else 'from disk'}", ours, "read the shard files", theirs)

    def race_get(self, work):
        def copy(durable):
            shutil.copyfile(self.source, self.copy)
            fsync(*[self.copy] * durable)

        cache(self.source, *self.shard_files(), keep=True)
        ours, durable, lazy = take_turns(
            self.rounds,
            lambda: self.checked(self.store.get_file, "big", self.copy),
            lambda: self.checked(copy, True),
            lambda: self.checked(copy, False),
        )
        row(work, ours, "copy and fsync", durable)
        row(work, ours, "copy, no fsync", lazy)

    def race_commands(self):
        """The peers never fsync, and are not made to."""
        shards = self.scratch / "shards"

        def both_ways(encode, decode):
            shards.mkdir()
            encoding = seconds_of(command, *encode)
            made = sorted(shards.iterdir())
            fsync(*made)
            cache(*made, keep=True)
            decoding = decode(made)
            shutil.rmtree(shards)
            return encoding, decoding

        def ours():
            return both_ways(
                ("fountainstore", "encode", self.source, "--data=10", "--parity=4", "-o", shards),
                lambda made: self.checked(
                    command, "fountainstore", "decode", *made[4:], "-o", self.copy
                ),
            )

        def zfec():
            return both_ways(
                ("zfec", "-q", "-k10", "-m14", "-d", shards, "-p", "source", self.source),
                lambda made: self.checked(command, "zunfec", "-o", self.copy, *made[4:]),
            )

        def par2_repair(made):
            # par2 stores no data shards, so losing four of ten is losing that much of the file.
            os.truncate(self.copy, 6 * block)
            fsync(self.copy)
            return self.checked(command, PAR2, "repair", "-qq", "-p", "-B", self.scratch, made[0])

        def par2():
            shutil.copyfile(self.source, self.copy)
            fsync(self.copy)
            create = "create", "-qq", f"-s{block}", "-c4", "-n1", "-B", self.scratch
            return both_ways((PAR2, *create, shards / "set", self.copy), par2_repair)

        block = -(-self.size // 40) * 4  # Ten blocks: the fewest that do, and so its fastest.
        times = [[work() for work in (ours, par2, zfec)] for _ in range(self.rounds)]
        for step, work in enumerate(("`encode`, 10 + 4", "`decode`, 4 lost")):
            least = [min(turn[i][step] for turn in times) for i in range(3)]
            row(work, least[0], "par2cmdline-turbo", least[1])
            row(work, least[0], "zfec", least[2])

    def report_memory(self):
        store, shards = ("-s", self.scratch / "other"), self.scratch / "shards"
        targets = self.scratch / "other" / "targets"
        heading("command", "peak resident")

        def report(work, *arguments):
            print(f"| {work} | {resident_mib(*arguments):.0f} MiB |", flush=True)
            if self.copy.exists():
                self.checked(lambda: None)

        report("`init`", *store, "init")
        report("`put`", *store, "put", self.source, "big")
        report("`get`", *store, "get", "big", self.copy)
        report("`scrub --deep`", *store, "scrub", "--deep")
        for target in "12":
            shutil.rmtree(targets / target / "packs")
        report("`get`, two shards lost", *store, "get", "big", self.copy)
        report("`repair`, two shards lost", *store, "repair")
        shutil.rmtree(targets)
        report("`encode`", "encode", self.source, "--data=10", "--parity=4", "-o", shards)
        report("`decode`, 4 lost", "decode", *sorted(shards.iterdir())[4:], "-o", self.copy)


def main():
    logging.disable(logging.WARNING)
    with arguments_and_scratch(__doc__, gib=1.0, rounds=3) as (options, scratch):
        bench = Bench(scratch, options.gib, options.rounds)
        heading(f"{options.gib:g} GiB, 4 + 2", "time", "beside", "its time", "ours / it")
        bench.race_put()
        bench.race_scrub(cached=False)
        bench.race_scrub(cached=True)
        bench.race_get("get to a file")
        for target in bench.targets[:2]:
            shutil.rmtree(target)
        bench.race_get("get, two targets lost")
        shutil.rmtree(bench.store.directory)
        bench.race_commands()
        bench.report_memory()


if __name__ == "__main__":
    main()
