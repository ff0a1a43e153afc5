"""Cached machine code is used only when it is exactly what a compile would give."""

import ast
import logging
import os
import runpy
import threading

import numpy as np
import pytest
from numba.core import config

from fountainstore import FountainstoreError
from fountainstore.coding.ring import jit, machine_code
from helpers import ROOT

KERNEL = """
import runpy
from fountainstore.coding.ring.jit import jit

STEP = runpy.run_path(__file__.replace("kernel.py", "constants.py"))["STEP"]

@jit
def pick(values, at):
    return values[at] + STEP
"""
VALUES = np.arange(8)[:4]  # One past the end is still memory of ours.


@pytest.fixture
def fresh(tmp_path, monkeypatch, caplog):
    """Load a small kernel as a new process would."""
    (tmp_path / "kernel.py").write_text(KERNEL)
    (tmp_path / "constants.py").write_text("STEP = 10")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    caplog.set_level(logging.INFO, "fountainstore.compile")

    def load():
        jit._digest_of.cache_clear()
        return runpy.run_path(str(tmp_path / "kernel.py"))["pick"]

    yield load
    monkeypatch.undo()
    config.reload_config()


def compiles(caplog):
    return caplog.text.count("Compiling")


def test_code_is_compiled_once_and_again_when_a_constant_changes(fresh, tmp_path, caplog):
    assert fresh()(VALUES, 1) == fresh()(VALUES, 1) == 11
    assert compiles(caplog) == 1
    (tmp_path / "constants.py").write_text("STEP = 20")
    assert fresh()(VALUES, 1) == 21


def test_kernels_use_only_code_from_the_directories_that_are_hashed():
    compiling, kernels = {"jit", "emitted", "helper", "inlined"}, 0
    for path in ROOT.glob("src/**/*.py"):
        nodes = ast.parse(path.read_text()).body
        functions = [node for node in nodes if isinstance(node, ast.FunctionDef)]
        compiled = [f for f in functions if compiling & set(map(ast.unparse, f.decorator_list))]
        if not compiled:
            continue
        kernels += len(compiled)
        if path.parent.name == "ring":  # `emitted` kernels call plain functions too.
            compiled = functions
        # Constants of the module may be computed from imported ones.
        code = [line for f in compiled for line in f.body]
        code += [node for node in nodes if isinstance(node, ast.Assign)]
        used = {n.id for line in code for n in ast.walk(line) if isinstance(n, ast.Name)}
        package = ".".join(path.parent.relative_to(ROOT / "src").parts)
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            if node.module.startswith("fountainstore") and used & {a.name for a in node.names}:
                assert {node.module, node.module.rpartition(".")[0]} & {
                    package,
                    "fountainstore.coding.ring",
                    "fountainstore.coding.solver",
                }, path
    assert kernels


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_for_new_ones(fresh, tmp_path):
    old = fresh()
    (tmp_path / "constants.py").write_text("STEP = 20")
    jit._digest_of.cache_clear()
    assert old(VALUES, 1) == 11 and fresh()(VALUES, 1) == 21


def test_bounds_checks_are_not_lost_to_a_warm_cache(fresh, monkeypatch):
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "0")
    assert fresh()(VALUES, 4) == 14
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    with pytest.raises(IndexError):
        fresh()(VALUES, 4)


def test_an_array_is_never_read_as_another_kind(fresh):
    pick = fresh()
    assert pick(VALUES, 3) == pick(VALUES.astype(np.int32), 3) == 13
    with pytest.raises(ValueError, match="contiguous"):
        pick(VALUES[::2], 1)


def test_code_that_calls_what_this_process_lacks_is_compiled_again(fresh, monkeypatch, caplog):
    write = machine_code.CacheFile.write
    monkeypatch.setattr(
        machine_code.CacheFile,
        "write",
        lambda file, code: write(file, code._replace(needs=["a_helper_of_a_later_numba"])),
    )
    assert fresh()(VALUES, 1) == fresh()(VALUES, 1) == 11
    assert compiles(caplog) == 2


@pytest.mark.parametrize(
    "spoil",
    [
        lambda own, other: own[:100],
        lambda own, other: own[:200] + bytes([own[200] ^ 1]) + own[201:],
        lambda own, other: other,
    ],
    ids=["cut", "rotten", "another signature's"],
)
def test_a_corrupt_cache_file_costs_one_compile(fresh, tmp_path, spoil, caplog):
    fresh()(VALUES, 1)
    [own] = tmp_path.rglob("*.nbc")
    fresh()(VALUES.astype(np.int32), 1)
    [other] = set(tmp_path.rglob("*.nbc")) - {own}
    own.write_bytes(spoil(own.read_bytes(), other.read_bytes()))
    caplog.clear()
    assert fresh()(VALUES, 1) == fresh()(VALUES, 1) == 11
    assert compiles(caplog) == 1


def test_with_no_home_no_code_is_kept_in_the_working_directory(fresh, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # Unwritable even for root.
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # As for a user with no name.
    assert fresh()(VALUES, 1) == 11
    assert not (tmp_path / "~").exists()


def test_a_disabled_compiler_is_named(fresh, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with pytest.raises(FountainstoreError, match="unset NUMBA_DISABLE_JIT"):
        fresh()(VALUES, 1)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_a_compile_can_compile():
    compiling, forked = threading.Event(), threading.Event()

    def compile_slowly():
        with jit._lock:
            compiling.set()
            forked.wait(0.2)

    threading.Thread(target=compile_slowly).start()
    compiling.wait()
    if not (child := os.fork()):
        os._exit(0 if jit._lock.acquire(blocking=False) else 1)
    forked.set()
    assert os.waitpid(child, 0)[1] == 0
