"""Four processes add to one counter, while they are killed and a disk comes and goes."""

import random
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

# The object lists every update, so that a lost one shows whatever the others have added since.
_ADDER = """
import itertools, logging, os, sys
from fountainstore import CannotKeepPromise, Conflict, Store
logging.disable()
store = Store(sys.argv[1])
for number in itertools.count():
    update = b"%d.%d\\n" % (os.getpid(), number)
    try:
        with store.open("counter") as file:
            store.put("counter", file.read() + update, if_version=file.raw.info.version)
    except (Conflict, CannotKeepPromise):
        continue
    os.write(1, update)
"""


class Counted(NamedTuple):
    acknowledged: list[str]
    stored: list[str]
    kills: int
    outages: int

    @property
    def problems(self):
        lost = set(self.acknowledged) - set(self.stored)
        return sorted(lost) + ["repeated"] * (len(self.stored) - len(set(self.stored)))


def count(store, seconds):
    store.put("counter", b"")
    chance, log = random.Random(0), store.directory / "acknowledged"
    disks = [Path(target.location) for target in store.targets()]

    def start():
        with log.open("ab") as output:
            return subprocess.Popen([sys.executable, "-c", _ADDER, store.directory], stdout=output)

    def kill(adder):
        assert adder.poll() is None, "an adder has failed"
        adder.kill()
        adder.wait()

    adders, kills = [start() for _ in range(4)], 0
    try:
        while not log.stat().st_size and all(adder.poll() is None for adder in adders):
            time.sleep(0.05)
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            away = (disk := chance.choice(disks)).rename(f"{disk}.away")
            time.sleep(0.5)
            kill(adders[number := chance.randrange(4)])
            adders[number], kills = start(), kills + 1
            away.rename(disk)
            time.sleep(0.5)
    finally:
        for adder in adders:
            kill(adder)
    return Counted(log.read_text().split(), store.get("counter").decode().split(), kills, kills)
