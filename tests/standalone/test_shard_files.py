"""encode, decode and repair --loose, through the command."""

import errno
import json
import os
import random
import resource
import shutil

import pytest

from fountainstore import Unrecoverable, repair_shards
from helpers import (
    MIB,
    files,
    flip,
    noise,
    overwrite,
    path_of,
    places,
    run,
    snapshot,
    text,
    write_tree,
)

DATA = noise(3 * MIB) + text(MIB)


def encode(directory, data=DATA, name="file", shape=(4, 2), *more, **options):
    (path := directory / name).write_bytes(data)
    out = directory / f"{name} shards"
    run("encode", path, "--data", shape[0], "--parity", shape[1], "-o", out, *more, **options)
    return out


def decode(*arguments, **options):
    return run("decode", *arguments, "-o", "-", **options)


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    return encode(tmp_path_factory.mktemp("loose"))


@pytest.fixture
def shards(pristine, tmp_path):
    return sorted(shutil.copytree(pristine, tmp_path / "set").iterdir())


def test_decode_takes_any_order_any_names_and_ignores_the_rest(shards, tmp_path):
    renamed = [
        path.rename(path.with_name(name)) for path, name in zip(shards, "qzaxbm", strict=True)
    ]
    (junk := tmp_path / "junk").write_bytes(noise(99_999))
    (empty := tmp_path / "empty").touch()
    stray = next(encode(tmp_path, noise(9000), "other").iterdir())
    assert decode(junk, *renamed[:1:-1], renamed[2], empty, stray, tmp_path / "gone").stdout == DATA


def test_one_shard_too_few_exits_4_and_writes_no_file(shards, tmp_path):
    done = run("decode", *shards[:3], "-o", tmp_path / "out", code=4)
    assert b"Shards found: 3, and it takes 4" in done.stderr
    assert os.listdir(tmp_path) == ["set"]


def test_corrupt_labels_and_cut_tails_cost_only_their_symbols(shards):
    for path in shards:
        os.truncate(path, path.stat().st_size - 3000)
    for path in shards[1:]:
        overwrite(path, 0, bytes(20_000))
    done = decode(shards[0].parent)
    assert done.stdout == DATA and b"is damaged" in done.stderr


@pytest.mark.parametrize("data", [b"", b"x"])
def test_the_smallest_files_round_trip_through_pipes(tmp_path, data):
    run("encode", "-", "--data", 1, "--parity", 1, "-o", tmp_path, input=data)
    assert decode(max(tmp_path.iterdir())).stdout == data


def test_1400_shards_under_256_open_files(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))

    out = encode(tmp_path, data := noise(20 * MIB), "file", (1000, 400), preexec_fn=limit)
    for path in random.Random(0).sample(sorted(out.iterdir()), 400):
        path.unlink()
    assert decode(out, preexec_fn=limit).stdout == data


@pytest.mark.parametrize(
    "options",
    [
        ["--codec", "lt", "--option", "distribution=robust", "--option", "c=0.03"],
        ["--codec", "pair", "--option", "precode=false"],
        ["--width", "128"],
    ],
)
def test_every_codec_encodes(tmp_path, options):
    out = encode(tmp_path, DATA, "file", (4, 2), *options)
    assert decode(*sorted(out.iterdir())[2:]).stdout == DATA


def test_a_set_is_replaced_only_by_force_and_old_shards_are_not_mixed_in(tmp_path):
    out = encode(tmp_path, b"old")
    stale = shutil.copy(min(out.iterdir()), tmp_path / "stale")
    encode(tmp_path, b"new", code=1)
    assert decode(out).stdout == b"old"
    encode(tmp_path, b"new", "file", (4, 2), "--force")
    assert decode(stale, out).stdout == b"new"


def test_decode_reads_a_stores_files(store, small_parts):
    store.put("big", DATA)
    store.put("tiny", b"tiny")
    kept = places(store)[2:]
    assert decode(*(path for p in kept for path in files(p, "big", "*.shard"))).stdout == DATA
    assert b"--key" in decode(*kept, code=1).stderr
    assert decode(*kept, "--key", "tiny").stdout == b"tiny"


def test_repair_restores_the_very_bytes_and_rewrites_only_the_damaged(shards):
    directory = shards[0].parent
    before = snapshot(directory)
    shards[0].unlink()
    flip(shards[4], 20)
    flip(shards[5])
    run("repair", "--loose", directory, "--dry-run", code=3)
    assert not shards[0].exists()
    assert len(json.loads(run("repair", "--loose", directory, "--json").stdout)["written"]) == 3
    after = snapshot(directory)
    assert [after[path][2] for path in shards] == [before[path][2] for path in shards]
    assert all(after[path] == before[path] for path in shards[1:4])
    assert repair_shards(directory).written == {}


def test_repair_generates_further_shards(shards):
    directory = shards[0].parent
    before = snapshot(directory)
    assert repair_shards(directory, parity=6).parity == 6
    assert before.items() <= snapshot(directory).items()
    assert decode(*(set(directory.iterdir()) - set(shards))).stdout == DATA


def test_repair_leaves_a_lost_set_and_a_strangers_file_alone(shards):
    shards[0].write_text("my notes")
    repair_shards(directory := shards[0].parent)
    assert shards[0].read_text() == "my notes"
    for path in shards[1:4]:
        path.unlink()
    before = snapshot(directory)
    with pytest.raises(Unrecoverable):
        repair_shards(directory)
    assert snapshot(directory) == before


@pytest.mark.parametrize("older", ["--data 6 --parity 3", "--data 100 --parity 1 --width 256"])
def test_force_replaces_the_whole_older_set_and_no_other_file(command, older):
    write_tree(".", {"a": b"old", "a.1": b"other", "shards/a.77.shard": b"my notes"})
    command(f"encode a {older} --codec cauchy -o shards")
    command("encode a.1 --data 1 --parity 0 --codec cauchy -o shards")
    write_tree(".", {"a": b"new"})
    assert "--force" in command("encode a --data 1 --parity 1 --codec cauchy -o shards", 1).err
    command("encode a --data 1 --parity 1 --codec cauchy -o shards --force")
    assert sorted(os.listdir("shards")) == [
        "a.00.shard",
        "a.01.shard",
        "a.1.00.shard",
        "a.77.shard",
    ]
    assert command("decode shards --key a -o -") == ("new", "")


def test_a_force_that_fails_leaves_the_older_set_whole(command, monkeypatch):
    write_tree(".", {"a": b"old"})
    command(line := "encode a --data 3 --parity 0 --codec cauchy -o shards --force")
    before, fsync = snapshot("shards"), os.fsync

    def failing(descriptor):
        if "a.01" in path_of(descriptor):
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    assert "No space left" in command(line, code=1).err and snapshot("shards") == before
