"""Run one fuzzer for a time, under caps on its memory and on each round's seconds."""

import itertools
import logging
import os
import resource
import signal
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import pytest

from fuzzing.chunks import Chunks
from fuzzing.records import Records
from fuzzing.requests import Requests
from fuzzing.segments import Segments
from fuzzing.texts import Texts
from helpers import IN_MEMORY, take_format
from legacy.releases import FIRST, Release


def old_records(root):
    with Release(FIRST, root / "release") as release:
        return Records(root, first_release=release)


FUZZERS = {
    "records": Records,
    "old-records": old_records,
    "segments": Segments,
    "chunks": Chunks,
    "requests": Requests,
    "texts": Texts,
}
_MOST_BYTES, _MOST_SECONDS = 2 << 30, 20


def _too_slow(*_):
    raise RuntimeError("the round takes too long")


def fuzz(name, format, seconds, first_seed=0):
    """Show each kind of failure once, and say whether there was any."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    logging.getLogger("fountainstore").setLevel(logging.ERROR)
    resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
    signal.signal(signal.SIGALRM, _too_slow)
    take_format(pytest.MonkeyPatch(), format)
    failures = Counter()
    with tempfile.TemporaryDirectory(dir=IN_MEMORY) as root, FUZZERS[name](Path(root)) as fuzzer:
        end = time.monotonic() + seconds
        for seed in itertools.count(first_seed):
            signal.alarm(_MOST_SECONDS)
            try:
                fuzzer.round(seed)
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                # The faults of the gateway all come by one assertion, and end in their own cause.
                cause = str(error).partition("\n")[2].rstrip().rpartition("\n")[2][:25]
                failures[kind := (place.filename, place.lineno, cause)] += 1
                if failures[kind] == 1:
                    traceback.print_exception(error, limit=-5)
            signal.alarm(0)
            if time.monotonic() >= end:
                break
    print(f"{name}, format {format}, seeds {first_seed} to {seed}: {failures.total()} failures.")
    print(dict(fuzzer.outcomes.most_common()))
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MiB.")
    return bool(failures)
