"""Cached machine code is used only when it is exactly what a compile would give."""

import os
import runpy
import threading

import numpy as np
import pytest
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock

from fountainstore import FountainstoreError
from fountainstore.ring import jit

KERNEL = """
import runpy
from fountainstore.ring.jit import jit

STEP = runpy.run_path(__file__.replace("kernel.py", "constants.py"))["STEP"]

@jit
def pick(values, at):
    return values[at] + STEP
"""
VALUES = np.arange(8)[:4]  # One past the end is still memory of ours.


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Load a small kernel as a new process would."""
    (tmp_path / "kernel.py").write_text(KERNEL)
    (tmp_path / "constants.py").write_text("STEP = 10")
    monkeypatch.setattr(config, "CACHE_DIR", "")

    def load():
        jit._digest_of_sources.cache_clear()
        return runpy.run_path(str(tmp_path / "kernel.py"))["pick"]

    return load


def test_code_is_compiled_once_and_again_when_a_constant_elsewhere_changes(fresh, tmp_path):
    assert fresh()(VALUES, 1) == 11
    assert (pick := fresh())(VALUES, 1) == 11 and pick.stats.cache_hits
    (tmp_path / "constants.py").write_text("STEP = 20")
    assert fresh()(VALUES, 1) == 21


def test_bounds_checks_are_not_lost_to_a_warm_cache(fresh, monkeypatch):
    monkeypatch.setattr(config, "BOUNDSCHECK", 0)
    assert fresh()(VALUES, 4) == 14
    monkeypatch.setattr(config, "BOUNDSCHECK", 1)
    with pytest.raises(IndexError):
        fresh()(VALUES, 4)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda own, other: own[:100],
        lambda own, other: own[:2000] + bytes([own[2000] ^ 1]) + own[2001:],
        lambda own, other: other,
    ],
    ids=["cut", "rotten", "another signature's"],
)
def test_a_spoilt_cache_file_costs_one_compile(fresh, tmp_path, spoil):
    fresh()(VALUES, 1)
    [own] = tmp_path.rglob("*.nbc")
    fresh()(VALUES / 2, 1)
    [other] = set(tmp_path.rglob("*.nbc")) - {own}
    own.write_bytes(spoil(own.read_bytes(), other.read_bytes()))
    for hits in (0, 1):
        assert (pick := fresh())(VALUES, 1) == 11 and len(pick.stats.cache_hits) == hits


def test_with_no_home_no_code_is_kept_in_the_working_directory(fresh, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # Unwritable even for root.
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # As for a user with no name.
    assert fresh()(VALUES, 1) == 11
    assert not (tmp_path / "~").exists()


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(config, "DISABLE_JIT", 1)
    with pytest.raises(FountainstoreError, match="unset NUMBA_DISABLE_JIT"):
        runpy.run_path(jit.__file__)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_a_compile_can_compile():
    compiling, forked = threading.Event(), threading.Event()

    def compile_slowly():
        with global_compiler_lock:
            compiling.set()
            forked.wait(0.2)

    threading.Thread(target=compile_slowly).start()
    compiling.wait()
    if not (child := os.fork()):
        os._exit(0 if global_compiler_lock._lock.acquire(blocking=False) else 1)
    forked.set()
    assert os.waitpid(child, 0)[1] == 0
