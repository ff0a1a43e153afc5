"""The example that sends a file over UDP on loopback."""

import subprocess
import sys

import pytest

from helpers import ROOT, noise

COMMAND = sys.executable, ROOT / "examples" / "udp.py"


@pytest.mark.parametrize("size", [1_000_000, pytest.param(0, marks=pytest.mark.soak)])
def test_the_file_arrives(tmp_path, size):
    (tmp_path / "in").write_bytes(data := noise(size))
    said = subprocess.check_output([*COMMAND, "in", "out"], cwd=tmp_path, text=True, timeout=400)
    assert said.startswith(f"Wrote {size:,} bytes") and (tmp_path / "out").read_bytes() == data


def test_it_does_not_wait_for_senders_that_have_failed(tmp_path):
    done = subprocess.run([*COMMAND, ".", "out"], cwd=tmp_path, capture_output=True, timeout=100)
    assert done.returncode == 1 and b"senders have failed" in done.stderr


def test_without_arguments_it_says_how_to_use_it():
    done = subprocess.run(COMMAND, capture_output=True, text=True)
    assert done.returncode == 1 and "FILE OUTPUT" in done.stderr
