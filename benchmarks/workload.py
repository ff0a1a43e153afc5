"""A working directory of about 600 MB, made of real files, and a day's changes to it."""

import random
import shutil
import sqlite3
import sysconfig
import zlib
from contextlib import closing
from itertools import cycle, islice
from pathlib import Path

MIB = 1 << 20
LIBRARY, PACKAGES = Path(sysconfig.get_path("stdlib")), Path(sysconfig.get_path("purelib"))
RENAMING_DAY = 3


class Workload:
    """Each `seed` gives other bytes in all but the source tree."""

    def __init__(self, root, seed=0):
        self.root, self._random, self._day = root, random.Random(seed), 0
        ignored = shutil.ignore_patterns("site-packages", "__pycache__", "config-*", "lib-dynload")
        shutil.copytree(LIBRARY, root / "source", ignore=ignored, symlinks=True)
        self._sources = sorted((root / "source").rglob("*.py"))
        texts = (path.read_text(errors="replace") for path in self._sources)
        self._lines = [line for text in texts for line in text.splitlines() if len(line) > 40]
        blocks = _blocks_of_programs(seed)
        with (root / "disk.img").open("wb") as image:
            image.writelines(islice(blocks, 224))
        # Compressed programs stand for photographs: nothing shrinks either of them.
        (root / "photographs").mkdir()
        for number in range(64):
            packed = zlib.compress(b"".join(islice(blocks, 6)), 1)
            (root / "photographs" / f"{number}.jpg").write_bytes(
                packed + self._random.randbytes(MIB)
            )
        self._change_the_database(rows=400_000, updates=0)
        self._append_to_the_log(400_000)

    def live_a_day(self):
        self._day += 1
        with (self.root / "disk.img").open("r+b") as image:
            for _ in range(40):
                image.seek(self._random.randrange(224 * MIB // 4096) * 4096)
                image.write(self._random.randbytes(4096))
        self._change_the_database(rows=2000, updates=20)
        for path in self._random.sample(self._sources, 20):
            text = path.read_bytes()
            middle = len(text) // 2
            path.write_bytes(text[:middle] + b"# Changed on day %d.\n" % self._day + text[middle:])
        self._append_to_the_log(5000)
        if self._day == RENAMING_DAY:
            (self.root / "photographs").rename(self.root / "pictures")

    def _change_the_database(self, rows, updates):
        """Also dump it under a new name, and delete the day before's dump."""
        with closing(sqlite3.connect(self.root / "notes.db")) as database, database:
            database.execute("CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, n, text)")
            new = ((self._random.getrandbits(48), self._line()) for _ in range(rows))
            database.executemany("INSERT INTO notes (n, text) VALUES (?, ?)", new)
            changed = ((self._line(), self._random.randrange(400_000)) for _ in range(updates))
            database.executemany("UPDATE notes SET text = ? WHERE id = ?", changed)
            (self.root / f"dump-{self._day - 1}.sql").unlink(missing_ok=True)
            with (self.root / f"dump-{self._day}.sql").open("w") as dump:
                dump.writelines(f"{line}\n" for line in database.iterdump())

    def _append_to_the_log(self, lines):
        with (self.root / "server.log").open("a") as log:
            for number in range(lines):
                log.write(f"{self._day} {number} {self._random.getrandbits(32):x} {self._line()}\n")

    def _line(self):
        return self._random.choice(self._lines)


def _blocks_of_programs(seed):
    """Yield the installed libraries in blocks of 1 MiB. Each pass over them has other bytes."""
    paths = sorted(path for path in PACKAGES.rglob("*.so*") if path.stat().st_size >= MIB)
    for number, path in enumerate(cycle(paths)):
        shift = (seed * 16 + number // len(paths)) % 256
        table = bytes((byte + shift) % 256 for byte in range(256))
        with path.open("rb") as file:
            while len(block := file.read(MIB)) == MIB:
                yield block.translate(table)
