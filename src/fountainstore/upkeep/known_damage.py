"""Remember which packs `scrub` and `repair` found damaged, so that `status` can check those.

`status` reads only listings, which do not show bit rot. Without this list it would go on advising
a repair that has already failed. The list is only a hint: every name in it is checked again.
"""

from collections.abc import Set
from contextlib import suppress

from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.settings import FILE_NAME
from fountainstore.system.files import AtomicFile, write_whole
from fountainstore.system.owners import Owner

_FILE = "damaged"


def load_damaged(fleet: Fleet) -> set[str]:
    """Return the names of the damaged blobs. `index/` stands for the index."""
    with suppress(OSError):
        return set((fleet.directory / _FILE).read_text("utf-8", "replace").splitlines())
    return set()


def save_damaged(fleet: Fleet, names: Set[str]) -> None:
    """Replace the list. A user who may not write in the store directory does without it."""
    if not fleet.is_at_home or names == load_damaged(fleet):
        return
    path = fleet.directory / _FILE
    with suppress(OSError):
        if names:
            file = AtomicFile(path, owner=Owner.of(fleet.directory / FILE_NAME))
            write_whole(file, "".join(f"{name}\n" for name in sorted(names)).encode())
        else:
            path.unlink()
