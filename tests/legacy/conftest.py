import shutil

import pytest

from fixtures.released import extract
from fountainstore import Store
from legacy.first_release import FirstRelease


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    with FirstRelease(tmp_path_factory.mktemp("release")) as release:
        yield release


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """The directory of a store that release 0.1 wrote, and the SHA-256 of each of its objects."""
    root = tmp_path_factory.mktemp("archive")
    return root / "store", extract("format-1/cauchy", root)


@pytest.fixture
def store(archive, tmp_path):
    """A copy of that store. It has six targets and parity 2."""
    return Store(shutil.copytree(archive[0], tmp_path / "store"))


@pytest.fixture
def expected(archive):
    return dict(archive[1])
