"""What people type by habit does what they meant, or says what they should type."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import COMMAND, keys, read_tree, run, write_tree

pytestmark = pytest.mark.formats(1, 2)

PHOTOS = {"a.jpg": b"first", "b.jpg": b"second", "trip/c.jpg": b"third"}


@pytest.fixture(autouse=True)
def photos(command):
    write_tree(".", PHOTOS)


def contents(store):
    return {key: store.get(key) for key in keys(store)}


def test_several_sources_go_under_a_prefix(command, store):
    assert json.loads(command("put -r a.jpg b.jpg trip album/ --json").out)["objects"] == 3
    assert contents(store) == {f"album/{name}": data for name, data in PHOTOS.items()}
    assert "missing cannot be read" in command("put missing a.jpg ./", code=1).err
    assert store.get("a.jpg") == b"first"


@pytest.mark.parametrize(
    ("line", "made", "meant"),
    [
        ("put a.jpg b.jpg", {"b.jpg": b"first"}, "put a.jpg b.jpg ./"),
        ("put a.jpg trip", {"trip": b"first"}, "put a.jpg trip ./"),
        ("put -r trip/ more/", {"more/c.jpg": b"third"}, "put -r trip/ more/ ./"),
        ("put ./a.jpg a.jpg", {"a.jpg": b"first"}, None),
        ("put a.jpg trip/", {"trip/a.jpg": b"first"}, None),
        ("put a.jpg .", {".": b"first"}, "it is no relative path."),
        ("put -r trip .", {"./c.jpg": b"third"}, "For no prefix, give ''."),
        ("put -r trip ''", {"c.jpg": b"third"}, None),
        ("put -r trip ./x", {"./x/c.jpg": b"third"}, "Did you mean x?"),
        ("put -r trip /x/", {"/x/c.jpg": b"third"}, "Did you mean x?"),
        ("put a.jpg x//y/", {"x//y/a.jpg": b"first"}, "Did you mean x/y/a.jpg?"),
        ("put a.jpg ../x", {"../x": b"first"}, "Did you mean x?"),
        (f"put a.jpg {'x' * 256}", {"x" * 256: b"first"}, "longer than 255 bytes."),
    ],
)
def test_a_doubtful_key_keeps_its_meaning_with_a_warning(command, store, line, made, meant):
    os.mkdir("more")
    said = command(line).err
    assert contents(store) == made and (said.rstrip().endswith(meant) if meant else not said)


def test_a_tree_put_under_a_dot_comes_back_by_the_same_spelling(command):
    command("put -r trip .")
    command("get -r . out")
    assert read_tree("out") == read_tree("trip")


@pytest.mark.parametrize(("answer", "code", "stored"), [("y", 0, b"first"), ("", 1, b"second")])
def test_on_a_terminal_a_glob_is_asked_about(store, answer, code, stored):
    store.put("b.jpg", b"second")
    ours, theirs = pty.openpty()
    os.write(ours, f"{answer}\n".encode())
    run("put", "a.jpg", "b.jpg", stdin=theirs, code=code, start_new_session=True)
    assert b"Go on? [y/N]" in os.read(ours, 4096) and store.get("b.jpg") == stored
    os.close(ours)
    os.close(theirs)


@pytest.mark.formats(2)
@pytest.mark.parametrize("line", ["purge -r .", "keep 0"])
def test_on_a_terminal_history_goes_only_with_a_yes(store, line):
    store.set_keep("30d")
    store.put("b.jpg", b"old")
    store.put("b.jpg", b"new")
    ours, theirs = pty.openpty()
    os.write(ours, b"n\nn\n")
    for flags, code, versions in [((), 1, 2), (("--yes",), 0, 1)]:
        run(*line.split(), *flags, stdin=theirs, code=code, start_new_session=True)
        store.gc()
        assert len(store.history("b.jpg")) == versions
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize(
    ("line", "code", "meant"),
    [
        ("put a.jpg b.jpg trip/c.jpg", 2, "fountainstore put a.jpg b.jpg trip/c.jpg PREFIX/"),
        ("put a.jpg b.jpg album", 2, "fountainstore put a.jpg b.jpg album/"),
        ("put trip album", 1, "fountainstore put -r trip album"),
        ("put a.jpg trip/../a.jpg album/", 1, "one would replace another"),
        ("put 2026/d.jpg copy", 1, "fountainstore get 2026/d.jpg copy"),
        ("put --run true", 2, "put --run 'COMMAND' KEY"),
        ("get 2026 out", 1, "fountainstore get -r 2026 out"),
        ("get 2026/", 1, "fountainstore get -r 2026/"),
        ("get -r 2026/d.jpg out", 1, "fountainstore get 2026/d.jpg out"),
        ("get a.jpg 2026/d.jpg", 1, "fountainstore get 2026/d.jpg a.jpg"),
        ("get x y z", 2, "fountainstore cat x y z"),
        ("get /2026/d.jpg", 1, "Did you mean 2026/d.jpg?"),
        ("rm 2026", 1, "fountainstore rm -r 2026"),
        ("rm '2026/*.jpg'", 1, "fountainstore ls 2026/"),
        ("rm -r .", 1, "and none under it"),
        ("cat 2026", 1, "fountainstore ls 2026"),
        ("-s ../store stat 2026", 1, "fountainstore -s ../store ls 2026"),
        ("restore 2026", 2, "Did you mean 'get'?"),
    ],
)
def test_a_slip_changes_nothing_and_gets_the_command_that_was_meant(
    command, store, line, code, meant
):
    store.put("2026/d.jpg", b"fourth")
    assert command(line, code).err.rstrip().endswith(meant)
    assert contents(store) == {"2026/d.jpg": b"fourth"} and read_tree(".") == PHOTOS


def test_get_without_a_destination_replaces_nothing_unasked(command, store):
    for key in ("x/new.jpg", "x/a.jpg", "trip/c.jpg"):
        store.put(key, b"stored")
    Path("dangling").symlink_to("nowhere")
    store.put("dangling", b"stored")
    command("get x/new.jpg")
    command("get -r x")
    assert command("get x/a.jpg", 1).err.rstrip().endswith("fountainstore get x/a.jpg a.jpg")
    for line in ("get -r trip", "get dangling", "get x/a.jpg --salvage"):
        assert "is left as it is" in command(line, 1).err
    assert read_tree(".") == PHOTOS | dict.fromkeys(["new.jpg", "x/new.jpg", "x/a.jpg"], b"stored")


@pytest.mark.parametrize("tool", ["scrub", "repair"])
def test_a_prefix_that_matches_nothing_does_not_pass_for_healthy(command, tool):
    command("put a.jpg")
    assert "no object's key begins with ." in command(f"{tool} .").err
    assert not command(f"{tool} a").err and not command(tool).err


def test_get_from_a_glob_says_what_it_replaces(command):
    command("put a.jpg b.jpg ./")
    assert "the file b.jpg is replaced by the object a.jpg" in command("get a.jpg b.jpg").err


def test_cat_and_rm_take_several_keys_and_go_on_past_a_missing_one(command, store):
    command("put -r a.jpg b.jpg trip ./")
    assert command("cat b.jpg a.jpg b.jpg").out == "secondfirstsecond"
    said = command("cat a.jpg none b.jpg", code=1)
    assert said.out == "firstsecond" and "no object none" in said.err
    report = json.loads(command("rm a.jpg none b.jpg --json", code=1).out)
    assert (report["objects"], report["size"], report["skipped"][0]["name"]) == (2, 11, "none")
    assert keys(store) == ["trip/c.jpg"]


@pytest.mark.parametrize(
    ("shell", "cause"),
    [
        ("echo half; exit 3", "exited with status 3"),
        ("(echo half; false) | cat", "exited with status 1"),
        ("head -c 3000000 /dev/urandom; kill -9 $$", "signal 9"),
        ("no-such-program", "exited with status 127"),
    ],
)
def test_a_commands_output_is_stored_only_if_it_succeeds(command, store, shell, cause):
    command("put --run 'echo whole | cat' dump")
    assert cause in command(f"put --run '{shell}' dump", code=1).err
    assert contents(store) == {"dump": b"whole\n"} and store.status().garbage == 0


def test_an_empty_stdin_replaces_nothing_unless_it_is_meant_to(command, store, monkeypatch):
    store.put("dump", b"good")
    command("encode a.jpg --data 1 --parity 1 --codec cauchy -o shards")
    empty, closed = os.pipe()
    os.close(closed)
    with open(empty) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        for source in ("-", f"/dev/fd/{empty}"):
            assert "--allow-empty" in command(f"put {source} dump", code=1).err
        assert store.get("dump") == b"good"
        command("put - new")
        command("put - dump --allow-empty")
    assert contents(store) == {"dump": b"", "new": b""}
    encode = [
        "encode",
        "-",
        "--data",
        1,
        "--parity",
        1,
        "--codec",
        "cauchy",
        "-o",
        "piped",
        "--force",
    ]
    run(*encode, input=b"good")
    run(*encode, stdin=subprocess.DEVNULL, code=1)
    assert command("decode piped -o -").out == "good"


def test_on_windows_the_import_fails_with_a_sentence():
    program = "import logging, sys; sys.platform = 'win32'; import fountainstore"
    done = subprocess.run([COMMAND[0], "-c", program], capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].startswith("ImportError: fountainstore needs Linux")
