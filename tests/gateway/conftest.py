import os
import subprocess
import sys
from pathlib import Path

import pytest

from gateway.serving import REGION, Bucket, certify, in_this_process


@pytest.fixture
def gateway(store):
    with in_this_process(store) as endpoint:
        yield endpoint


@pytest.fixture
def bucket(gateway):
    (bucket := Bucket(gateway.client())).create_bucket()
    yield bucket
    bucket.client.close()


@pytest.fixture
def tool(gateway, tmp_path):
    """Run a client of the gateway. It has keys, so it looks for none."""
    own = {"HOME": str(tmp_path), "AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": REGION}
    env = {k: v for k, v in os.environ.items() if "CA_BUNDLE" not in k and "proxy" not in k.lower()}
    env |= own | {"AWS_ENDPOINT_URL": gateway.url}
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"

    def tool(line, **variables):
        options = {"cwd": tmp_path, "env": env | variables, "timeout": 60, "text": True}
        done = subprocess.run(line.split(), capture_output=True, **options)
        assert done.returncode == 0 and "WARN" not in done.stderr, done.stdout + done.stderr
        return done.stdout

    return tool


@pytest.fixture(scope="session")
def tls(tmp_path_factory):
    return certify(tmp_path_factory.mktemp("tls"))


@pytest.fixture
def tiny_parts(monkeypatch):
    """Amazon's least size of a part is not asked for."""
    monkeypatch.setattr("fountainstore.gateway.limits.LEAST_PART_BYTES", 0)
