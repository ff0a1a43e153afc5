"""What the store's benchmarks share: taking turns, running commands, and printing ratios."""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import fountainstore

BIN, ROOT = Path(sys.executable).parent, Path(__file__).resolve().parent.parent
RESTIC = shutil.which("restic", path=f"{ROOT}/.venv/programs/bin:{os.environ['PATH']}")
FIRST_RELEASE, SECOND_RELEASE = "577cebb", "1e33e89"

# A child's peak memory starts at its parent's size, so a small process stands in between.
_MEASURE = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(usage.ru_maxrss)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def command(program, *arguments):
    """Run a program of this environment."""
    done = subprocess.run([BIN / program, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def resident_mib(*arguments):
    """Run fountainstore, and return its peak resident memory."""
    return int(command("python", "-c", _MEASURE, BIN / "fountainstore", *arguments)) / 1024


def release_in(directory, commit):
    """Take a release's source from this repository's history, and return its path."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "src"])
    subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
    return Path(directory, "src")


def write_new_bytes(path, size):
    """Fill a file with random bytes. A store would not write those that it has seen before."""
    with path.open("wb") as file:
        file.writelines(os.urandom(min(1 << 20, size - at)) for at in range(0, size, 1 << 20))
    return path


def cache(*paths, keep):
    """Read files into the page cache, or drop them from it."""
    buffer = bytearray(1 << 20)
    for path in paths:
        with path.open("rb", buffering=0) as file:
            while keep and file.readinto(buffer):
                pass
            if not keep:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def seconds_of(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def take_turns(rounds, *works):
    """Return each work's least seconds, since a shared disk or host only ever adds to them.

    A work is called untimed, and returns its own time.
    """
    times = [[work() for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def fsync(*paths):
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        os.fsync(descriptor)
        os.close(descriptor)


def heading(*names):
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def row(work, ours, beside, theirs, unit="s"):
    cells = f"{work} | {ours:.2f} {unit} | {beside} | {theirs:.2f} {unit} | {ours / theirs:.2f} x"
    print(f"| {cells} |", flush=True)


@contextmanager
def arguments_and_scratch(description, **defaults):
    """Parse the command line, and yield its options and an empty directory."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--directory", help="where to work; by default the temporary directory")
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    # pip does this for an ordinary install. An editable one may compile at every start.
    compileall.compile_dir(Path(fountainstore.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory(dir=options.directory) as directory:
        os.environ["XDG_CACHE_HOME"] = directory
        yield options, Path(directory)
