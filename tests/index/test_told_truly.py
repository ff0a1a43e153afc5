"""Reports and advice hold beside writers, on full disks and with lost objects."""

from fountainstore.backends.directory import Directory
from fountainstore.filesystem import FountainFileSystem
from helpers import noise, overwrite, places, segments, shard


def put_many(store, count=100, size=25_000):
    with store.batch() as batch:
        for number in range(count):
            batch.put(f"d/{number:03}", noise(size, number))


def test_a_segment_that_is_still_being_written_is_no_damage(store):
    store.put("a", b"tiny")
    last = segments(place := places(store)[0])[-1]
    last.unlink()
    writing = Directory(str(place)).create(f"index/{last.name}")
    assert store.status().healthy and store.scrub().healthy
    writing.abort()
    assert store.status().exit_code == store.scrub().exit_code == 3


def test_gc_is_not_advised_for_dead_space_that_full_disks_keep(store, monkeypatch):
    put_many(store)
    with store.batch() as batch:
        for number in range(60):
            batch.delete(f"d/{number:03}")
    assert store.status().next_command == "fountainstore gc"

    def full(place, probe):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Directory, "check_writable", full)
    assert store.status().next_command.startswith("make room")
    for report in (store.gc(dry_run=True), store.gc()):
        [fault] = report.faults
        assert report.bytes_freed == 0 and "Nothing is lost. Make room" in fault.problem


def test_each_lost_key_is_told_its_own_stripe_and_gc_says_why_the_pack_stays(store, command):
    put_many(store, 160)
    for place in places(store)[:3]:
        overwrite(shard(place, "d/000"), 2000, bytes(500_000))
    problems = {f.key: f.problem for f in store.scrub().faults if not f.target}
    assert "stripe 0" in problems["d/000"] and "stripe 1" in problems["d/060"]
    lost = store.repair().lost
    said = command("scrub", code=4).out
    assert all(f"{key} cannot be recovered" in said for key in lost)
    assert said.count("symbols it needs") <= 20 < len(lost)
    assert [fault.key for fault in store.gc().faults] == lost


def test_fsspec_stores_metadata_and_appending_keeps_it(store, tmp_path):
    system, metadata = FountainFileSystem(store), {"a": "b"}
    (tmp_path / "file").write_bytes(b"x")
    system.pipe_file("one", b"x", metadata=metadata)
    system.pipe({"two": b"x"}, metadata=metadata)
    system.put(str(tmp_path / "file"), "three", metadata=metadata)
    with system.open("one", "ab") as file:
        file.write(b"y")
    assert [info.metadata for info in store.list()] == [metadata] * 3
    assert system.cat("one") == b"xy" and system.info("one")["metadata"] == metadata


def test_very_many_faults_are_told_once_a_pack_but_every_key_is_repaired(store, monkeypatch):
    monkeypatch.setattr("fountainstore.maintenance.check.key_faults.MOST_FAULTS", 5)
    for prefix in "ab":
        with store.batch() as batch:
            for number in range(10):
                batch.put(f"{prefix}{number}", noise(1000, number))
        shard(places(store)[0], f"{prefix}0").unlink()
    faults, report = store.scrub().faults, store.repair()
    assert len(faults) == len(report.mended) == 11 and len(report.repaired) == 20
    assert sum(fault.problem.endswith("9 more objects in its pack)") for fault in faults) == 1
