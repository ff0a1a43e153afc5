import pytest

from objects.sharing import scale_down, three_targets


@pytest.fixture
def small_sizes(monkeypatch):
    scale_down(monkeypatch)


@pytest.fixture
def store(tmp_path, small_sizes):
    """It keeps no old versions."""
    return three_targets(tmp_path)


@pytest.fixture
def keeping(tmp_path, small_sizes):
    """A store with history on."""
    return three_targets(tmp_path, keep="30d")
