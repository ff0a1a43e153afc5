"""Notice when the newest write is gone from every target, as after a rollback or a clean-up.

What is left was once true, so only a machine that has seen the later state can tell.
"""

from typing import ClassVar

from fountainstore.errors import naming
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.notes import LATEST, read_note, write_note
from fountainstore.index.view import View
from fountainstore.shards.description import VersionId
from fountainstore.shards.records import Record

ROLLED_BACK = (
    "is older on every target in reach than this machine has seen it, or incomplete, so later "
    "writes are missing. Find out why before you accept that."
)


class _Latest(Record, frozen=True):
    KIND: ClassVar[bytes] = b"ltst"

    name: VersionId  # Of a firm segment, which gives way only to one with a higher name.
    store: str = ""  # The id of a plain store. In an encrypted one the MAC says whose it is.


def latest_seen(fleet: Fleet) -> str:
    note = read_note(fleet.directory / LATEST, _Latest, fleet.keyring)
    return note.name if note and note.store == _store_id(fleet) else ""


def _store_id(fleet: Fleet) -> str:
    return "" if fleet.keyring else fleet.settings.id


def is_rolled_back(view: View, seen: str) -> bool:
    """Say whether a view is older than what was `seen` before its listing.

    Where targets may lie, a name alone is no proof that its segment is there.
    """
    names = [each.name for each in view.all if each.outline]
    if not view.survey.keyring:  # A ruined segment that counts is an error for its own keys.
        names += filter(view.shelf.may_be_settled, view.shelf.copies)
    return max(names, default="") < seen


def note_latest(fleet: Fleet, view: View, seen: str) -> None:
    """To lose this file, or to lose a race for it, costs no more than the check."""
    latest = max((segment.name for segment in view.segments if segment.is_firm), default="")
    if latest > seen and fleet.is_at_home:
        write_note(fleet.directory / LATEST, _Latest(latest, _store_id(fleet)), fleet.keyring)


def forget_latest(fleet: Fleet) -> None:
    with naming(f"{fleet.directory / LATEST} cannot be removed"):
        (fleet.directory / LATEST).unlink(missing_ok=True)
