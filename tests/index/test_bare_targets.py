"""`decode` needs only the files on the targets: no settings, and at a pinch no index."""

import json
import shutil
from pathlib import Path

import pytest

from helpers import MIB, destroy, files, noise, places, text, unmounted
from index.stored import corruption, put_all

SHARED = {"a": noise(9000), "a/frames": text(MIB + 9), "empty": b""}
LONE = noise(20_000, 1)


@pytest.fixture
def targets(store):
    put_all(store, SHARED | {"changed": noise(3000), "deleted": noise(4000)})
    store.put("changed", LONE)
    store.delete("deleted")
    store.put("tiny", b"tiny")
    return places(store)


@pytest.fixture
def decode(command):
    def decode(places, options, code=0):
        Path("out").unlink(missing_ok=True)
        said = command(f"decode {' '.join(map(str, places))} -o out {options}", code)
        assert Path("out").exists() == (code == 0)
        return code or Path("out").read_bytes(), said.err

    return decode


def test_any_four_targets_give_the_newest_version_of_each_key(store, targets, decode):
    for path in (
        store.directory / "fountainstore.toml",
        *(t / "fountainstore.marker" for t in targets),
    ):
        path.unlink()
    for key, data in (SHARED | {"changed": LONE, "tiny": b"tiny"}).items():
        assert decode(targets[2:], f"--key {key}") == (data, "")
    assert decode(targets[:1], "--key tiny") == (b"tiny", "")


def test_without_segments_the_packs_tell_and_say_what_they_cannot(targets, decode, tmp_path):
    (heap := tmp_path / "heap").mkdir()
    for n, path in enumerate(p for t in targets[2:] for p in files(t, pattern="*.shard")):
        shutil.copy(path, heap / str(n))
    for key, data in (SHARED | {"changed": LONE}).items():
        found, warning = decode([heap], f"--key {key}")
        assert found == data and "may not be the newest" in warning


def test_a_corrupt_block_is_done_without_only_on_request(store, targets, decode):
    store.put("a", LONE)
    corruption(store)
    assert "may not be the newest" in decode(targets, "--key a", code=4)[1]
    found, warning = decode(targets, "--key a --allow-stale")
    assert found == LONE and "may not be the newest" in warning


def test_what_is_left_of_a_deleted_object_comes_only_by_its_version(targets, decode):
    _, error = decode(targets, "--key deleted", code=1)
    assert "was deleted" in error
    assert decode(targets, f"--key deleted --version {error.split()[-1]}")[0] == noise(4000)


def test_too_few_targets_do_not_pass_an_old_version_for_current(store, targets, decode):
    with unmounted(*targets[:2]):
        store.put("tiny", b"newer")
    assert "only 2 of the store's 6 targets" in decode(targets[:2], "--key tiny", code=4)[1]


def test_an_older_version_can_be_asked_for(store, targets, decode):
    assert decode(targets, f"--key changed --version {store.stat('a').version}")[0] == noise(3000)


def test_the_only_object_needs_no_key_and_gets_its_mode_and_time(store, command):
    store.put("gone", b"x")
    store.delete("gone")
    (path := Path("in")).write_bytes(LONE)
    path.chmod(0o640)
    info = store.put("a", path)
    said = json.loads(command(f"decode {store.directory / 'targets'} -o out --json").out)
    assert (said["key"], said["version"], said["blake3"]) == ("a", info.version, info.blake3)
    assert (Path("out").stat().st_mode, Path("out").stat().st_mtime_ns) == (0o100640, info.mtime_ns)


def test_errors_speak_of_the_keys_and_write_nothing(targets, command):
    every, few = (" ".join(map(str, some)) for some in (targets, targets[:3]))
    assert "a, a/frames, changed, empty, tiny." in command(f"decode {every} -o out", 1).err
    assert "no object" in command(f"decode {every} -o out --key other", 1).err
    assert "a cannot be recovered" in command(f"decode {few} -o out --key a --allow-stale", 4).err
    destroy(*(target / "index" for target in targets))
    assert "cannot be recovered" in command(f"decode {few} -o out --key a --allow-stale", 4).err
    assert not Path("out").exists()
