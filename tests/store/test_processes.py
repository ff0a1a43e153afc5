"""Real processes on one key, some of them killed."""

import random
import subprocess
import sys

import pytest

from helpers import MIB, files, noise, places

pytestmark = pytest.mark.formats("plain", "encrypted")

PRELUDE = """
import itertools, random, sys
from fountainstore import Store
store = Store(sys.argv[1])
def version(seed):
    size = random.Random(seed).choice([20, 9000, 1_500_000])
    return b"%16d" % seed + random.Random(seed).randbytes(size)
"""
ROLES = {
    "writer": "store.put('a', version(random.getrandbits(40)))",
    "reader": "data = store.get('a'); assert data == version(int(data[:16]))",
    "repair": "report = store.repair(); assert not report.lost, report",
    "gc": "store.gc()",
}


def start(store, role):
    """Start a process that plays its role for ever, and prints a line each round."""
    program = f"{PRELUDE}while True:\n    {ROLES[role]}\n    print(flush=True)"
    command = [sys.executable, "-c", program, store.directory]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def await_rounds(process, rounds):
    for _ in range(rounds):
        assert process.stdout.readline(), process.stderr.read().decode()


def kill(process):
    was_running = process.poll() is None
    process.kill()
    errors = process.communicate()[1].decode()
    assert was_running, errors


@pytest.mark.slow
def test_every_read_is_one_whole_version(store):
    exec(PRELUDE.replace("Store(sys.argv[1])", "None"), scope := {})
    store.put("a", scope["version"](0))
    roles, chance = ["writer", "writer", "reader", "repair", "gc"], random.Random(0)
    running = [start(store, role) for role in roles]
    try:
        for victim in (0, 3, 1, 4, 0, 1):
            await_rounds(running[victim], chance.randint(3, 12))
            for _ in range(10):
                data = store.get("a")
                assert data == scope["version"](int(data[:16]))
            kill(running[victim])
            running[victim] = start(store, roles[victim])
        await_rounds(running[2], 20)
        for process in running:
            kill(process)
    finally:
        for process in running:
            process.kill()
    assert store.repair().healthy and store.gc().exit_code == 0
    assert store.scrub().healthy and store.status().garbage == 0


def test_gc_frees_a_killed_put_at_once_and_not_before(store):
    program = f"""{PRELUDE}
file = store.open('a', 'wb')
file.write(sys.stdin.buffer.read(30 << 20))
print(flush=True)
input()
"""
    command = [sys.executable, "-c", program, store.directory]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as put:
        put.stdin.write(noise(30 * MIB))
        put.stdin.flush()
        put.stdout.readline()
        assert store.gc().files == 0
        put.kill()
    assert store.gc().files == 6 and not any(files(place) for place in places(store))
