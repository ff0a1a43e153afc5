"""Run a part of a test as an ordinary user, for whom permission bits count."""

import io
import os
import pickle
import signal
import tempfile
import traceback
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path

import pytest

from fountainstore import Store
from fountainstore.cli.group import COMMANDS, load_command, run
from helpers import destroy, noise, places

USER = 54321
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can be two users")


def give(*paths):
    for top in paths if os.geteuid() == 0 else ():
        for path in (top, *top.rglob("*")):
            os.lchown(path, USER, USER)


def as_user(function, user=USER, groups=()):
    """Return what a function returns in a child that has given up root, if we are root."""

    def drop():
        if os.geteuid() == 0:
            os.setgroups(groups)
            os.setgid(user)
            os.setuid(user)
        return function()

    return in_child(drop)


def in_child(function):
    """Return what a function returns in a forked child, or None if it ends the child."""
    _warm_up()
    reader, writing = os.pipe()
    if not (child := os.fork()):
        try:
            signal.alarm(120)
            try:
                answer = True, function()
            except BaseException:
                answer = False, traceback.format_exc()
            os.write(writing, pickle.dumps(answer))
        finally:
            os._exit(0)
    os.close(writing)
    with open(reader, "rb") as pipe:
        data = pipe.read()
    os.waitpid(child, 0)
    worked, value = pickle.loads(data) if data else (True, None)
    assert worked, value
    return value


@cache
def _warm_up():
    """Import and compile everything now. The user may not be able to read this Python."""
    for name in COMMANDS:
        load_command(name)
    with tempfile.TemporaryDirectory() as directory, redirect_stdout(io.StringIO()):
        store = Store.create(Path(directory, "store"))
        store.put("a", noise(9000))
        destroy(dead := places(store)[0])
        store.replace_target(dead, dead)
        with redirect_stderr(io.StringIO()):
            run(["-s", str(store.directory), "status"])
