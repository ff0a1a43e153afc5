"""The command in a harsh process: signals, control codes, and no executable memory."""

import ctypes
import os
import signal
import subprocess
import time

import pytest

from helpers import COMMAND, MIB, files, keys, noise, places, run


@pytest.mark.parametrize("names", ["HUP HUP", "TERM HUP", "QUIT", "USR1", "XCPU"])
def test_any_signal_that_ends_a_put_leaves_nothing_behind(store, names):
    def obey_quit():  # A shell's background job ignores it, and the command would keep to that.
        signal.signal(signal.SIGQUIT, signal.SIG_DFL)

    command = [*COMMAND, "-s", store.directory, "put", "-", "a"]
    with subprocess.Popen(
        command, bufsize=0, stdin=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=obey_quit
    ) as process:
        while not files(places(store)[0]):
            process.stdin.write(os.urandom(8 * MIB))  # Bytes that repeat would be stored only once.
            time.sleep(0.05)
        for name in names.split():
            process.send_signal(getattr(signal, f"SIG{name}"))
        process.stdin.close()
        assert process.wait(60) == 130 and process.stderr.read().strip() == b"interrupted"
    assert not any(map(files, places(store)))


@pytest.mark.parametrize("line", ["stat a {}", "get a b {}", "ls --{}", "gc --grace {}", "{}"])
def test_a_usage_error_shows_a_name_as_text(command, line):
    said = command(line.format("'x\x1b]0;title\x07\nError: y'"), code=2).err
    assert said.replace("\n", "").isprintable() and said.count("\nError") == 1


def test_a_put_says_why_where_memory_may_not_become_executable(store):
    prctl, set_mdwe, get_mdwe = getattr(ctypes.CDLL(None), "prctl", None), 65, 66
    if not prctl or prctl(get_mdwe, *[ctypes.c_ulong(0)] * 4) < 0:
        pytest.skip("this kernel has no PR_SET_MDWE")

    def deny():
        prctl(set_mdwe, *map(ctypes.c_ulong, (1, 0, 0, 0)))

    line = "-s", os.fspath(store.directory), "put", "-", "a"
    done = run(*line, input=noise(200_000), preexec_fn=deny, code=1)
    assert b"MemoryDenyWriteExecute" in done.stderr and keys(store) == []
