"""The command, run as a user runs it."""

import json
import os
import pty
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from helpers import (
    COMMAND,
    MIB,
    destroy,
    files,
    flip,
    noise,
    places,
    python,
    run,
    shard,
    status_of,
    text,
)


@pytest.fixture
def cli(store):
    return lambda *arguments, **options: run("-s", store.directory, *arguments, **options)


def parsed(done):
    return json.loads(done.stdout)


def test_a_file_goes_in_disks_die_and_it_comes_out(tmp_path):
    env = {"cwd": tmp_path, "env": {**os.environ, "FOUNTAINSTORE_STORE": "s"}}
    said = run("init", **env).stdout.decode()
    assert "6 targets" in said and "does not protect against the loss of the device" in said
    (tmp_path / "a.raw").write_bytes(data := noise(3 * MIB))
    assert run("put", "a.raw", "2026/", **env).stderr == b""
    assert parsed(run("stat", "2026/a.raw", "--json", **env))["size"] == len(data)
    destroy(tmp_path / "s/targets/1", tmp_path / "s/targets/4")
    assert b"offline" in run("get", "2026/a.raw", "out", **env).stderr
    assert (tmp_path / "out").read_bytes() == data
    destroy(tmp_path / "s/targets/2")
    assert b"is unavailable" in run("get", "2026/a.raw", "none", code=4, **env).stderr
    assert sorted(os.listdir(tmp_path)) == ["a.raw", "out", "s"]
    assert parsed(run("get", "2026/a.raw", "part", "--salvage", "--json", code=4, **env))["missing"]


def test_pipes_ranges_and_json(cli):
    assert parsed(cli("put", "-", "a", "--json", input=(data := text(2 * MIB))))["compressed"]
    assert cli("get", "a", "-").stdout == cli("get", "a", "/dev/stdout").stdout == data
    assert cli("get", "a", "-", "--range", "1M:1048580").stdout == data[MIB : MIB + 4]
    assert [info["key"] for info in parsed(cli("ls", "--json"))] == ["a"]
    cli("rm", "a")
    assert parsed(cli("ls", "--json")) == []


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["get", "nothing", "-"], 1, "there is no object nothing"),
        (["get", "-r", "nothing", "x"], 1, "no object under nothing/"),
        (["get", "a", "/no/such/dir/x"], 1, "cannot be written: No such file"),
        (["get", "a", "/dev/full"], 1, "No space left"),
        (["get", "a", "-", "--range", "9:1"], 2, "ends before"),
        (["put", "/no/such/file"], 1, "cannot be read: No such file"),
        (["put", "/"], 1, "Give -r"),
        (["put", "-"], 2, "give a KEY"),
        (["rm", "-r", ""], 2, "it is empty"),
        (["init"], 1, "already a store"),
        (["scrub", "--quick", "--deep"], 2, "cannot be used together"),
        (["scrub", "--fraction", "2"], 2, "not a fraction"),
        (["target", "remove", "/elsewhere"], 1, "not a target of this store"),
        (["encode", "-", "--data", "0", "--parity", "1", "-o", "x"], 1, "data shards"),
        (["simulate", "cylcone"], 1, "Did you mean 'cyclone'"),
    ],
)
def test_mistakes_get_their_exit_code_and_cause(cli, store, tmp_path, arguments, code, message):
    store.put("a", b"data")
    assert message in cli(*arguments, code=code, cwd=tmp_path).stderr.decode()


def test_no_key_puts_control_codes_on_a_terminal(cli, store):
    store.put(key := "a\x1b[2J\x9b\u202e\nb", noise(9000))
    flip(shard(places(store)[0], key))
    shown = [cli("ls"), cli("stat", key), cli("scrub", code=3), cli("get", key + "x", "-", code=1)]
    for done in shown:
        assert "a\\x1b[2J\\x9b\\u202e\\nb" in (done.stdout + done.stderr).decode()
    assert parsed(cli("ls", "--json"))[0]["key"] == key


def test_a_tree_comes_back_with_its_bytes_times_and_modes(cli, store, tmp_path):
    tree = tmp_path / "photos"
    for n, (name, mode) in enumerate(
        {"a": 0o644, "é b/c": 0o600, "é b/d/run": 0o755, "z": 0o444}.items()
    ):
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_bytes(noise(n * 7000))
        (tree / name).chmod(mode)
        os.utime(tree / name, ns=(0, 10**18 + n))
    (tree / "é b").chmod(0o700)
    store.put("photos2", b"not part of it")
    cli("put", "-r", tree)
    assert parsed(cli("get", "-r", "photos", tmp_path / "back", "--json"))["objects"] == 4
    assert status_of(tmp_path / "back") == status_of(tree)
    (existing := tmp_path / "existing").mkdir(0o711)
    store.get_tree("photos", existing)
    assert existing.stat().st_mode & 0o777 == 0o711
    cli("rm", "-r", "photos")
    assert [info.key for info in store.list()] == ["photos2"]


def test_what_a_tree_put_skips_is_named_and_the_rest_goes_on(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("good", "unreadable", os.fsdecode(b"bad\xff")):
        (tmp_path / name).write_text("x")
    os.symlink("good", "link")
    os.mkfifo("pipe")
    os.mkdir("hollow")
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
    real = open

    def guarded(path, *arguments, **options):  # Root may read anything, so modes would not do.
        if str(path).endswith("unreadable"):
            raise PermissionError(13, "Permission denied")
        return real(path, *arguments, **options)

    monkeypatch.setattr("builtins.open", guarded)
    report = store.put_tree(tmp_path)
    stored = ["bad\ufffdFF", "good", "hollow/", "link", "pipe"]
    assert [info.key for info in store.list()] == stored and report.exit_code == 1
    skipped = {os.path.basename(each.name) for each in report.skipped}
    assert skipped == {"unreadable", "socket", "store"}


def test_no_key_reaches_outside_the_destination(cli, store, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (dest := tmp_path / "dest").mkdir()
    (dest / "link").symlink_to(outside)
    (dest / "file link").symlink_to(outside / "x")
    hostile = [
        "t/../outside/x",
        f"t/{outside}/x",
        "t/link/x",
        "t/file link",
        "t/a/b",
        "t/\0",
        "t/" + "x" * 300,
    ]
    for key in [*hostile, "t/a", "t/z"]:
        store.put(key, b"data")
    report = parsed(cli("get", "-r", "t", dest, "--json", code=1))
    assert {each["name"] for each in report["skipped"]} == {"t/../", "t//", *hostile[2:]}
    [stand_in] = dest.glob("*~*/outside/x")
    assert stand_in.read_bytes() == b"data"
    assert not list(outside.iterdir()) and (dest / "z").read_bytes() == b"data"


def test_the_operators_round(cli, store, tmp_path):
    store.put("a", noise(MIB))
    first, second, *rest = places(store)
    assert "All is well" in cli("status").stdout.decode()
    flip(shard(second, "a"))
    assert f"fault: a on {second}: shard: bad checksum" in cli("scrub", code=3).stdout.decode()
    assert b"would repair" in cli("repair", "--dry-run", code=3).stdout
    assert parsed(cli("repair", "--json"))["repaired"] == ["a"]
    destroy(first)
    assert f"target replace {first}" in parsed(cli("status", "--json", code=3))["next_command"]
    cli("target", "replace", first, tmp_path / "new")
    cli("target", "add", tmp_path / "more", "--weight", 2, "--domain", "attic")
    cli("repair", "--parity", 3, "--rebalance")
    cli("target", "remove", second)
    cli("gc")
    run("-s", tmp_path / "again", "attach", *rest, tmp_path / "new", tmp_path / "more")
    assert parsed(run("-s", tmp_path / "again", "status", "--json"))["survives"] == {"3": 1}
    assert len(parsed(cli("target", "list", "--json"))) == 6
    cli("scrub", "--deep", "--fraction", "100%", "--max-rate", "1G")


def test_ctrl_c_exits_130_and_leaves_nothing(store):
    command = [*COMMAND, "-s", store.directory, "put", "-", "a"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as put:
        put.stdin.write(noise(40 * MIB))
        put.stdin.flush()
        assert files(places(store)[0])
        put.send_signal(signal.SIGINT)
        assert put.communicate()[1] == b"\ninterrupted\n" and put.returncode == 130
    assert not any(files(place) for place in places(store))


def test_a_closed_pipe_is_quiet(store):
    store.put("a", noise(8 * MIB))
    command = [*COMMAND, "-s", store.directory, "get", "a", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as get:
        get.stdout.read(1)
        get.stdout.close()
        assert get.stderr.read() == b""


def test_progress_shows_on_a_terminal(store):
    store.put("a", noise(MIB))
    ours, theirs = pty.openpty()
    command = [*COMMAND, "-s", store.directory, "get", "a", os.devnull]
    subprocess.run(command, stderr=theirs, check=True, env={**os.environ, "TERM": "xterm"})
    assert b"1.0/1.0 MiB" in os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("arguments", ["ls", "stat a", "status", "get a /dev/null", "scrub"])
def test_reading_a_healthy_store_never_imports_numba(store, arguments):
    store.put("a", noise(MIB))
    program = """
import atexit, sys, fountainstore.cli
atexit.register(lambda: print("numba" in sys.modules))
fountainstore.cli.main()
"""
    assert python(program, "-s", store.directory, *arguments.split()).endswith("False\n")


def test_coding_needs_no_numba_once_the_kernels_are_compiled():
    program = """
import sys, numpy, fountainstore
codec, ids = fountainstore.get_codec("cyclone", 250), range(100, 360)
codec.decode(codec.encode(numpy.ones((250, 64), "u1"), ids), ids)
print("numba" in sys.modules)
"""
    python(program)
    assert python(program) == "False\n"


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_import_nothing_heavy(flag):
    program = """
import atexit, sys, fountainstore.cli
atexit.register(lambda: print({"numpy", "rich", "tomlkit", "entrypoints"} & {*sys.modules}))
fountainstore.cli.main()
"""
    assert python(program, flag).endswith("set()\n")


def test_stat_shows_the_owner_and_group_of_a_file(command, store):
    (path := Path("a")).write_bytes(b"data")
    command("put a")
    store.put("bytes", b"")
    uid, gid = path.stat().st_uid, path.stat().st_gid
    expected = {"owner": path.owner(), "group": path.group(), "uid": uid, "gid": gid}
    assert json.loads(command("stat a --json").out).items() >= expected.items()
    assert (
        f"owner    {path.owner()} ({uid})\ngroup    {path.group()} ({gid})" in command("stat a").out
    )
    assert "owner" not in command("stat bytes").out and store.stat("bytes").uid is None
