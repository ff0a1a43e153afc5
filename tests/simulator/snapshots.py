"""One client's syncs of a prefix, and what their snapshots must hold and which must stay."""

from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace

from fountainstore import NotKept, ObjectNotFound, Purged
from fountainstore.packs.info import Description
from fountainstore.shards.description import FileStatus
from fountainstore.trees.recording import begin_record
from simulator.model import Violation

PREFIX = "s/"


@dataclass
class Synced:
    files: dict  # By key: the bytes and the file's time.
    first_day: int
    last_day: int | None = None  # None unless it was acknowledged.
    had_a_wrong_clock: bool = False
    version: str | None = None  # Once somebody has listed it.


class Syncs:
    """The model. A record has its sync's place in `done` as its size."""

    def __init__(self):
        self.done, self.files = [], {}
        self.is_certain = True  # False once a write has failed, which may yet take effect.


class SnapshotOperations:
    """Only one client may write to the prefix."""

    def edit(self):
        """Write versions that no snapshot has."""
        self._change_files(None)

    def sync(self):
        syncs, skews = self._run.syncs, [self._scheduler.current.skew_ns]
        syncs.done.append(synced := Synced({}, self._model.today, had_a_wrong_clock=True))
        self._change_files(synced)
        synced.last_day = self._model.today
        synced.had_a_wrong_clock = any([*skews, self._scheduler.current.skew_ns])

    def _change_files(self, synced):
        syncs, record, writes = self._run.syncs, begin_record(PREFIX), []
        was_certain, syncs.is_certain = syncs.is_certain, False
        with self.store._objects.bulk() as changes:
            changes.first_record = synced and record
            for key in self._keys:
                steps = ["put", "put", "put tiny", "delete"]
                if was_certain and key in syncs.files:
                    steps += ["touch", "touch", "leave"]
                writes += self._change_file(changes, key, self._random.choice(steps))
                if was_certain and self._random.random() < 0.2:
                    changes.flush()
            if synced:
                synced.files = dict(syncs.files)
                changes.record(replace(record, is_finished=True, size=len(syncs.done) - 1))
        syncs.is_certain = was_certain
        self._model.acknowledge(writes)

    def _change_file(self, changes, key, step):
        files, status = self._run.syncs.files, FileStatus(0o600, self._random.getrandbits(40))
        self._scheduler.note(f"  {step} {key}")
        if step == "leave":
            return []
        if step == "touch":
            files[key] = files[key][0], status.mtime_ns
            digest = next(d for d, value in self._run.by_digest.items() if value == files[key][0])
            writes = self._model.begin_metadata_update(key)
            changes.update_metadata(Description(key, (status,)), digest)
        elif step == "delete":
            files.pop(key, None)
            writes = self._model.begin({key: None})
            changes.delete(key)
        else:
            files[key] = self._value(10 if step == "put tiny" else 2500), status.mtime_ns
            writes = self._model.begin({key: files[key][0]})
            changes.put(Description(key, (status,)), iter([files[key][0]]))
        return writes

    def snapshots(self, is_at_rest=False):
        """Read every snapshot that was ever listed. Each is as it was, or has expired whole."""
        done = self._run.syncs.done
        acknowledged = [n for n, each in enumerate(done) if each.last_day is not None]
        listed = {s.size: s for s in self.store.snapshots() if s.finished and s.kept}
        for number in filter(self._must_stay, acknowledged):
            if not any(n >= number and done[n].first_day <= done[number].last_day for n in listed):
                raise Violation(f"day {done[number].last_day} has lost its snapshot")
        for number, snapshot in listed.items():
            done[number].version = snapshot.version
        for number, synced in enumerate(list(done)):
            try:
                if synced.version and number in acknowledged:
                    self._read_snapshot(number, synced)
            except NotKept as error:
                self._world.met["a snapshot is thinned"] += 1
                if is_at_rest and number in listed:
                    raise Violation(f"snapshot {number} is listed, but {error}") from error

    def _must_stay(self, number):
        """Say whether too few later days can have expired for the rule to drop this one's."""
        done, scenario, today = self._run.syncs.done, self._world.scenario, self._model.today
        if done[number].had_a_wrong_clock or done[number].first_day != done[number].last_day:
            return False  # A gc may have passed it before it arrived.
        days = set()
        for each in done[number + 1 :]:
            days.update(
                range(each.first_day, (today if each.last_day is None else each.last_day) + 1)
            )
        expired = [day for day in days if done[number].last_day < day <= today - scenario.keep_days]
        return len(expired) < scenario.daily

    def _read_snapshot(self, number, synced):
        past, found = self.store.at(synced.version), {}
        for info in past.list(PREFIX):
            with suppress(Purged, ObjectNotFound):
                found[info.key] = past.get(info.key), info.mtime_ns
        for key in self._keys:
            is_purged = key not in found and self._model.has_a_purge(key)
            if found.get(key) != synced.files.get(key) and not is_purged:
                raise Violation(f"{key} is not as it was in snapshot {number}")
        horizon = self.store._index.load_view().horizon
        self._world.met["a retained snapshot is read"] += synced.version < horizon.version
