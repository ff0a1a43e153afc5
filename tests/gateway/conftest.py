import pytest

from gateway.serving import Bucket, certify, in_this_process


@pytest.fixture
def gateway(store):
    with in_this_process(store) as endpoint:
        yield endpoint


@pytest.fixture
def bucket(gateway):
    (bucket := Bucket(gateway.client())).create_bucket()
    yield bucket
    bucket.client.close()


@pytest.fixture(scope="session")
def tls(tmp_path_factory):
    return certify(tmp_path_factory.mktemp("tls"))


@pytest.fixture
def tiny_parts(monkeypatch):
    """Amazon's least size of a part is not asked for."""
    monkeypatch.setattr("fountainstore.gateway.limits.LEAST_PART_BYTES", 0)
