"""Where the user keeps what can be worked out again."""

import os
from pathlib import Path


def user_cache() -> tuple[Path, Path]:
    """Return our directory, and the user's own that it lies in. With no home they are relative."""
    if (caches := Path(os.environ.get("XDG_CACHE_HOME", ""))).is_absolute():
        return caches / "fountainstore", caches
    home = Path(os.path.expanduser("~"))
    return home / ".cache" / "fountainstore", home
