"""The user's cache directory, for whatever can be computed again."""

import os
from pathlib import Path


def user_cache() -> tuple[Path, Path]:
    """Return our cache directory, and the directory whose owner is to own it.

    For a user with no home both are relative, and callers must then write nothing.
    """
    from platformdirs import user_cache_path

    home = Path(os.path.expanduser("~"))
    try:
        caches = user_cache_path()
    except RuntimeError:
        home = caches = Path("~")
    is_chosen = caches == Path(os.environ.get("XDG_CACHE_HOME", ""))
    return caches / "fountainstore", caches if is_chosen else home
