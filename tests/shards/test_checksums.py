"""The compiled checksum loops give the same results as the plain ones."""

import numpy as np
import pytest

from fountainstore.coding.ring.hashing import library_xxh3
from fountainstore.shards import checksums
from fountainstore.shards.checksums import Origin, make_records, make_records_plainly, verify
from fountainstore.shards.description import Run

RUNS = [Run(7, 2), Run(0, 3), Run(3, 4), Run(16_000, 1)]


@pytest.mark.parametrize("size", [2, 64, 250, 4096])
@pytest.mark.parametrize(("held", "coded"), [(5, 5), (0, 10)])
@pytest.mark.parametrize(("salt", "stripe"), [(5, 0), (2**64 - 3, 2**32 - 3)])
def test_records_are_made_and_verified_alike(monkeypatch, size, held, coded, salt, stripe):
    chance = np.random.default_rng(0)
    symbols = [chance.integers(0, 256, (3, count, size), np.uint8) for count in (held, coded)]
    assert library_xxh3()
    made, expected = (f(*symbols, RUNS, salt, stripe) for f in (make_records, make_records_plainly))
    assert all(map(np.array_equal, made, expected))
    records, marks = made[2], np.ones((3, 4), np.bool_)
    records[0, 1, 0] ^= 1
    records[2, 3, -1] ^= 128
    marks[0, 1] = marks[2, 3] = False
    monkeypatch.setattr(checksums, "_xxh3_for_reading", None)
    for _ in ("plain", "compiled"):
        assert np.array_equal(verify(records, Origin(salt, stripe, 3)), marks)
        assert not verify(records, Origin(salt, stripe, 4)).any()
        checksums.prepare_to_verify(10**6)
        assert checksums._xxh3_for_reading
