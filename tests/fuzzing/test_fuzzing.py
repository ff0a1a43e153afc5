"""Whatever is stored, sent or typed, the outcome is one of our errors or the right bytes."""

import subprocess
import sys

import pytest

from fuzzing.chunks import Chunks
from fuzzing.records import Records
from fuzzing.requests import Requests
from fuzzing.segments import Segments
from fuzzing.texts import Texts
from helpers import ROOT

SOAK_SECONDS = 240
SOAKED = [
    *(("records", format) for format in ("plain", "encrypted")),
    *(("segments", format) for format in ("plain", "encrypted")),
    *(("chunks", format) for format in ("plain", "encrypted")),
    *(("requests", "plain"), ("texts", "encrypted")),
]


def outcomes_of(fuzzer, rounds):
    with fuzzer:
        for seed in range(rounds):
            fuzzer.round(seed)
    return fuzzer.outcomes.keys()


def test_forged_records(tmp_path):
    met = outcomes_of(Records(tmp_path, ["cyclone"]), 60)
    assert met >= {"returned", "Unrecoverable", "Unsupported"}


@pytest.mark.formats("encrypted")
def test_forged_segments_and_tables(tmp_path):
    assert outcomes_of(Segments(tmp_path), 8) >= {"returned", "Unavailable"}


def test_forged_extents_lists_chunks_and_pins(tmp_path):
    assert outcomes_of(Chunks(tmp_path), 12) >= {"returned", "Unrecoverable"}


def test_spoilt_requests(tmp_path):
    assert outcomes_of(Requests(tmp_path), 150) >= {200, 206, "InvalidArgument"}


@pytest.mark.formats("encrypted")
def test_spoilt_texts(tmp_path):
    assert outcomes_of(Texts(tmp_path), 1000) >= {"returned", "InvalidValue"}


@pytest.mark.soak
@pytest.mark.parametrize(("name", "format"), SOAKED)
def test_at_length(name, format):
    command = [sys.executable, "-m", "fuzzing", name, format, str(SOAK_SECONDS)]
    subprocess.run(command, cwd=ROOT / "tests", check=True)
