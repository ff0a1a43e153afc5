"""A user's mistake gets its cause, whatever the streams are, and never a traceback."""

import os
import shlex
import subprocess
import sys

import pytest

from fountainstore.cli.group import run
from helpers import COMMAND, destroy, places


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("stauts", 2, "Did you mean 'status'?"),
        ("target ad x", 2, "Did you mean 'add'?"),
        ("ls -s store", 2, "-s goes before the command"),
        ("-s ~no-such-user/store ls", 1, "is not a store"),
        ("init photos", 2, "-s names the store"),
        ("-s s3://bucket init", 2, "Only a target may be a URL"),
        ("get -r tree ''", 2, "the path is empty"),
        ("init --option parity=1", 1, "no option 'parity'"),
        ("init --option precod=false", 1, "Did you mean 'precode'?"),
        ("init a b --domains \udcff,x", 1, "cannot be a domain"),
        ("simulate lt:trials=1", 2, "no option 'trials'"),
        ("repair --loose . name", 2, "Choose a set with --key"),
        ("repair --key name", 2, "--key is for --loose"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(tmp_path, monkeypatch, capsys, line, code, message):
    monkeypatch.chdir(tmp_path)
    assert run(shlex.split(line)) == code
    assert message in capsys.readouterr().err and not os.listdir()


@pytest.mark.parametrize(
    ("line", "code", "out", "cause"),
    [
        ("put - a <&-", 1, "", "Bad file descriptor"),
        ("get a - >&-", 1, "", "Bad file descriptor"),
        ("--help >/dev/full", 1, "", "No space left on device"),
        ("get a - <&- 2>&-", 0, "data", ""),
        ("get a - 2>/dev/full", 0, "data", ""),
        ("stauts 2>/dev/full", 2, "", ""),
    ],
)
def test_a_closed_or_full_stream_fails_only_what_needs_it(store, line, code, out, cause):
    store.put("a", b"data")
    destroy(places(store)[0])  # So that there is a warning to print.
    command = shlex.join([*COMMAND, "-s", str(store.directory)])
    done = subprocess.run(f"{command} {line}", shell=True, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (code, out)
    assert done.stderr.rstrip().rpartition(": ")[2] == cause
    assert store.get("a") == b"data"


INTERRUPT_AN_IMPORT = """
import runpy, signal, sys, time

def plainly():
    signal.raise_signal(signal.SIGINT)

def as_another_error():
    try:
        plainly()
    except KeyboardInterrupt:
        raise ImportError from None

def in_a_finalizer():
    type("Garbage", (), {"__del__": lambda self: plainly()})()
    time.sleep(60)
    print("not interrupted")

class Finder:
    def find_spec(self, name, *rest):
        if name == "numpy":
            globals()[sys.argv.pop()]()

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
runpy.run_module("fountainstore", run_name="__main__")
"""


@pytest.mark.parametrize("how", ["plainly", "as_another_error", "in_a_finalizer"])
def test_ctrl_c_during_start_up_exits_130(how):
    command = [sys.executable, "-c", INTERRUPT_AN_IMPORT, "codecs", how]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.strip()) == (130, "", "interrupted")
