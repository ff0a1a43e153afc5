import shutil

import pytest

import mounts
from fixtures.released import extract
from fountainstore import Store
from legacy.releases import FIRST, SECOND, Release


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    with Release(FIRST, tmp_path_factory.mktemp("release")) as release:
        yield release


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    with Release(SECOND, tmp_path_factory.mktemp("release")) as release:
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


@pytest.fixture
def fill(archive, tmp_path):
    """Return a function that puts the store's targets on a disk with so much room left."""
    with mounts.tmpfs(tmp_path / "disk", "size=8m") as disk:

        def fill(room=0):
            for path in (disk / "targets", tmp_path / "store"):
                shutil.rmtree(path, ignore_errors=True)
            (disk / "ballast").unlink(missing_ok=True)
            shutil.copytree(archive[0] / "targets", disk / "targets")
            (tmp_path / "store").mkdir()
            shutil.copy(archive[0] / "fountainstore.toml", tmp_path / "store")
            (tmp_path / "store" / "targets").symlink_to(disk / "targets")
            (disk / "room").write_bytes(bytes(room))
            mounts.fill(disk)
            (disk / "room").unlink()
            return Store(tmp_path / "store")

        yield fill
