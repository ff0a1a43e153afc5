"""Where the user's cache is, and whose it is."""

import os
import pwd

import pytest

from fountainstore.system.caches import user_cache


def test_a_chosen_cache_directory_decides_the_owner(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", f"{tmp_path}/chosen/")
    assert user_cache() == (tmp_path / "chosen" / "fountainstore", tmp_path / "chosen")


@pytest.mark.parametrize("chosen", ["", "relative"])
def test_otherwise_the_home_directory_does(tmp_path, monkeypatch, chosen):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", chosen)
    ours, owner = user_cache()
    assert ours.is_relative_to(tmp_path) and owner == tmp_path and not os.listdir(tmp_path)


def test_a_user_with_no_home_has_no_cache(monkeypatch):
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    assert not any(path.is_absolute() for path in user_cache())
