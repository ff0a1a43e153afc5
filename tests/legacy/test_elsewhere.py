"""The checks of other suites, on stores that release 0.1 writes for them."""

import subprocess
import sys

import pytest

from format.test_limits import cap_memory_and_time, claim_too_much, in_a_lean_process
from fountainstore import FountainstoreError, Store
from fountainstore.backends.locations import open_target
from fuzzing.records import Records
from fuzzing.test_fuzzing import SOAK_SECONDS, outcomes_of
from helpers import ROOT, noise
from legacy.releases import FIRST, Release
from servers import url


def test_buckets_are_migrated_and_their_lost_index_is_rebuilt(first_release, tmp_path, s3, prefix):
    locations = [url(s3.port, f"{prefix}/t{n}") for n in range(3)]
    first_release.create(tmp_path / "store", locations, 1).put("old", old := noise(50_000))
    store = Store(tmp_path / "store")
    assert store.get("old") == old and store.format == 1
    store.put("new", new := noise(50_000, 1))
    for location in locations:
        bucket = open_target(location, store.directory, 30)
        bucket.delete([entry.name for entry in bucket.list("index/")])
    with pytest.raises(FountainstoreError, match="--reindex"):
        store.get("new")
    store.repair(reindex=True)
    assert (store.get("old"), store.get("new")) == (old, new) and store.scrub().healthy


def test_forged_records(tmp_path):
    with Release(FIRST, tmp_path / "release") as release:  # Its own, since the stripes are changed.
        fuzzer = Records(tmp_path, ["cauchy"], release)
    assert outcomes_of(fuzzer, 25) >= {"returned", "Unrecoverable"}


@pytest.mark.soak
def test_forged_records_at_length(first_release):
    command = [sys.executable, "-m", "fuzzing", "old-records", "plain", str(SOAK_SECONDS)]
    subprocess.run(command, cwd=ROOT / "tests", check=True)


def try_every_limit(root):
    with Release(FIRST, root / "release") as release:
        old = release.make_store(root, 3, 1, codec="cyclone")
        old.put("warm", noise(5000))
        Store(old.directory).scrub(deep=True)  # The kernels may have to be compiled first.
        cap_memory_and_time()
        claim_too_much(Store(old.directory), old)


@pytest.mark.soak
def test_every_limit_holds_under_a_cap_on_memory_and_time(first_release, tmp_path):
    in_a_lean_process("legacy.test_elsewhere", "try_every_limit", tmp_path)
