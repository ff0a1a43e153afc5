"""Notice when every target of an encrypted store has gone back to an earlier state.

That state was once true, so only one who has seen a later one can tell.
"""

import os
from contextlib import suppress
from typing import ClassVar

from fountainstore.errors import Damaged, Unsupported, naming
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.settings import FILE_NAME
from fountainstore.index.view import View
from fountainstore.shards.description import VersionId
from fountainstore.shards.records import Record, unseal
from fountainstore.system.owners import Owner

_FILE = "latest"
ROLLED_BACK = (
    "is older on every target in reach than this machine has seen it, or incomplete, so later "
    "writes are missing. Find out why before you accept that."
)


class _Latest(Record, frozen=True):
    KIND: ClassVar[bytes] = b"ltst"

    name: VersionId  # Of a firm segment, which gives way only to one with a higher name.


def latest_seen(fleet: Fleet) -> str:
    with suppress(OSError, Damaged, Unsupported):
        if fleet.keyring and fleet.is_at_home:
            return unseal(_Latest, (fleet.directory / _FILE).read_bytes(), fleet.keyring).name
    return ""


def is_rolled_back(view: View, seen: str) -> bool:
    """Say whether a view is older than what was `seen` before its listing. A name is no proof."""
    return max((segment.name for segment in view.all if segment.outline), default="") < seen


def note_latest(fleet: Fleet, view: View, seen: str) -> None:
    """To lose this file, or to lose a race for it, costs no more than the check."""
    latest = max((segment.name for segment in view.segments if segment.is_firm), default="")
    if not (fleet.keyring and latest > seen and fleet.is_at_home):
        return
    with suppress(OSError), open(fleet.directory / _FILE, "wb", opener=_open_no_link) as file:
        file.write(_Latest(latest).seal(fleet.keyring))
        if owner := Owner.of(fleet.directory / FILE_NAME):
            owner.take(file.fileno())


def _open_no_link(path: str, flags: int) -> int:
    """Nor is it emptied first, so that other processes always find a record."""
    return os.open(path, flags & ~os.O_TRUNC | os.O_NOFOLLOW, 0o666)


def forget_latest(fleet: Fleet) -> None:
    with naming(f"{fleet.directory / _FILE} cannot be removed"):
        (fleet.directory / _FILE).unlink(missing_ok=True)
