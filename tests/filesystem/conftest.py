import fsspec
import pytest

from helpers import make_store


@pytest.fixture
def pair(tmp_path):
    """A store of two targets, which is quicker to write than the default."""
    return make_store(tmp_path, 2, 1)


@pytest.fixture
def fs(pair):
    return fsspec.filesystem("fountain", store=pair.directory)
