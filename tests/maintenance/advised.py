"""Fill a store, and do what `status` says."""

import shlex
import subprocess

from fountainstore.cli.group import run
from helpers import (
    MIB,
    noise,
)

OBJECTS = {"a/large": noise(MIB), "b/small": noise(9000), "c/tiny": b"tiny"}


def states(store):
    return [target.state for target in store.targets()]


def fill(store):
    for key, data in OBJECTS.items():
        store.put(key, data)
    return store


def folder(store, place, key):
    """The directory that holds a key's blob, or its entry if it has none."""
    return place / store.stat(key).folder


def follow_the_advice(store):
    """Run what `status` says until it is content, and return the commands."""
    followed = []
    while advice := store.status().next_command:
        assert advice not in followed[-1:] and followed.count(advice) < 2, "the advice did not work"
        followed.append(advice)
        line = advice.rpartition(": ")[2].replace("NEW", f"{store.directory}.new{len(followed)}")
        program, *words = shlex.split(line)
        if program == "fountainstore":
            assert run(["-s", str(store.directory), *words]) in (0, 3)
        else:
            subprocess.run([program, *words], check=True)
    assert store.status().healthy and store.scrub().healthy
    return [
        " ".join(w for w in line.rpartition(": ")[2].split()[1:3] if "/" not in w)
        for line in followed
    ]
