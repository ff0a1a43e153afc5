"""Those who work on one store at once, through real processes that they kill now and then."""

import random
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from botocore.exceptions import BotoCoreError, ClientError

from fountainstore import ObjectNotFound, Store
from fountainstore.backends.locations import open_target
from fountainstore.backends.protocol import MARKER
from fountainstore.packs.failures import SHARD_VANISHED, SHARDS_REMOVED, TAKEN_FOR_CRASHED
from gateway.serving import BUCKET, Bucket, Process
from helpers import COMMAND, MIB, read_tree, text, write_tree

_SIZES = [0, 100, 3000, 3000, 50_000, 50_000, MIB, 6 * MIB]
_LEAST_PART = 5 * MIB
_REPAIRABLE = 3
# What `gc --grace 0` may do to a write. Of an error in another process, only the text arrives.
_GIVEN_UP = TAKEN_FOR_CRASHED, SHARD_VANISHED, SHARDS_REMOVED


class Unacknowledged(Exception):
    """A command was killed, or has said truly that it could not finish."""


def held_by(store, key):
    with suppress(ObjectNotFound):
        return store.get(key)
    return None


class Runner:
    def __init__(self, directory, ledger, seed):
        self.directory, self.ledger, self.chance = directory, ledger, random.Random(seed)
        self._seconds = {}  # What each command took last, so that a kill may meet any step of it.

    def value(self, size=None):
        size = self.chance.choice(_SIZES) if size is None else size
        return self.chance.choice([self.chance.randbytes(size), text(size, self.chance.random())])

    def command(self, name, *arguments, codes=(0,)):
        line = [*COMMAND, "-s", self.directory, *name.split(), *arguments]
        is_doomed, began = self.chance.random() < 0.3, time.monotonic()
        life = self.chance.uniform(0.3, 1) * self._seconds.get(name, 3) if is_doomed else 600
        try:
            done = subprocess.run(line, capture_output=True, text=True, timeout=life)
        except subprocess.TimeoutExpired:
            assert is_doomed, f"{name} hangs"
            self.ledger.note("commands killed", name)
            raise Unacknowledged from None
        self._seconds[name], said = time.monotonic() - began, done.stdout + done.stderr
        self.ledger.note(name.split(" --")[0], f"{arguments} exit {done.returncode}\n{said}")
        if done.returncode == 1 and any(words in said for words in _GIVEN_UP):
            raise Unacknowledged
        assert done.returncode in codes and "Traceback" not in said, f"{name}: {said}"


class Syncer(Runner):
    def lap(self):
        tree, chance = self.directory.with_name("tree"), self.chance
        names = {f"{chance.randrange(5)}/{chance.randrange(40)}" for _ in range(12)}
        write_tree(tree, {name: self.value() for name in names})
        for name in chance.sample(sorted(names), 3):
            (tree / name).unlink()
        files = {f"tree/{name}": data for name, data in read_tree(tree).items()}
        values = dict.fromkeys(self.ledger.written("tree/")) | files
        with suppress(Unacknowledged), self.ledger.writing(values):
            self.command("sync", tree, "tree", "--delete")
        store = Store(self.directory)
        for key in {*(f"tree/{name}" for name in names), *chance.choices(sorted(values), k=10)}:
            self.ledger.check(key, held_by(store, key))


class Gateway(Runner):
    def start(self):
        """The pair changes at once, so that a client knows which process it has called."""
        served = Process(self.directory)
        self.running = served, Bucket(served.client(read_timeout=300))

    def stop(self):
        self.running[0].__exit__()

    def lap(self):
        time.sleep(self.chance.uniform(5, 30))
        self.stop()
        self.ledger.note("gateways killed")
        self.start()


class Client(Runner):
    def __init__(self, directory, ledger, seed, gateway):
        super().__init__(directory, ledger, seed)
        self._gateway, self._names = gateway, [f"{seed}/{number}" for number in range(12)]

    def lap(self):
        name, (served, bucket) = self.chance.choice(self._names), self._gateway.running
        act = self.chance.choice([self.put] * 6 + [self.get] * 6 + [self.delete, self.upload])
        try:
            act(bucket, name, f"{BUCKET}/{name}")
        except BotoCoreError as error:
            time.sleep(1)
            assert served.process.poll() == -signal.SIGKILL, error
        except ClientError as error:
            self.ledger.note("requests refused", error)
            excuses = () if act == self.get else ("NoSuchUpload", *_GIVEN_UP)
            assert any(words in str(error) for words in excuses), error

    def put(self, bucket, name, key):
        with self.ledger.writing({key: (value := self.value())}):
            bucket.put(name, value)

    def delete(self, bucket, name, key):
        with self.ledger.writing({key: None}):
            bucket.delete_object(name)

    def upload(self, bucket, name, key):
        upload = bucket.upload(name, *(parts := (self.value(_LEAST_PART), self.value())))
        with self.ledger.writing({key: b"".join(parts)}):
            upload.complete()

    def get(self, bucket, name, key):
        data = None
        with suppress(bucket.client.exceptions.NoSuchKey):
            data = bucket.get(name)
        self.ledger.check(key, data)


class Janitor(Runner):
    """What others are doing may look like damage, but never like a loss."""

    def lap(self):
        name = self.chance.choice(["gc", "gc", "gc --grace 0", "repair", "repair --quick", "scrub"])
        with suppress(Unacknowledged):
            self.command(name, codes=(0, _REPAIRABLE))


class Replacer(Runner):
    """It replaces one target after another, half of them only once it has destroyed them."""

    def __init__(self, directory, ledger, seed, bucket_url):
        super().__init__(directory, ledger, seed)
        self._bucket_url = bucket_url

    def lap(self):
        time.sleep(self.chance.uniform(10, 30))
        old, name = (
            self.chance.choice(Store(self.directory).targets()),
            self.chance.randbytes(4).hex(),
        )
        is_bucket = "://" in old.location
        new = self._bucket_url(name) if is_bucket else self.directory.with_name(name)
        if self.chance.random() < 0.5:
            self._destroy(old.location, is_bucket)
        for _ in range(20):
            with suppress(Unacknowledged):
                self.command("target replace", old.id, new, codes=(0, _REPAIRABLE))
            if old.id not in (target.id for target in Store(self.directory).targets()):
                return self.ledger.note("targets replaced")
        raise AssertionError(f"{old.location} never leaves")

    def _destroy(self, location, is_bucket):
        self.ledger.note("targets destroyed", location)
        if is_bucket:
            (place := open_target(location, self.directory, 60)).delete([MARKER])
            place.delete([file.name for file in place.list("")])
        else:
            shutil.rmtree(Path(location).rename(f"{location}.dead"), ignore_errors=True)
