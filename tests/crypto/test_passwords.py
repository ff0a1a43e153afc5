"""Where a password comes from, where it never goes, and how it is changed."""

import codecs
import copy
import json
import os
import pickle
import pty
import select
import shlex
import subprocess
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import pytest
from cryptography.exceptions import UnsupportedAlgorithm

from fountainstore import CannotKeepPromise, InvalidType, InvalidValue, Locked, Store, Unsupported
from fountainstore.crypto import keyring
from fountainstore.local import passwords
from helpers import COMMAND, destroy, noise, places, python, run, snapshot, unmounted

WORD = "Grüße, \N{FULLWIDTH LATIN SMALL LETTER F}riend "
VARIABLE = "FOUNTAINSTORE_PASSWORD"


@pytest.fixture(autouse=True)
def no_terminal(monkeypatch):
    monkeypatch.setattr(passwords, "_has_terminal", lambda: False)


@pytest.fixture
def store(tmp_path):
    store = Store.create(tmp_path / "store", password=WORD)
    store.put("a", b"data")
    return store


def opens(store, password):
    try:
        return Store(store.directory, password=password).get("a") == b"data"
    except Locked:
        return False


def test_only_the_password_opens_it_however_it_is_spelt(store):
    assert store.encrypted
    assert all(opens(store, unicodedata.normalize(form, WORD)) for form in ("NFC", "NFD", "NFKC"))
    assert not opens(store, WORD.strip()) and not opens(store, WORD.lower())


@pytest.mark.parametrize(
    "saved",
    [
        WORD.encode(),
        f"{WORD}\n".encode(),
        f"{WORD}\r\n".encode("utf-8-sig"),
        f"{WORD}\r".encode(),
        f"{WORD}\r\n".encode("utf-16"),
        codecs.BOM_UTF16_BE + WORD.encode("utf-16-be"),
        f"{WORD}\nlogin: me\n".encode(),
    ],
)
@pytest.mark.parametrize(("source", "value"), [("FILE", "{}"), ("COMMAND", "cat '{}'")])
def test_a_file_or_a_command_gives_its_first_line(
    store, tmp_path, monkeypatch, saved, source, value
):
    (path := tmp_path / "my password").write_bytes(saved)
    monkeypatch.setenv(f"{VARIABLE}_{source}", value.format(path))
    assert Store(store.directory).get("a") == b"data"


def test_the_sources_come_in_order(store, monkeypatch):
    monkeypatch.setenv(f"{VARIABLE}_COMMAND", "exit 7")
    with pytest.raises(Locked, match="COMMAND failed with exit code 7"):
        Store(store.directory).get("a")
    monkeypatch.setenv(f"{VARIABLE}_FILE", WORD)
    with pytest.raises(Locked, match="FILE names cannot be read: No such file") as raised:
        Store(store.directory).get("a")
    assert WORD not in str(raised.value) and not raised.value.__context__
    monkeypatch.setenv(VARIABLE, WORD)
    assert Store(store.directory).get("a") == b"data" and not opens(store, "the argument wins")


@pytest.mark.parametrize(
    ("password", "error", "message"),
    [
        ("", InvalidValue, "is empty"),
        ("two\nlines", InvalidValue, "several lines"),
        ("caf\udce9", InvalidValue, "not UTF-8"),
        (b"bytes", InvalidType, "must be text"),
    ],
)
def test_a_password_that_could_not_be_typed_again_is_refused(tmp_path, password, error, message):
    with pytest.raises(error, match=message):
        Store.create(tmp_path / "store", password=password)
    assert not (tmp_path / "store").exists()


def test_a_plain_store_refuses_a_password(tmp_path):
    with pytest.raises(InvalidValue, match="not encrypted"):
        Store(Store.create(tmp_path / "plain").directory, password=WORD)


def test_with_no_terminal_and_no_password_a_command_says_how_to_give_one(store, tmp_path):
    alone = {"code": 1, "start_new_session": True, "stdin": subprocess.DEVNULL}
    assert f"Set {VARIABLE}, ".encode() in run("-s", store.directory, "ls", **alone).stderr
    assert VARIABLE.encode() in run("-s", tmp_path / "new", "init", "--encrypt", **alone).stderr
    assert not (tmp_path / "new").exists()


def on_a_terminal(arguments, answers, code=0, program=COMMAND):
    """Type each answer at a prompt, and return all that the terminal showed."""
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    process = subprocess.Popen(
        [*program, *arguments], preexec_fn=lambda: os.login_tty(0), **streams
    )
    shown = b""
    while process.poll() is None or select.select([ours], [], [], 0)[0]:
        if select.select([ours], [], [], 0.1)[0]:
            shown += os.read(ours, 4096)
            if shown.endswith(b": ") and answers:
                os.write(ours, f"{answers.pop(0)}\n".encode())
    os.close(ours)
    os.close(theirs)
    assert process.returncode == code and not answers, shown
    return shown.decode()


def test_on_a_terminal_init_warns_and_asks_twice_and_shows_nothing_typed(tmp_path):
    store = "-s", tmp_path / "store"
    assert "differ" in on_a_terminal([*store, "init", "--encrypt"], [WORD, "other"], code=1)
    shown = on_a_terminal([*store, "init", "--encrypt"], [WORD, WORD])
    assert shown.startswith("Without the password the data is lost") and "Grü" not in shown
    assert "Password for the store" in on_a_terminal([*store, "ls"], [WORD])
    assert "Password" not in on_a_terminal([*store, "scrub"], [])
    marker = (tmp_path / "store/targets/1/fountainstore.marker").read_bytes()
    assert b'"kib":65536,"passes":3,"lanes":4' in marker


def test_two_commands_of_a_pipeline_ask_in_turn(store):
    ours = shlex.join([*COMMAND, "-s", str(store.directory)])
    shown = on_a_terminal([f"{ours} cat a | {ours} put - b"], [WORD, WORD], program=["sh", "-c"])
    assert "Grü" not in shown and store.get("b") == b"data"
    assert [line.count("Password") for line in shown.splitlines()[:2]] == [1, 1]


def test_a_password_that_does_not_fit_is_only_a_warning_to_repair(command, tmp_path, monkeypatch):
    monkeypatch.setenv(VARIABLE, "stale")
    assert f"without the password: the password from {VARIABLE} does not" in command("repair").err


@pytest.mark.parametrize("name", ["PASSWORD", "PASSWORD_FILE", "PASSWORD_COMMAND", "NEW_PASSWORD"])
def test_nothing_plain_is_made_while_a_password_is_at_hand(command, monkeypatch, name):
    monkeypatch.delenv(VARIABLE, raising=False)
    monkeypatch.setenv(f"FOUNTAINSTORE_{name}", "anything")
    for line in ("-s plain init", "encode /dev/null --data 1 --parity 1 -o set"):
        assert f"FOUNTAINSTORE_{name} is set" in command(line, code=1).err
    with pytest.raises(InvalidValue, match="would not be encrypted"):
        Store.create("plain", password=None)
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("secret", "cause"),
    [("BEGIN KEY\nc2VjcmV0\nEND KEY\n", "several lines"), ("x" * 70_000, "more than 65,536")],
    ids=["wrapped", "long"],
)
@pytest.mark.parametrize(("name", "value"), [("FILE", "key"), ("COMMAND", "cat key")])
def test_a_new_password_is_never_a_part_of_the_secret(
    command, monkeypatch, secret, cause, name, value
):
    Path("key").write_text(secret)
    monkeypatch.delenv(VARIABLE, raising=False)
    monkeypatch.setenv(f"{VARIABLE}_{name}", value)
    assert cause in command("-s new init --encrypt", code=1).err and not Path("new").exists()


def test_a_password_on_stdin_takes_nothing_from_the_data(store, tmp_path):
    env = {name: value for name, value in os.environ.items() if name != VARIABLE}
    env |= {f"{VARIABLE}_FILE": "/dev/stdin", "FOUNTAINSTORE_STORE": str(store.directory)}
    (both := tmp_path / "both").write_text(f"{WORD}\nrow\n")
    with both.open() as file:
        for given in ({"stdin": file}, {"input": both.read_bytes()}):
            assert b"cannot carry both" in run("put", "-", "dump", env=env, code=1, **given).stderr
    assert b"dump" not in run("ls", env=env, input=f"{WORD}\n".encode()).stdout


def test_the_password_is_in_no_file_repr_pickle_or_log(store, caplog):
    caplog.set_level("DEBUG")
    files = fsspec.filesystem("fountain", store=str(store.directory), password=WORD)
    files.pipe("b", noise(50_000))
    with pytest.raises(Locked) as raised:
        store.unlock(f"{WORD}!")
    things = store, vars(files), store._cluster.read_state(), store.status(), raised.value
    said = " ".join([*map(repr, things), files.to_json(), caplog.text]).encode()
    kept = [said, pickle.dumps(files), *(data for *_, data in snapshot(store.directory).values())]
    assert not any("Grü".encode() in data for data in kept)
    master = store._cluster.keyring.master
    spellings = master, master.hex().encode(), repr(master).encode()
    assert not any(each in data for each in spellings for data in [said, *kept[2:]])


def test_a_pickle_holds_no_key_and_opens_with_the_workers_own_password(store, monkeypatch):
    files = fsspec.filesystem("fountain", store=store)
    then = store.stat("a").version
    reads = {
        pickle.dumps(store): lambda sent: sent.get("a"),
        pickle.dumps(store.at(then)): lambda sent: sent.get("a"),
        pickle.dumps(files): lambda sent: sent.cat("a"),
        pickle.dumps(fsspec.filesystem("fountain", store=store, at=then)): lambda fs: fs.cat("a"),
        pickle.dumps(files.open("a")): lambda sent: sent.read(),
    }
    keyring = store._cluster.keyring
    for sent, read in reads.items():
        assert keyring.master not in sent and keyring.maintenance not in sent
        with pytest.raises(Locked, match="each worker's environment"):
            read(pickle.loads(sent))
    assert copy.deepcopy(files).cat("a") == b"data"
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(store._cluster.read_state().keyring)
    monkeypatch.setenv(VARIABLE, WORD)
    assert [read(pickle.loads(sent)) for sent, read in reads.items()] == [b"data"] * len(reads)
    monkeypatch.setattr(
        "fountainstore.crypto.keyring.stretch", None
    )  # The next task is spared that.
    assert pickle.loads(pickle.dumps(store)).get("a") == b"data"


def test_many_threads_derive_the_key_once(store, monkeypatch):
    monkeypatch.setenv(VARIABLE, WORD)
    calls, real = [], keyring.stretch
    monkeypatch.setattr(keyring, "stretch", lambda *given: calls.append(1) or real(*given))
    with ThreadPoolExecutor(8) as threads:
        assert set(threads.map(Store(store.directory).get, "a" * 8)) == {b"data"}
    assert len(calls) == 1


def test_passwords_are_added_and_removed_but_never_the_last(store, command, monkeypatch):
    def data():
        return {
            path: file
            for path, file in snapshot(*places(store)).items()
            if path.suffix not in (".marker", ".lock")
        }

    [first], before = json.loads(command("password list --json").out), data()
    monkeypatch.setenv(VARIABLE, WORD)
    assert "the last password" in command(f"password remove {first['id']}", code=1).err
    assert "FOUNTAINSTORE_NEW_PASSWORD" in command("password add", code=1).err
    monkeypatch.setenv("FOUNTAINSTORE_NEW_PASSWORD", "second")
    second = json.loads(command("password add --json").out)
    assert "third" not in command("password add third", code=2).err
    assert "already" in command("password add", code=1).err
    assert opens(store, WORD) and opens(store, "second")
    assert "second" not in command("password remove second", code=1).err
    command(f"password remove {first['id']}")
    assert command("password list").out.split()[::4] == [second["id"]]
    assert not opens(store, WORD) and opens(store, "second") and data() == before


def test_a_target_that_missed_a_removal_does_not_let_the_password_in(store, tmp_path, caplog):
    [first], where = store.passwords(), places(store)
    with unmounted(where[0]):
        store.add_password("second")
        store.remove_password(first.id)
    assert f"{where[0]} has the old passwords" in caplog.text and not opens(store, WORD)
    with pytest.raises(Locked):
        Store.attach(tmp_path / "again", where, password=WORD)
    assert Store(store.directory).repair().mended
    with unmounted(*where[1:]):
        Store(store.directory, password="second")


def test_a_change_that_too_few_targets_could_take_is_not_made(tmp_path):
    store = Store.create(tmp_path / "store", [tmp_path / name for name in "abc"], 2, password=WORD)
    with unmounted(places(store)[0]), pytest.raises(CannotKeepPromise):
        store.add_password("second")
    assert len(store.passwords()) == 1


def test_two_changes_at_once_lock_nobody_out(store):
    where = places(store)
    markers = [place / "fountainstore.marker" for place in where]
    before = [path.read_bytes() for path in markers]
    store.add_password("second")
    theirs = markers[0].read_bytes()
    for path, data in zip(markers, before, strict=True):
        path.write_bytes(data)
    store.add_password("third")
    markers[0].write_bytes(theirs)
    assert store.repair().healthy and all(opens(store, each) for each in (WORD, "second", "third"))


def test_new_targets_alone_open_the_store(tmp_path):
    store = Store.create(tmp_path / "store", [tmp_path / "a", tmp_path / "b"], password=WORD)
    store.put("a", data := noise(5000))
    store.add_password("second")
    for old, new in ("ac", "bd"):
        assert Store(store.directory).replace_target(tmp_path / old, tmp_path / new).healthy
    destroy(store.directory)
    assert Store.attach(store.directory, [tmp_path / "d"], password="second").get("a") == data


@pytest.mark.parametrize("left", [None, b"junk", b"00" * 32])
def test_the_password_makes_up_for_a_lost_maintenance_key(store, left):
    path = store.directory / "upkeep.key"
    key = path.read_bytes()
    assert path.stat().st_mode & 0o777 == 0o600
    path.write_bytes(left) if left else path.unlink()
    with pytest.raises(Locked, match="is missing or damaged"):
        Store(store.directory).status()
    assert opens(store, WORD) and path.read_bytes() == key


def test_a_child_that_is_forked_during_a_derivation_can_derive_too():
    program = """if True:
        import os, signal, threading, time
        from fountainstore.crypto.primitives import stretch

        given = b"password", bytes(16), 64 << 10, 3, 4
        right = stretch(*given)
        threading.Thread(target=stretch, args=given).start()
        time.sleep(0.02)
        if not os.fork():
            signal.alarm(30)
            os._exit(stretch(*given) != right)
        print(os.wait()[1])"""
    assert python(program) == "0\n"


def test_an_openssl_without_argon2id_is_named(tmp_path, monkeypatch):
    def lacking(**_):
        raise UnsupportedAlgorithm("no")

    monkeypatch.setattr("cryptography.hazmat.primitives.kdf.argon2.Argon2id", lacking)
    with pytest.raises(Unsupported, match="OpenSSL"):
        Store.create(tmp_path / "other", password="any")
