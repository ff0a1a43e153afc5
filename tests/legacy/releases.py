"""An earlier release itself, from this repository's history, in a process that takes calls."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
from functools import partial

import pytest

from helpers import ROOT

FIRST, SECOND = "577cebb", "1e33e89"  # The commits of releases 0.1 and 0.2.

_SERVER = """
import logging, pickle, sys, traceback
from fountainstore import FountainstoreError, Store, __file__ as source
assert source.startswith(sys.argv[1]), source
logging.disable()
while sys.stdin.buffer.peek():
    code, names = pickle.load(sys.stdin.buffer)
    globals().update(names, result=None)
    try:
        exec(code)
        answer = "returned", result
    except FountainstoreError as error:
        answer = "refused", str(error)
    except Exception:
        answer = "crashed", traceback.format_exc()
    pickle.dump(answer, sys.stdout.buffer)
    sys.stdout.flush()
"""
_CALL = """
result = getattr(Store(directory), method)(*arguments, **options)
result = result if isinstance(result, bytes) else getattr(result, "exit_code", None)
"""


class Refused(Exception):
    """The release has raised one of its errors."""


class Release:
    """Use it as a context. It skips the test where there is no git history."""

    def __init__(self, commit, directory):
        try:
            command = ["git", "-C", ROOT, "archive", commit, "src", "tests"]
            source = subprocess.run(command, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            pytest.skip(f"this needs git, and the commit {commit} in the repository's history")
        with tarfile.open(fileobj=io.BytesIO(source)) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(directory)
        paths = os.pathsep.join(str(directory / each) for each in ("src", "tests"))
        own = {"PYTHONPATH": paths, "XDG_CACHE_HOME": str(directory / "cache")}
        self._process = subprocess.Popen(
            [sys.executable, "-c", _SERVER, directory],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=directory,
            env=os.environ | own,
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._process.kill()
        self._process.communicate()

    def run(self, code, **names):
        """Run code with these globals, and return its `result`. The globals stay for later code."""
        pickle.dump((code, names), self._process.stdin)
        self._process.stdin.flush()
        outcome, value = pickle.load(self._process.stdout)
        assert outcome != "crashed", value
        if outcome == "refused":
            raise Refused(value)
        return value

    def use_small_stripes(self, symbols, part_bytes):
        """For release 0.1 only."""
        self.run(
            "from fountainstore.shards import layout; from fountainstore.store import put\n"
            "layout.STRIPE_SYMBOLS, put.PART_BYTES = sizes",
            sizes=(symbols, part_bytes),
        )

    def create(self, directory, targets, parity, codec="cauchy"):
        """Of the codecs, cauchy has by far the least to compile."""
        given = directory, targets, parity
        self.run("Store.create(*given, codec=codec)", given=given, codec=codec)
        return OldStore(self, directory)

    def make_store(self, root, targets, parity, **options):
        places = [root / "store" / "targets" / str(n + 1) for n in range(targets)]
        return self.create(root / "store", places, parity, **options)

    def attach(self, directory, targets):
        self.run("Store.attach(*given)", given=(directory, targets))
        return OldStore(self, directory)


class OldStore:
    """A `Store` of that release. Its methods return bytes, a report's exit code, or None."""

    def __init__(self, release, directory):
        self._release, self.directory = release, directory

    def __getattr__(self, method):
        return partial(self._call, method)

    def _call(self, method, *arguments, **options):
        call = {"method": method, "arguments": arguments, "options": options}
        return self._release.run(_CALL, directory=self.directory, **call)
