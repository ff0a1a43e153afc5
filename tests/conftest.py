import os

import pytest
from hypothesis import HealthCheck, settings

from fountainstore import Store

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.pop("FOUNTAINSTORE_STORE", None)


@pytest.fixture
def store(tmp_path):
    """The embedded default: six targets, parity 2."""
    return Store.create(tmp_path / "store")


@pytest.fixture
def small_parts(monkeypatch):
    """Shards are cut into files of two stripes, as those of a huge object are."""
    monkeypatch.setattr("fountainstore.store.put.PART_BYTES", 2_100_000)
